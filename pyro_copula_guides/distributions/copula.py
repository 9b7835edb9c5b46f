"""The distribution that stacks margins on a base."""

from collections.abc import Sequence

import torch
from pyro.distributions import constraints
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor

from ..transforms import MarginTransform
from .base import CopulaBase, VectorDistribution


def check_gradient(gradient: str) -> None:
    if gradient not in ("path", "total"):
        raise ValueError(f"gradient must be 'path' or 'total', but got {gradient!r}.")


class CopulaDistribution(VectorDistribution):
    """``loc + scale * margin(x)`` for ``x`` drawn from ``base``.

    >>> from pyro_copula_guides.distributions import FactorCorrelation, GaussianBase
    >>> from pyro_copula_guides.transforms import YeoJohnsonTransform
    >>> base = GaussianBase(FactorCorrelation(torch.ones(3, 1)))
    >>> copula = CopulaDistribution(base, YeoJohnsonTransform(0.5), torch.zeros(3), torch.ones(3))
    >>> copula.log_prob(copula.rsample([5])).shape
    torch.Size([5])

    :param base: Sets the dependence.
    :param margin: Sets the margins' shapes. Its parameters, ``loc`` and ``scale`` may be batched.
    :param standardize: ``False`` gives the paper's form, ``margin(loc + scale * x)``.
    :param gradient: The gradient that :meth:`score_parts` gives Pyro's losses. ``"path"`` leaves
        out the score term, whose mean is zero. :meth:`log_prob` always has all its gradients.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}

    def __init__(
        self,
        base: CopulaBase,
        margin: MarginTransform,
        loc: Tensor,
        scale: Tensor,
        *,
        standardize: bool = True,
        gradient: str = "path",
        validate_args: bool | None = None,
    ) -> None:
        check_gradient(gradient)
        self.base, self.margin, self.loc, self.scale = base, margin, loc, scale
        self.standardize, self.gradient = standardize, gradient
        self._last_draw: tuple[Tensor, Tensor] | None = None
        shape = base.shape()
        shapes = [p.shape for p in (loc, scale, *margin.parameters)]
        if any(other != shape for other in shapes):
            if any(other[-1:] not in ((), (1,), base.event_shape) for other in shapes):
                raise ValueError(
                    f"loc, scale and the margin's parameters must end in the base's size, "
                    f"{shape[-1]}, but have shapes {[tuple(other) for other in shapes]}."
                )
            shape = torch.broadcast_shapes(shape, *shapes)
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    def from_base(self, x: Tensor) -> Tensor:
        """Map values of the base to values of this distribution, elementwise."""
        if self.standardize:
            return torch.addcmul(self.loc, self.scale, self.margin(x))
        return self.margin(torch.addcmul(self.loc, self.scale, x))

    def to_base(self, value: Tensor) -> Tensor:
        """The inverse of :meth:`from_base`."""
        if self.standardize:
            return self.margin.inv((value - self.loc) / self.scale)
        return (self.margin.inv(value) - self.loc) / self.scale

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of :meth:`from_base`'s derivative at ``x``, and that log's own derivative."""
        if self.standardize:
            log_slope, bend = self.margin.slopes(x)
            return log_slope + self.scale.log(), bend
        log_slope, bend = self.margin.slopes(torch.addcmul(self.loc, self.scale, x))
        return log_slope + self.scale.log(), bend * self.scale

    def from_noise(self, noise: Tensor) -> Tensor:
        """Turn the base's noise into a draw, remembering enough to score it without an inverse."""
        x = self.base.from_noise(noise)
        value = self.from_base(x)
        self._last_draw = (value, x)
        return value

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.from_noise(self.base.noise((*sample_shape, *self.batch_shape)))

    def marginal_icdf(self, probability: Tensor) -> Tensor:
        """Each margin's quantile; ``probability`` broadcasts against the event."""
        x = self.base.marginal_icdf(probability)
        return torch.where(x.isinf(), x, self.from_base(x))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_prob_from_base(self.to_base(self._checked(value)))

    def _log_prob_from_base(self, x: Tensor) -> Tensor:
        return self.base.log_prob_and_score(x)[0] - self.slopes(x)[0].sum(-1)

    def score_parts(self, value: Tensor) -> ScoreParts:
        """The exact log density, carrying the chosen gradient if ``value`` is the last draw."""
        if not self.has_rsample or self._last_draw is None or self._last_draw[0] is not value:
            return super().score_parts(value)
        x = self._last_draw[1]
        if self.gradient == "total" or not value.requires_grad:
            log_prob = self._log_prob_from_base(x)
        else:
            with torch.no_grad():
                log_base, base_score = self.base.log_prob_and_score(x)
                log_slope, bend = self.slopes(x)
                exact = log_base - log_slope.sum(-1)
                score = (base_score - bend) / log_slope.exp()
            # A traced graph forgets no_grad, but not detach.
            path = ((value - value.detach()) * score.detach()).sum(-1)
            log_prob = exact.detach() + path
        # Some losses read log_prob and others entropy_term.
        return ScoreParts(log_prob=log_prob, score_function=0, entropy_term=log_prob)
