"""The local coordinates of a copula distribution with independent latents."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions import CopulaDistribution
from .base import GuideCoordinates, Placement

#: Slants start where the ELBO is nearly flat in them, so they get a push.
_BASE_GAIN = 30.0
#: Keeps a shape that has saturated its ``tanh`` or sigmoid from taking unbounded steps.
_MIN_RESPONSE = 1e-3


class CopulaParameters(NamedTuple):
    """The tensors behind a copula distribution; docs/saving.md says what they mean."""

    loc: Tensor
    margin: Tensor
    factor: Tensor | None
    #: What ``factor`` is multiplied by before the correlation gets it.
    factor_unit: float
    #: The base's own tensors, and what they are multiplied by.
    base: list[Tensor]
    base_unit: float
    #: Builds the distribution from the tensors' present values.
    build: Callable[[], CopulaDistribution]
    #: As :meth:`GuideCoordinates.draw`.
    draw: Callable[[Tensor, str], tuple[dict[str, Tensor], Tensor]]


class CopulaCoordinates(GuideCoordinates):
    """The parameters, whitened by the distribution's own covariance.

    The location moves by a square root of that covariance times the step, which is close to a
    natural gradient: neither units nor correlation slow it down. Subclasses add a ``factor``,
    whose columns move as the location does.

    :param pairs: The number of pairs of draws behind each gradient.
    """

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        self.pairs = pairs
        self.bind(parameters)

    def bind(self, parameters: CopulaParameters) -> None:
        """Refer to other tensors of the same shapes, such as those of another minibatch."""
        self.parameters = parameters
        self.loc, self.margin = parameters.loc, parameters.margin
        self.latent_dim = len(self.loc)
        factor = [] if parameters.factor is None else [parameters.factor]
        self.leaves = [self.loc, self.margin, *factor, *parameters.base]
        #: The distribution at the last ``localize``.
        self.posterior = parameters.build()

    def noise(self, count: int, *, mirror_factors: bool = False) -> Tensor:
        return self.posterior.noise([count])

    def draw(self, noise: Tensor, gradient: str) -> tuple[dict[str, Tensor], Tensor]:
        return self.parameters.draw(noise, gradient)

    def placement(self) -> Placement:
        return Placement(self.loc, self.margin)

    def spread(self) -> Tensor:
        return self.parameters.build().scale

    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        self.posterior = posterior = self.parameters.build()
        loc, margin, *rest = gradients
        first_base = len(rest) - len(self.parameters.base)
        columns = (loc * posterior.scale).unsqueeze(0)
        columns, log_scale = self._localize_spread(columns, margin[0], *rest[:first_base])
        self._shape_unit, response = self._shape_effects()
        base = [g * (_BASE_GAIN / self.parameters.base_unit) for g in rest[first_base:]]
        # A log scale's Fisher information is 2.
        return [columns, log_scale / 2, margin[1:] * self._shape_unit / response, *base]

    def move(self, steps: list[Tensor]) -> None:
        columns, log_scale, shape, *base = steps
        log_scale = log_scale / 2
        self.loc.addcmul_(self._move_spread(columns, log_scale), self.posterior.scale)
        self.margin[0].add_(log_scale)
        self.margin[1:].addcmul_(shape, self._shape_unit)
        for leaf, step in zip(self.parameters.base, base, strict=True):
            leaf.add_(step / self.parameters.base_unit)

    def _localize_spread(
        self, columns: Tensor, log_scale: Tensor, *factor: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Whiten the location's gradient, stacked on the factor's, and the log scales'."""
        return columns, log_scale

    def _move_spread(self, columns: Tensor, log_scale: Tensor) -> Tensor:
        """Move the factor, and return the location's step in units of the scale."""
        return columns[0]

    def _shape_effects(self) -> tuple[Tensor, Tensor | float]:
        """The unit of the raw shapes, and how far a step in one moves the shape itself."""
        posterior = self.posterior
        unit = posterior.base.correlation.precision_diagonal().rsqrt()
        #: Each latent's spread given all of the others, at the last ``localize``.
        self.conditional_spread = unit * posterior.scale
        if not posterior.margin.parameters:
            return unit, 1.0
        with torch.enable_grad():
            raw = self.margin[1:].detach().requires_grad_()
            margin = posterior.margin.from_unconstrained(*raw)
            total = torch.stack(margin.parameters).sum()
            (response,) = torch.autograd.grad(total, raw, retain_graph=True)
            if not posterior.standardize:
                # The paper's form bends about zero, which throws a far margin sideways.
                median, log_slope, _ = margin.evaluate(posterior.loc.detach())
                (shift,) = torch.autograd.grad(median.sum(), raw)
                unit = unit / (1 + shift.abs() / (log_slope.detach().exp() * posterior.scale))
        return unit, response.clamp(min=_MIN_RESPONSE)

    def state(self) -> list[Tensor]:
        state = super().state()
        state[1][0].exp_()
        return state

    def load(self, state: list[Tensor]) -> None:
        super().load(state)
        self.margin[0].log_()


class MixedCoordinates(CopulaCoordinates):
    """What the factor and dense cases share: ``factor`` is moved and averaged as ``B = D W``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        assert parameters.factor is not None
        self.factor = parameters.factor
        # Noise in a factor's entries adds up over the latents, to a spurious correlation.
        self.factor_rate = min(1.0, 30 / len(self.loc) ** 0.5)

    def _at_fixed_factor(self, log_scale: Tensor, factor: Tensor) -> Tensor:
        """The gradient in the log scales when ``B``, not ``W``, is held."""
        return log_scale - (factor * self.factor).sum(-1)

    def _whiten(self, columns: Tensor, factor: Tensor) -> Tensor:
        correlation = self.posterior.base.correlation
        return correlation.root_transposed(torch.cat([columns, factor.mT * correlation.row_norms]))

    def _add_to_factor(self, columns: Tensor, log_scale: Tensor) -> None:
        step = (columns * self.posterior.base.correlation.row_norms).mT
        self.factor.add_(step, alpha=self.factor_rate / self.parameters.factor_unit)
        self.factor.div_(log_scale.exp().unsqueeze(-1))

    def state(self) -> list[Tensor]:
        _, margin, factor, *_ = state = super().state()
        factor.mul_(margin[0].unsqueeze(-1))
        return state

    def load(self, state: list[Tensor]) -> None:
        super().load(state)
        self.factor.div_(state[1][0].unsqueeze(-1))
