"""The first stage of ``fit``: find where the posterior is, and how wide."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

import torch
from torch import Tensor

from ..density.log_joint import gradients_of
from ..density.target import curvature_along
from ..recording.recorded import Nested
from ..util.devices import precise
from ..util.limits import LIMITS
from ..util.numerics import two_loop_recursion
from ..util.work import Budget
from .objective import Batch, Objective
from .settings import APPROACH

#: L-BFGS stops once this many gains add up to less than twice as many tolerances.
_PATIENCE = 10
#: A collapsing scale costs little, so without this limit any large gain would carry it along.
_MAX_LOG_SCALE_STEP = 2.0
#: In standard deviations. Mirrored draws would never leave a point of symmetry without it.
_NUDGE = 0.3
#: In nats. A start that loses more may be made this many times as narrow, up to this often.
_WILD, _NARROWING, _MAX_NARROWINGS = 1e4, 10.0, 6


@dataclass(frozen=True)
class SignSettings:
    """The first stage if latents lie in several subsampled plates."""

    #: For log scales and for parameters of unknown units. A location starts with its own spread.
    first_step: float = 0.1
    #: Steps grow faster than Rprop's usual 1.2, to cross unscaled data. With random signs they
    #: must still shrink.
    growth: float = 1.35
    shrinkage: float = 0.5
    #: In standard deviations. Noise must not freeze a location that will have to move later.
    shortest_step: float = 0.1
    #: The same for a log scale, and the most that keeps its draws out of trouble.
    log_scale_steps: tuple[float, float] = (0.02, 0.5)
    #: A latent is moving while its location's step is over a standard deviation, or its log scale's
    #: is over this. The stage stops once fewer than a share have moved for some sweeps in a row.
    calm_scale: float = 0.2
    moving_share: float = 0.1
    patience: int = 4


SIGNS = SignSettings()


class _FixedElbo:
    """The ELBO on one set of draws, as a function of locations, log scales and other parameters."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.parts = objective, list(objective.parts.values())
        placements = [part.placement() for part in self.parts]
        self.others = [tensor for part in self.parts for tensor in part.other_placement()]
        self.others += objective.target.parameters.values()
        self.free = [p.loc for p in placements] + [p.scales[0] for p in placements] + self.others
        self.count = sum(len(placement.loc) for placement in placements)
        self.scales = slice(self.count, 2 * self.count)
        # Beyond a bijection's exponential, a wide latent has a tail that a few draws do not see.
        room = (APPROACH.widest * math.sqrt(objective.pairs) / self.spread()).log().clamp(min=0)
        is_bounded = torch.cat([part.is_bounded().to(room.device) for part in self.parts])
        now = torch.cat([placement.scales[0] for placement in placements])
        self._highest = (now + room).where(is_bounded, math.inf)
        self.redraw()
        self._estimate = objective.recorded(self._with_gradient)

    def redraw(self) -> None:
        self.batches = [self.objective.batch() for _ in range(self.objective.batches_per_sweep)]
        for noise in (noise for batch in self.batches for noise in batch.noises.values()):
            # Among many latents, some would get only tiny draws, and so a huge scale.
            noise.div_(noise.square().mean(0).sqrt())

    def present(self) -> Tensor:
        return torch.cat([tensor.reshape(-1) for tensor in self.free])

    def start(self) -> Tensor:
        """Mirrored draws would never leave a point of symmetry, such as U = V = 0 in a product."""
        x, spread = self.present(), self.spread()
        x[: self.count] += _NUDGE * spread * torch.randn_like(spread)
        return x

    def _with_gradient(self, batch: Batch) -> tuple[Tensor, Nested]:
        """The estimate, the gradient of what the batch touches, and where in ``free`` that is."""
        placements, indices = zip(*(part.selected_placement() for part in self.parts), strict=True)
        with torch.enable_grad():
            elbo = self.objective.log_weights(batch).mean()
        kinds = {
            "loc": [placement.loc for placement in placements],
            "scales": [placement.scales for placement in placements],
            "others": self.others,
        }
        found = gradients_of(
            elbo, {k: {str(i): x for i, x in enumerate(v)} for k, v in kinds.items()}
        )
        log_scales = [gradient[0] for gradient in found["scales"].values()]
        gradients = [*found["loc"].values(), *log_scales, *found["others"].values()]
        offset, places = 0, []
        for tensor, index in zip_longest(self.free, indices * 2):
            index = torch.arange(tensor.numel(), device=tensor.device) if index is None else index
            places.append(index + offset)
            offset += tensor.numel()
        gradient = torch.cat([gradient.flatten() for gradient in gradients])
        return elbo, {"touched": {"gradient": gradient, "places": torch.cat(places)}}

    def spread(self) -> Tensor:
        return torch.cat([part.spread() for part in self.parts])

    def place(self, x: Tensor) -> None:
        x[self.scales].clamp_(max=self._highest)
        for tensor, piece in zip(self.free, x.split([t.numel() for t in self.free]), strict=True):
            tensor.copy_(piece.view_as(tensor))

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        self.place(x)
        total, gradient = 0.0, torch.zeros_like(x)
        for batch in self.batches:
            elbo, found = self._estimate(batch)
            total += elbo
            gradient.index_add_(0, found["touched"]["places"], found["touched"]["gradient"])
        is_held = (x[self.scales] >= self._highest) & (gradient[self.scales] > 0)
        gradient[self.scales].masked_fill_(is_held, 0.0)
        return total / len(self.batches), gradient / len(self.batches)


def approach(
    objective: Objective, max_steps: int, tolerance: float
) -> Generator[float, None, None]:
    """L-BFGS on fixed draws, for the few parameters that cannot overfit them much.

    Unlike the mode, this optimum exists in a centred hierarchy too. Yields the best ELBO so far at
    each sweep over the latents, until the last gains average under twice ``tolerance``.
    """
    elbo = _FixedElbo(objective)
    scales = elbo.scales

    def units(gradient: Tensor) -> Tensor:
        # For a Gaussian target, this is the guide's scale over the best one.
        excess = (1 - gradient[scales]).abs().clamp(min=0.1).sqrt()
        rest = torch.full_like(gradient[scales.stop :], 0.5)
        return torch.cat([elbo.spread() / excess, 0.7 / excess, rest])

    _narrow_if_wild(elbo)
    best = elbo.start()
    max_move = torch.full_like(best, math.inf)
    max_move[scales] = _MAX_LOG_SCALE_STEP
    values = []
    try:
        for point, value in islice(maximize(elbo, best, units, max_move), max_steps):
            best = point
            values.append(value)
            yield value
            recent = sorted(set(values))[-_PATIENCE - 1 :]
            is_slow = recent[-1] - recent[0] < 2 * _PATIENCE * tolerance
            if is_slow and len(recent) > _PATIENCE:
                break
    finally:
        elbo.place(best)


def _narrow_if_wild(elbo: _FixedElbo) -> None:
    """Narrow a start whose draws climb a wall, such as the exponential of a calendar year.

    The gradient there is too large to follow, or is not finite at all.
    """
    trial = best = elbo.present()
    value = elbo(best)[0]
    for _ in range(0 if value > -_WILD else _MAX_NARROWINGS):
        trial = trial.clone()
        trial[elbo.scales] -= math.log(_NARROWING)
        found = elbo(trial)[0]
        # Against a normal density, the loss would fall only by the square.
        if found > value / _NARROWING**3 or (math.isnan(value) and not math.isnan(found)):
            best, value = trial, found
        if value > -_WILD or not (best is trial or math.isnan(value)):
            break
    elbo.place(best)


def approach_by_signs(
    objective: Objective, max_steps: int, tolerance: float
) -> Generator[float, None, None]:
    """The same, for a sweep that sees only some of each latent's data, which L-BFGS would overfit.

    This is Rprop, on fresh batches at each sweep: a step grows while its gradient keeps its sign.
    The gains are lost in the batches' noise, so it stops once the steps have become short.
    """
    elbo = _FixedElbo(objective)
    x, locations = elbo.start(), slice(elbo.count)
    lengths, last_signs = torch.full_like(x, SIGNS.first_step), torch.zeros_like(x)
    lengths[locations] = elbo.spread()
    calm_sweeps = 0
    for _ in range(max_steps):
        value, gradient = elbo(x)
        yield value
        if math.isnan(value):
            x -= lengths * last_signs
            lengths, last_signs = lengths * SIGNS.shrinkage, torch.zeros_like(x)
        else:
            agreement = gradient.sign() * last_signs
            lengths[agreement > 0] *= SIGNS.growth
            lengths[agreement < 0] *= SIGNS.shrinkage
            lengths[locations].clamp_(min=SIGNS.shortest_step * elbo.spread())
            lengths[elbo.scales].clamp_(*SIGNS.log_scale_steps)
            last_signs = gradient.sign().where(agreement >= 0, 0.0)
            x += lengths * last_signs
        is_moving = (lengths[locations] > elbo.spread()) | (lengths[elbo.scales] > SIGNS.calm_scale)
        is_calm = is_moving.float().mean() < SIGNS.moving_share
        calm_sweeps = calm_sweeps + 1 if is_calm else 0
        if calm_sweeps > SIGNS.patience:
            break
        elbo.redraw()
    elbo.place(x)


def newton(objective: Objective, budget: Budget) -> bool:
    """Give a guide's few correlated latents the Gaussian that the curvature suggests, if any.

    Adam would need hundreds of steps to build up a correlation near 1.
    """
    part, *others = objective.parts.values()
    if (places := part.for_newton) is None or others or not objective.is_exact:
        return False
    cost = objective.target.cost_of_gradients(2 * APPROACH.newton_steps * len(places))
    if not budget.affords(cost, 1.0):
        return False
    loc, spread = part.placement().loc.clone(), part.spread()[places]
    root = loc.new_zeros(len(loc), len(places)).index_copy(0, places, spread.diag())
    for _ in range(APPROACH.newton_steps):
        curvature, gradient, _ = curvature_along(objective.target, loc, root.mT)
        precisions, axes = torch.linalg.eigh(curvature)
        # If some are negative, by rounding or beside a bent ridge, none is known more closely.
        floor = max(APPROACH.max_widening**-2, -float(precisions.min()))
        # The symmetric root turns the axes least, so independent latents stay apart.
        inverse_root = axes / precisions.clamp(min=floor).sqrt() @ axes.mT
        root = root @ inverse_root.to(root)
        loc = loc + root @ (gradient @ inverse_root).to(root)
    if (root[places].norm(dim=-1) < part.least_widening * spread).all():
        return False
    part.place_jointly(loc, root[places])
    return True


#: Pairs of past moves. With very many latents they are fewer, as they would fill the memory.
_LBFGS_MEMORY, _LEAST_MEMORY = 20, 3
_MAX_TRIALS = 25


def maximize(
    fn: Callable[[Tensor], tuple[float, Tensor]],
    x: Tensor,
    units: Callable[[Tensor], Tensor],
    max_move: Tensor,
) -> Iterator[tuple[Tensor, float]]:
    """Yield the best point so far and its value after each call of ``fn``, until stuck.

    :param fn: Returns a value and its gradient.
    :param units: Each coordinate's natural step size at the point that ``fn`` saw last, given
        the gradient there.
    :param max_move: The most that each coordinate may move in one iteration.
    """
    value, gradient = fn(x)
    yield x, value
    length = min(_LBFGS_MEMORY, max(_LEAST_MEMORY, LIMITS.numbers_held // (8 * len(x))))
    memory: deque[tuple[Tensor, Tensor]] = deque(maxlen=length)
    while not math.isnan(value):
        direction = _direction(precise(gradient), memory, precise(units(gradient)))
        low, high, step = 0.0, math.inf, 1.0
        best = None
        for _ in range(_MAX_TRIALS):
            moved = (step * direction).clamp(-max_move, max_move)
            slope = float(moved @ precise(gradient))
            trial = x + moved.to(x.dtype)
            new_value, new_gradient = fn(trial)
            rose = new_value > value + 1e-4 * abs(slope)
            best = (trial, new_value, new_gradient) if rose else best
            yield (x, value) if best is None else best[:2]
            # The weak Wolfe conditions: far enough that the slope has eased, and still rising.
            if rose and float(moved @ precise(new_gradient)) < 0.9 * slope:
                break
            low, high = (step, high) if rose else (low, step)
            step = 4 * step if high == math.inf else low + (high - low) / 4
        if best is None and not memory:
            return
        if best is None:
            memory.clear()
            continue
        moved, bent = precise(best[0] - x), precise(gradient - best[2])
        if (curvature := moved @ bent) > 0:
            memory.append((moved / curvature.sqrt(), bent / curvature.sqrt()))
        x, value, gradient = best


def _direction(gradient: Tensor, memory: deque[tuple[Tensor, Tensor]], units: Tensor) -> Tensor:
    if not memory:
        return units.square() * gradient / (units * gradient).abs().max().clamp(min=1)
    diagonal = units.square() / (units * memory[-1][1]).square().sum()
    return two_loop_recursion(gradient, memory, diagonal)
