"""A copula distribution pushed through a triangular regression, and its marginal summaries."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.special import ndtri

from ..core.distributions.base import GaussianBase
from ..core.distributions.copula import CopulaDistribution, CopulaDraw, NoiseDistribution
from ..core.distributions.correlation import Correlation, Scorable
from ..util.devices import precise, without_autocast, working_dtype
from ..util.limits import LIMITS
from ..util.numerics import chunk_sizes, max_exponent, sort_rows
from .regression import Axes, Following, Regression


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


class Frame(NamedTuple):
    """Takes a vector from the order and units in which it is drawn to the caller's."""

    loc: Tensor
    unit: Tensor
    #: The caller's position of each latent in the order of drawing, and its inverse.
    order: Tensor
    inverse_order: Tensor
    #: ``loc`` and ``unit`` are measured along these.
    axes: Axes = Axes()

    def forward(self, u: Tensor) -> Tensor:
        limit = torch.e ** max_exponent(u.dtype)
        u = u.gather(-1, self.inverse_order.expand(u.shape)).clamp(-limit, limit)
        return self.axes.forward(self.loc + (self.unit * u).clamp(-limit, limit))

    def in_order(self, value: Tensor) -> Tensor:
        return value.gather(-1, self.order.expand(value.shape))

    def inverse(self, value: Tensor) -> Tensor:
        return self.in_order((self.axes.inverse(value) - self.loc) / self.unit)


class StructuredDraw(NamedTuple):
    """A draw, with the steps that led to it. They give its density without an inverse."""

    value: Tensor
    from_copula: CopulaDraw
    regressed: Tensor
    log_stretch: Tensor


class StructuredDistribution(NoiseDistribution):
    """``frame(following(regression(e)))`` for ``e`` drawn from ``copula``.

    :param weight: For a minibatch, how many times each latent counts in the log density, in the
        order of drawing. It must be 1 for those that the copula correlates.
    """

    def __init__(
        self,
        copula: CopulaDistribution,
        regression: Regression,
        frame: Frame,
        weight: Tensor | None = None,
        *,
        following: Following | None = None,
        gradient: str = "path",
        validate_args: bool | None = None,
    ) -> None:
        self.copula, self.regression, self.frame, self.weight = copula, regression, frame, weight
        self.following, self.base, self.gradient = following, copula.base, gradient
        super().__init__(torch.Size(), copula.event_shape, validate_args=validate_args)

    def noise(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Standard normal noise for :meth:`from_noise`."""
        return self.copula.noise(shape, generator)

    def push(self, from_copula: CopulaDraw) -> StructuredDraw:
        """Take a draw of the copula through the regression and the frame."""
        u, log_stretch = self.regress(from_copula.value)
        return StructuredDraw(self.frame.forward(u), from_copula, u, log_stretch)

    def regress(self, e: Tensor) -> tuple[Tensor, Tensor]:
        """All that lies between the copula and the frame, and its log slopes."""
        u, log_stretch = self.regression.forward(e)
        if self.following is None:
            return u, log_stretch
        u, more = self.following.forward(u)
        return u, torch.cat([log_stretch, more], dim=-1)

    def unregress(self, u: Tensor, *, frozen: bool = False) -> tuple[Tensor, Tensor]:
        """The inverse of :meth:`regress`, with its log slopes. ``frozen`` holds the parameters."""
        regression = self.regression.detach() if frozen else self.regression
        if self.following is None:
            return regression.inverse(u)
        u, more = (self.following.detach() if frozen else self.following).inverse(u)
        e, log_stretch = regression.inverse(u)
        return e, torch.cat([log_stretch, more], dim=-1)

    def draw(self, noise: Tensor) -> StructuredDraw:
        """Turn noise into a draw that :meth:`log_prob_of` can score."""
        return self.push(self.copula.draw(noise))

    def _weighted(self, terms: Tensor) -> Tensor:
        """The sum of terms for the last latents, or for all."""
        if self.weight is not None:
            terms = terms * self.weight[len(self.weight) - terms.shape[-1] :]
        return terms.sum(-1)

    def log_det(self, log_stretch: Tensor) -> Tensor:
        """Give the log-Jacobian of the regression and the frame together."""
        log_unit = self.frame.in_order(self.frame.unit).log()
        return self._weighted(log_stretch) + self._weighted(log_unit) + self.frame.axes.log_det

    @without_autocast()
    def log_prob(self, value: Tensor) -> Tensor:
        e, log_stretch = self.unregress(self.frame.inverse(self._checked(value)))
        log_prob = self.copula.log_prob(e) - self.log_det(log_stretch)
        if self.weight is None:
            return log_prob
        return log_prob + self.copula.marginal_log_prob(e) @ (self.weight - 1)

    def log_prob_of(self, draw: StructuredDraw) -> Tensor:
        """The exact log density of a draw, carrying the chosen gradient."""
        value = draw.value
        is_path = self.gradient == "path" and value.requires_grad
        with torch.set_grad_enabled(torch.is_grad_enabled() and not is_path):
            log_prob, score = self.copula.log_prob_and_score(draw.from_copula)
            log_prob = log_prob - self.log_det(draw.log_stretch)
            if self.weight is not None:
                margins = self.copula.marginal_log_prob(draw.from_copula)
                log_prob = log_prob + margins @ (self.weight - 1)
        if not is_path:
            return log_prob

        def with_path(value: Tensor) -> Tensor:
            # Go back to the copula with the parameters held, so only the value has a gradient.
            unit = self.frame.in_order(self.frame.unit.detach())
            change = self.frame.in_order(self.frame.axes.inverse(value - value.detach())) / unit
            limit = unit.clamp(max=1) * torch.finfo(unit.dtype).max ** 0.5  # for the chain rule
            e, log_stretch = self.unregress(draw.regressed.detach() + change, frozen=True)
            path = self._weighted(e * score.detach().clamp(-limit, limit))
            path = path - self._weighted(log_stretch)
            return log_prob.detach() + (path - path.detach()).nan_to_num(0.0)

        return self._with_exact_curvature(value, with_path)

    @torch.no_grad()
    def _value_at(self, noise: Tensor) -> Tensor:
        return self.draw(noise).value

    def _draws(self) -> Tensor:
        return stratified_draws(self._value_at, self.frame.loc, self.base.noise_dim)

    def _with_exact_globals(self, exact: Tensor, others: Tensor) -> Tensor:
        count = self.regression.links.num_globals
        return torch.where(self.frame.inverse_order < count, exact, others)

    def marginal_icdf(self, probability: Tensor) -> Tensor:
        """Each margin's quantile: exact for the globals, and from fixed draws for the others."""
        probability = probability.expand(*probability.shape[:-1], *self.event_shape)
        e = self.copula.marginal_icdf(self.frame.in_order(probability))
        ends = torch.special.ndtri(probability).to(e)
        exact = torch.where(ends.isinf(), ends, self.frame.forward(e))
        if not (self.regression.weights.any() or any(self.frame.axes) or self.following):
            return exact
        if len(self.frame.loc) <= _MAX_SIZE_FOR_MANY_DRAWS:
            found = interpolated_quantiles(self._draws(), probability)
        else:
            found = mirrored_medians(self._value_at, self.frame.loc, self.base.noise_dim)
            if not (probability == 0.5).all():
                found = quantiles_through(found, self._draws(), probability)
        return self._with_exact_globals(exact, found)

    @property
    def mean(self) -> Tensor:
        """The mean, by quadrature for the globals, and from fixed draws for the others."""
        return self._with_exact_globals(self.frame.forward(self.copula.mean), self._draws().mean(0))

    @property
    def variance(self) -> Tensor:
        """The variance, by quadrature for the globals, and from fixed draws for the others."""
        exact = self.copula.variance[self.frame.inverse_order] * self.frame.unit.square()
        return self._with_exact_globals(exact, self._draws().var(0))


class RegressionTransport(Transform):
    """Maps ``structured.copula`` to ``structured``."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, structured: StructuredDistribution, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.structured = structured

    def with_cache(self, cache_size: int = 1) -> "RegressionTransport":
        return RegressionTransport(self.structured, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self.structured.frame.forward(self.structured.regress(x)[0])

    def _inverse(self, y: Tensor) -> Tensor:
        return self.structured.unregress(self.structured.frame.inverse(y))[0]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.structured.log_det(self.structured.regress(x)[1])


#: Primes, so that every stride visits every stratum. The largest that fits in memory is used.
_COUNTS = (131, 509, 2003, 8009, 20011)
#: Beyond this many latents, medians come from so few draws that a training loop can log them.
_MAX_SIZE_FOR_MANY_DRAWS = 64
_MIN_PAIRS = 32


def _scores(count: int, like: Tensor) -> Tensor:
    return ndtri(
        (torch.arange(count, dtype=working_dtype(like.device), device=like.device) + 0.5) / count
    )


def stratified_draws(from_noise: Callable[[Tensor], Tensor], like: Tensor, dim: int) -> Tensor:
    """A fixed Latin hypercube: each of the ``dim`` noises takes each normal score once."""
    count = max([_COUNTS[0], *(count for count in _COUNTS if count * dim <= LIMITS.numbers_held)])
    options: dict[str, Any] = {
        "generator": torch.Generator(like.device).manual_seed(0),
        "device": like.device,
    }
    scores = _scores(count, like).to(like.dtype)[torch.randperm(count, **options)]
    stride, offset = torch.randint(1, count, (2, dim), **options).int()
    draws = like.new_empty(count, len(like))
    for rows in torch.arange(count, device=like.device).split(
        chunk_sizes(count, dim, for_cache=True)
    ):
        strata = (rows.int().unsqueeze(-1) * stride).add_(offset).remainder_(count)
        draws[rows] = from_noise(scores.index_select(0, strata.flatten()).view_as(strata))
    return draws


def mirrored_medians(from_noise: Callable[[Tensor], Tensor], like: Tensor, dim: int) -> Tensor:
    """Estimate medians from a few mirrored draws, which is exact for a symmetric margin."""
    pairs = max(_MIN_PAIRS, LIMITS.numbers_per_step // dim)
    generator = torch.Generator(like.device).manual_seed(0)
    noise = like.new_empty(pairs, dim).normal_(generator=generator)
    draws = from_noise(torch.cat([noise, -noise, torch.zeros_like(noise[:1])]))
    return sort_rows(draws.mT)[:, pairs]


def quantiles_through(medians: Tensor, draws: Tensor, probability: Tensor) -> Tensor:
    """The draws' quantiles, bent between the quartiles to meet these medians and stay in order."""
    rows = probability.reshape(-1, len(medians))
    quartiles = rows.new_tensor([[0.25], [0.5], [0.75]]).expand(-1, len(medians))
    everything = interpolated_quantiles(draws, torch.cat([quartiles, rows]))
    (low, middle, high), found = everything[:3], everything[3:]
    end = torch.where(rows < 0.5, low, high)
    bent = torch.lerp(medians, end, ((found - middle) / (end - middle)).nan_to_num(0.0))
    return bent.where((rows - 0.5).abs() < 0.25, found).reshape(probability.shape)


def interpolated_quantiles(draws: Tensor, probability: Tensor) -> Tensor:
    """Linear in the normal score, which also carries the tails past the last draw."""
    count, size = draws.shape
    scores, wanted = _scores(count, draws), ndtri(precise(probability))
    wanted = wanted.expand(*wanted.shape[:-1], size)
    pieces, sizes = [], chunk_sizes(size, count)
    for columns, z in zip(draws.split(sizes, -1), wanted.split(sizes, -1), strict=True):
        ordered, z = sort_rows(columns.mT).mT, z.reshape(-1, z.shape[-1]).contiguous()
        upper = torch.searchsorted(scores, z).clamp(1, count - 1)
        share = ((z - scores[upper - 1]) / (scores[upper] - scores[upper - 1])).to(draws.dtype)
        found = torch.lerp(ordered.gather(0, upper - 1), ordered.gather(0, upper), share)
        pieces.append(torch.where(z.isinf(), z.to(draws.dtype), found))
    return torch.cat(pieces, dim=-1).reshape(wanted.shape)
