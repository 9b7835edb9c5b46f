"""Many Hamiltonian chains in one batch: their transition, their metric and their budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target
from ..devices import precise, precise_sum
from ..settings import ADAPTATION, LIMITS

#: An error in the energy beyond this means that the integrator has failed, as in Pyro's NUTS.
_DIVERGENCE = 1000.0
#: An error that a step of a suitable size practically never makes.
_BLOCKED = 10.0


class State(NamedTuple):
    """One row for each chain."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor
    #: The unconstrained latents that the position stands for.
    latent: Tensor


class Transition(NamedTuple):
    acceptance_rate: Tensor
    diverging: Tensor
    energy: Tensor
    #: Whether the step was far too long for somewhere on the way, even if it did not diverge.
    blocked: Tensor
    #: The latents at which a trajectory of half the length would have ended.
    halfway: Tensor


def transition(
    evaluate: Callable[[Tensor], State], state: State, step_size: Tensor, num_steps: int
) -> tuple[State, Transition]:
    """Split Hamiltonian Monte Carlo, of Shahbaba and others (2014).

    The motion in a standard normal is an exact rotation, so only what is left limits the step.

    :param step_size: A column, with an angle for each chain.
    """
    momentum, trial, halfway = torch.randn_like(state.position), state, state.latent
    before = _energy(state, momentum)
    cos, sin, half = step_size.cos(), step_size.sin(), step_size / 2
    momentum.addcmul_(half, state.gradient + state.position)
    for leap in range(1, num_steps + 1):
        position = trial.position
        trial = evaluate(torch.addcmul(cos * position, sin, momentum))
        momentum.mul_(cos).addcmul_(sin, position, value=-1)
        momentum.addcmul_(step_size if leap < num_steps else half, trial.gradient + trial.position)
        halfway = trial.latent if leap == num_steps // 2 else halfway
    after = _energy(trial, momentum)
    error = (after - before).nan_to_num(math.inf, math.inf, math.inf)
    rate = (-error).exp().clamp(max=1)
    accepted = torch.rand_like(rate) < rate

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(accepted.reshape(-1, *[1] * (new.dim() - 1)), new, old)

    report = Transition(
        rate,
        error > _DIVERGENCE,
        chosen(after, before),
        error > _BLOCKED,
        chosen(halfway, state.latent),
    )
    return State(*map(chosen, trial, state)), report


def _energy(state: State, momentum: Tensor) -> Tensor:
    return precise_sum(momentum.square(), -1) / 2 - state.log_density


def standard_log_density(points: Tensor) -> Tensor:
    return -(points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi)) / 2


class Metric(NamedTuple):
    """A point is ``centre + scale * position``, once some directions of that are stretched."""

    centre: Tensor
    scale: Tensor
    #: Orthonormal rows, and the factor for each.
    directions: Tensor
    stretches: Tensor

    @classmethod
    def diagonal(cls, centre: Tensor, scale: Tensor) -> "Metric":
        return cls(centre, scale, centre.new_zeros(0, len(centre)), centre.new_zeros(0))

    @classmethod
    def of_spread(cls, points: Tensor) -> "Metric":
        """A diagonal one, for chains that start among these points."""
        return cls.diagonal(points.mean(0), points.std(0).clamp(min=LIMITS.least_spread))

    def point(self, position: Tensor) -> Tensor:
        return torch.addcmul(self.centre, self.scale, self._stretch(position, self.stretches))

    def position(self, point: Tensor) -> Tensor:
        return self._stretch((point - self.centre) / self.scale, 1 / self.stretches)

    def gradient_by_position(self, by_point: Tensor) -> Tensor:
        return self._stretch(by_point * self.scale, self.stretches)

    def gradient_by_point(self, by_position: Tensor) -> Tensor:
        return self._stretch(by_position, 1 / self.stretches) / self.scale

    def log_det(self) -> Tensor:
        return precise(self.scale).log().sum() + self.stretches.log().sum()

    def _stretch(self, rows: Tensor, factors: Tensor) -> Tensor:
        if not len(factors):
            return rows
        return torch.addmm(rows, (rows @ self.directions.mT).mul_(factors - 1), self.directions)


def fit_metric(points: Tensor, gradients: Tensor, previous: Metric) -> Metric:
    """Match the spread of the draws to that of their gradients, as nutpie does.

    On a normal posterior that is exact, even if the draws have not yet spread out.

    :param previous: Serves for the coordinates in which the draws or gradients are all alike.
    """
    centre = points.mean(0)
    offsets, slopes = points - centre, gradients - gradients.mean(0)
    scale = (offsets.square().sum(0) / slopes.square().sum(0)).pow(0.25)
    scale = scale.where(scale.isfinite() & (scale > 0), previous.scale)
    offsets, slopes, basis = offsets / scale, slopes * scale, None
    if len(centre) > min(LIMITS.max_dense, len(points) // 2):
        # Directions that are chosen on one half of the draws must prove themselves on the other.
        half = len(points) // 2
        count = min(ADAPTATION.directions // 2, half // 4, len(centre) // 2)
        leading = [torch.svd_lowrank(x[:half], count, niter=1)[2] for x in (offsets, slopes)]
        basis = torch.linalg.qr(torch.cat(leading, dim=1))[0]
        offsets, slopes = offsets[half:] @ basis, slopes[half:] @ basis
    variances, vectors = torch.linalg.eigh(_balance(offsets, slopes))
    kept = (variances > ADAPTATION.min_stretch) | (variances < 1 / ADAPTATION.min_stretch)
    vectors = vectors[:, kept].to(centre)
    directions = (vectors if basis is None else basis @ vectors).mT.contiguous()
    return Metric(centre, scale, directions, variances[kept].sqrt().to(centre))


def _balance(offsets: Tensor, slopes: Tensor) -> Tensor:
    """The matrix ``S`` for which ``S cov(slopes) S = cov(offsets)``."""

    def second_moment(rows: Tensor) -> Tensor:
        moment = precise(rows).mT @ precise(rows)
        # The ridge lies above the rounding of the draws, and keeps directions without any at 1.
        moment.diagonal().add_(1e-6 * moment.diagonal().mean() + 1e-30)
        return moment

    root = torch.linalg.cholesky(second_moment(slopes))
    values, vectors = torch.linalg.eigh(root.mT @ second_moment(offsets) @ root)
    half = torch.linalg.solve_triangular(root.mT, vectors * values.abs().pow(0.25), upper=True)
    return half @ half.mT


class Tuning(NamedTuple):
    step_size: float = ADAPTATION.max_step / 2
    num_leaps: int = 3
    #: Every third transition takes steps a third as long, every ninth a ninth, and so on to this
    #: depth. That gets into a funnel's neck for far less than short steps throughout would cost.
    depth: int = 0

    @property
    def period(self) -> int:
        return 3**self.depth

    @property
    def can_deepen(self) -> bool:
        return self.depth < ADAPTATION.max_depth

    @property
    def mean_leaps(self) -> float:
        return self.num_leaps * (1 + 2 / 3 * self.depth)


class Move(NamedTuple):
    """What one transition of all chains showed."""

    #: Under ArviZ's names.
    stats: dict[str, Tensor]
    halfway: Tensor
    #: How many times shorter than usual its steps were.
    shortening: int
    #: Which chains took the shortest steps there are, and which failed even so.
    is_shortest: Tensor
    blocked: Tensor


class OutOfSteps(Exception):
    """The limit on gradient evaluations has been reached."""


class Budget:
    """The gradient evaluations that each chain has left.

    :param on_steps: Told of each transition's number of them.
    :param expect: Told how many more the draws should take, whenever that is estimated.
    """

    def __init__(
        self,
        steps: int,
        on_steps: Callable[[int], object] = lambda count: None,
        expect: Callable[[float], object] = lambda count: None,
    ) -> None:
        self.steps_left, self.on_steps, self.expect = steps, on_steps, expect

    def spend(self, steps: int) -> None:
        if steps > self.steps_left:
            raise OutOfSteps
        self.steps_left -= steps
        self.on_steps(steps)


def group_size(num_chains: int) -> int:
    """Chains start in groups of this size from one draw, as nested R-hat needs."""
    largest = max(1, min(4, num_chains // 8), num_chains // 16)
    return next(size for size in range(largest, 0, -1) if num_chains % size == 0)


class Chains:
    """:param points: One for each chain, in the target's coordinates."""

    def __init__(self, target: Target, metric: Metric, points: Tensor, budget: Budget) -> None:
        self.target, self.metric, self.budget, self.count = target, metric, budget, len(points)
        self._transitions = 0
        self.state = self.evaluate(metric.position(points))

    def evaluate(self, position: Tensor) -> State:
        log_density, gradient, latent = self.target.with_latents(self.metric.point(position))
        return State(position, log_density, self.metric.gradient_by_position(gradient), latent)

    def log_weights(self, state: State) -> Tensor:
        """The posterior's unnormalised log density, less the standard normal's."""
        return state.log_density + self.metric.log_det() - standard_log_density(state.position)

    def change_metric(self, metric: Metric) -> None:
        """The chains stay where they are."""
        points, self.metric = self.metric.point(self.state.position), metric
        self.state = self.evaluate(metric.position(points))

    def advance(self, tuning: Tuning) -> Move:
        shortening = math.gcd(self._transitions + 1, tuning.period)
        count = tuning.num_leaps * shortening
        self.budget.spend(count)
        self._transitions += 1
        jitter = self.state.position.new_empty(self.count, 1).uniform_(*ADAPTATION.jitter)
        steps = jitter * (tuning.step_size / shortening)
        self.state, report = transition(self.evaluate, self.state, steps, count)
        stats = report._asdict()
        stats["step_size"] = steps[:, 0]
        stats["n_steps"] = torch.full_like(report.diverging, count, dtype=torch.long)
        # The longer half of the steps is near the limit even where there is no obstacle.
        is_shortest = (jitter[:, 0] < sum(ADAPTATION.jitter) / 2) & (shortening == tuning.period)
        halfway, blocked = stats.pop("halfway"), stats.pop("blocked") & is_shortest
        return Move(stats, halfway, shortening, is_shortest, blocked)
