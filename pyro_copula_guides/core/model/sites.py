"""Questions about one of Pyro's sites."""

import copy
import inspect
import math
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import broadcast_shape, scale_and_mask
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.reparam_messenger import ReparamHandler
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from ...util.devices import seeded
from ...util.limits import LIMITS

Site = dict[str, Any]
#: Tensors by the name of their site.
Values = dict[str, Tensor]


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)


def is_subsampled(frame: Any) -> bool:
    """Whether a plate shows only some of its rows."""
    return frame.size < (frame.full_size or 0)


def unwrap(site: Site) -> tuple[Any, Tensor | bool]:
    """The distribution without ``to_event`` and ``mask``, and which of its batch entries count."""
    fn, used = site["fn"], True if site["mask"] is None else site["mask"]
    while isinstance(fn, Independent | MaskedDistribution):
        if isinstance(fn, MaskedDistribution):
            used = False if used is False or fn._mask is False else used & fn._mask
        elif isinstance(used, Tensor):
            used = used.reshape(used.shape + (1,) * fn.reinterpreted_batch_ndims)
        fn = fn.base_dist
    return fn, used


def nested(fn: Any) -> Iterator[Any]:
    """A distribution, and then all those that it is built from."""
    yield fn
    for held in vars(fn).values():
        if isinstance(held, Distribution):
            yield from nested(held)


def with_changed_parts(fn: Any, change: Callable[[Any], Any]) -> Any:
    """Copy a distribution, and apply ``change`` to those that it is directly built from."""
    twin: Any = object.__new__(type(fn))
    for name, held in vars(fn).items():
        vars(twin)[name] = change(held) if isinstance(held, Distribution) else held
    return twin


def minibatch_scale(site: Site) -> float:
    frames = filter(is_subsampled, site["cond_indep_stack"])
    return math.prod(frame.full_size / frame.size for frame in frames)


def own_scale(site: Site) -> Tensor | float:
    """What ``poutine.scale`` multiplies a site by, without the scale of its minibatches."""
    return site["scale"] / minibatch_scale(site)


def outer_scale(sites: list[Site]) -> float:
    """The number by which ``poutine.scale`` multiplies all of these sites, or else 1."""
    scales = [
        math.nan if isinstance(s, Tensor) and s.dim() else float(s) for s in map(own_scale, sites)
    ]
    return (
        scales[0]
        if all(math.isclose(s, scales[0], rel_tol=LIMITS.rounding) for s in scales)
        else 1.0
    )


def with_tensors(fn: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution in which each floating tensor, its parts' too, has been changed."""
    twin = copy.copy(fn)
    for name, held in vars(fn).items():
        if isinstance(held, Distribution):
            vars(twin)[name] = with_tensors(held, change)
        elif isinstance(held, Tensor) and held.is_floating_point():
            vars(twin)[name] = change(held)
    return twin


def plate_axes(site: Site) -> dict[str, int]:
    """Which axis of the site's value each of its plates stands for."""
    shape = torch.as_tensor(site["value"]).shape
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    # By default, pyro.deterministic counts all of its value's dimensions as event dimensions.
    lowest = 0 if site["infer"].get("_deterministic") else site["fn"].event_dim
    best: dict[str, int] = {}
    for event_dim in range(site["fn"].event_dim, lowest - 1, -1):
        axes = [(frame, len(shape) - event_dim + frame.dim) for frame in frames]
        matching = {f.name: axis for f, axis in axes if axis >= 0 and shape[axis] == f.size}
        best = max(best, matching, key=len)
    return best


def site_size(site: Site) -> int:
    """Estimate roughly how many numbers it takes to score the site."""
    held = [site["value"], *vars(unwrap(site)[0]).values()]
    return max((tensor.numel() for tensor in held if isinstance(tensor, Tensor)), default=1)


def without_handlers(fn: Any) -> Any:
    """Unwrap a model. ``poutine.unwrap`` takes any ``partial`` of two arguments for a handler."""
    while isinstance(fn, partial | ReparamHandler):
        if isinstance(fn, ReparamHandler):
            fn = fn.fn
        elif isinstance(fn.func, partial) and not (fn.args or fn.keywords):
            fn = fn.func
        elif len(fn.args) >= 2 and isinstance(fn.args[0], Messenger):
            fn = fn.args[1]
        else:
            break
    return fn


def unblocked(model: Any) -> Any:
    """The model inside ``poutine.block``, with the sites that were hidden from a guide."""
    while isinstance(model, partial) and len(model.args) == 2 and not model.keywords:
        if not isinstance(model.args[0], BlockMessenger):
            break
        model = model.args[1]
    return model


def uncached(model: Callable[..., Any], context: Any) -> Callable[..., Any]:
    """The model with a cache of its own for each run, where it shares a ``PyroModule``'s context.

    While any part of such a module runs, a ``PyroSample`` is drawn once and then remembered.
    """

    def run(*args: Any, **kwargs: Any) -> Any:
        kept, context.cache = context.cache, {}
        try:
            return model(*args, **kwargs)
        finally:
            context.cache = kept

    return run if context.active else model


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Switch validation. ``pyro.validation_enabled`` would leave torch's own switch changed."""
    in_torch = Distribution._validate_args
    try:
        with pyro.validation_enabled(enabled):
            yield
    finally:
        Distribution.set_default_validate_args(in_torch)


@contextmanager
def probing(seed: int = 0) -> Iterator[None]:
    """Run a model so that the caller does not notice: seeded, hidden and not validated."""
    with seeded(seed), poutine.block(), validation(False):
        yield


def rows_of(site: Site) -> torch.Size:
    """The batch shape of its log density."""
    fn, shape = site["fn"], torch.as_tensor(site["value"]).shape
    # torch's own function imports SymPy, which takes longer than many runs of chains.
    return torch.Size(broadcast_shape(fn.batch_shape, shape[: len(shape) - fn.event_dim]))


def sample_sites(trace: poutine.Trace) -> list[Site]:
    """List a trace's sample sites, without those that choose a plate's rows."""
    return [s for s in trace.nodes.values() if s["type"] == "sample" and not site_is_subsample(s)]


def scaled_log_prob(site: Site) -> Tensor:
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return scale_and_mask(log_prob, site["scale"], site["mask"])


def model_signature(model: Any) -> inspect.Signature:
    model = without_handlers(model)
    return inspect.signature(model.forward if isinstance(model, nn.Module) else model)


def running_frames(modules: Collection[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and the variables of each running function of these modules, innermost first.

    Pyro's messages name neither the loss nor the plate that sent them, so only the stack can.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") in modules:
            yield frame.f_code.co_name, frame.f_locals


def calling_objects(modules: Collection[str]) -> Iterator[Any]:
    """The objects whose methods from these modules are running, innermost first."""
    return (names.get("self") for _, names in running_frames(modules))


#: What a distribution may raise if it cannot be drawn from, or has no mean.
UNAVAILABLE = (NotImplementedError, RuntimeError, TypeError, ValueError)
