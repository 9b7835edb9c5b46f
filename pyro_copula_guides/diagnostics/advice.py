"""What to try after a poor diagnosis."""

from collections.abc import Callable
from functools import cache, partial, singledispatch

from ..density.survey import Survey
from ..fitting.settled import is_settled
from ..guides import AutoCopula, AutoStructuredCopula, CopulaGuide, init_to_typical
from ..guides.rank import MAX_FULL_DIM, Mixing
from ..structure.hierarchy import has_hierarchy


def suggestions(parts: list[CopulaGuide], survey: Survey) -> list[str]:
    """The next things to try, cheapest first. ``parts`` is empty for a guide of Pyro's."""
    is_hierarchy = cache(partial(has_hierarchy, survey, init_to_typical))
    if not parts:
        better = "AutoStructuredCopula" if is_hierarchy() else "AutoGaussianCopula"
        return ["Make sure that training has converged.", f"Try {better}, with fit and refine."]
    advice = []
    if not all(map(is_settled, parts)):
        advice.append("Make sure that training has converged: call fit.")
    advice += dict.fromkeys(line for part in parts for line in changes_to(part, is_hierarchy))
    return [*advice, "Call refine for exact draws, and for how far off each marginal is."]


@singledispatch
def changes_to(guide: CopulaGuide, is_hierarchy: Callable[[], bool]) -> list[str]:
    """Changes to a guide that may bring it closer to the posterior."""
    return _heavier_tails(guide)


@changes_to.register
def _(guide: AutoCopula, is_hierarchy: Callable[[], bool]) -> list[str]:
    if is_hierarchy():
        return ["Try AutoStructuredCopula: the model has a hierarchy or a chain."]
    return _more_rank(guide.mixing) + _heavier_tails(guide)


@changes_to.register
def _(guide: AutoStructuredCopula, is_hierarchy: Callable[[], bool]) -> list[str]:
    more_rank = [] if guide.structure.complete else _more_rank(guide.family.mixing)
    return more_rank + _heavier_tails(guide)


def _heavier_tails(guide: CopulaGuide) -> list[str]:
    return [] if guide.transform == "g_and_h" else ["Try transform='g_and_h', for heavier tails."]


def _more_rank(mixing: Mixing) -> list[str]:
    if mixing.rank == "full":
        return []
    dense = ", or rank='full'" if mixing.size <= MAX_FULL_DIM // 4 else ""
    return [f"Try more rank than {mixing.rank}{dense}, for more correlation."]
