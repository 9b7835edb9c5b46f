"""Refuse data that would spoil a density or its gradient without raising any error."""

from itertools import zip_longest

import torch
from pyro.distributions import constraints
from torch import Tensor

from ...util.numerics import FiniteGradient
from .sites import (
    UNAVAILABLE,
    Site,
    Values,
    nested,
    rows_of,
    scaled_log_prob,
    unwrap,
    validation,
    with_tensors,
)
from .supports import bounds, core_support


def check_masked_gradient(site: Site, leaves: list[Tensor]) -> None:
    """Refuse NaN under a mask: it leaves the density right and turns its gradient into NaN."""
    if not (site["is_observed"] and isinstance(unwrap(site)[1], Tensor)):
        return
    try:
        log_prob = site["fn"].log_prob(site["value"])
    except ValueError:  # Pyro's own validation will say the same when it scores the site
        return
    if log_prob.requires_grad and leaves:
        used = torch.as_tensor(True if site["mask"] is None else site["mask"], device="cpu")
        total = torch.where(used.to(log_prob.device), log_prob, 0.0).sum()
        gradients = torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)
        if total.isfinite() and any(gradient.isnan().any() for gradient in gradients):
            raise ValueError(
                f"Site {site['name']!r} has NaN or infinite data under its mask, which makes every "
                "gradient NaN. Fill the masked values with valid ones, as with data.nan_to_num()."
            )


def check_broadcasting(site: Site) -> None:
    """Refuse a column that stands across its own plate, so that each row meets all of the data."""
    fn, used = unwrap(site)
    if not site["is_observed"] or used is False:
        return
    shape, value = rows_of(site), torch.as_tensor(site["value"])
    of_data = _varying_dims(value, site["fn"].event_dim, is_dense=True)
    of_distribution = set[int]()
    for part in nested(fn):
        for held in (x for x in vars(part).values() if isinstance(x, Tensor)):
            if held.shape[: len(shape)] == shape:
                of_distribution |= _varying_dims(held, held.dim() - len(shape), is_dense=False)
    frames = {frame.dim: frame for frame in site["cond_indep_stack"] if frame.vectorized}
    for dim in (dim for dim in range(-len(shape), 0) if dim not in frames and shape[dim] > 1):
        for frame in (frame for frame in frames.values() if frame.size == shape[dim]):
            is_column = dim in of_data and frame.dim not in of_data
            if is_column or (of_distribution & {dim, frame.dim} == {dim} and dim not in of_data):
                which = (
                    f"observations have shape {tuple(value.shape)}"
                    if is_column
                    else "distribution is a column"
                )
                raise ValueError(
                    f"Site {site['name']!r} broadcasts across its plate {frame.name!r}: its "
                    f"{which}, so its log density has shape {tuple(shape)}, and each row would "
                    f"count {frame.size} times. Drop the extra dimension, as with .squeeze(-1)."
                )
    _check_not_crossed(site["name"], fn.batch_shape, value.shape[: value.dim() - fn.event_dim])


def _check_not_crossed(name: str, of_distribution: torch.Size, of_data: torch.Size) -> None:
    """Refuse a column that meets a row of its own length, where no plate says which are rows."""
    sizes = list(zip_longest(of_distribution[::-1], of_data[::-1], fillvalue=1))
    if any(own > 1 and (own, 1) in sizes and (1, own) in sizes for own, _ in sizes):
        raise ValueError(
            f"Site {name!r} has a distribution of batch shape {tuple(of_distribution)} and "
            f"observations of shape {tuple(of_data)}, so each row would meet all of the data. Drop "
            "the extra dimension, as with .squeeze(-1), or expand the data if you mean that."
        )


def _varying_dims(tensor: Tensor, event_dim: int, *, is_dense: bool) -> set[int]:
    """Count batch dimensions from the right. Unless ``is_dense``, a mere expansion is constant."""
    dims = range(tensor.dim() - event_dim)
    own = (d for d in dims if tensor.shape[d] > 1 and (is_dense or tensor.stride(d)))
    return {dim - len(dims) for dim in own}


def check_edge_of_support(site: Site) -> None:
    """Refuse observations at which the density can be infinite, as a Dirichlet's can at zero."""
    (fn, used), value = unwrap(site), site["value"]
    if not (site["is_observed"] and isinstance(value, Tensor)) or used is False:
        return
    try:
        core = core_support(fn.support)
        is_simplex = isinstance(core, type(constraints.simplex))
        ends = [0] if is_simplex else [] if core.is_discrete else bounds(core)
        if not any((value == end).any() for end in ends):
            return
        with validation(False), torch.no_grad():
            log_prob = fn.log_prob(value)
    except (*UNAVAILABLE, AttributeError):  # a custom distribution need not declare a support
        return
    # One concentration may be over 1 and another under it, which gives NaN.
    if ((log_prob.isposinf() | (log_prob.isnan() & is_simplex)) & used).any():
        raise ValueError(
            f"Observed site {site['name']!r} has values at the very end of {fn.support}, such as "
            "exact zeros. Its density there is infinite at some values of the latents, so there is "
            "no posterior. Move those values inside, or give them a model of their own."
        )


def failing_gradients(sites: list[Site], leaves: Values) -> set[str]:
    """Name the latents whose gradient the model makes NaN, although its density is finite."""
    try:
        with validation(False):
            # What happens inside a distribution may come from a branch without any weight.
            guarded = (s | {"fn": with_tensors(s["fn"], FiniteGradient.apply)} for s in sites)
            total = torch.stack([scaled_log_prob(site).sum() for site in guarded]).sum()
        return latents_without_gradient(total, leaves)
    except UNAVAILABLE:  # scoring the model will meet this error again
        return set()


def latents_without_gradient(total: Tensor, leaves: Values) -> set[str]:
    if not (total.requires_grad and total.isfinite() and leaves):
        return set()
    gradients = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
    return {name for name, x in zip(leaves, gradients, strict=True) if x.isnan().any()}


def gradient_error(names: set[str]) -> ValueError:
    return ValueError(
        f"The gradient in the latents {sorted(names)} is NaN, although the log density is finite. "
        "The usual cause is a power, a root or a log of an exact zero, even in a branch of "
        "torch.where that is not taken. Keep that argument from zero, as with .clamp(min=1e-6)."
    )
