"""A correlation among the first few latents only."""

from collections.abc import Callable

import torch
from torch import Tensor

from .correlation import Correlation, Scorable
from .gaussian import GaussianBase


class LeadingCorrelation(Correlation):
    """A block-diagonal matrix: ``inner``, and then the identity for ``rest`` more latents."""

    def __init__(self, inner: Correlation, rest: int) -> None:
        self.inner, self.rest = inner, rest
        self.noise_dim = inner.noise_dim + rest
        self.row_norms = torch.cat([inner.row_norms, inner.row_norms.new_ones(rest)])

    def _split(self, x: Tensor) -> list[Tensor]:
        return list(x.split([x.shape[-1] - self.rest, self.rest], dim=-1))

    def _on_leading(self, fn: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        leading, rest = self._split(x)
        return torch.cat([fn(leading), rest], dim=-1)

    def mix(self, noise: Tensor) -> Tensor:
        return self._on_leading(self.inner.mix, noise)

    def mix_transposed(self, x: Tensor) -> Tensor:
        return self._on_leading(self.inner.mix_transposed, x)

    def root(self, x: Tensor) -> Tensor:
        return self._on_leading(self.inner.root, x)

    def root_transposed(self, x: Tensor) -> Tensor:
        return self._on_leading(self.inner.root_transposed, x)

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leading, rest = self._split(x)
        solved, quadratic = self.inner.solve(leading)
        return torch.cat([solved, rest], dim=-1), quadratic + rest.square().sum(-1)

    def half_log_det(self) -> Tensor:
        return self.inner.half_log_det()

    def precision_diagonal(self) -> Tensor:
        return torch.cat([self.inner.precision_diagonal(), self.row_norms.new_ones(self.rest)])

    def score_draw(self, base: Scorable, x: Tensor, unmixed: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(base, GaussianBase), "only a Gaussian splits into its blocks"
        leading, rest = self._split(x)
        inner = GaussianBase(self.inner, validate_args=False)
        log_prob, score = inner.score_draw(leading, self._split(unmixed)[0])
        return log_prob + base.marginal_log_prob(rest).sum(-1), torch.cat([score, -rest], dim=-1)
