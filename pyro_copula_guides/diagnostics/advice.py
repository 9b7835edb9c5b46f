"""What to try after a poor diagnosis."""

from functools import cache, partial

from ..density.survey import Survey
from ..fitting.guide import VectorGuide
from ..guides import init_to_typical
from ..structure.hierarchy import has_hierarchy


def suggestions(parts: list[VectorGuide], survey: Survey) -> list[str]:
    """The next things to try, cheapest first. ``parts`` is empty for a guide of Pyro's."""
    is_hierarchy = cache(partial(has_hierarchy, survey, init_to_typical))
    if not parts:
        better = "AutoStructuredCopula" if is_hierarchy() else "AutoGaussianCopula"
        return ["Make sure that training has converged.", f"Try {better}, with fit and refine."]
    advice = []
    if not all(part.is_settled for part in parts):
        advice.append("Make sure that training has converged: call fit.")
    advice += dict.fromkeys(line for part in parts for line in part.suggestions(is_hierarchy))
    return [*advice, "Call refine for exact draws, and for how far off each marginal is."]
