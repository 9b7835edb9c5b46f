"""Tell whether a call of a model shows the rows that some draws were made for.

A latent that belongs to a row says nothing about any other row, even if the shapes agree.
"""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypedDict

import torch
from pyro import poutine
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..core.model.handlers import SetLatents, if_it_fits
from ..core.model.minibatches import AllRows
from ..core.model.roles import NoteHalves, Role, plates_of, role_of
from ..core.model.sites import Site, Values, nested, probing, sample_sites, unwrap
from ..fitting.calls import Call, arrays_in
from ..util.devices import precise
from ..util.limits import LIMITS


def sites_at(run_model: Callable[[], Any], draw: Values) -> list[Site]:
    """One run on all rows. Latents that the draw does not fit come from their prior."""
    with probing(), poutine.trace() as tracer, SetLatents(draw, check=if_it_fits), NoteHalves():
        AllRows()(run_model)()
    return sample_sites(tracer.trace)


class CallDigest(TypedDict):
    """Identifies a call, in plain values from which its data cannot be had."""

    #: Checksums of the arguments' arrays and plain values.
    arguments: list[str]
    #: For each site, its shape and a checksum of its observations.
    observed: dict[str, tuple[list[int], str]]
    #: For each site, its shape and a projection of its distribution's parameters at one draw.
    distributions: dict[str, tuple[list[int], float, float]]


def digest_of(model: Callable[..., Any], call: Call, draw: Values) -> CallDigest:
    sites = sites_at(call.of(model), draw)
    plain = [x for x in tree_leaves(call) if isinstance(x, int | float | str)]
    return {
        "arguments": [*map(_checksum, arrays_in(call)), *map(_hashed, map(repr, plain))],
        "observed": {
            site["name"]: (list(torch.as_tensor(site["value"]).shape), _checksum(_seen(site)))
            for site in sites
            if role_of(site) is Role.DATA
        },
        "distributions": {
            site["name"]: (list(site["fn"].shape()), *_projection(site))
            for site in sites
            if role_of(site) is not Role.DETERMINISTIC
        },
    }


def is_same_call(now: CallDigest, then: CallDigest) -> bool:
    """Whether it has the same inputs, and the same observations or none.

    An input that changes no site's distribution, such as a batch's size, makes no difference.
    """
    observed = now["observed"].keys() & then["observed"].keys()
    if any(list(now["observed"][name]) != list(then["observed"][name]) for name in observed):
        return False
    if set(now["arguments"]) <= set(then["arguments"]):
        return True
    shared = now["distributions"].keys() & then["distributions"].keys()
    pairs = ((now["distributions"][name], then["distributions"][name]) for name in shared)
    return all(
        shape == old_shape and abs(value - old) <= LIMITS.rounding * size
        for (shape, value, size), (old_shape, old, _) in pairs
    )


def _seen(site: Site) -> Tensor:
    """The observations, without whatever fills the masked entries."""
    (fn, used), value = unwrap(site), torch.as_tensor(site["value"])
    if isinstance(used, Tensor):
        return value.where(used.reshape(used.shape + (1,) * fn.event_dim), 0)
    return value


def _checksum(array: Any) -> str:
    tensor = torch.as_tensor(array).detach().cpu()
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
        return _hashed(_checksum(tensor.indices()) + _checksum(tensor.values()))
    return _hashed(repr(tensor.shape), tensor.float().contiguous().numpy().tobytes())


def _hashed(text: str, data: bytes = b"") -> str:
    return hashlib.sha256(text.encode() + data).hexdigest()[:16]


def _projection(site: Site) -> tuple[float, float]:
    """A weighted sum of the parameters, and the size by which to judge its rounding."""
    total = squares = 0.0
    for held in (x for fn in nested(site["fn"]) for x in vars(fn).values()):
        if isinstance(held, Tensor) and held.is_floating_point() and held.layout == torch.strided:
            values = precise(held.detach()).nan_to_num(0.0, 0.0, 0.0).flatten()
            weights = torch.arange(1, len(values) + 1, device=values.device).to(values).sin()
            total, squares = total + float(values @ weights), squares + float(values @ values)
    return total, math.sqrt(squares)


def row_latents(run_model: Callable[[], Any], draw: Values, sites: list[Site]) -> list[str]:
    """The latents that have a value for each row, as far as ``draw`` has them.

    Groups that the rows only index are not among them.

    :param sites: Of a run at that draw.
    """
    # Observations that the caller has left out are latent in this run.
    rows = [
        site
        for site in sites
        if role_of(site) in (Role.DATA, Role.FACTOR)
        or (role_of(site) is Role.LATENT and site["name"] not in draw)
    ]
    of_rows = frozenset().union(*map(plates_of, rows))
    latents = [site for site in sites if site["name"] in draw and not site["is_observed"]]
    found = {site["name"] for site in latents if plates_of(site) & of_rows or is_hidden(site, rows)}
    loose = [s["name"] for s in latents if not plates_of(s) and s["value"].numel() > 1]
    found |= _along_the_rows(run_model, draw, set(loose) - found, rows)
    return [site["name"] for site in latents if site["name"] in found]


def is_hidden(site: Site, rows: list[Site]) -> bool:
    """Whether it is an imputation, a state of a sequence or a row's class.

    Nobody means those to carry over to other data.
    """
    if role_of(site) is Role.IMPUTED or "_markov_scope" in site["infer"]:
        return True
    in_a_row = bool(plates_of(site)) and any(plates_of(site) == plates_of(row) for row in rows)
    return in_a_row and bool(site["fn"].support.is_discrete)


@torch.enable_grad()
def _along_the_rows(
    run_model: Callable[[], Any], draw: Values, names: set[str], rows: list[Site]
) -> set[str]:
    """Find the vectors whose first half serves just the first half of the rows."""
    leaves = {n: draw[n].clone().requires_grad_() for n in names if draw[n].is_floating_point()}
    found: set[str] = set()
    by_name = {site["name"]: site for site in sites_at(run_model, draw | leaves)} if leaves else {}
    for site in (by_name[row["name"]] for row in rows if row["name"] in by_name):
        with probing(), suppress(NotImplementedError):
            terms = unwrap(site)[0].log_prob(
                torch.as_tensor(site["value"]).detach()
                if site["is_observed"]
                else site["value"].detach()
            )
            for axis, size in enumerate(terms.shape if terms.requires_grad else ()):
                early = terms.narrow(axis, 0, size // 2).sum()
                slopes = torch.autograd.grad(
                    early, [*leaves.values()], retain_graph=True, materialize_grads=True
                )
                found |= {n for n, x in zip(leaves, slopes, strict=True) if _stops_halfway(x, size)}
    return found


def _stops_halfway(gradient: Tensor, size: int) -> bool:
    """Say whether it is zero on the later half of the rows. A walk has one step fewer than rows."""
    for axis in (axis for axis, own in enumerate(gradient.shape) if abs(own - size) <= 1 < size):
        is_used = gradient.movedim(axis, 0).reshape(gradient.shape[axis], -1).ne(0).any(-1)
        if abs(int(is_used.sum()) - size // 2) <= 1 and is_used[0] and not is_used[-1]:
            return True
    return False
