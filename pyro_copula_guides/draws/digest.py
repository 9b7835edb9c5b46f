"""Recognise the call of a model that some draws were made for, without keeping its data."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.utils._pytree import tree_leaves

from ..core.model.roles import Role, role_of
from ..core.model.sites import Site, Values, nested, unwrap
from ..fitting.calls import Call, arrays_in
from ..util.devices import precise
from ..util.limits import LIMITS
from .rows import RowLatents, find_row_latents, sites_at


class CallDigest(TypedDict):
    """Identifies a call, in plain values from which its data cannot be had."""

    #: Checksums of the arguments' arrays and plain values.
    arguments: list[str]
    #: For each site, its shape and a checksum of its observations.
    observed: dict[str, tuple[list[int], str]]
    #: For each site, its shape and a projection of its distribution's parameters at one draw.
    distributions: dict[str, tuple[list[int], float, float]]
    row_latents: RowLatents


class Match(NamedTuple):
    """Says how a call relates to the one that some draws were made for."""

    #: Whether it begins with the same inputs, and with the same observations or none.
    has_same_rows: bool
    #: Whether it has further sites, as when a loop runs for longer.
    has_more_sites: bool
    row_latents: RowLatents


def digest_of(model: Callable[..., Any], call: Call, draw: Values) -> CallDigest:
    sites = sites_at(call.of(model), draw)
    return {
        "arguments": _argument_checksums(call),
        "observed": {
            site["name"]: (list(_seen(site).shape), _checksum(_seen(site)))
            for site in sites
            if role_of(site) is Role.DATA
        },
        "distributions": {
            site["name"]: (list(site["fn"].shape()), *_projection(site, site["fn"].shape()))
            for site in sites
            if role_of(site) is not Role.DETERMINISTIC
        },
        "row_latents": find_row_latents(call.of(model), draw, sites),
    }


def match(model: Callable[..., Any], call: Call, draw: Values, then: CallDigest | None) -> Match:
    """Compare a call with a digest. Without one, its rows are not known to be the same."""
    sites = sites_at(call.of(model), draw)
    if then is None:
        return Match(False, False, find_row_latents(call.of(model), draw, sites))
    added = [site for site in sites if site["name"] not in then["distributions"]]
    has_more_sites = any(role_of(site) is Role.LATENT for site in added)
    return Match(_has_same_rows(sites, call, then), has_more_sites, then["row_latents"])


def _has_same_rows(sites: list[Site], call: Call, then: CallDigest) -> bool:
    """An input that changes no site's distribution, such as a batch's size, makes no difference."""
    for site in sites:
        name, role = site["name"], role_of(site)
        if name in then["distributions"] and role is not Role.DETERMINISTIC:
            shape, old, size = then["distributions"][name]
            if not (
                is_within(shape, site["fn"].shape())
                and abs(_projection(site, shape)[0] - old) <= LIMITS.rounding * size
            ):
                return False
        if name in then["observed"] and role is Role.DATA:
            shape, checksum = then["observed"][name]
            if _checksum(_leading(_seen(site), _seen(site).shape, shape)) != checksum:
                return False
        # Later sites may follow an observation that is left out, so only the arguments can tell.
        is_left_out = name in then["observed"] and not site["is_observed"]
        if is_left_out and set(_argument_checksums(call)) <= set(then["arguments"]):
            return True
    return True


def is_within(small: Sequence[int], large: Sequence[int]) -> bool:
    return len(small) == len(large) and all(map(int.__le__, small, large))


def _leading(x: Tensor, shape: Sequence[int], old_shape: Sequence[int]) -> Tensor:
    """Cut a site's tensor back to the rows that the site had when its shape was the old one."""
    sizes = zip(x.shape, shape, old_shape, strict=False)
    return x[tuple(slice(old if own == now else None) for own, now, old in sizes)]


def _seen(site: Site) -> Tensor:
    """Give the observations, without whatever fills the masked entries."""
    (fn, used), value = unwrap(site), torch.as_tensor(site["value"])
    if isinstance(used, Tensor):
        return value.where(used.reshape(used.shape + (1,) * fn.event_dim), 0)
    return value


def _argument_checksums(call: Call) -> list[str]:
    plain = [x for x in tree_leaves(call) if isinstance(x, int | float | str)]
    return [*map(_checksum, arrays_in(call)), *map(_hashed, map(repr, plain))]


def _checksum(array: Any) -> str:
    tensor = torch.as_tensor(array).detach().cpu()
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
        return _hashed(_checksum(tensor.indices()) + _checksum(tensor.values()))
    return _hashed(repr(tensor.shape), tensor.float().contiguous().numpy().tobytes())


def _hashed(text: str, data: bytes = b"") -> str:
    return hashlib.sha256(text.encode() + data).hexdigest()[:16]


def _projection(site: Site, shape: Sequence[int]) -> tuple[float, float]:
    """Give a weighted sum of the leading parameters, and a size by which to judge its rounding."""
    total = squares = 0.0
    for fn in nested(site["fn"]):
        for name, held in vars(fn).items():
            # What is cached depends on whether the site was drawn or observed.
            is_cached = isinstance(getattr(type(fn), name, None), lazy_property)
            is_dense = isinstance(held, Tensor) and held.layout == torch.strided
            if is_dense and held.is_floating_point() and not is_cached:
                values = precise(_leading(held.detach(), site["fn"].shape(), shape))
                values = values.nan_to_num(0.0, 0.0, 0.0).flatten()
                weights = torch.arange(1, len(values) + 1, device=values.device).to(values).sin()
                total, squares = total + float(values @ weights), squares + float(values @ values)
    return total, math.sqrt(squares)
