"""A user's model, rewritten where it must be, and surveyed once for all stages."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
from pyro import poutine

from ..density.records import record
from ..discrete.check import check_sum, refusal
from ..discrete.marking import MarkDiscrete, is_discrete_latent
from ..discrete.posterior import draw_discrete
from ..fitting.parts import prepare
from ..guides import AutoStructuredCopula, init_to_typical
from ..model.fixed_bounds import SUFFIX, FixedBounds
from ..model.prototype import first_trace
from ..model.sites import Values, is_latent

_PLACEHOLDER = "_placeholder"


def _with_placeholder(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A guide needs a continuous latent, and this one changes neither posterior nor evidence."""
    pyro.sample(_PLACEHOLDER, dist.Normal(0.0, 1.0))
    return model(*args, **kwargs)


class Prepared:
    """Build it under ``torch.no_grad()``."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any, record: bool) -> None:
        #: The model as the user wrote it.
        self.model = model.fn if isinstance(model, FixedBounds) else model
        fixed = FixedBounds(self.model)
        marked = MarkDiscrete()(fixed)
        trace = first_trace(partial(marked, *args, **kwargs), init_to_typical)
        latents = [site for site in trace.nodes.values() if is_latent(site)]
        discrete = [site["name"] for site in latents if is_discrete_latent(site)]
        if discrete and len(discrete) == len(latents):
            marked = partial(_with_placeholder, marked)
        self.moving = fixed.moving or []
        self._guide = AutoStructuredCopula(
            poutine.block(marked, hide=discrete) if discrete else marked
        )
        self._guide.set_up_apart(*args, **kwargs)
        try:
            guide = self._guide
            self.target = prepare(marked, args, kwargs, guide, guide.centre(), record=record)
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            if not discrete:
                raise
            raise refusal(discrete, str(error).partition("\n")[0]) from error
        self.survey = self.target.survey
        self.survey.check_usable()
        if discrete:
            check_sum(self.survey)
        self.log_joint = self.target.log_joint

    def fresh_guide(self) -> AutoStructuredCopula:
        return deepcopy(self._guide)

    def completed(self, draws: Values, *, discrete: bool = True) -> Values:
        """From draws of the guide's sites to draws of the latents that the user wrote."""
        survey = self.survey
        drawn = draw_discrete(survey, draws) if discrete and survey.enumerated else {}
        moved = [site for site in survey.sites if site["name"] in self.moving]
        given = draws if survey.minibatched else draws | drawn
        found = draws | drawn | record(survey, given, moved)
        hidden = [_PLACEHOLDER, *(name + SUFFIX for name in self.moving)]
        names = [site["name"] for site in survey.sites]
        return {name: found[name] for name in names if name in found and name not in hidden}
