"""Latent sites to one unconstrained vector, and back."""

import bisect
import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta, Distribution, constraints
from pyro.distributions.util import sum_rightmost
from pyro.ops.tensor_utils import periodic_repeat
from torch import Tensor
from torch.distributions.kl import register_kl

from .sites import Site, Values
from .supports import Saturating, Within, bijection, core_support, has_own_bounds


class LatentSite:
    """One latent site's slice of the vector, and its bijection."""

    def __init__(self, site: Site, num_rows: dict[str, int]) -> None:
        fn = site["fn"]
        self.name: str = site["name"]
        self.frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        frame = next((frame for frame in self.frames if frame.name in num_rows), None)
        #: The subsampled plate that the site lies in, if any, and the axis of its rows.
        self.row_plate: str | None = frame and frame.name
        self.row_axis: int = len(fn.batch_shape) + frame.dim if frame else 0
        self.support, self.start = core_support(fn.support), site["value"]
        if self.row_plate is not None:
            axis = self.row_axis - self.start.dim()
            self.support = _same_for_all_rows(site, self.support, axis)
            self.start = periodic_repeat(self.start, num_rows[self.row_plate], axis)
        self.is_real = isinstance(self.support, type(constraints.real))
        self.transform = bijection(self.support)
        if reach := site["infer"].get("reach"):
            self.transform = Within(self.transform, *reach)
        self.batch_dim = len(fn.batch_shape)
        self.event_dim = len(fn.event_shape)
        self.shape = torch.Size(self.transform.inverse_shape(self.start.shape))
        #: For a site that fills in missing data, the entries that are missing.
        self.used: Tensor | None = site["mask"] if isinstance(site["mask"], Tensor) else None

    @property
    def kind(self) -> str:
        """Which ends are bounded, or "joint" if the bijection is not elementwise."""
        ends = [end for end in ("lower", "upper") if hasattr(self.support, f"{end}_bound")]
        return "real" if self.is_real else " and ".join(ends) or "joint"

    def constrain(self, x: Tensor) -> Tensor:
        # Bounds given as data may be wider than the guide's dtype.
        return x if self.is_real else self.transform(x).to(x.dtype)

    def in_order(
        self, value: Tensor, orders: dict[str, Tensor], event_dim: int | None = None
    ) -> Tensor:
        """A value with the rows of some plates in the given orders."""
        event_dim = self.event_dim if event_dim is None else event_dim
        for frame in (frame for frame in self.frames if frame.name in orders):
            value = value.index_select(frame.dim - event_dim, orders[frame.name])
        return value

    def log_det(self, x: Tensor, value: Tensor) -> Tensor:
        """The bijection's log-Jacobian, in the site's batch shape."""
        batch_dim = value.dim() - self.event_dim
        if self.is_real:
            log_det = value.new_zeros(value.shape[:batch_dim])
        else:
            log_det = self.transform.log_abs_det_jacobian(x, value)
            log_det = sum_rightmost(log_det, log_det.dim() - batch_dim).to(x.dtype)
        if self.used is None:
            return log_det
        # Unused entries have no density, so their spread and the ELBO would grow without end.
        # A standard normal stands in, which leaves the other latents and the evidence as they are.
        stand_in = -0.5 * (x.square() + math.log(2 * math.pi))
        return torch.where(self.used, log_det, sum_rightmost(stand_in, x.dim() - batch_dim))


def _same_for_all_rows(site: Site, support: Any, axis: int) -> Any:
    """The support with its bounds cut down to one row, so that it suits any minibatch."""
    support, varies = copy.copy(support), isinstance(site["mask"], Tensor)
    for name, bound in vars(support).items():
        if isinstance(bound, Tensor) and bound.dim() >= -axis:
            setattr(support, name, bound.narrow(axis, 0, 1))
            varies = varies or bool((bound != getattr(support, name)).any())
    if varies:
        raise ValueError(
            f"Latent site {site['name']!r} has bounds or an obs_mask that differ between the rows "
            "of a subsampled plate. Draw it on one fixed range and rescale it, and use "
            "poutine.mask for missing data."
        )
    return support


class Layout:
    """The order, shapes and plates of a prototype trace's latent sites.

    :param row_plates: Plates that may be subsampled.
    :param num_rows: How many of each one's rows the vector holds; by default all.
    """

    def __init__(
        self,
        prototype: poutine.Trace,
        row_plates: Sequence[str] = (),
        num_rows: dict[str, int] | None = None,
    ) -> None:
        self.prototype = prototype
        sites = [site for _, site in prototype.iter_stochastic_nodes()]
        frames = {frame.name: frame for site in sites for frame in site["cond_indep_stack"]}
        self.row_frames = {name: frames[name] for name in row_plates}
        self.num_rows = {
            name: (num_rows or {}).get(name, frames[name].full_size) for name in row_plates
        }
        self.sites = [LatentSite(site, self.num_rows) for site in sites]
        self.sizes = [site.shape.numel() for site in self.sites]
        #: Whether other arguments to the model could give a site other bounds or missing entries.
        self.may_follow_data = any(
            has_own_bounds(s.support) or s.used is not None for s in self.sites
        )
        # Blocked, so that no subsample site is replayed over the model's own indices.
        with poutine.block():
            self.plates = {
                (frame.name, frame.dim): _plate(frame)
                for site in self.sites
                for frame in site.frames
            }

    @staticmethod
    def joined(layouts: Sequence["Layout"]) -> "Layout":
        """Put layouts side by side, as the parts of a list of guides are."""
        if len(layouts) == 1:
            return layouts[0]
        prototype = poutine.Trace()
        for layout in layouts:
            prototype.nodes.update(layout.prototype.nodes)
        return Layout(prototype, [plate for layout in layouts for plate in layout.num_rows])

    def with_rows(self, rows: dict[str, Tensor]) -> "Layout":
        """Give the layout for a minibatch of some of the plates."""
        counts = {name: index.shape[-1] for name, index in rows.items()}
        return Layout(self.prototype, list(self.num_rows), counts)

    def positions(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Give the places of the shared latents in the vector, and those of each plate's rows."""
        everything = torch.arange(sum(self.sizes), device="cpu")
        shared = [everything[:0]]
        rows: dict[str, list[Tensor]] = {plate: [] for plate in self.num_rows}
        for site, places in self.unpack(everything):
            if site.row_plate is None:
                shared.append(places.flatten())
            else:
                by_row = places.movedim(site.row_axis, 0).unsqueeze(-1).flatten(1)
                rows[site.row_plate].append(by_row)
        return torch.cat(shared), {plate: torch.cat(own, dim=1) for plate, own in rows.items()}

    def outline(self) -> list[list[Any]]:
        """Each site's name, unconstrained shape and kind of support."""
        return [[site.name, list(site.shape), site.kind] for site in self.sites]

    def for_each_latent(self, by_site: Sequence[int]) -> Tensor:
        """Repeats a number or flag of each site for all of its latents."""
        sizes = torch.tensor(self.sizes, device="cpu")
        return torch.tensor(by_site, device="cpu").repeat_interleave(sizes)

    def real_latents(self) -> Tensor:
        """Whether each latent may take any real value, and so needs no bijection."""
        return self.for_each_latent([site.is_real for site in self.sites])

    def site_at(self, index: int) -> LatentSite:
        return self.sites[bisect.bisect(list(accumulate(self.sizes)), index)]

    def start(self) -> Tensor:
        """The prototype's values as a vector."""
        return self.pack({site.name: site.start for site in self.sites}).to(
            self.sites[0].start.dtype
        )

    def pack(self, values: Values, batch_shape: Sequence[int] = ()) -> Tensor:
        pieces = [site.transform.inv(values[site.name]) for site in self.sites]
        sized = zip(pieces, self.sizes, strict=True)
        return torch.cat([piece.reshape(*batch_shape, size) for piece, size in sized], dim=-1)

    def unpack(
        self, latent: Tensor, *, in_plates: bool = False
    ) -> Iterator[tuple[LatentSite, Tensor]]:
        """Each site's unconstrained value, after the batch dimensions of ``latent``.

        :param in_plates: Let trailing batch dimensions of size 1 stand for the site's own, as
            they do inside an outer plate.
        """
        batch_shape = latent.shape[:-1]
        pieces = latent.split(self.sizes, dim=-1) if len(self.sizes) > 1 else [latent]
        for site, piece in zip(self.sites, pieces, strict=True):
            leading = batch_shape
            if in_plates and site.batch_dim and all(n == 1 for n in batch_shape[-site.batch_dim :]):
                leading = batch_shape[: -site.batch_dim]
            yield site, piece.reshape(leading + site.shape)

    def constrain(self, latent: Tensor) -> Values:
        return {site.name: site.constrain(x) for site, x in self.unpack(latent)}

    def constrain_with_log_det(
        self, latent: Tensor, weight: Tensor | None = None
    ) -> tuple[Values, Tensor]:
        """The sites' values for a matrix of draws, and each draw's log-Jacobian.

        :param weight: How many times each latent counts; the same within each event.
        """
        values, log_det = {}, latent.new_zeros(len(latent))
        weights = {} if weight is None else {s.name: w for s, w in self.unpack(weight)}
        for site, x in self.unpack(latent):
            values[site.name] = site.constrain(x)
            if x.numel() and (not site.is_real or site.used is not None):
                terms = site.log_det(x, values[site.name]).reshape(len(x), -1)
                if weights:
                    terms = terms * weights[site.name].reshape(terms.shape[1], -1)[:, 0]
                log_det = log_det + terms.sum(-1)
        return values, log_det

    def log_det(self, latent: Tensor) -> Tensor:
        return self.constrain_with_log_det(latent)[1]

    def score(
        self, posterior: Any, draw: Any, weight: Tensor | None = None
    ) -> tuple[Values, Tensor]:
        """The sites' values for what ``posterior.draw`` gave, and their log density."""
        values, log_det = self.constrain_with_log_det(draw.value, weight)
        return values, posterior.log_prob_of(draw) - log_det

    def stopped_shares(self, latent: Tensor) -> dict[str, float]:
        """Give, by site, the largest share of these draws that an entry spends at its very end."""
        return {
            site.name: float(site.transform.is_stopped(x).float().mean(0).max())
            for site, x in self.unpack(latent)
            if isinstance(site.transform, Saturating) and x.numel()
        }

    def sample_sites(
        self,
        latent: Tensor,
        row_plates: dict[str, Any] | None = None,
        orders: dict[str, Tensor] | None = None,
    ) -> Values:
        """Make a ``pyro.sample`` statement for each site, on the rows of ``row_plates``.

        :param orders: For plates that show all of their rows, the order in which they do.
        """
        values = {}
        for site, x in self.unpack(latent, in_plates=True):
            value = site.constrain(x)
            log_density = -site.log_det(x, value)
            if orders:
                value, log_density = (
                    site.in_order(value, orders),
                    site.in_order(log_density, orders, 0),
                )
            point = _Point(value, log_density, site.event_dim, validate_args=False)
            with ExitStack() as stack:
                for frame in site.frames:
                    whole = self.plates[frame.name, frame.dim]
                    stack.enter_context((row_plates or {}).get(frame.name, whole))
                values[site.name] = pyro.sample(site.name, point)
        return values


def _plate(frame: Any) -> Any:
    if frame.size == -1:
        return pyro.plate(frame.name, dim=frame.dim)
    return pyro.plate(frame.name, frame.size, subsample=range(frame.size), dim=frame.dim)


class _Point(Delta):
    """A ``Delta`` that skips the work of comparing and expanding its own value."""

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> Delta:
        if tuple(batch_shape) == self.batch_shape:
            return self
        return super().expand(batch_shape, _Point.__new__(_Point))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return super().rsample(sample_shape) if sample_shape else self.v

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.rsample(sample_shape).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density if value is self.v else super().log_prob(value)


@register_kl(_Point, Distribution)
def _no_closed_form(p: _Point, q: Distribution) -> Tensor:
    # Pyro's KL for a Delta drops the Jacobian, and with it TraceMeanField_ELBO ignores the
    # model's scale and mask. Declining makes that loss use the sampled terms.
    raise NotImplementedError


#: The density falls steeply past a dtype's limit, so this share there stands for much more.
_MAX_SHARE_AT_LIMIT = 0.004


def cut_off_by_dtype(layout: Layout, latent: Tensor) -> str:
    """Why these unconstrained draws cannot be trusted, or an empty string."""
    for name, share in layout.stopped_shares(latent).items():
        if share > _MAX_SHARE_AT_LIMIT + 2 / len(latent):
            return (
                f"Site {name!r} often reaches the end of what its dtype can hold, so part of its "
                "posterior is cut off. Use float64, or a less extreme prior."
            )
    return ""
