"""L-BFGS that takes a changing preconditioner and backs away from NaN; torch's does neither."""

import math
from collections import deque
from collections.abc import Callable, Iterator

from torch import Tensor

from ..devices import precise
from ..numerics import two_loop_recursion

_MEMORY = 20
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
    memory: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY)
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
