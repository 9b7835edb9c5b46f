"""Whether importance weights vouch for a guide's marginals. docs/accuracy.md measures this rule."""

import math

from torch import Tensor

from .settings import VERDICT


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
    if effective_size >= VERDICT.nearly_exact * len(log_weights):
        return ""
    if not (shifts and is_whole and divergence <= VERDICT.max_divergence):
        return (
            f"The guide is {divergence:.2g} nats or more from the posterior, and the weights "
            "cannot tell how far off its marginals are."
        )
    noise = math.sqrt(1 / effective_size - 1 / len(log_weights))
    if not all((shift <= _limit(shift.numel(), noise)).all() for shift in shifts.values()):
        return "Some marginals seem to be off, and maybe by more than the weights show."
    is_enough = effective_size >= VERDICT.min_effective_to_pass
    return "" if is_enough else "Too few draws count to vouch for the marginals. Raise num_samples."


def _limit(site_size: int, noise: float) -> float:
    allowance = VERDICT.noise_allowance * noise * math.sqrt(math.log10(max(1, site_size)))
    return VERDICT.max_shift + allowance
