"""Whether importance weights vouch for a guide's marginals, and what to try if they do not."""

import math
from functools import cache, partial
from typing import Any

from torch import Tensor

from ..density.survey import InspectedModel
from ..distributions.base import VectorDistribution
from ..fitting.parts import Sampler
from ..guides import init_to_typical
from ..structure.hierarchy import has_hierarchy
from .settings import VERDICT

_AS_A_LIST = (
    "Make sure that training has converged. fit can train a copula guide beside other guides if "
    "they are in a list:\n"
    "    guide = AutoGuideList(model)\n"
    "    guide.append(AutoGaussianCopula(poutine.block(model, hide=['z'])))\n"
    "    guide.append(encoder)  # a function or a module that draws z"
)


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


def _is_ours(site: dict[str, Any]) -> bool:
    return isinstance(site.get("fn"), VectorDistribution)


def suggestions(sampler: Sampler, inspected: InspectedModel) -> list[str]:
    """The next things to try, cheapest first."""
    is_hierarchy = cache(partial(has_hierarchy, inspected, init_to_typical))
    parts = sampler.parts
    if not parts and any(map(_is_ours, sampler.first_trace.nodes.values())):
        return [_AS_A_LIST]
    if not parts:
        better = "AutoStructuredCopula" if is_hierarchy() else "AutoGaussianCopula"
        return ["Make sure that training has converged.", f"Try {better}, with fit and refine."]
    advice = []
    if not all(part.is_settled for part in parts):
        advice.append("Make sure that training has converged: call fit.")
    advice += dict.fromkeys(line for part in parts for line in part.suggestions(is_hierarchy))
    return [*advice, "Call refine for exact draws, and for how far off each marginal is."]
