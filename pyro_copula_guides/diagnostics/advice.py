"""What to try after a poor diagnosis."""

from functools import cache, partial
from typing import Any

from ..density.survey import Survey
from ..distributions.base import VectorDistribution
from ..fitting.parts import Sampler
from ..guides import init_to_typical
from ..structure.hierarchy import has_hierarchy

_AS_A_LIST = (
    "Make sure that training has converged. fit can train a copula guide beside other guides if "
    "they are in a list:\n"
    "    guide = AutoGuideList(model)\n"
    "    guide.append(AutoGaussianCopula(poutine.block(model, hide=['z'])))\n"
    "    guide.append(encoder)  # a function or a module that draws z"
)


def _is_ours(site: dict[str, Any]) -> bool:
    return isinstance(site.get("fn"), VectorDistribution)


def suggestions(sampler: Sampler, survey: Survey) -> list[str]:
    """The next things to try, cheapest first."""
    is_hierarchy = cache(partial(has_hierarchy, survey, init_to_typical))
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
