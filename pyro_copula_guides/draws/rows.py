"""Find the latents that belong to rows of the data.

Such a latent says nothing about any other row, even if the shapes agree.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, TypedDict

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.model.handlers import SetLatents, if_it_fits
from ..core.model.minibatches import AllRows
from ..core.model.roles import NoteHalves, Role, plates_of, role_of
from ..core.model.sites import UNAVAILABLE, Site, Values, probing, sample_sites, unwrap
from ..core.model.supports import bijection, has_bijection

#: Fewer rows, or fewer latents that each serve one row, show no pattern.
_LEAST_ROWS = 3
#: Only this many sites of data are looked into, as each takes a few passes through the model.
_MOST_SITES = 8
#: Relative, in unconstrained space. Well over the rounding of float32.
_NUDGE = 1e-3


class RowLatents(TypedDict):
    """Names the latents that belong to rows, as the data's dependence on them shows."""

    own: list[str]
    #: Some of the steps of a walk in a loop. Its first steps cannot be told from other latents.
    steps: list[str]


def sites_at(
    run_model: Callable[[], Any], draw: Values, leaves: Values | None = None
) -> list[Site]:
    """Run the model once, on all rows. Latents that the draw does not fit come from their prior.

    :param leaves: Values that take the place of the draw's, so as to get gradients.
    """

    def check(site: Site, value: Tensor) -> Tensor | None:
        if leaves and site["name"] in leaves:
            return leaves[site["name"]].clone()
        return if_it_fits(site, value)

    with probing(), poutine.trace() as tracer, SetLatents(draw, check=check), NoteHalves():
        AllRows()(run_model)()
    return sample_sites(tracer.trace)


def declared_row_latents(sites: list[Site], draw: Values) -> set[str]:
    """Name the latents that are hidden, or that share a plate with some data."""
    rows = _row_sites(sites, draw)
    of_rows = frozenset().union(*map(plates_of, rows))
    latents = (site for site in sites if site["name"] in draw and not site["is_observed"])
    return {site["name"] for site in latents if plates_of(site) & of_rows or is_hidden(site, rows)}


def is_hidden(site: Site, rows: list[Site]) -> bool:
    """Say whether it is an imputation, a state of a sequence or a row's class.

    Nobody means those to carry over to other data.
    """
    if role_of(site) is Role.IMPUTED or "_markov_scope" in site["infer"]:
        return True
    in_a_row = bool(plates_of(site)) and any(plates_of(site) == plates_of(row) for row in rows)
    return in_a_row and bool(site["fn"].support.is_discrete)


def _row_sites(sites: list[Site], draw: Values) -> list[Site]:
    """List the sites that hold rows. A factor outside of all plates may well be a prior.

    Observations that the caller has left out are latent in a run, but have no draws.
    """
    return [
        site
        for site in sites
        if role_of(site) is Role.DATA
        or (role_of(site) is Role.FACTOR and plates_of(site))
        or (role_of(site) is Role.LATENT and site["name"] not in draw)
    ]


@torch.enable_grad()
def find_row_latents(run_model: Callable[[], Any], draw: Values, sites: list[Site]) -> RowLatents:
    """Find the latents of rows that no plate or ``pyro.markov`` declares as such.

    :param sites: Of a run at that draw.
    """
    known = declared_row_latents(sites, draw)
    others = [s for s in sites if s["name"] in draw.keys() - known and not s["is_observed"]]
    discrete = [s["name"] for s in others if s["fn"].support.is_discrete and not plates_of(s)]
    own, steps = set[str](), set[str]()
    for is_plated in (False, True):
        leaves = {
            site["name"]: _nudged(site).requires_grad_()
            for site in others
            if bool(plates_of(site)) == is_plated and has_bijection(site["fn"].support)
        }
        # A model that cannot be differentiated shows nothing.
        with suppress(*UNAVAILABLE):
            # In a plate of their own, latents that the rows index are groups, however small.
            with _BlockIndexing() if is_plated else nullcontext():
                run = sites_at(run_model, draw, leaves) if leaves else sites
            for terms in _terms_by_row(_row_sites(run, draw)):
                found = _latents_of(terms, leaves)
                own.update(found["own"], discrete if len(discrete) >= len(terms) else ())
                steps.update(found["steps"])
    return {"own": sorted(own), "steps": sorted(steps - own)}


def _nudged(site: Site) -> Tensor:
    """Move a latent a little, as a gradient may be zero at a special value such as a peak."""
    transform = bijection(site["fn"].support)
    free = transform.inv(site["value"].detach())
    return transform(free + _NUDGE * (1 + free.abs()))


class _BlockIndexing(TorchFunctionMode):
    """Lets no gradient through a lookup by an array of indices."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func is Tensor.__getitem__:
            parts = args[1] if isinstance(args[1], tuple) else [args[1]]
            is_lookup = any(isinstance(x, Tensor | np.ndarray | list) for x in parts)
        else:
            is_lookup = func.__name__ in ("index_select", "gather", "take", "embedding")
        return result.detach() if is_lookup else result


def _terms_by_row(rows: list[Site]) -> Iterator[Tensor]:
    """Give the rows' log densities, for each way in which these sites may hold rows.

    Those lie along a site's plates, or else along its longest axis, or else one to a site.
    """
    with probing():
        terms = [unwrap(site)[0].log_prob(torch.as_tensor(site["value"]).detach()) for site in rows]
    pairs = sorted(zip(rows, terms, strict=True), key=lambda pair: -pair[1].numel())
    looped = [x for site, x in zip(rows, terms, strict=True) if not plates_of(site)]
    looped = [x.sum() for x in looped if x.numel() < len(looped)]
    if len(looped) >= _LEAST_ROWS:
        yield torch.stack(looped)
    for site, x in pairs[:_MOST_SITES]:
        inner = site["fn"].event_dim - unwrap(site)[0].event_dim
        axes = [frame.dim - inner for frame in site["cond_indep_stack"] if frame.vectorized]
        for axis in axes or ([x.shape.index(max(x.shape))] if x.dim() else []):
            if (size := x.shape[axis]) >= _LEAST_ROWS:
                yield x.movedim(axis, 0).reshape(size, -1).sum(-1)


def _latents_of(terms: Tensor, leaves: Values) -> RowLatents:
    """Find the sites whose entries each serve one of these rows, or begin at one as in a walk."""
    if not (leaves and terms.requires_grad):
        return {"own": [], "steps": []}
    count, rows = len(terms), torch.arange(len(terms), device=terms.device)

    def used_by(chosen: Tensor) -> Values:
        slopes = torch.autograd.grad(
            terms[chosen].sum(), [*leaves.values()], retain_graph=True, materialize_grads=True
        )
        return {name: x.nan_to_num(0.0) != 0 for name, x in zip(leaves, slopes, strict=True)}

    early, late = used_by(rows < count // 2), used_by(rows >= count // 2)
    used = {name: early[name] | late[name] for name in leaves}
    single = [name for name in leaves if used[name].any() and not (early[name] & late[name]).any()]
    # Any two rows differ in some binary digit of their numbers.
    for digit in range(count.bit_length()):
        if single:
            ones, zeros = (used_by((rows >> digit) % 2 == bit) for bit in (1, 0))
            single = [name for name in single if not (ones[name] & zeros[name]).any()]
    single = single if sum(int(used[name].sum()) for name in single) >= _LEAST_ROWS else []
    walks = [name for name in leaves if _stops_halfway(early[name], count)]
    steps = [name for name in leaves if late[name].any() and not early[name].any()]
    return {"own": single + walks, "steps": steps if 2 * len(steps) >= count else []}


def _stops_halfway(is_used: Tensor, size: int) -> bool:
    """Say whether just the first half of a vector is used. A walk has one step fewer than rows."""
    for axis in (axis for axis, own in enumerate(is_used.shape) if abs(own - size) <= 1):
        along = is_used.movedim(axis, 0).reshape(is_used.shape[axis], -1).any(-1)
        if abs(int(along.sum()) - size // 2) <= 1 and along[0] and not along[-1]:
            return True
    return False
