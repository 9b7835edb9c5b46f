"""Whether importance weights vouch for a guide's marginals. docs/accuracy.md measures this rule."""

import math

from torch import Tensor

MAX_PARETO_K = 0.7
#: With fewer effective draws, the weighted marginals are mostly noise.
MIN_EFFECTIVE_TO_TELL = 50
#: Weights see only part of an error, as they cannot see where the guide never goes. So a promise
#: of 0.2 standard deviations needs a shift well under that.
_MAX_SHIFT = 0.075
#: This many effective draws keep a shift's own noise under 0.07.
_MIN_EFFECTIVE_TO_PASS = 200
#: In nats. A guide that is far too wide can look fine by all else.
_MAX_DIVERGENCE = 2.0
#: With this share of effective draws, no mean can move by much over 0.2, seen or not.
_NEARLY_EXACT = 0.95


def find_doubt(
    log_weights: Tensor,
    effective_size: float,
    divergence: float,
    shifts: dict[str, Tensor],
    *,
    is_whole: bool,
) -> str:
    """Why the marginals may be off, or an empty string.

    :param is_whole: Whether ``shifts`` would cover every site.
    """
    if effective_size >= _NEARLY_EXACT * len(log_weights):
        return ""
    if not (shifts and is_whole and divergence <= _MAX_DIVERGENCE):
        return (
            f"The guide is {divergence:.2g} nats or more from the posterior, and the weights "
            "cannot tell how far off its marginals are."
        )
    noise = math.sqrt(1 / effective_size - 1 / len(log_weights))
    if not all((shift <= _limit(shift.numel(), noise)).all() for shift in shifts.values()):
        return "Some marginals seem to be off, and maybe by more than the weights show."
    is_enough = effective_size >= _MIN_EFFECTIVE_TO_PASS
    return "" if is_enough else "Too few draws count to vouch for the marginals. Raise num_samples."


def _limit(site_size: int, noise: float) -> float:
    """The worst of many marginals is partly noise.

    A lone one gets no allowance: if it is a funnel's scale, its own error is what makes the noise.
    """
    return _MAX_SHIFT + noise * math.sqrt(math.log10(max(1, site_size)))
