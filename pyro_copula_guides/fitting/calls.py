"""What one call of a model holds: its arrays, its terms, and how often each term counts."""

import copy
import dataclasses
import math
from collections.abc import Callable, MutableMapping
from functools import cached_property, partial
from itertools import chain
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Delta
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..core.model.handlers import SetLatents
from ..core.model.minibatches import RowLog
from ..core.model.prototype import mark_as_default
from ..core.model.sites import (
    Site,
    Values,
    is_latent,
    is_subsampled,
    minibatch_scale,
    own_scale,
    probing,
    sample_sites,
    scaled_log_prob,
    unwrap,
    validation,
)
from ..core.model.supports import bijection, has_bijection
from ..density.discrete import MarkDiscrete
from ..density.fixed_bounds import any_value
from ..density.inspection import InspectedModel
from ..util.devices import precise_sum, seeded


def map_arrays(fn: Callable[[list[Any]], Any], nests: list[Any]) -> Any:
    """One nest like the last, with ``fn`` of the tensors or arrays that all have in each place.

    A list of plain numbers counts as an array, as a sampler gives its row numbers in one.
    """
    last = nests[-1]
    is_numbers = type(last) is list and bool(last) and all(type(x) in (int, float) for x in last)
    if isinstance(last, Tensor) or is_numbers or _is_numeric_array(last):
        return fn(nests)
    if isinstance(last, MutableMapping):
        twin: Any = copy.copy(last)
        for key in last:
            twin[key] = map_arrays(fn, [nest[key] for nest in nests])
        return twin
    if isinstance(last, list | tuple) and last and all(isinstance(x, str) for x in last):
        is_same = all(nest == last for nest in nests)  # or they are the rows' names
        return last if is_same else type(last)(chain.from_iterable(nests))
    if isinstance(last, list | tuple):
        items = [map_arrays(fn, list(each)) for each in zip(*nests, strict=True)]
        return type(last)(*items) if hasattr(last, "_fields") else type(last)(items)
    if isinstance(last, SimpleNamespace):
        return SimpleNamespace(**map_arrays(fn, [vars(nest) for nest in nests]))
    if dataclasses.is_dataclass(last) and not isinstance(last, type):
        twin = copy.copy(last)
        for name in (field.name for field in dataclasses.fields(last)):
            joined = map_arrays(fn, [getattr(nest, name) for nest in nests])
            object.__setattr__(twin, name, joined)  # it may be frozen
        return twin
    return last


def arrays_in(nest: Any) -> list[Any]:
    found: list[Any] = []
    map_arrays(found.extend, [nest])
    return found


def like(example: Any, tensor: Tensor) -> Any:
    """The tensor as the same kind of array as the example."""
    if isinstance(example, Tensor):
        return tensor
    return tensor.tolist() if isinstance(example, list) else tensor.numpy()


def are_equal(first: Any, second: Any) -> bool:
    """Compare two values, with NaN equal to itself."""
    first, second = torch.as_tensor(first), torch.as_tensor(second)
    if first.shape != second.shape:
        return False
    if first.layout != torch.strided or second.layout != torch.strided:
        first, second = (x.to_sparse_coo().coalesce() for x in (first, second))
        return are_equal(first.indices(), second.indices()) and are_equal(
            first.values(), second.values()
        )
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


def _is_numeric_array(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind in "bif"


#: Of the arbitrary values, in unconstrained space.
_SPREAD = 0.3


class Call(NamedTuple):
    """A model's arguments."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def of(self, model: Callable[..., Any]) -> Callable[[], Any]:
        return partial(model, *self.args, **self.kwargs)

    def is_same(self, other: "Call") -> bool:
        """Whether both hold the very same objects, as the particles of one loss do."""
        return list(map(id, tree_leaves(self))) == list(map(id, tree_leaves(other)))


class Feed:
    """A model on a call that can be replaced."""

    def __init__(self, model: Callable[..., Any], call: Call) -> None:
        self.func, self.call = model, call

    def __call__(self) -> Any:
        return self.call.of(self.func)()


class Reading(NamedTuple):
    """One run of a model, site by site."""

    #: The log density before any scale that is one number.
    terms: dict[str, float]
    #: That scale, with the scale of the plates whose rows the caller picks.
    scales: dict[str, float]
    #: The same without annealing: how many times the term counts in the posterior.
    weights: dict[str, float]
    #: How many numbers are observed, and what share of all of the data they are.
    observations: int
    share: float
    #: How many numbers the continuous latents hold, and whether some lie in the caller's rows.
    latent_dim: int
    has_row_latents: bool
    #: The plate whose rows the caller picks, and their numbers if latents lie in them.
    plate: Any
    rows: Tensor | None


class Reader:
    """Runs a model at values of its latents that are the same whatever rows a call shows.

    :param first: A call from which to learn how the model uses its plates.
    :param looks_past_annealing: If not, each site's weight is its scale.
    """

    def __init__(self, model: Callable[..., Any], first: Call, looks_past_annealing: bool) -> None:
        self.model, self.first, self.looks_past_annealing = model, first, looks_past_annealing
        #: With all rows. Other latents get arbitrary values.
        self.values: Values = {}
        self._noise: Values = {}
        self._dtype: torch.dtype | None = None
        self._may_widen = True

    @cached_property
    def unread_plates(self) -> list[str]:
        """List the plates that have a ``subsample_size``, and yet are passed a batch."""
        sites, log = self._run(self.first.of(self.model))
        frames = (frame for site in sites for frame in site["cond_indep_stack"])
        if all(frame.name in log.chosen_by_caller for frame in filter(is_subsampled, frames)):
            return []
        example = {site["name"]: site["value"] for site in filter(_is_continuous_latent, sites)}
        run_model = self.first.of(MarkDiscrete()(self.model))
        return InspectedModel(run_model, example, values_are_cut=True).partial_plates

    def repeats_itself(self) -> bool:
        """Say whether it does for one seed. More than two runs could drain an iterator."""
        runs = [self._run(self.first.of(self.model))[0] for _ in range(2)]
        first, second = ([_log_density(site).sum() for site in sites] for sites in runs)
        return len(first) == len(second) and all(map(are_equal, first, second))

    @torch.no_grad()
    def read(self, call: Call, model: Callable[..., Any] | None = None) -> Reading:
        """Run the model on one call, and note what it shows.

        :param model: The reader's own, inside other handlers.
        """
        sites, log = self._run(call.of(model or self.model))
        callers = log.chosen_by_caller.union(self.unread_plates)
        own, unannealed = _own_scales(sites)
        terms, scales, weights, plates, row_plates = {}, {}, {}, list[Any](), list[Any]()
        for site in sites:
            name, picked = site["name"], [f for f in site["cond_indep_stack"] if f.name in callers]
            times = minibatch_scale({"cond_indep_stack": picked})
            scales[name] = own[name] * times
            weights[name] = (unannealed if self.looks_past_annealing else own)[name] * times
            terms[name] = float(precise_sum(_log_density(site))) / scales[name]
            (row_plates if _is_continuous_latent(site) else plates).extend(picked)
        data, plate = list(filter(_is_data, sites)), next(iter(row_plates + plates), None)
        return Reading(
            terms,
            scales,
            weights,
            observations=sum(max(torch.as_tensor(site["value"]).numel(), 1) for site in data),
            share=1 / max((weights[site["name"]] for site in data), default=1.0),
            latent_dim=sum(site["value"].numel() for site in filter(_is_continuous_latent, sites)),
            has_row_latents=bool(row_plates),
            plate=plate,
            rows=log.indices.get(row_plates[0].name) if row_plates else None,
        )

    def trace(self) -> poutine.Trace:
        """One run on the first call."""
        return self._trace(self.first.of(self.model))[0]

    @staticmethod
    def has_data(trace: poutine.Trace) -> bool:
        return any(map(_is_data, sample_sites(trace)))

    @torch.enable_grad()
    def leaves(self) -> list[Tensor]:
        """The tensors that the model would have trained, whether or not Pyro knows of them."""
        return leaves_behind(log_densities(sample_sites(self.trace())))

    def _run(self, run_model: Callable[[], Any]) -> tuple[list[Site], RowLog]:
        trace, log = self._trace(run_model)
        return sample_sites(trace), log

    def _trace(self, run_model: Callable[[], Any]) -> tuple[poutine.Trace, RowLog]:
        place = SetLatents(self.values, otherwise=self._arbitrary_value)
        try:
            with probing(), poutine.trace() as tracer, place, RowLog() as log:
                run_model()
        except RuntimeError:
            if not self._may_widen:
                raise
            # A float32 prior cannot be multiplied into float64 data.
            self._dtype, self._may_widen = torch.float64, False
            return self._trace(run_model)
        self._may_widen = False
        return tracer.trace, log

    def _arbitrary_value(self, site: Site) -> Tensor | None:
        """Make up a value for a latent.

        It differs between entries, or a wrong index would not show, but not between rows.
        """
        fn = site["fn"]
        if fn.has_enumerate_support or not has_bijection(fn.support):
            return fn.enumerate_support()[0] if fn.has_enumerate_support else None
        transform, like = bijection(fn.support), any_value(site)
        shape = transform.inverse_shape(like.shape)
        if site["name"] not in self._noise:
            sizes = list(shape)
            for frame in (f for f in site["cond_indep_stack"] if f.vectorized and is_subsampled(f)):
                sizes[len(fn.batch_shape) + frame.dim] = 1
            with seeded(len(self._noise)):
                self._noise[site["name"]] = _SPREAD * torch.randn(sizes, device=like.device)
        noise = self._noise[site["name"]].to(self._dtype or like.dtype)
        return mark_as_default(transform(noise.expand(shape)))


def log_densities(sites: list[Site]) -> list[Tensor]:
    return [_log_density(site) for site in sites]


def leaves_behind(tensors: list[Tensor]) -> list[Tensor]:
    """List the leaves of their autograd graph, in the same order on every run."""
    waiting, seen = [tensor.sum().grad_fn for tensor in tensors], dict[Any, None]()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen[node] = None
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def steps_per_pass(sites: list[Site]) -> float:
    """How many calls like this one it takes to see all of the data."""
    unannealed = _own_scales(sites)[1]
    return max(unannealed[site["name"]] * minibatch_scale(site) for site in sites)


def _is_continuous_latent(site: Site) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def _log_density(site: Site) -> Tensor:
    with validation(False):
        return scaled_log_prob(site)


def _is_data(site: Site) -> bool:
    """Say whether it holds data, unlike a deterministic site or what a reparameteriser leaves."""
    fn, used = unwrap(site)
    return site["is_observed"] and used is not False and not isinstance(fn, Delta)


def _own_scales(sites: list[Site]) -> tuple[dict[str, float], dict[str, float]]:
    """What ``poutine.scale`` gives each site, and what it would give once any annealing is over.

    Annealing weighs the priors, the data or both by less than 1. The data may also weigh more than
    the priors, as a batch does. A scale with an entry for each row is left as it is.
    """
    numbers = {s["name"]: float(x) for s in sites if getattr(x := own_scale(s), "ndim", 0) == 0}
    of_priors = max((numbers.get(s["name"], 0.0) for s in filter(is_latent, sites)), default=0) or 1
    own = {site["name"]: numbers.get(site["name"], of_priors) for site in sites}
    of_data = max((own[site["name"]] for site in filter(_is_data, sites)), default=1.0)
    unit = 1.0 if math.isclose(of_data, 1.0) else min(of_priors, of_data)
    return own, {s["name"]: own[s["name"]] / unit if s["is_observed"] else 1.0 for s in sites}
