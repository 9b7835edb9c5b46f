"""The evidence, by bridge sampling from chains or by tempering a population.

Tempering is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006). Its points move along the
differences of other points (ter Braak, 2006), and so need no gradient.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..density.target import Target
from ..util.devices import precise
from ..util.limits import LIMITS
from .chains import Chains


@dataclass(frozen=True)
class TemperingSettings:
    #: Each stage keeps this share of the effective size, and then makes this many moves.
    kept_share: float = 0.7
    moves: int = 6
    #: Enough for unscaled regressions. The last stage goes all the way, however far that is.
    max_stages: int = 80
    #: This share of the moves takes a whole difference. The others take a uniform fraction to this
    #: power, as most differences between narrow modes are far too long.
    jump_share: float = 0.2
    short_step_power: float = 2.0
    #: Relative, in each coordinate of a short step.
    noise: float = 0.05
    #: A finished population must not widen by more than this factor.
    max_growth: float = 1.05


TEMPERING = TemperingSettings()


_ITERATIONS = 50


class Evidence(NamedTuple):
    """Holds an estimate of the log evidence."""

    log_value: float
    #: Roughly its standard error.
    error: float

    @property
    def at_least(self) -> float:
        return self.log_value - 2 * self.error


def estimate_evidence(chains: Chains, log_weights: Tensor, effective_size: float) -> Evidence:
    """Bridge between the draws and the standard normal to which the chains were tuned.

    :param log_weights: What ``Chains.log_weights`` gave, with a row for each transition.
    """
    weights = torch.empty_like(log_weights[: max(1, len(log_weights) // 2)])
    for row in weights:
        row.copy_(chains.log_weights(chains.evaluate(torch.randn_like(chains.state.position))))
    return bridge(log_weights.flatten(), weights.flatten(), effective_size)


def bridge(at_posterior: Tensor, at_proposal: Tensor, effective_size: float) -> Evidence:
    """Bridge sampling, of Meng and Wong (1996).

    :param at_posterior: Log weights, which are the unnormalised log posterior less the proposal's
        log density, at draws of the posterior.
    :param at_proposal: The same at independent draws of the proposal.
    """
    at_proposal = at_proposal.nan_to_num(-math.inf, -math.inf, -math.inf)
    if at_posterior.min() > at_proposal.max():
        # Without overlap, all that is known is that the truth lies between the two sets.
        low, high = float(at_proposal.median()), float(at_posterior.median())
        return Evidence((low + high) / 2, (high - low) / 2)
    estimate, count = at_posterior.median(), len(at_proposal)
    for _ in range(_ITERATIONS):
        up, down = (at_proposal - estimate).sigmoid(), (estimate - at_posterior).sigmoid()
        estimate = estimate + (up.mean() / down.mean()).log().clamp(-10, 10)
    variance = up.var() / up.mean() ** 2 / count + down.var() / down.mean() ** 2 / effective_size
    return Evidence(float(estimate), float(variance.sqrt()))


def shares_of(evidences: Sequence[Evidence]) -> Tensor:
    values = torch.tensor([each.log_value for each in evidences], dtype=torch.float64, device="cpu")
    return values.nan_to_num().softmax(0)


def total_evidence(evidences: Sequence[Evidence]) -> Evidence:
    values, errors = torch.tensor(evidences, dtype=torch.float64, device="cpu").unbind(-1)
    return Evidence(float(values.logsumexp(0)), float((errors * shares_of(evidences)).norm()))


class Mixture:
    """An even mixture of distributions over the unconstrained latents."""

    def __init__(self, parts: Sequence[Distribution]) -> None:
        self.parts = parts

    def sample(self, runs: int, size: int) -> Tensor:
        each = math.ceil(size / len(self.parts))
        points = torch.cat([part.sample(torch.Size([runs, each])) for part in self.parts], dim=1)
        return points[:, torch.randperm(points.shape[1], device=points.device)[:size]]

    def log_density(self, points: Tensor) -> Tensor:
        terms = precise(torch.stack([part.log_prob(points) for part in self.parts]))
        return terms.logsumexp(0) - math.log(len(self.parts))


class Population(NamedTuple):
    """Equally weighted points, and the mass that they stand for together."""

    points: Tensor
    evidence: Evidence


class Runs(NamedTuple):
    """Populations that share a start, a schedule and their proposals, but no points."""

    #: Of shape (runs, points, latents).
    points: Tensor
    log_evidence: Tensor

    def evidence(self) -> Evidence:
        """Pool the runs' estimates of the evidence.

        Each run's estimate is unbiased, so their mean is seldom far too high.
        """
        count, total = len(self.log_evidence), self.log_evidence.logsumexp(0)
        relative = (self.log_evidence - total).exp() * count
        return Evidence(float(total) - math.log(count), float(relative.std()) / math.sqrt(count))

    def pooled(self) -> Population:
        weights = self.log_evidence.repeat_interleave(self.points.shape[1]).unsqueeze(0)
        return Population(self.points.flatten(0, 1)[_resampled(weights)[0]], self.evidence())


class _State(NamedTuple):
    points: Tensor
    #: The log densities of the start, and the log of the posterior's over those.
    log_start: Tensor
    log_ratio: Tensor


def temper(
    target: Target,
    start: Mixture,
    runs: int,
    size: int,
    *,
    max_stages: int = TEMPERING.max_stages,
    moves: int = TEMPERING.moves,
    on_step: Callable[[], object] = lambda: None,
) -> Runs:
    """Move a population from a wide start to the posterior.

    Each stage raises the posterior's power, draws the points anew by weight, and moves them.
    """

    def evaluate(points: Tensor) -> _State:
        on_step()
        log_density = target.log_density(points.flatten(0, 1)).reshape(runs, size)
        log_start = start.log_density(points)
        log_ratio = (log_density - log_start).nan_to_num(-math.inf, -math.inf, -math.inf)
        return _State(points, log_start, log_ratio)

    state = evaluate(start.sample(runs, size))
    power, log_evidence = 0.0, state.log_ratio.new_zeros(runs)
    rows = torch.arange(runs, device=state.points.device).unsqueeze(-1)
    for stage in range(1, max_stages + 1):
        left = 1 - power
        rise = left if stage == max_stages else _next_rise(state.log_ratio, left)
        power, log_weights = power + rise, rise * state.log_ratio
        log_evidence += log_weights.logsumexp(-1) - math.log(size)
        chosen = _resampled(log_weights)
        state = _State(*(x[rows, chosen] for x in state))
        for _ in range(moves):
            state = _move(state, power, evaluate)
        if rise == left:
            break
    return Runs(state.points, log_evidence)


def spreads_further(target: Target, runs: Runs, moves: int) -> bool:
    """Whether more moves still widen the population, as they do if the posterior is improper."""

    def evaluate(points: Tensor) -> _State:
        log_density = target.log_density(points.flatten(0, 1)).reshape(points.shape[:2])
        return _State(points, torch.zeros_like(log_density), log_density)

    state = evaluate(runs.points)
    for _ in range(moves):
        state = _move(state, 1.0, evaluate)
    centre = runs.points.flatten(0, 1).median(0).values
    before, after = ((x - centre).abs().sqrt().mean((0, 1)) for x in (runs.points, state.points))
    return not bool((after < TEMPERING.max_growth * before).all())


def _next_rise(log_ratio: Tensor, left: float) -> float:
    """The largest of many that keeps enough of the effective size."""
    some = log_ratio.flatten()[:: max(1, log_ratio.numel() // LIMITS.many_points)]
    some = some[some.isfinite()]
    if not len(some):
        return left
    smallest = min(left, 0.1 / float((some.max() - some.quantile(0.1)).clamp(min=1e-3)))
    rises = torch.logspace(math.log10(smallest), math.log10(left), 32, device=some.device).to(some)
    kept = 1 / (rises.unsqueeze(-1) * some).softmax(-1).square().sum(-1) / len(some)
    count = int((kept >= TEMPERING.kept_share).sum())
    return left if count == len(rises) else float(rises[max(0, count - 1)])


def _resampled(log_weights: Tensor) -> Tensor:
    """Systematic resampling within each row. A row without any weight stays as it is."""
    size = log_weights.shape[-1]
    ends = log_weights.softmax(-1).nan_to_num(1 / size).cumsum(-1)
    levels = (torch.arange(size, device=ends.device) + torch.rand_like(ends[:, :1])) / size
    return torch.searchsorted(ends, levels * ends[:, -1:]).clamp(max=size - 1)


def _move(state: _State, power: float, evaluate: Callable[[Tensor], _State]) -> _State:
    """A Metropolis move. A whole difference jumps between modes, and a part explores one."""
    points, size = state.points, state.points.shape[1]
    # A run's own points include each one's copies, which would draw it in and inflate the evidence.
    others = points.roll(1, 0)
    first, second = (others[:, torch.randperm(size, device=points.device)] for _ in range(2))
    share = (torch.rand_like(points[..., :1]) / (1 - TEMPERING.jump_share)).clamp(max=1)
    step = share.pow(TEMPERING.short_step_power) * (first - second)
    # Without the noise, the points could never leave the span of those that survived.
    step *= 1 + TEMPERING.noise * (share < 1) * torch.randn_like(step)
    trial = evaluate(points + step)
    gain = trial.log_start - state.log_start + power * (trial.log_ratio - state.log_ratio)
    accepted = torch.rand_like(gain).log() < gain
    return _State(
        trial.points.where(accepted.unsqueeze(-1), points),
        trial.log_start.where(accepted, state.log_start),
        trial.log_ratio.where(accepted, state.log_ratio),
    )
