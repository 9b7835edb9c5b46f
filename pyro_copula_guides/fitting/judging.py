"""Whether a new state of the parameters is better than the last good one."""

import math
import statistics
from collections.abc import Callable

from .schedule import Outcome

#: Takes some noisy estimates of a gain in the ELBO, and the least gain that counts.
Judge = Callable[[list[float], float], Outcome]


def compare(old: list[float], new: list[float], rule: Judge, tolerance: float) -> Outcome:
    """Of two states' estimates on the same draws, which cancels most of their noise."""
    if not math.isfinite(sum(new)):
        return Outcome.WORSE
    if not math.isfinite(sum(old)):
        return Outcome.BETTER
    return rule([after - before for after, before in zip(new, old, strict=True)], tolerance)


def typical_range(estimates: list[float]) -> tuple[float, float]:
    """Where the ELBO surely lies, wild draws aside."""
    middle = statistics.median(estimates)
    spread = 6 * statistics.median(abs(estimate - middle) for estimate in estimates)
    return middle - spread, middle + spread


def judge(gains: list[float], tolerance: float) -> Outcome:
    """What some noisy estimates of a gain in the ELBO amount to."""
    gain, noise = statistics.fmean(gains), statistics.stdev(gains) / math.sqrt(len(gains))
    # The median is not fooled by the one wild draw that a poor state tends to produce.
    if max(gain - noise, statistics.median(gains) - min(noise, 1.0)) >= tolerance:
        return Outcome.BETTER
    return Outcome.WORSE if gain < -min(3 * noise, 1.0) - 10 * tolerance else Outcome.FLAT


def judge_on_batches(gains: list[float], tolerance: float) -> Outcome:
    """The noise of batches can be many nats, so a loss within it is no sign of trouble."""
    gain, noise = statistics.fmean(gains), statistics.stdev(gains) / math.sqrt(len(gains))
    if not gain >= -(3 * noise + tolerance):
        return Outcome.WORSE
    return Outcome.FLAT if gain - noise < tolerance else Outcome.BETTER


def judge_a_leap(gains: list[float], tolerance: float) -> Outcome:
    """A leap can land beside a wall that only rare draws hit, so it must gain on average too."""
    is_better = min(statistics.fmean(gains), statistics.median(gains)) > 0
    return Outcome.BETTER if is_better else Outcome.WORSE
