"""The distribution that stacks margins on a base."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from pyro.distributions import constraints
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import Transform

from ...util.devices import without_autocast, working_dtype
from ...util.numerics import chunk_sizes
from ..transforms import Evaluation, MarginTransform
from .base import CopulaBase, VectorDistribution

#: Past 36 the normal density underflows; steps of 0.04 resolve all but the sharpest skew.
_REACH, _NODES = 36.0, 1801


def check_gradient(gradient: str) -> None:
    if gradient not in ("path", "total"):
        raise ValueError(f"gradient must be 'path' or 'total', but got {gradient!r}.")


class CopulaDraw(NamedTuple):
    """A draw, with the steps that led to it. They give its density without an inverse."""

    value: Tensor
    unmixed: Tensor
    from_base: Tensor
    margins: Evaluation


class NoiseDistribution(VectorDistribution):
    """One whose draws are a function of normal noise, and are scored without an inverse."""

    noise: Callable[..., Tensor]
    draw: Callable[..., Any]
    log_prob_of: Callable[..., Tensor]
    _last_draw: Any = None

    def from_noise(self, noise: Tensor) -> Tensor:
        """The value of ``draw``. Pyro asks for its density later, so the draw is remembered."""
        self._last_draw = self.draw(noise)
        return self._last_draw.value

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.from_noise(self.noise((*sample_shape, *self.batch_shape)))

    def _with_exact_curvature(self, value: Tensor, path: Callable[[Tensor], Tensor]) -> Tensor:
        """``path(value)``, whose gradient is the score, but need be no smooth function of anything.

        Where that gradient is to be differentiated in turn, the density's own takes its place.
        """
        alias, weights = value.view_as(value), list[Tensor]()
        log_prob = path(alias)

        @without_autocast()
        def smooth(gradient: Tensor) -> Tensor | None:
            if not torch.is_grad_enabled():
                weights.clear()
                return None
            (score,) = torch.autograd.grad(self.log_prob(value).sum(), value, create_graph=True)
            return weights.pop().unsqueeze(-1) * score

        if log_prob.requires_grad and not value.is_leaf:
            log_prob.register_hook(weights.append)
            alias.register_hook(smooth)
        return log_prob

    @without_autocast()
    def score_parts(self, value: Tensor) -> ScoreParts:
        """The exact log density, carrying the chosen gradient if ``value`` is the last draw."""
        if self._last_draw is None or self._last_draw.value is not value or not self.has_rsample:
            return super().score_parts(value)
        log_prob = self.log_prob_of(self._last_draw)
        # Some losses read log_prob and others entropy_term.
        return ScoreParts(log_prob=log_prob, score_function=0, entropy_term=log_prob)


class CopulaDistribution(NoiseDistribution):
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

    @property
    def mean(self) -> Tensor:
        """The mean, by quadrature; NaN where the tails are too heavy for it to exist."""
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        """The variance, by quadrature. It is infinite where the tails are too heavy."""
        return self._moments()[1]

    def _moments(self) -> tuple[Tensor, Tensor]:
        growth = self.margin.tail_growth * (1.0 if self.standardize else self.scale.square())
        like = self.loc.expand(self.shape())
        return marginal_moments(self.base, lambda x: self.from_base(x).value, like, growth)

    def noise(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Standard normal noise for :meth:`from_noise`."""
        return self.base.noise(shape, generator)

    def from_base(self, x: Tensor) -> Evaluation:
        """The elementwise map from the base to this distribution, with its derivatives."""
        if self.standardize:
            value, log_slope, bend = self.margin.evaluate(x)
            value = torch.addcmul(self.loc, self.scale, value)
        else:
            value, log_slope, bend = self.margin.evaluate(torch.addcmul(self.loc, self.scale, x))
            bend = bend * self.scale
        return Evaluation(value, log_slope + self.scale.log(), bend)

    def to_base(self, value: Tensor) -> Tensor:
        """The inverse of :meth:`from_base`."""
        if self.standardize:
            return self.margin.inv((value - self.loc) / self.scale)
        return (self.margin.inv(value) - self.loc) / self.scale

    def draw(self, noise: Tensor) -> CopulaDraw:
        """Turn the base's noise into a draw that :meth:`log_prob_of` can score."""
        unmixed = self.base.shape_noise(noise)
        x = self.base.correlation.mix(unmixed)
        margins = self.from_base(x)
        return CopulaDraw(margins.value, unmixed, x, margins)

    def marginal_icdf(self, probability: Tensor) -> Tensor:
        """Each margin's quantile; ``probability`` broadcasts against the event."""
        x = self.base.marginal_icdf(probability)
        return torch.where(x.isinf(), x, self.from_base(x).value)

    @without_autocast()
    def log_prob(self, value: Tensor) -> Tensor:
        x = self.to_base(self._checked(value))
        return self.base.log_prob_and_score(x)[0] - self.from_base(x).log_slope.sum(-1)

    def marginal_log_prob(self, value: Tensor | CopulaDraw | None = None) -> Tensor:
        """Each margin's log density, by default at the last draw."""
        draw = self._last_draw if value is None else value
        assert draw is not None
        if isinstance(draw, CopulaDraw):
            return self.base.marginal_log_prob(draw.from_base) - draw.margins.log_slope
        x = self.to_base(draw)
        return self.base.marginal_log_prob(x) - self.from_base(x).log_slope

    def log_prob_and_score(self, draw: CopulaDraw) -> tuple[Tensor, Tensor]:
        """The log density of a draw, and its gradient in the value."""
        _, log_slope, log_slope_derivative = draw.margins
        log_base, base_score = self.base.score_draw(draw.from_base, draw.unmixed)
        limit = torch.finfo(log_slope.dtype).max ** 0.85  # leaves room for the chain rule
        score = ((base_score - log_slope_derivative) / log_slope.exp()).clamp(-limit, limit)
        return log_base - log_slope.sum(-1), score

    def log_prob_of(self, draw: CopulaDraw) -> Tensor:
        """The exact log density of a draw, carrying the chosen gradient."""
        if self.gradient == "total" or not draw.value.requires_grad:
            log_base = self.base.score_draw(draw.from_base, draw.unmixed)[0]
            return log_base - draw.margins.log_slope.sum(-1)
        with torch.no_grad():
            exact, score = self.log_prob_and_score(draw)
        # A traced graph forgets no_grad, but not detach.
        return self._with_exact_curvature(
            draw.value, lambda x: exact.detach() + ((x - x.detach()) * score.detach()).sum(-1)
        )


class CopulaTransport(Transform):
    """Maps ``copula.base.whitened()`` to ``copula``."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, copula: CopulaDistribution, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.copula = copula
        self.correlation = copula.base.correlation

    def with_cache(self, cache_size: int = 1) -> "CopulaTransport":
        return CopulaTransport(self.copula, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self.copula.from_base(self.correlation.root(x)).value

    def _inverse(self, y: Tensor) -> Tensor:
        solved, _ = self.correlation.solve(self.copula.to_base(y))
        return self.correlation.root_transposed(solved)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_slope = self.copula.from_base(self.correlation.root(x)).log_slope
        return log_slope.sum(-1) + self.correlation.half_log_det()


def marginal_moments(
    base: CopulaBase, margins: Callable[[Tensor], Tensor], like: Tensor, tail_growth: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The mean, which is NaN where it does not exist, and the variance, which may be infinite.

    :param like: Has the shape, dtype and device of the results.
    """
    grid = torch.linspace(
        -_REACH, _REACH, _NODES, dtype=working_dtype(like.device), device=like.device
    )
    grid = grid.reshape(-1, *[1] * like.dim())
    centre = margins(torch.zeros_like(grid[0]).expand(like.shape)).detach()
    mass = first = second = torch.zeros_like(centre)
    for x in grid.split(chunk_sizes(_NODES, centre.numel())):
        density = base.marginal_log_prob(x).exp()
        offset = margins(x.expand(len(x), *centre.shape)) - centre
        mass = mass + density.sum(0)
        first = first + (density * offset).sum(0)
        second = second + (density * offset * offset).sum(0)
    mean, variance = centre + first / mass, second / mass - (first / mass).square()
    growth = torch.as_tensor(tail_growth, device=like.device)
    mean, variance = mean.where(growth < 1, math.nan), variance.where(growth < 0.5, math.inf)
    return mean.to(like.dtype), variance.to(like.dtype)
