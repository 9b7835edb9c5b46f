"""What ``diagnose`` suggests when it cannot vouch for a guide."""

import math
from collections.abc import Callable
from functools import cache, partial, singledispatch
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import init_to_value
from torch import Tensor

from .core.distributions.base import VectorDistribution
from .core.guides.flat import AutoCopula, AutoGaussianCopula, AutoSkewNormalCopula
from .core.model.prototype import init_to_typical
from .density.target import ModelTarget
from .fitting.guide import Sampler, draw_in_chunks
from .fitting.joining import Joined
from .fitting.start import NoWarmStartError, apart_from_the_loop, fit_briefly
from .structured.find import has_hierarchy
from .structured.guide import AutoStructuredCopula
from .util.limits import LIMITS

_AS_A_LIST = (
    "Make sure that training has converged. fit can train a copula guide beside other guides if "
    "they are in a list:\n"
    "    guide = AutoGuideList(model)\n"
    "    guide.append(AutoGaussianCopula(poutine.block(model, hide=['z'])))\n"
    "    guide.append(encoder)  # a function or a module that draws z"
)
#: The wider families that are tried against a Gaussian copula, by how a user would ask for them.
_RIVALS: dict[str, Callable[..., Any]] = {
    "AutoSkewNormalCopula": AutoSkewNormalCopula,
    "transform='g_and_h'": partial(AutoGaussianCopula, transform="g_and_h"),
}
#: A tail that is 0.3 standard deviations off costs about 0.02 nats, which takes this many draws to
#: show by this many standard errors.
_TRIAL_DRAWS, _SIGNIFICANCE = 2**15, 3.0


def suggestions(sampler: Sampler, target: ModelTarget, data: Joined, is_close: bool) -> list[str]:
    """The next things to try, cheapest first.

    :param is_close: Whether the guide is so near the posterior that its family may be the limit.
    """
    is_hierarchy = cache(partial(has_hierarchy, target, init_to_typical))
    parts = sampler.parts
    if not parts and any(map(_is_ours, sampler.first_trace.nodes.values())):
        return [_AS_A_LIST]
    if not parts:
        better = "AutoStructuredCopula" if is_hierarchy() else "AutoGaussianCopula"
        return ["Make sure that training has converged.", f"Try {better}, with fit and refine."]
    advice = []
    if not all(part.is_settled for part in parts):
        advice.append("Make sure that training has converged: call fit.")
    is_small = target.size * _TRIAL_DRAWS <= LIMITS.numbers_held and not target.loop_reason
    is_tried = is_close and is_small and type(sampler.guide) is AutoGaussianCopula
    if is_tried and not is_hierarchy() and (rival := _better_family(sampler.guide, target, data)):
        advice.append(rival)
    else:
        advice += dict.fromkeys(line for part in parts for line in changes_to(part, is_hierarchy))
    return [*advice, "Call refine for exact draws, and for how far off each marginal is."]


@singledispatch
def changes_to(guide: Any, is_hierarchy: Callable[[], bool]) -> list[str]:
    """Changes to one of our guides that may bring it closer to the posterior."""
    return [] if guide.transform == "g_and_h" else ["Try transform='g_and_h', for heavier tails."]


@changes_to.register
def _(guide: AutoCopula, is_hierarchy: Callable[[], bool]) -> list[str]:
    if is_hierarchy():
        return ["Try AutoStructuredCopula: the model has a hierarchy or a chain."]
    return guide.mixing.suggestions() + changes_to.dispatch(object)(guide, is_hierarchy)


@changes_to.register
def _(guide: AutoStructuredCopula, is_hierarchy: Callable[[], bool]) -> list[str]:
    own = [] if guide.structure.complete else guide.family.mixing.suggestions()
    return own + changes_to.dispatch(object)(guide, is_hierarchy)


def _is_ours(site: dict[str, Any]) -> bool:
    return isinstance(site.get("fn"), VectorDistribution)


def _better_family(guide: Any, target: ModelTarget, data: Joined) -> str:
    """Fit the guide's own family and its rivals briefly, and name the best if that is a rival."""
    options = {"rank": guide.rank, "init_loc_fn": init_to_value(values=guide.median())}

    def log_weights(kind: Callable[..., Any]) -> Tensor:
        store = pyro.get_param_store()
        with apart_from_the_loop(), store.scope(store.get_state()):
            trial = kind(guide.model or data.model, **options)
            trial.set_up_apart(*data.call.args, **data.call.kwargs)
            fit_briefly(trial, data)
            chunks = draw_in_chunks([trial], _TRIAL_DRAWS)
            return torch.cat([target.of_all_data(values) - log_q for values, log_q in chunks])

    try:
        own = log_weights(partial(AutoGaussianCopula, transform=guide.transform))
        gains = {name: log_weights(kind) - own for name, kind in _RIVALS.items()}
    except NoWarmStartError:
        return ""
    name, gain = max(gains.items(), key=lambda pair: float(pair[1].mean()))
    if not gain.mean() > _SIGNIFICANCE * gain.std() / math.sqrt(len(gain)):
        return ""
    return (
        f"This guide's family is the limit, and {name} does better: in a short trial of both, its "
        f"ELBO was {gain.mean():.2g} nats higher."
    )
