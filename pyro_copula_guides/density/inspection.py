"""Checked runs of a model, to learn what it contains."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property
from typing import Any, Self

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta, Unit
from pyro.infer.util import is_validation_enabled
from pyro.ops.tensor_utils import periodic_repeat
from pyro.poutine.util import prune_subsample_sites
from pyro.util import check_site_shape
from torch import Tensor, nn

from ..core.model.checks import check_same_range
from ..core.model.data_checks import check_broadcasting, check_masked_gradient
from ..core.model.handlers import SetLatents, first_of_support, if_it_fits, parameter_values
from ..core.model.minibatches import Cover, Plate, RowLog, Rows, UseRows, WatchedRows, first_rows
from ..core.model.roles import NoteHalves
from ..core.model.sites import (
    Site,
    Values,
    is_latent,
    is_subsampled,
    probing,
    sample_sites,
    site_size,
    unwrap,
    validation,
    without_handlers,
)
from ..core.model.supports import bijection, has_bijection
from ..util.devices import RandomState, seeded
from ..util.limits import LIMITS
from ..util.numerics import chunk_sizes
from .enumeration import enumerated_trace
from .validity import check_valid
from .vectorized import count_draws, pick

#: How far test points lie from the example, in unconstrained space. Unscaled data need the small.
_NUDGES = (0.3, 1e-2, 1e-5)


class InspectedModel:
    """What the tools need to know of a model. Refuses one that the guide misfits.

    :param run_model: The model, with its arguments bound.
    :param example: A value for each of the guide's latent sites, with all of its rows.
    :param prototypes: The sites as the guide first saw them.
    :param guide_plates: Plates that the guide subsamples, whether or not the model would.
    :param takes_subsets: Whether the rows that the caller picks are all that matters.
    :param values_are_cut: Whether all values hold just those rows already, in the caller's order.
    :param parameters: The leaves to fit, in place of the model's own.
    """

    def __init__(
        self,
        run_model: Callable[[], Any],
        example: Values,
        prototypes: dict[str, Site] | None = None,
        guide_plates: dict[str, Plate] | None = None,
        *,
        takes_subsets: bool = False,
        values_are_cut: bool = False,
        parameters: Values | None = None,
    ) -> None:
        self.run_model, self.prototypes = run_model, prototypes or {}
        #: Plates whose minibatches we choose in Pyro's place.
        self.minibatched = dict(guide_plates or {})
        #: A value for each of the guide's latent sites.
        self.example = example
        self._has_discrete = _has_enumerated_sites(
            UseRows(first_rows(self.minibatched))(run_model), example
        )
        trace, log = self.run(example)
        if taken := sorted(log.chosen_by_caller & self.minibatched.keys()):
            self.minibatched = {n: p for n, p in self.minibatched.items() if n not in taken}
            trace, log = self.run(example)
        #: The sample sites of one run.
        self.sites = sample_sites(trace)
        latents = {site["name"]: site for site in self.sites if is_latent(site)}
        frames = [frame for site in self.sites for frame in site["cond_indep_stack"]]

        #: Latent sites that the guide leaves out and that are summed over.
        self.enumerated = _enumerated_sites(latents, example)
        self.plate_nesting = _plate_nesting(self.sites)
        partial = {frame.name: frame for frame in frames if is_subsampled(frame)}
        self.minibatched |= {
            name: Plate(frame.full_size, frame.size, log.indices[name].device)
            for name, frame in partial.items()
            if frame.vectorized and name not in log.chosen_by_caller
        }
        for name in self._plates_with_unread_rows():
            del self.minibatched[name]
        #: Subsampled plates whose rows we cannot choose.
        self.partial_plates = sorted(partial.keys() - self.minibatched.keys())
        #: Plates that show all of their rows, in the caller's own order.
        self.reordered_plates = sorted(log.chosen_by_caller - partial.keys())
        picked = log.chosen_by_caller.intersection(self.partial_plates)
        free = picked if takes_subsets or values_are_cut else set()
        self.partial_plates = [name for name in self.partial_plates if name not in free]
        #: For each latent site in a minibatched plate, that plate and its axis from the right.
        self.row_axes = _row_axes([latents[name] for name in example], self.minibatched, free)
        ordered = set() if values_are_cut else {*self.reordered_plates, *free}
        self._orders = {name: log.indices[name] for name in ordered & log.indices.keys()}
        self.latent_plates = sorted({plate for plate, _ in self.row_axes.values()})
        #: The partial plates that show the same rows on every run.
        self.fixed_subsets = self.partial_plates if self._repeats_its_rows() else []
        self.parameters = model_parameters(run_model, trace) if parameters is None else parameters
        #: Observed sites that hold a function of the latents, not data.
        self.derived = [site["name"] for site in self.sites if _is_derived(site)]
        for site in self.sites:
            check_broadcasting(site)
            # Only a sum over discrete latents needs every dimension to be declared.
            if self.enumerated and is_validation_enabled():
                check_site_shape(site, self.plate_nesting)
        #: Sites whose log density is NaN or infinite at these values.
        self.broken = [] if self.enumerated else _not_finite(self.sites)
        #: Roughly how many numbers one run holds.
        supports = (len(latents[name]["fn"].enumerate_support(False)) for name in self.enumerated)
        self.size = sum(site_size(site) for site in self.sites) * max(supports, default=1)
        #: The same for a sweep over all of the minibatches.
        self.full_size = self.size * math.prod(p.num_batches for p in self.minibatched.values())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *args: Any) -> None:
        # A model may keep tensors, such as a cache. A plain run replaces those that were vmap's.
        with suppress(Exception):  # or it would hide an error of the model's that is on its way out
            self.run(self.example)

    def check_usable(self, *, allows_subsets: bool = False) -> None:
        """Refuse a model whose log density cannot be climbed from the example."""
        if self.broken:
            raise ValueError(
                f"The log density of {self.broken} is NaN or infinite where the guide starts. "
                "Check the data for missing values, or give the guide another init_loc_fn."
            )
        if self.fixed_subsets and not allows_subsets:
            raise ValueError(
                f"The caller picks the rows of plate {self.fixed_subsets[0]!r}, so this would see "
                "one minibatch only. Pass all of the data, with pyro.plate(..., "
                "subsample_size=...), or use SVI."
            )

    def parameter_values(self) -> Values:
        """The present values of the model's own."""
        return parameter_values(self.run(self.example)[0].nodes.values())

    def conditioned(self, values: Values, rows: Rows) -> Callable[[], Any]:
        """The model, run on these rows with its latents at these values."""
        return UseRows(rows)(poutine.condition(self.run_model, self._in_callers_order(values)))

    def _in_callers_order(self, values: Values) -> Values:
        for site in (site for site in self.sites if self._orders and site["name"] in values):
            value = values[site["name"]]
            for frame in (f for f in site["cond_indep_stack"] if f.name in self._orders):
                value = value.index_select(
                    frame.dim - site["fn"].event_dim, self._orders[frame.name]
                )
            values = values | {site["name"]: value}
        return values

    def cut_to_rows(self, values: Values, rows: Rows) -> Values:
        """Values for all rows, with each latent of a minibatched plate cut down to these rows."""
        return values | {
            name: values[name].index_select(axis, rows[plate])
            for name, (plate, axis) in self.row_axes.items()
        }

    def run(self, values: Values, rows: Rows | None = None) -> tuple[poutine.Trace, RowLog]:
        """One scored run on one minibatch. It raises if anything is invalid, and names the site."""
        log, is_enumerating = RowLog(), False

        def as_leaf(site: Site, value: Tensor) -> Tensor:
            # A prior that follows an enumerated site has more dimensions than its value.
            if not is_enumerating:
                _check_shape(site, value)
            if site["name"] in self.prototypes:
                check_same_range(site, self.prototypes[site["name"]])
            return value.detach().requires_grad_(value.is_floating_point())

        place = SetLatents(values, check=as_leaf)
        model = place(
            UseRows(rows or first_rows(self.minibatched))(log(NoteHalves()(self.run_model)))
        )
        # Pyro's validation would refuse a model that only some discrete values make invalid.
        lenient = validation(False) if self._has_discrete else nullcontext()
        with torch.enable_grad(), poutine.block(), _own_random_state(), lenient:
            with poutine.trace() as tracer, SetLatents(otherwise=first_of_support) as discrete:
                model()
            scored = prune_subsample_sites(tracer.trace)
            nesting = _plate_nesting(sample_sites(scored))
            if is_enumerating := bool(discrete.given):
                scored = enumerated_trace(model, nesting)
            leaves = [value for value in place.given.values() if value.requires_grad]
            for site in sample_sites(scored):
                check_valid(site, log, nesting if is_enumerating else None)
                check_masked_gradient(site, leaves)
            with torch.no_grad():
                tracer.trace.compute_log_prob()
        return tracer.trace, log

    @cached_property
    def test_points(self) -> Values:
        """A few draws near the example. Unlike a start at zero, they hide no part of the model."""
        supports = {site["name"]: site["fn"].support for site in self.sites if is_latent(site)}
        points = {}
        for name, value in self.example.items():
            if name in self.row_axes:  # a Pyro guide's draw holds only some rows
                plate, axis = self.row_axes[name]
                value = periodic_repeat(value, self.minibatched[plate].size, axis)
            points[name] = nudged = value.detach().expand(len(_NUDGES), *value.shape)
            if value.is_floating_point() and has_bijection(supports[name]):
                transform = bijection(supports[name])
                with seeded(len(points)), suppress(RuntimeError):  # bounds of one minibatch
                    x = transform.inv(nudged)
                    sizes = x.new_tensor(_NUDGES).reshape(-1, *[1] * (x.dim() - 1))
                    points[name] = transform(x + sizes * torch.randn_like(x)).to(value.dtype)
        return points

    def on_every_batch(
        self, values: Values, batches: Cover, fixed: Rows | None = None
    ) -> Iterator[tuple[Values, Rows]]:
        """Pair each draw with each minibatch in turn, in chunks of bounded size.

        :param fixed: The rows that ``values`` holds of some plates, which ``batches`` leaves out.
        """
        count, start = len(batches.weights), 0
        for size in chunk_sizes(count_draws(values) * count, self.size):
            pairs = torch.arange(start, start + size, device="cpu")
            draws, rows = pairs // count, pick(batches.rows, pairs % count)
            taken = {name: self._take(name, value, draws, rows) for name, value in values.items()}
            yield taken, rows | {n: index.expand(size, -1) for n, index in (fixed or {}).items()}
            start += size

    def _take(self, name: str, value: Tensor, draws: Tensor, rows: Rows) -> Tensor:
        plate, axis = self.row_axes.get(name, ("", 0))
        if plate not in rows:
            return value[draws]
        return value.movedim(axis, 1)[draws.unsqueeze(-1), rows[plate]].movedim(1, axis)

    def _plates_with_unread_rows(self) -> list[str]:
        """List the plates of data that never read their row numbers, as with a caller's batch."""
        if not self.minibatched:
            return []
        rows = {n: r.as_subclass(WatchedRows) for n, r in first_rows(self.minibatched).items()}
        values = {site["name"]: site["value"].detach() for site in self.sites if is_latent(site)}
        with probing(), UseRows(dict(rows)):
            poutine.condition(self.run_model, values)()
        unread = [name for name in rows if not rows[name].was_read]
        return [name for name in unread if _holds_data(name, self.sites)]

    def _repeats_its_rows(self) -> bool:
        """Whether every run shows the same rows of the partial plates."""

        def fingerprint() -> list[Any]:
            trace, log = self.run(self.example)
            chosen = log.chosen_by_caller.intersection(self.partial_plates, log.indices)
            return [log.indices[name].tolist() for name in chosen] or [float(trace.log_prob_sum())]

        if not self.partial_plates:
            return False
        first = fingerprint()
        return all(fingerprint() == first for _ in range(LIMITS.reruns))


@contextmanager
def _own_random_state() -> Iterator[None]:
    """Undo a model's own seeding, which would make all later draws repeat."""
    seed, state = torch.initial_seed(), RandomState()
    yield
    if torch.initial_seed() != seed:
        state.restore()


def _has_enumerated_sites(run_model: Callable[[], Any], values: Values) -> bool:
    discrete = SetLatents(otherwise=first_of_support)
    with suppress(Exception), probing():  # a checked run follows, and meets the model's error again
        discrete(SetLatents(values, check=if_it_fits)(run_model))()
    return bool(discrete.given)


def _plate_nesting(sites: list[Site]) -> int:
    frames = (frame for site in sites for frame in site["cond_indep_stack"])
    return max((-frame.dim for frame in frames if frame.vectorized), default=0)


def _holds_data(plate: str, sites: list[Site]) -> bool:
    inside = [s for s in sites if any(frame.name == plate for frame in s["cond_indep_stack"])]
    observed = [site for site in inside if site["is_observed"] and not _is_derived(site)]
    if any(map(is_latent, inside)):  # a factor, or a value made of latents, may be their prior
        observed = [s for s in observed if not isinstance(s["fn"], Unit)]
        observed = [s for s in observed if not getattr(s["value"], "requires_grad", False)]
    return bool(observed)


def _check_shape(site: Site, value: Tensor) -> None:
    if if_it_fits(site, value) is None:
        raise ValueError(
            f"Site {site['name']!r} has shape {tuple(site['fn'].shape())} in the model but "
            f"{tuple(value.shape)} in the guide. Build a new guide for these arguments."
        )


def _row_axes(
    latents: list[Site], minibatched: dict[str, Plate], free: set[str]
) -> dict[str, tuple[str, int]]:
    axes = {}
    for site in latents:
        for plate in (frame.name for frame in filter(is_subsampled, site["cond_indep_stack"])):
            if plate in free:
                continue
            if plate not in minibatched or site["name"] in axes:
                raise ValueError(
                    f"Latent site {site['name']!r} lies in plate {plate!r}, whose rows the caller "
                    "picks, or in two subsampled plates at once. Pass arguments that show all "
                    "of it, or subsample one plate with subsample_size=..., or train with SVI."
                )
            (dim,) = [frame.dim for frame in site["cond_indep_stack"] if frame.name == plate]
            axes[site["name"]] = (plate, dim - site["fn"].event_dim)
    return axes


def _enumerated_sites(latents: dict[str, Site], values: Values) -> list[str]:
    if extra := sorted(values.keys() - latents.keys()):
        raise ValueError(
            f"The guide draws {extra}, which are not latent sites of the model. "
            "Pass the model and the arguments that the guide was built for."
        )
    left_out = [name for name in latents if name not in values]
    for name in left_out:
        if latents[name]["infer"].get("enumerate") != "parallel":
            raise ValueError(
                f"The guide does not draw the model's latent site {name!r}. Pass its observations "
                "if it has any, add it to the guide, or, if it is discrete, give it "
                "infer={'enumerate': 'parallel'}."
            )
    return left_out


def _is_derived(site: Site) -> bool:
    """Say whether it is a ``pyro.deterministic``, or what a reparameteriser leaves of a latent."""
    is_point = site["is_observed"] and isinstance(unwrap(site)[0], Delta)
    return bool(site["infer"].get("_deterministic") or (is_point and site["value"].requires_grad))


def _not_finite(sites: list[Site]) -> list[str]:
    return [site["name"] for site in sites if not site["log_prob_sum"].isfinite()]


def stored_parameters(trace: poutine.Trace) -> Values:
    """The leaves behind a trace's ``pyro.param`` sites."""
    store = pyro.get_param_store()
    params = {name: s["value"] for name, s in trace.nodes.items() if s["type"] == "param"}
    # A plate hands on only some rows of a parameter, so ask the store for the whole.
    params |= {name: store[name] for name in params if name in store}
    # A module's local parameter is its own leaf.
    return {n: x.unconstrained() if hasattr(x, "unconstrained") else x for n, x in params.items()}


def model_parameters(run_model: Any, trace: poutine.Trace) -> Values:
    """The model's own trainable leaves, each once."""
    found = stored_parameters(trace)
    # With module_local_params, a module's parameters do not show in the trace.
    module = without_handlers(getattr(run_model, "func", None))
    module = getattr(module, "__self__", module)
    if isinstance(module, nn.Module) and pyro.settings.get("module_local_params"):
        found |= dict(module.named_parameters())
    return dict({id(x): (name, x) for name, x in found.items() if x.requires_grad}.values())
