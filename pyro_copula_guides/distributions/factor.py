"""The factor correlation matrix: O(m k^2) time and O(m k) memory."""

from typing import Any

import torch
from torch import Tensor

from ..devices import precise
from .correlation import Correlation

_CHUNK_ROWS = 2**14


class _RowNorms(torch.autograd.Function):
    """``sqrt(1 + |row|^2)``, whose backward pass makes one m-by-k tensor; torch's makes three."""

    generate_vmap_rule = True

    @staticmethod
    def forward(factor: Tensor) -> Tensor:
        return torch.linalg.vector_norm(factor, dim=-1).hypot(factor.new_ones(()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        factor, norms = ctx.saved_tensors
        return factor * (gradient / norms).unsqueeze(-1)


class FactorCorrelation(Correlation):
    """The correlation matrix of ``I + W W'``.

    Only the k-by-k matrix ``I + W'W`` is factored, in float64, so that large and collinear
    factors keep their density in float32.

    :param factor: The m-by-k matrix ``W``.
    """

    def __init__(self, factor: Tensor) -> None:
        if factor.dim() != 2:
            raise ValueError(f"factor must be one m-by-k matrix, but has shape {factor.shape}.")
        self.factor = factor
        self.noise_dim = factor.shape[0] + factor.shape[1]
        large = not torch.jit.is_tracing() and len(factor) > _CHUNK_ROWS
        self.row_norms = _RowNorms.apply(factor) if large else _RowNorms.forward(factor)
        self._cholesky_by_grad_mode: dict[bool, Tensor] = {}

    def mix(self, noise: Tensor) -> Tensor:
        own, shared = noise.split(list(self.factor.shape), dim=-1)
        return (own + shared @ self.factor.mT) / self.row_norms

    def mix_transposed(self, x: Tensor) -> Tensor:
        x = x / self.row_norms
        return torch.cat([x, x @ self.factor], dim=-1)

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = (x * self.row_norms).reshape(-1, x.shape[-1])
        shared = torch.cholesky_solve(self._project(rows.mT), self._cholesky()).mT.to(x.dtype)
        own = torch.addmm(rows, shared, self.factor.mT, alpha=-1)
        # Woodbury's identity as a sum of squares, which cannot cancel.
        quadratic = own.square().sum(-1) + shared.square().sum(-1)
        return own.reshape(x.shape) * self.row_norms, quadratic.reshape(x.shape[:-1])

    def half_log_det(self) -> Tensor:
        shared = self._cholesky().diagonal().log().sum().to(self.factor.dtype)
        return shared - self.row_norms.log().sum()

    def precision_diagonal(self) -> Tensor:
        white = torch.linalg.solve_triangular(
            self._cholesky(), precise(self.factor.mT), upper=False
        )
        unexplained = (1 - white.square().sum(0)).to(self.factor.dtype)
        return (unexplained * self.row_norms.square()).clamp(min=1)

    def root(self, x: Tensor) -> Tensor:
        return (x + x @ self.factor @ self._root_core().mT @ self.factor.mT) / self.row_norms

    def root_transposed(self, x: Tensor) -> Tensor:
        x = x / self.row_norms
        return x + x @ self.factor @ self._root_core() @ self.factor.mT

    def root_factors(self) -> tuple[Tensor, Tensor]:
        return self.factor @ self._root_core(), self.factor.mT

    def _root_core(self) -> Tensor:
        """With ``L L' = I + W'W``, a square root of ``I + W W'`` is ``I + W inv(I + L) W'``."""
        cholesky = self._cholesky()
        eye = torch.eye(len(cholesky), dtype=cholesky.dtype, device=cholesky.device)
        return torch.linalg.solve_triangular(eye + cholesky, eye, upper=False).to(self.factor.dtype)

    def _project(self, columns: Tensor) -> Tensor:
        """``W' columns`` in float64, without a float64 copy of all of ``W``."""
        if len(columns) <= _CHUNK_ROWS:
            return precise(self.factor.mT) @ precise(columns)
        pairs = zip(self.factor.split(_CHUNK_ROWS), columns.split(_CHUNK_ROWS), strict=True)
        return torch.stack([precise(w.mT) @ precise(c) for w, c in pairs]).sum(0)

    def _cholesky(self) -> Tensor:
        # A factor computed under no_grad must not serve a caller who wants gradients.
        grad_mode = torch.is_grad_enabled()
        if grad_mode not in self._cholesky_by_grad_mode:
            gram = self._project(self.factor)
            # The relative term only matters once rounding has swallowed the identity.
            gram = gram + (1 + 1e-14 * gram.diagonal()).diag()
            self._cholesky_by_grad_mode[grad_mode] = torch.linalg.cholesky_ex(gram)[0]
        return self._cholesky_by_grad_mode[grad_mode]
