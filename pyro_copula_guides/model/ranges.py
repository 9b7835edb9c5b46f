"""Save the bounds and missing entries that a guide was built on, as they may follow the data."""

import copy
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, constraints
from torch import Tensor

from .sites import Site
from .supports import bijection, core_support

_ENDS = ("lower_bound", "upper_bound")
#: For each site that is not plainly real, lists and numbers that JSON can hold.
Ranges = dict[str, dict[str, Any]]


def describe_ranges(prototype: poutine.Trace) -> Ranges:
    described = {name: _describe(site) for name, site in prototype.nodes.items()}
    return {name: own for name, own in described.items() if own}


def _describe(site: Site) -> dict[str, Any]:
    support = core_support(site["fn"].support)
    found = {end: getattr(support, end) for end in _ENDS if hasattr(support, end)}
    found |= {"mask": site["mask"], "reach": site["infer"].get("reach")}
    return {key: _as_lists(value) for key, value in found.items() if value is not None}


def _as_lists(value: Any) -> Any:
    if isinstance(value, Tensor):  # without the repeats that broadcasting made
        return value[tuple(slice(None if stride else 1) for stride in value.stride())].tolist()
    return list(value) if isinstance(value, tuple) else value


def move_ranges(prototype: poutine.Trace, device: torch.device) -> None:
    """Take each site's start, bounds and mask to the device."""
    for site in prototype.nodes.values():
        fn = site["fn"]
        site["fn"] = ImproperUniform(_moved(fn.support, device), fn.batch_shape, fn.event_shape)
        site["value"], site["mask"] = _moved(site["value"], device), _moved(site["mask"], device)


def _moved(held: Any, device: torch.device) -> Any:
    if isinstance(held, constraints.Constraint) and vars(held):
        held = copy.copy(held)
        vars(held).update({name: _moved(part, device) for name, part in vars(held).items()})
    return held.to(device) if isinstance(held, Tensor) else held


def restore_ranges(prototype: poutine.Trace, ranges: Ranges) -> None:
    """Put saved ranges in place of those that today's arguments gave."""
    for name in ranges.keys() & prototype.nodes.keys():
        site, saved = prototype.nodes[name], ranges[name]
        fn, start, own = site["fn"], site["value"], _describe(site)
        if own == saved or any((end in own) != (end in saved) for end in _ENDS):
            continue  # a site of another kind is refused with the rest of the signature
        support = copy.copy(core_support(fn.support))
        for end in saved.keys() & _ENDS:
            setattr(support, end, start.new_tensor(saved[end]))
        unconstrained = bijection(fn.support).inv(start)
        if extra_dims := fn.event_dim - support.event_dim:
            support = constraints.independent(support, extra_dims)
        site["fn"] = ImproperUniform(support, fn.batch_shape, fn.event_shape)
        site["value"] = bijection(support)(torch.zeros_like(unconstrained))
        site["infer"] = {"reach": saved.get("reach")}
        if "mask" in saved:
            site["mask"] = torch.tensor(saved["mask"], device=start.device)
