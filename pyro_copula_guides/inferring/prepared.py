"""A user's model, rewritten where it must be, and inspected once for all stages."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from functools import cached_property, partial
from itertools import product
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..core.model.handlers import WithStandIn
from ..core.model.minibatches import AllRows
from ..core.model.prototype import first_trace, init_to_typical
from ..core.model.sites import Site, Values, is_latent, is_subsampled, nested, validation
from ..density.discrete import MarkDiscrete, check_sum, draw_discrete, is_discrete_latent, refusal
from ..density.fixed_bounds import SUFFIX, FixedBounds
from ..density.records import record
from ..density.target import in_float64
from ..density.validity import InvalidDataError
from ..density.vectorized import count_draws
from ..fitting.guide import prepare
from ..modes.settings import SEARCH
from ..structured.guide import AutoStructuredCopula

_PLACEHOLDER = "_placeholder"


def _with_placeholder(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A guide needs a continuous latent, and this one changes neither posterior nor evidence."""
    pyro.sample(_PLACEHOLDER, dist.Normal(0.0, 1.0))
    return model(*args, **kwargs)


def _marked(rewritten: FixedBounds, *, is_all_discrete: bool) -> Callable[..., Any]:
    marked = MarkDiscrete()(rewritten)
    return partial(_with_placeholder, marked) if is_all_discrete else marked


def _guide_for(marked: Callable[..., Any], discrete: list[str]) -> AutoStructuredCopula:
    return AutoStructuredCopula(poutine.block(marked, hide=discrete) if discrete else marked)


def blank_guide(
    model: Callable[..., Any], latents: list[str], guided: list[str]
) -> AutoStructuredCopula:
    """One that has yet to meet the model, and can load the state of a guide to these sites."""
    marked = _marked(
        FixedBounds(model, stands_in_for_all=True), is_all_discrete=_PLACEHOLDER in guided
    )
    return _guide_for(marked, [name for name in latents if not {name, name + SUFFIX} & {*guided}])


class Prepared:
    """Build it under ``torch.no_grad()``.

    :param dtype: Of the latents, if it is not to follow the model's.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: Any,
        kwargs: Any,
        record: bool,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.arguments = model, args, kwargs, record, dtype
        model = model if dtype is None else partial(in_float64, model)
        trace = first_trace(partial(model, *args, **kwargs), init_to_typical)
        latents = [site for site in trace.nodes.values() if is_latent(site)]
        discrete = [site["name"] for site in latents if is_discrete_latent(site)]
        self._shapes = {name: trace.nodes[name]["fn"].shape() for name in discrete}
        if _spans_minibatches(trace, discrete):
            model = AllRows()(model)
        self._rewritten = FixedBounds(model, stands_in_for_all=True)
        marked = _marked(self._rewritten, is_all_discrete=0 < len(discrete) == len(latents))
        self._marked, self._discrete = marked, discrete
        self._unlinked = guide = self._set_up(AutoStructuredCopula.set_up_unlinked)
        try:
            self.target = prepare(marked, args, kwargs, guide, guide.centre(), record=record)
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            if not discrete or isinstance(error, InvalidDataError):
                raise
            raise refusal(discrete, str(error).partition("\n")[0]) from error
        self.target.check_usable()
        if discrete:
            check_sum(self.target)

    def parts(self) -> list["Prepared"]:
        """One for each value of the discrete latents that have few, with those observed.

        There are none unless the model can be started at each value that its prior allows.
        """
        model, args, kwargs, record, dtype = self.arguments
        parts = []
        for choice in self._choices():
            given = poutine.condition(model, choice)
            try:
                with validation(False):
                    nodes = first_trace(partial(given, *args, **kwargs), init_to_typical).nodes
                    priors = [nodes[name]["fn"].log_prob(x) for name, x in choice.items()]
                if not any(prior.isneginf().any() for prior in priors):
                    parts.append(Prepared(given, args, kwargs, record, dtype))
            except ValueError:  # the data rule this value out, at least at the start
                return []
        return parts

    def _choices(self) -> list[Values]:
        """Each joint value of the discrete latents that have few, if fits can be made apart."""
        target, options = self.target, dict[str, list[Tensor]]()
        if target.parameters or self._rewritten.moving:
            return []  # the fits would not share their parameters, or their coordinates
        for site in (site for site in target.sites if site["name"] in target.enumerated):
            whole = self._shapes[site["name"]]
            count = whole.numel() // site["fn"].event_shape.numel()
            support = site["fn"].enumerate_support(expand=False)
            support = support.reshape(len(support), *site["fn"].event_shape)
            room = SEARCH.max_modes // math.prod(map(len, options.values()))
            is_whole = not any(map(is_subsampled, site["cond_indep_stack"]))
            if is_whole and 0 < count <= room and len(support) ** count <= room:
                values = product(support, repeat=count)
                options[site["name"]] = [torch.stack(each).reshape(whole) for each in values]
        joint = product(*options.values()) if options else ()
        return [dict(zip(options, values, strict=True)) for values in joint]

    def fresh_guide(self, *, is_linked: bool = True) -> AutoStructuredCopula:
        """Give an untrained guide.

        :param is_linked: Whether it has the model's structure, which takes time to find.
        """
        return deepcopy(self._linked if is_linked else self._unlinked)

    @cached_property
    def _linked(self) -> AutoStructuredCopula:
        return self._set_up(AutoStructuredCopula.set_up_apart)

    def _set_up(self, set_up: Callable[..., None]) -> AutoStructuredCopula:
        _, args, kwargs, _, dtype = self.arguments
        guide = _guide_for(self._marked, self._discrete).to(dtype)
        # Some values of a discrete latent may be impossible, and must not count as errors.
        with validation(False) if self._discrete else nullcontext():
            set_up(guide, *args, **kwargs)
        return guide

    def unconstrained(self, samples: Values) -> Tensor | None:
        """Undo ``completed``, if these draws are of the model's sites and lie in their supports."""
        layout, centre = self.target.layout, self.target.centre()
        if any(
            s.name not in samples or samples[s.name].shape[1:] != s.start.shape
            for s in layout.sites
        ):
            return None
        values = {site.name: samples[site.name].to(centre) for site in layout.sites}
        points = layout.pack(values, [count_draws(values)])
        points = points[points.isfinite().all(-1)]
        return points if len(points) > 1 else None

    def completed(self, draws: Values, *, discrete: bool = True) -> Values:
        """Turn draws of the guide's sites into draws of the latents that the user wrote."""
        target, moving, unused = self.target, self._rewritten.moving or [], self._rewritten.unused
        drawn = draw_discrete(target, draws) if target.enumerated and (discrete or moving) else {}
        given = draws if target.minibatched else draws | drawn
        # An unused entry of a rewritten site is drawn on its fixed range, and then rescaled.
        names = {name + SUFFIX if name in moving else name for name in unused}
        redrawn = record(target, given, [s for s in target.sites if s["name"] in names], _redrawn)
        moved = record(target, given | redrawn, [s for s in target.sites if s["name"] in moving])
        found = draws | (drawn if discrete else {}) | redrawn | moved
        hidden = [_PLACEHOLDER, *(name + SUFFIX for name in moving)]
        names_in_order = [site["name"] for site in target.sites if site["name"] not in hidden]
        return {name: found[name] for name in names_in_order if name in found}


def _redrawn(site: Site) -> Tensor:
    """The site's value, with draws of its prior in the entries that nothing uses."""
    stand_in = next((fn for fn in nested(site["fn"]) if isinstance(fn, WithStandIn)), None)
    if stand_in is None:
        return site["value"]
    unused = stand_in.unused.reshape(stand_in.unused.shape + (1,) * stand_in.event_dim)
    return torch.where(unused, site["fn"].sample(), site["value"])


def _spans_minibatches(trace: poutine.Trace, discrete: list[str]) -> bool:
    """Whether a discrete latent lies outside a subsampled plate, and so needs all of its rows."""

    def plates(site: Site) -> set[str]:
        return {frame.name for frame in site.get("cond_indep_stack", ()) if is_subsampled(frame)}

    everywhere = set().union(*map(plates, trace.nodes.values()))
    return any(plates(trace.nodes[name]) != everywhere for name in discrete)
