"""Run the model to find its latent sites, their starting values and their dtype."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from pyro.distributions.util import sum_rightmost
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from .checks import check_near_the_start, check_site
from .minibatches import RowLog
from .roles import NoteHalves, whole_of
from .sites import UNAVAILABLE, Site, is_latent, probing, sample_sites, unwrap, validation
from .supports import Elementwise, bijection, bounds, has_bijection

_START = "_pyro_custom_init"  # poutine.reparam warns if it has to drop a start that has this set
#: Unconstrained values to try on each side. The last lies past where every bijection stops.
_STEPS = (*(6 * 1.2**power for power in range(13)), 150.0, 1000.0)
#: Where the log density is below the first, only a stray draw goes. The prior's parameters may
#: yet move, so a limit for those is set only if it is as far out as the second.
_NEGLIGIBLE, _FAR = -30.0, 30.0


def trace_prototype(
    run_model: Callable[[], Any],
    init_loc_fn: Callable[[Site], Any],
    inputs: list[Any],
    dtype: torch.dtype | None,
    saved_sites: Collection[str] = (),
) -> tuple[poutine.Trace, RowLog]:
    """A trace of the latent sites alone, with no data or autograd graph, and the rows it saw.

    Unless ``dtype`` is given, the values take the widest floating dtype among the model's
    ``inputs``, priors and observations, provided that the model runs with it.

    :param saved_sites: Those of a loaded guide. If the model has them all, its other latents are
        left to it: in a prediction, they stand where the observations were.
    """
    if saved_sites and _latent_names(run_model, init_loc_fn) > set(saved_sites):
        run_model = poutine.block(run_model, hide_fn=partial(_is_other_latent, saved_sites))
    if dtype is None:
        trace, rows = _trace_in_widest_dtype(run_model, init_loc_fn, inputs)
    else:
        trace, rows = _trace(run_model, init_loc_fn, dtype)
    latents = {name: site for name, site in trace.nodes.items() if is_latent(site)}
    if not sum(site["value"].numel() for site in latents.values()):
        raise ValueError(
            "The model has no latent variables: every pyro.sample site is observed or blocked. "
            "Add a latent site, or train its pyro.params with an empty guide."
        )
    check_near_the_start(run_model, trace, is_new=not saved_sites)
    return outline_of(latents), rows


def outline_of(latents: dict[str, Site]) -> poutine.Trace:
    """A trace that keeps only the sites' shapes, supports and values."""
    prototype = poutine.Trace()
    for name, site in latents.items():
        fn = site["fn"]
        outline = ImproperUniform(fn.support, fn.batch_shape, fn.event_shape)
        # Only the mask that obs_mask makes says that the model never uses some of the entries.
        mask = site["mask"] if whole_of(site) else None
        kept: Site = {"fn": outline, "value": site["value"].detach(), "scale": 1.0, "mask": mask}
        kept |= {"args": (), "kwargs": {}, "infer": {"reach": finite_range(site)}}
        prototype.add_node(name, **(site | kept))
    return prototype


def first_trace(run_model: Callable[[], Any], init_loc_fn: Callable[[Site], Any]) -> poutine.Trace:
    """An unchecked run, tried again in float64 if the model's tensors need that."""

    def start(site: Site) -> Tensor:
        return init_loc_fn(site) if has_bijection(site["fn"].support) else site["fn"].sample()

    for dtype in (None, torch.float64):
        tracer = poutine.trace()
        with suppress(RuntimeError), probing():
            with tracer, InitMessenger(lambda site, dtype=dtype: _cast(start(site), dtype)):
                run_model()
            break
    return tracer.trace


def _cast(value: Tensor, dtype: torch.dtype | None) -> Tensor:
    return mark_as_default(value.to(dtype)) if dtype and value.is_floating_point() else value


def _latent_names(run_model: Callable[[], Any], init_loc_fn: Callable[[Site], Any]) -> set[str]:
    return {
        name for name, site in first_trace(run_model, init_loc_fn).nodes.items() if is_latent(site)
    }


def _is_other_latent(names: Collection[str], site: Site) -> bool:
    return is_latent(site) and site["name"] not in names


def is_default_start(init_loc_fn: Any) -> bool:
    """Whether the user has left the start to us, so that a search may move it."""
    return getattr(init_loc_fn, "is_default", False)


def mark_as_default(start: Tensor) -> Tensor:
    """Tell ``poutine.reparam`` that it may drop this starting value without a warning."""
    setattr(start, _START, False)
    return start


def _trace_in_widest_dtype(
    run_model: Callable[[], Any], init_loc_fn: Callable[[Site], Any], inputs: list[Any]
) -> tuple[poutine.Trace, RowLog]:
    try:
        trace, rows = _trace(run_model, init_loc_fn, None)
    except RuntimeError:
        # A float32 prior cannot be multiplied into a float64 design matrix.
        with suppress(RuntimeError):
            return _trace(run_model, init_loc_fn, torch.float64)
        raise
    sites = sample_sites(trace)
    latent_dtypes = {site["value"].dtype for site in sites if is_latent(site)}
    tensors = [t for t in inputs + [site["value"] for site in sites] if isinstance(t, Tensor)]
    if latent_dtypes == {torch.float64} or all(t.dtype != torch.float64 for t in tensors):
        return trace, rows
    try:
        return _trace(run_model, init_loc_fn, torch.float64)
    except RuntimeError:
        return _trace(run_model, init_loc_fn, torch.float32)


class _Start(InitMessenger):
    """Checks each latent as the guide sees it, after the model's own handlers.

    A reparameteriser asks for a start earlier, for a site that the guide will never see.
    """

    def _pyro_post_sample(self, msg: Site) -> None:
        if is_latent(msg):
            check_site(msg)


def _trace(
    run_model: Callable[[], Any], init_loc_fn: Callable[[Site], Any], dtype: torch.dtype | None
) -> tuple[poutine.Trace, RowLog]:
    def initial_value(site: Site) -> Tensor:
        if not has_bijection(site["fn"].support):
            with suppress(NotImplementedError):
                return init_loc_fn(site)
            return mark_as_default(site["fn"].sample())
        given = init_loc_fn(site)
        value = torch.as_tensor(given, dtype=dtype, device=getattr(given, "device", None)).detach()
        if not value.is_floating_point():
            value = value.to(torch.get_default_dtype())
        value = _checked_start(site, value)
        return value if getattr(given, _START, True) else mark_as_default(value)

    with poutine.block(), poutine.trace() as tracer, _Start(initial_value), RowLog() as rows:
        NoteHalves()(run_model)()
    trace = tracer.trace
    for name, site in list(trace.nodes.items()):
        if site_is_subsample(site):
            trace.remove_node(name)
        elif is_latent(site):
            # A reparameteriser sets its sites' values without asking init_loc_fn.
            site["value"] = _checked_start(site, site["value"].to(dtype or site["value"].dtype))
    return trace, rows


def _checked_start(site: Site, value: Tensor) -> Tensor:
    fn = site["fn"]
    shape = fn.batch_shape + fn.event_shape
    try:
        value = value.expand(shape)
        inside = bool(bijection(fn.support).inv(value).isfinite().all())
        inside = inside and bool(fn.support.check(value).all())
    except RuntimeError:
        inside = False
    if not inside:
        raise ValueError(
            f"The starting value of site {site['name']!r} must have shape {tuple(shape)} and lie "
            f"strictly inside {fn.support}, but is {value}. Give another through init_loc_fn."
        )
    return value


def finite_range(site: Site) -> tuple[float, float] | None:
    """The unconstrained range to keep to, if the prior overflows inside its support."""
    prior, used = unwrap(site)
    transform = bijection(prior.support)
    if used is False or not isinstance(transform, Elementwise) or not site["value"].numel():
        return None

    def log_density(x: float) -> Tensor:
        point = torch.full_like(site["value"], x)
        with torch.enable_grad(), validation(False):
            value = transform(point).detach().requires_grad_()
            try:
                log_prob = prior.log_prob(value)
            except (ValueError, RuntimeError):
                return point.sum() * torch.nan
            total = log_prob.sum() + 0 * value.sum()
            (slope,) = torch.autograd.grad(total, value, retain_graph=True)
        log_det = transform.log_abs_det_jacobian(point, value)
        return (log_prob.max() + log_det.max() + 0 * (total + slope.sum())).detach()

    ends = []
    for side in (-1, 1):
        end = side * torch.inf
        if not log_density(side * _STEPS[-1]).isfinite():
            densities = torch.stack([log_density(side * step) for step in _STEPS])
            last = int(densities.isfinite().cumprod(0).sum()) - 1
            if last >= 0 and (densities[last] > _NEGLIGIBLE or _STEPS[last] >= _FAR):
                end = side * _STEPS[last]
        ends.append(end)
    return None if ends == [-torch.inf, torch.inf] else (ends[0], ends[1])


_NUM_DRAWS = 15


def init_to_typical(site: dict[str, Any] | None = None) -> Any:
    """Start each latent near its prior's mode in unconstrained space.

    Of the unconstrained origin, the prior's mean and the median of a few draws, it takes the one
    with the highest unconstrained density. So ``Normal(0, 1000)`` starts at 0 and
    ``Gamma(0.001, 0.001)`` at 1, where a median of draws is far out, and improper priors work.
    Use it like Pyro's ``init_to_*`` functions.
    """
    if site is None:
        return init_to_typical
    prior = unwrap({"fn": site["fn"], "mask": None})[0]
    transform = bijection(prior.support)
    candidates = []
    for value in _typical_values(prior):
        with suppress(*UNAVAILABLE):
            candidates.append(transform.inv(value))
    shape = transform.inverse_shape(prior.batch_shape + prior.event_shape)
    like = next(iter(candidates + _tensors(prior)), None)
    best = torch.zeros(shape) if like is None else like.new_zeros(shape)

    def log_density(x: Tensor) -> Tensor:
        with suppress(*UNAVAILABLE):
            value = transform(x)
            log_det = transform.log_abs_det_jacobian(x, value)
            total = prior.log_prob(value) + sum_rightmost(log_det, log_det.dim() - batch_dims)
            return total.nan_to_num(-math.inf, -math.inf, -math.inf)
        return x.new_full(prior.batch_shape, -math.inf)

    batch_dims = len(prior.batch_shape)
    for candidate in candidates:
        better = log_density(candidate) > log_density(best)
        better = better.reshape(better.shape + (1,) * (best.dim() - batch_dims))
        best = torch.where(better, candidate, best)
    return mark_as_default(transform(best))


init_to_typical.is_default = True  # type: ignore[attr-defined]


def init_or_typical(init_loc_fn: Callable[[Any], Any], site: dict[str, Any]) -> Any:
    """Start a site by the user's function, or by the default if that returns ``None``."""
    value = init_loc_fn(site)
    return init_to_typical(site) if value is None else value


def _typical_values(prior: Distribution) -> Iterator[Tensor]:
    with suppress(*UNAVAILABLE):
        yield prior.mean
    with suppress(*UNAVAILABLE):
        yield prior.sample(torch.Size([_NUM_DRAWS])).median(dim=0).values


def _tensors(prior: Distribution) -> list[Tensor]:
    held = [*vars(prior).values(), *bounds(prior.support)]
    return [t for t in held if isinstance(t, Tensor) and t.is_floating_point()]
