"""For a copula distribution with each kind of correlation, whitened by its own covariance."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions import CopulaDistribution, Correlation
from ...families.mixing import DenseMixing, FactorMixing, Mixing
from ..settings import MOVES
from .base import Named, Preconditioner, Stage, Whitened, averageable, load_averaged

#: Keeps a shape that has saturated its ``tanh`` or sigmoid from taking unbounded steps.
_MIN_RESPONSE = 1e-3


class CopulaParameters(NamedTuple):
    """The tensors behind a copula distribution; docs/saving.md says what they mean."""

    #: ``loc``, ``margin``, perhaps ``factor``, and then the base's own.
    tensors: Named
    #: Builds the distribution from the tensors' present values.
    build: Callable[[], CopulaDistribution]
    #: What ``factor`` and the base's tensors are multiplied by before the distribution gets them.
    factor_unit: float = 1.0
    base_unit: float = 1.0


class CopulaPreconditioner(Preconditioner):
    """For independent latents. Subclasses add a ``factor``, whose columns move as ``loc`` does.

    The location moves by a square root of the covariance times the step, which is close to a
    natural gradient: neither units nor correlation slow it down.

    :param pairs: The number of pairs of draws behind each gradient.
    """

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        self.parameters, self.pairs, self.leaves = parameters, pairs, parameters.tensors
        self._base = [name for name in self.leaves if name not in ("loc", "margin", "factor")]

    def pair_up(self, noise: Tensor) -> None:
        """Arrange fresh noise, in place, so that the gradient from it is less noisy."""

    def whiten(self, gradients: Named) -> Whitened:
        posterior = self.parameters.build()
        columns = (gradients["loc"] * posterior.scale).unsqueeze(0)
        columns, log_scale = self._whiten_spread(posterior.base.correlation, columns, gradients)
        shape_unit, response = self._shape_effects(posterior)
        gain = MOVES.slant_gain / self.parameters.base_unit
        local = {
            "columns": columns,
            "log_scale": log_scale / 2,  # its Fisher information is 2
            "shape": gradients["margin"][1:] * shape_unit / response,
            **{name: gradients[name] * gain for name in self._base},
        }
        return Whitened(local, partial(self._move, posterior, shape_unit))

    def _move(self, posterior: CopulaDistribution, shape_unit: Tensor, steps: Named) -> None:
        log_scale, margin = steps["log_scale"] / 2, self.leaves["margin"]
        shift = self._move_spread(posterior.base.correlation, steps["columns"], log_scale)
        self.leaves["loc"].addcmul_(shift, posterior.scale)
        margin[0].add_(log_scale)
        margin[1:].addcmul_(steps["shape"], shape_unit)
        for name in self._base:
            self.leaves[name].add_(steps[name] / self.parameters.base_unit)

    def _whiten_spread(
        self, correlation: Correlation, columns: Tensor, gradients: Named
    ) -> tuple[Tensor, Tensor]:
        """Whiten the location's gradient, stacked on the factor's, and the log scales'."""
        return columns, gradients["margin"][0]

    def _move_spread(self, correlation: Correlation, columns: Tensor, log_scale: Tensor) -> Tensor:
        """Move the factor, and return the location's step in units of the scale."""
        return columns[0]

    def _shape_effects(self, posterior: CopulaDistribution) -> tuple[Tensor, Tensor | float]:
        """The unit of the raw shapes, and how far a step in one moves the shape itself."""
        unit = posterior.base.correlation.precision_diagonal().rsqrt()
        if not posterior.margin.parameters:
            return unit, 1.0
        with torch.enable_grad():
            raw = self.leaves["margin"][1:].detach().requires_grad_()
            margin = posterior.margin.from_unconstrained(*raw)
            total = torch.stack(margin.parameters).sum()
            (response,) = torch.autograd.grad(total, raw, retain_graph=True)
            if not posterior.standardize:
                # The paper's form is skewed about zero, which throws a far margin sideways.
                median, log_slope, _ = margin.evaluate(posterior.loc.detach())
                (shift,) = torch.autograd.grad(median.sum(), raw)
                unit = unit / (1 + shift.abs() / (log_slope.detach().exp() * posterior.scale))
        return unit, response.clamp(min=_MIN_RESPONSE)

    def state(self) -> Named:
        return averageable(self.leaves)

    def load(self, state: Named) -> None:
        load_averaged(self.leaves, state)


class MixedPreconditioner(CopulaPreconditioner):
    """What the factor and dense cases share: ``factor`` is moved as ``B = D W``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.factor = self.leaves["factor"]
        self.damping = min(1.0, math.sqrt(MOVES.max_undamped_rows / len(self.factor)))

    def _at_fixed_factor(self, gradients: Named) -> Tensor:
        """The gradient in the log scales when ``B``, not ``W``, is held."""
        return gradients["margin"][0] - (gradients["factor"] * self.factor).sum(-1)

    def _whiten_columns(self, correlation: Correlation, columns: Tensor, factor: Tensor) -> Tensor:
        return correlation.root_transposed(torch.cat([columns, factor.mT * correlation.row_norms]))

    def _add_to_factor(self, correlation: Correlation, columns: Tensor, log_scale: Tensor) -> None:
        self.factor.add_(
            (columns * correlation.row_norms).mT, alpha=1 / self.parameters.factor_unit
        )
        self.factor.div_(log_scale.exp().unsqueeze(-1))


class DensePreconditioner(MixedPreconditioner):
    """The covariance is ``B B'`` for triangular ``B = D (I + L)``; a step multiplies ``B``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.max_rate = pairs / len(self.factor)  # with more columns than draws, noise wins

    def _whiten_spread(
        self, correlation: Correlation, columns: Tensor, gradients: Named
    ) -> tuple[Tensor, Tensor]:
        factor = gradients["factor"] / self.parameters.factor_unit
        factor = factor + self._at_fixed_factor(gradients).diag()
        columns = self._whiten_columns(correlation, columns, factor)
        log_scale = columns[1:].diagonal().clone()
        columns[1:].triu_(1)
        return columns, log_scale

    def _move_spread(self, correlation: Correlation, columns: Tensor, log_scale: Tensor) -> Tensor:
        columns = correlation.root(columns)
        self.factor.mul_(log_scale.exp())  # a column of B scales as a whole
        self._add_to_factor(correlation, self.damping * columns[1:], log_scale)
        return columns[0]


class FactorPreconditioner(MixedPreconditioner):
    """The covariance is ``D D + B B'``, with the factors ``B = D W``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.rates = self.factor.new_zeros(self.factor.shape[1], 1)
        self._release(max(MOVES.first_factors, int(self.factor.any(0).sum())))

    def _release(self, count: int) -> None:
        # With more factors than draws, noise outweighs signal.
        rates = self.rates[:count]
        rates[rates == 0] = min(self.damping, self.pairs / (3 * len(rates)))

    def stages(self) -> list[Stage]:
        stages, count = [], int(self.rates.count_nonzero())
        while count < len(self.rates):
            count *= 2
            stages.append(Stage(partial(self._release, count)))
        return stages

    def tensors(self) -> list[Tensor]:
        return [*super().tensors(), self.rates]

    def pair_up(self, noise: Tensor) -> None:
        # Draws that differ in the factors' signs alone cancel the products of the factors' noise
        # with each latent's own, which swamp the factors' gradient on a stiff posterior.
        (size, rank), count = self.factor.shape, len(noise)
        copies = noise[count - count // 2 :].copy_(noise[: count // 2])
        copies[:, size : size + rank].neg_()

    def _whiten_spread(
        self, correlation: Correlation, columns: Tensor, gradients: Named
    ) -> tuple[Tensor, Tensor]:
        columns = self._whiten_columns(correlation, columns, gradients["factor"])
        return columns, self._at_fixed_factor(gradients)

    def _move_spread(self, correlation: Correlation, columns: Tensor, log_scale: Tensor) -> Tensor:
        columns = torch.cat([columns[:1], columns[1:] * self.rates])
        own = columns / correlation.row_norms
        # A leap along the factors grows them further. Unlike a dense matrix, factors cannot narrow
        # a stiff direction to end that.
        shared = correlation.root(columns) - own
        leap = correlation.solve(shared)[1]
        leap[1:] = leap[1:].sum()
        columns = own.addcdiv_(shared, (leap.sqrt().unsqueeze(-1) / MOVES.max_leap).clamp(min=1))
        self._add_to_factor(correlation, columns[1:], log_scale)
        limit = 0.01 / torch.finfo(self.factor.dtype).eps  # or rounding swallows the own noise
        self.factor.clamp_(-limit, limit)
        return columns[0]


PRECONDITIONERS: dict[type[Mixing], type[CopulaPreconditioner]] = {
    Mixing: CopulaPreconditioner,
    FactorMixing: FactorPreconditioner,
    DenseMixing: DensePreconditioner,
}
