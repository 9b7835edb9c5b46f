"""Tune the step size, the length of the trajectories and the metric, before any draw is kept."""

import math
from typing import NamedTuple

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from .chains import Chains, OutOfSteps, Report, State, Tuning
from .convergence import Obstacle, wanted_effective_size
from .metric import fit_metric
from .settings import ADAPTATION, CHECKS, SIZE

#: As in NUTS, whose trees have about this many leaves at most.
_MAX_LEAPS = 1024
#: The transitions between two changes of the tuning. At first there are this many, and each
#: window is longer by the factor, up to this many transitions or this many numbers.
_FIRST_WINDOW = 10
_WINDOW_GROWTH = 1.25
_LONGEST_WINDOW = 100
_WINDOW_NUMBERS = 2**19
#: A user's few chains take more, or the window could not show a variance.
_MIN_DRAWS_PER_WINDOW = 64
#: The metric is fitted to the later windows, and to no more than this many, and of each to
#: no more than this many transitions.
_POOLED_WINDOWS = 4
_POOLED_TRANSITIONS = 20
#: A trajectory is long enough once it takes the slowest marginal this share of the way to an
#: independent draw. Until then it grows while it is this much better than its first half.
_ENOUGH_JUMP = 0.65
_WORTHWHILE_GAIN = 1.1
#: Beginning and ending a transition costs about as much as this many of its steps.
_LEAPS_PER_TRANSITION = 2.0
#: In this many first windows, a chain that is stuck or far below the others joins another.
_RESCUE_WINDOWS = 3


class Window(NamedTuple):
    """What some transitions showed. The tensors are of shape (transitions, chains, ...)."""

    step_size: float
    states: State
    halfway: Tensor
    #: How often a chain took the shortest steps, and how often it failed even so.
    tries: float
    failures: int


def run_window(chains: Chains, tuning: Tuning, target_accept: float, count: int) -> Window:
    """Adapt the step size by dual averaging, and keep what the later transitions saw."""
    # The mean over many chains is far less noisy than one chain's rate, so it needs less damping.
    averaging = DualAveraging(math.log(tuning.step_size), t0=2, gamma=1.5)
    states, moves, average = [], [], tuning.step_size
    for _ in range(count):
        moves.append(move := chains.advance(tuning))
        states.append(chains.state)
        if move.shortening == 1:
            # Near 1 a rate hardly responds, so the error is taken in the log of the rejections.
            rejected = 1 - float(Report(*move.report.unbind(-1)).acceptance_rate.mean())
            averaging.step(math.log(max(0.1, rejected / (1 - target_accept))))
            latest, average = (min(math.exp(x), ADAPTATION.max_step) for x in averaging.get_state())
            tuning = tuning._replace(step_size=latest)
    states, moves = states[_FIRST_WINDOW // 4 :], moves[_FIRST_WINDOW // 4 :]
    return Window(
        average,
        State(*map(torch.stack, zip(*states, strict=True))),
        torch.stack([move.halfway for move in moves]),
        sum(move.tries for move in moves),
        sum(int(move.blocked().sum()) for move in moves if move.shortest),
    )


class Jumps(NamedTuple):
    """One less the highest autocorrelation of any marginal."""

    #: After a whole trajectory, and after half of one.
    whole: float
    half: float
    #: For each transition, as judged from draws that lie many apart. A funnel lowers only this.
    lasting: float


def slowest_jumps(latent: Tensor, halfway: Tensor) -> Jumps:
    """Look at each marginal's centre and at its spread, with heavy tails squashed."""
    centre = latent[-1].median(0).values
    spread = 2 * (latent[:: 1 + len(latent) // _FIRST_WINDOW] - centre).abs().mean((0, 1))

    def features(x: Tensor) -> Tensor:
        squashed = (x - centre).div_(spread).tanh_()
        return torch.cat([squashed, squashed.abs()], dim=-1)

    ends = features(latent)
    variance = (ends - ends.mean((0, 1))).square_().mean((0, 1))

    def least_jump(later: Tensor, earlier: Tensor) -> float:
        jumps = (later - earlier).square_().mean((0, 1)) / (2 * variance)
        return float(jumps.nan_to_num(0.0).min())

    whole = max(least_jump(ends[1:], ends[:-1]), 1e-3)
    half = max(least_jump(features(halfway[1:]), ends[:-1]), 1e-3 / 4)
    lag = max(1, min(len(ends) // 3, round(1 / whole)))
    left = 1 - least_jump(ends[lag:], ends[:-lag])
    return Jumps(whole, half, min(whole, max(1 - max(0, left) ** (1 / lag), 1e-3)))


def transitions_per_effective_draw(jump: float) -> float:
    """Estimate them as in an autoregression."""
    return max(1.0, (2 - jump) / jump)


def better_length(num_leaps: int, whole: float, half: float) -> int:
    """Climb towards the most effective draws for each gradient, from what ``slowest_jumps`` saw."""
    cost = transitions_per_effective_draw
    extra = _LEAPS_PER_TRANSITION
    gain = (num_leaps // 2 + extra) * cost(half) / ((num_leaps + extra) * cost(whole))
    factor = min(math.sqrt(_ENOUGH_JUMP / whole), gain / _WORTHWHILE_GAIN)
    # Rounding up lets the shortest trajectories grow too.
    return min(_MAX_LEAPS, max(2, math.ceil(num_leaps * max(0.6, factor) - 0.3)))


class Warmup:
    """Runs chains window by window, and keeps their best tuning so far.

    :param length: The number of draws that each chain will have to give.
    """

    def __init__(self, chains: Chains, target_accept: float, length: int) -> None:
        self.chains, self.target_accept, self.length = chains, target_accept, length
        self.tuning, self.windows, self.steps = Tuning(), 0, 0.0
        #: The transitions that one effective draw of the slowest marginal takes.
        self.slowness = 1.0
        self._tries, self._failures = 0.0, 0
        self._last: Window | None = None
        self.next_leaps, self._is_moving = self.tuning.num_leaps, True
        self._pool: list[tuple[Tensor, Tensor]] = []

    @property
    def cost(self) -> float:
        """The gradients that one effective draw takes."""
        return self.tuning.mean_leaps * self.slowness

    @property
    def expected_transitions(self) -> int:
        wanted = CHECKS.expected_share * min(self.length * self.chains.count, SIZE.num_samples)
        wanted = max(wanted, wanted_effective_size(self.length * self.chains.count))
        least = max(self.length, ADAPTATION.min_periods * self.tuning.period)
        return max(least, math.ceil(self.slowness * wanted / self.chains.count))

    @property
    def expected_steps(self) -> float:
        return (
            self.expected_transitions * self.tuning._replace(num_leaps=self.next_leaps).mean_leaps
        )

    def tune(self, max_windows: float = math.inf, min_steps: float = 0) -> "Warmup":
        """Go on until the chains have settled, and more tuning would no longer pay."""
        while self.windows < max_windows:
            worthwhile = ADAPTATION.warm_up_share * min(
                self.expected_steps, self.chains.budget.steps_left
            )
            is_done = self.steps >= max(min_steps, worthwhile) and not self._is_moving
            # The draws must be left enough steps to show what is wrong.
            if is_done or 2 * self.steps > self.chains.budget.steps_left:
                break
            self._run_window()
        return self

    def needs_shorter_steps(self, obstacle: Obstacle) -> bool:
        return obstacle.share > CHECKS.blocked[0] and self.tuning.can_deepen

    def deepen(self) -> None:
        """Mix in yet shorter steps."""
        self.tuning = self.tuning._replace(depth=self.tuning.depth + 1)
        self._tries, self._failures, self._is_moving = 0, 0, True

    def recent_states(self) -> State:
        """Give those of the last window, of shape (transitions, chains, ...)."""
        return self._last.states if self._last else State(*(x[None] for x in self.chains.state))

    def recent_latents(self) -> Tensor:
        """Give their unconstrained latents, as a matrix."""
        return self.chains.target.to_latents(self.recent_states().latent.flatten(0, 1))

    def _run_window(self) -> None:
        chains, tuning = self.chains, self.tuning._replace(num_leaps=self.next_leaps)
        count = self._next_length()
        if 2 * count * tuning.mean_leaps > chains.budget.steps_left:
            raise OutOfSteps  # while the last window still goes with the metric
        metric_moved = self._last is None or self._learn_from(self._last)
        self._last = window = run_window(chains, tuning, self.target_accept, count)
        self.tuning = tuning._replace(step_size=window.step_size)
        self.windows += 1
        self.steps += len(window.halfway) * tuning.mean_leaps
        whole, half, lasting = slowest_jumps(window.states.latent, window.halfway)
        self.slowness = transitions_per_effective_draw(lasting)
        self.next_leaps = better_length(tuning.num_leaps, whole, half)
        self._is_moving = metric_moved and self.windows < 2 * ADAPTATION.trial_windows
        # While the metric is still far off, a failure says little of the posterior.
        self._tries = 0 if metric_moved else self._tries + window.tries
        self._failures = 0 if metric_moved else self._failures + window.failures
        if self._failures > CHECKS.blocked[0] * self._tries + 1 and self.tuning.can_deepen:
            self.deepen()

    def _next_length(self) -> int:
        """Windows grow, so that the later ones show how slowly the chains really mix."""
        shortest = max(_FIRST_WINDOW, _MIN_DRAWS_PER_WINDOW // self.chains.count)
        longest = min(
            _LONGEST_WINDOW,
            _WINDOW_NUMBERS // self.chains.state.position.numel(),
        )
        return max(
            shortest, min(longest, round(shortest * _WINDOW_GROWTH ** min(self.windows, 50)))
        )

    def _learn_from(self, window: Window) -> bool:
        """Fit the metric anew, and say whether that has changed it much."""
        chains, states, old = self.chains, window.states, self.chains.metric
        if self.windows <= _RESCUE_WINDOWS:
            sources = _healthy_sources(states)
            states = State(*(x[:, sources] for x in states))
            chains.state = State(*(x[sources] for x in chains.state))
        # Successive draws are too much alike to be worth their cost.
        some = slice(None, None, math.ceil(len(states.position) / _POOLED_TRANSITIONS))
        position, gradient = (x[some].flatten(0, 1) for x in (states.position, states.gradient))
        self._pool.append((old.point(position), old.gradient_by_point(gradient)))
        del self._pool[: -min(_POOLED_WINDOWS, (self.windows + 1) // 2)]
        # By chain, so that the two halves of the draws are independent.
        points, gradients = (
            torch.cat(own).unflatten(0, (-1, chains.count)).transpose(0, 1).flatten(0, 1)
            for own in zip(*self._pool, strict=True)
        )
        new = fit_metric(points, gradients, old)
        chains.change_metric(new)
        shifts = (new.centre - old.centre).abs() / (points - new.centre).square_().mean(0).sqrt()
        return bool(shifts.max() > 1 or (new.scale / old.scale).log().abs().max() > math.log(2))


def _healthy_sources(states: State) -> Tensor:
    """Give each chain's own number, or another's if it never moved or lies far below the rest."""
    heights = states.log_density.mean(0).nan_to_num(-math.inf)
    middle = heights.median()
    lowest = middle - 10 * (1 + (heights - middle).abs().median())
    is_healthy = (states.position[0] != states.position[-1]).any(-1) & (heights > lowest)
    own = torch.arange(len(heights), device=heights.device)
    if not is_healthy.any():
        return own
    return own.where(is_healthy, own[is_healthy][own % int(is_healthy.sum())])
