"""Hand a fit to ArviZ: its groups, and the names of their sites and dimensions."""

import warnings
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import torch
from pyro.distributions import NanMaskedMultivariateNormal, NanMaskedNormal, Unit
from torch import Tensor

from .core.model.handlers import with_parameters
from .core.model.minibatches import AllRows
from .core.model.roles import Role, likelihood_terms, plates_of, role_of
from .core.model.sites import Site, Values, is_latent, plate_axes, unwrap
from .density.discrete import MarkDiscrete, is_discrete_latent, summed_log_likelihood
from .density.fixed_bounds import FixedBounds
from .density.inspection import InspectedModel
from .density.records import check_all_rows, follows_the_minibatch, record, replicate, site_value
from .density.vectorized import concatenate, count_draws, draw_counter, first_line, pick
from .draws.integrate import NotIntegrableError, integrals_for, pointwise_log_likelihood
from .draws.result import Draws
from .draws.rows import find_row_latents, sites_at
from .draws.score import added_up, loose_factors
from .draws.simulate import check_proper, simulate
from .draws.table import spelled
from .fitting.guide import Sampler, prepare
from .inferring.result import InferResult
from .refining.refine import RefineResult
from .sampling.chains import group_size
from .structured.find import follows_a_latent
from .tool_calls import inside_handlers, shares_keywords
from .util.arguments import check_count, check_memory, require
from .util.devices import seeded
from .util.limits import LIMITS
from .util.numerics import agree

__all__ = ["to_arviz"]


SAMPLE_DIMS = ["chain", "draw"]


class Names:
    """Spells ``/`` as ``.``, and adds ``_site`` or ``_plate`` to a name that is taken.

    :param dims: The user's names for the last dimensions of some sites.
    """

    def __init__(self, sites: list[Site], dims: dict[str, list[str]]) -> None:
        ranks = {site["name"]: torch.as_tensor(site["value"]).dim() for site in sites}
        for name, own in dims.items():
            if name not in ranks:
                raise ValueError(f"dims has {name!r}, but the sites are {list(ranks)}.")
            if isinstance(own, str) or len(own) > ranks[name]:
                raise ValueError(f"dims[{name!r}] must be a list of up to {ranks[name]} names.")
        self._given = {
            name: dict(enumerate(own, ranks[name] - len(own))) for name, own in dims.items()
        }
        self._taken = set(SAMPLE_DIMS)
        self.sites = self._spell((site["name"] for site in sites), "_site")
        frames = (frame for site in sites for frame in site["cond_indep_stack"])
        self.plates = self._spell({frame.name: None for frame in frames}, "_plate")

    def _spell(self, names: Iterable[str], suffix: str) -> dict[str, str]:
        spellings = {}
        # Names that need no change go first, so that they keep their spelling.
        for name in sorted(names, key=lambda name: "/" in name or name in self._taken):
            spelling = spelled(name)
            while spelling in self._taken:
                spelling += suffix
            self._taken.add(spelling)
            spellings[name] = spelling
        return spellings

    def dimensions(self, site: Site, count: int) -> list[str]:
        """Name the ``count`` dimensions of an array that starts as the site's value does."""
        names = [f"{self.sites[site['name']]}_dim_{axis}" for axis in range(count)]
        for plate, axis in plate_axes(site).items():
            names[axis] = self.plates[plate]
        given = self._given.get(site["name"], {})
        return [given.get(axis, name) for axis, name in enumerate(names)]


#: By default a group with more numbers is left out; in float32 this many take 512 MB.
_MAX_NUMBERS = 2**27
#: The groups that must agree on the rows that count.
_BY_ROW = ("log_likelihood", "observed_data", "posterior_predictive", "prior_predictive")


def warn(message: str, depth: int = 7) -> None:
    """Warn at the line of the user's own call.

    :param depth: How many calls lie between the user's own and this one.
    """
    warnings.warn(message, stacklevel=depth + 1)


def _used_entries(site: Site) -> Tensor | bool:
    """Say which entries no mask hides. For some distributions, NaN in the data is a mask."""
    fn, used = unwrap(site)
    if isinstance(fn, NanMaskedNormal | NanMaskedMultivariateNormal):
        is_seen = site_value(site).isfinite()
        return used & (is_seen.any(-1) if fn.event_dim else is_seen)
    return used


def is_counted(site: Site) -> Tensor:
    """Say which entries of the log likelihood no mask hides."""
    log_prob, inner = site["fn"].log_prob(site["value"]), unwrap(site)[0]
    used = torch.as_tensor(_used_entries(site), device=log_prob.device)
    for _ in range(min(used.dim(), len(inner.batch_shape) - len(site["fn"].batch_shape))):
        used = used.any(-1)
    return torch.broadcast_tensors(used, log_prob)[0]


READERS: dict[str, Callable[[Site], Tensor]] = {
    "log_likelihood": pointwise_log_likelihood,
    "posterior_predictive": replicate,
}


def _few(draws: Values) -> Values:
    return pick(draws, torch.arange(LIMITS.reruns, device="cpu") % count_draws(draws))


def derived_group(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """The deterministic and reparameterised sites."""
    partial = follows_the_minibatch(inspected, pick(draws, slice(1)), sites)
    for name in partial:
        warn(
            f"Site {name!r} is left out: its value depends on the minibatch. Call to_arviz with "
            "arguments that turn subsampling off."
        )
    return record(inspected, draws, [site for site in sites if site["name"] not in partial])


def observed_group(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """The data. Refuses those whose entries stand for other rows on each run."""
    one, runs = pick(draws, slice(1)), []
    for seed in range(LIMITS.reruns if sites else 0):
        with seeded(seed):
            nodes = inspected.run(pick(draws, 0))[0].nodes
        runs.append({site["name"]: site_value(nodes[site["name"]]) for site in sites})
    changing = [name for run in runs for name in run if not agree(run[name], runs[0][name], 0.0)]
    for name in changing + follows_the_minibatch(inspected, one, sites):
        raise ValueError(
            f"Observed site {name!r} holds other rows on each run, and lies in no plate that says "
            "which. Observe it inside pyro.plate(..., subsample_size=...), or call to_arviz with "
            "arguments that turn subsampling off."
        )
    observed = {}
    for name, values in record(inspected, _few(draws), sites).items():
        if agree(values, values[:1].expand(values.shape), 0.0):
            observed[name] = values[0]
        else:
            warn(f"Site {name!r} is left out of observed_data: its value depends on the latents.")
    return observed


def counted_entries(
    inspected: InspectedModel, draws: Values, terms: dict[str, list[str]]
) -> Values:
    """Say which rows count in each site with masked rows. ArviZ fails on the others."""
    sites, counted = {site["name"]: site for site in inspected.sites}, {}
    for name, own in terms.items():
        if isinstance(_used_entries(sites[name]), Tensor):
            masks = record(inspected, draws, [sites[each] for each in own], is_counted)
            counted[name] = reduce(torch.logical_or, (mask.any(0) for mask in masks.values()))
    return {name: used for name, used in counted.items() if not used.all()}


def warn_unless_pointwise(
    inspected: InspectedModel, log_likelihood: Values, sites: list[Site]
) -> None:
    """Warn unless there is one value for each observation, as ``loo`` needs."""
    if not sites and (factors := [s["name"] for s in inspected.sites if isinstance(s["fn"], Unit)]):
        warn(
            f"log_likelihood is left out: the model observes nothing, and a factor such as "
            f"{factors[0]!r} may be a prior. For pointwise values, observe each row with "
            "pyro.sample(..., obs=...) inside a plate. log_likelihood=False silences this."
        )
    if log_likelihood and (loose := loose_factors(inspected.sites)):
        warn(
            f"log_likelihood leaves out the factors {loose}, which may be priors. If they score "
            "rows, put them in one plate with the observed rows, and mask each side's others."
        )
    for site in (site for site in sites if site["name"] in log_likelihood):
        if log_likelihood[site["name"]][0].numel() == 1 < site_value(site).numel():
            warn(
                f"Site {site['name']!r} is one event, so loo will take it for one observation. "
                "For pointwise values, observe it inside a plate, without to_event."
            )


def without_discrete_latents(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """The log likelihoods that can have discrete latents summed out, which ``loo`` needs."""
    discrete = {s["name"] for s in inspected.sites if is_discrete_latent(s)}
    continuous = {name: x for name, x in draws.items() if name not in discrete}
    if not (discrete and sites):
        return {}
    marked = InspectedModel(MarkDiscrete()(inspected.run_model), pick(continuous, 0))
    counter = draw_counter(count_draws(draws))
    return summed_log_likelihood(marked, continuous | counter, sites)


def by_whole_rows(
    inspected: InspectedModel,
    draws: Values,
    found: Values,
    terms: dict[str, list[str]],
    is_insisted_on: bool | None,
) -> Values:
    """The log likelihoods with their rows' factors, and without their own continuous latents.

    Leaving a row out also leaves out what it says of those latents, so ``loo`` needs that.
    """
    factors = [s for s in inspected.sites if any(s["name"] in own[1:] for own in terms.values())]
    found = added_up(found | record(inspected, draws, factors, pointwise_log_likelihood), terms)
    run_model, draw = AllRows()(inspected.run_model), pick(draws, 0)
    sites = sites_at(run_model, draw)
    of_rows = {plates_of(site) for site in sites if site["name"] in terms} - {frozenset()}
    own = {site["name"] for site in sites if plates_of(site) in of_rows}
    own.update(find_row_latents(run_model, draw, sites)["own"])
    shared = {name: x for name, x in draw.items() if name not in own}
    try:
        with seeded(0):
            for integral in integrals_for(run_model, shared, sites, terms):
                others = {name: x for name, x in draws.items() if name not in integral.names}
                found |= integral(others | draw_counter(count_draws(draws)))
                integral.check(is_averaged=False)
    except NotIntegrableError as error:
        if is_insisted_on:
            raise ValueError(f"log_likelihood cannot be made, as {error}.") from None
        warn(f"log_likelihood is left out: {error}. log_likelihood=False silences this.")
        return {}
    return found


def log_prior_group(inspected: InspectedModel, draws: Values) -> Values:
    """Give the log priors that depend on no other latent, which a check of sensitivity scales."""
    sites = [site for site in inspected.sites if role_of(site) is Role.LATENT]
    fixed = [site for site in sites if not follows_a_latent(site)]
    return record(inspected, draws, fixed, pointwise_log_likelihood)


def as_counts(site: Site, values: Tensor) -> Tensor:
    """Whole numbers as integers, by which ArviZ knows discrete data."""
    is_discrete = getattr(site["fn"].support, "is_discrete", False)
    filled = values.nan_to_num(0.0) if values.is_floating_point() else values
    return filled.long() if is_discrete and bool((filled == filled.long()).all()) else values


def pointwise_group(
    group: str, wanted: bool | None, inspected: InspectedModel, draws: Values, sites: list[Site]
) -> Values:
    """Give one group of pointwise values.

    :param wanted: None for a default that warns and gives nothing where True would raise.
    """
    if wanted is False or not sites:
        return {}
    try:
        for site in sites:
            shape = site_value(site).shape
            if torch.broadcast_shapes(shape, site["fn"].shape()) != shape:
                raise ValueError(f"site {site['name']!r} broadcasts its data; expand them first")
        if inspected.enumerated:
            raise ValueError(
                f"the enumerated site {inspected.enumerated[0]!r} has no posterior draws, "
                "which infer would make"
            )
        one = pick(draws, slice(1))
        for name in follows_the_minibatch(inspected, one, sites, pointwise_log_likelihood):
            raise ValueError(f"site {name!r} depends on which rows share a minibatch")
        size = count_draws(draws) * sum(x.numel() for x in record(inspected, one, sites).values())
        if wanted is None and size > _MAX_NUMBERS:
            raise ValueError(
                f"it would hold {size:.1e} numbers; lower num_samples, or insist with {group}=True"
            )
        return record(inspected, draws, sites, READERS[group])
    except (ValueError, RuntimeError, AssertionError) as error:  # as if it cannot be sampled
        if wanted:
            raise
        reason = first_line(error)
        warn(f"{group} is left out: {reason}. {group}=False silences this.")
        return {}


def prior_groups(inspected: InspectedModel, posterior: Values) -> dict[str, Values]:
    """Give the prior's groups, with as many draws as the posterior has."""
    latents = [site for site in inspected.sites if is_latent(site)]
    for site in latents:
        check_proper(site, "pass prior=False")
    drawn = simulate(inspected.run_model, posterior, {})
    names = {site["name"] for site in latents} | set(inspected.derived)
    return {
        "prior": {name: x for name, x in drawn.items() if name in names},
        "prior_predictive": {name: x for name, x in drawn.items() if name not in names},
    }


@shares_keywords
@torch.no_grad()
def to_arviz(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    *args: Any,
    num_samples: int = 1000,
    coords: dict[str, Any] | None = None,
    log_likelihood: bool | None = None,
    posterior_predictive: bool | None = None,
    prior: bool = False,
    dims: dict[str, list[str]] | None = None,
    **kwargs: Any,
) -> Any:
    """An ArviZ ``DataTree`` of draws from a guide or from chains. Needs the ``arviz`` extra.

    ``posterior`` holds the latent and deterministic sites, and ``observed_data`` the observed
    ones. Plates become named dimensions, and minibatches are put together again.

    :param model: A Pyro model.
    :param guide: A trained guide, Pyro's own too, which gives one chain of independent draws, as
        does the result of ``draw``. Or the result of ``refine`` or ``infer``, which gives its
        chains and ``sample_stats``. The coordinate ``superchain`` then says which chains started
        together, for nested R-hat.
    :param args: Passed to the model and the guide, as are ``kwargs``. By default, a result's own.
    :param num_samples: The number of draws from a guide.
    :param coords: Labels for the dimensions, by plate name.
    :param log_likelihood: Whether to add that group, for ``loo`` and ``compare``. By default it is
        added unless it would be huge or cannot be made, and then you get a warning.
    :param posterior_predictive: The same for replicated observations.
    :param prior: Whether to add the groups ``prior`` and ``prior_predictive``.
    :param dims: For each site, names for its last dimensions.
    """
    arviz = require("arviz_base", "arviz-base", "arviz")
    check_count("num_samples", num_samples)
    check_memory(num_samples, 0)
    if isinstance(guide, Draws) and not (args or kwargs):
        args, kwargs = guide.arguments or ((), {})
    posterior, stats, chains = _draws(guide, num_samples, args, kwargs)
    is_inferred = isinstance(guide, InferResult) or type(guide) is Draws
    parameters = guide.parameters if isinstance(guide, Draws) else None
    if isinstance(model, FixedBounds) and isinstance(guide, InferResult):
        model = model.fn  # infer gives the sites by the names that the user wrote
    with (
        with_parameters(model, parameters or {}) as model,
        inside_handlers(model, first=guide.handlers if isinstance(guide, Draws) else ()) as handled,
        prepare(handled, args, kwargs, guide, pick(posterior, 0)) as target,
    ):
        wanted = dict(zip(READERS, [log_likelihood, posterior_predictive], strict=True))
        sites = [site for site in target.sites if not isinstance(site["fn"], Unit)]
        names = Names(sites, dims or {})
        groups, counted = _groups(target, sites, posterior, wanted, is_inferred)
        groups |= prior_groups(target, posterior) if prior else {}
        tree = _tree(arviz, groups, counted, sites, names, chains, coords or {})
    if isinstance(guide, RefineResult):
        together = torch.arange(chains, device="cpu") // group_size(guide.num_chains)
        tree["posterior"].coords["superchain"] = ("chain", together.numpy())
    if stats:
        tree["sample_stats"] = _dataset(arviz, {n: _by_chain(s, chains) for n, s in stats.items()})
    return tree


def _groups(
    inspected: InspectedModel,
    exported: list[Site],
    posterior: Values,
    wanted: dict[str, bool | None],
    is_inferred: bool,
) -> tuple[dict[str, Values], Values]:
    """Give the groups, and the entries of each log likelihood that count where some do not."""
    sites = {site["name"]: site for site in exported}
    data = [s for name, s in sites.items() if s["is_observed"] and name not in inspected.derived]
    # With enumerated sites, a derived one may depend on a value that has no posterior draws.
    derived = [] if inspected.enumerated else [sites[name] for name in inspected.derived]
    check_all_rows(inspected, data + derived)

    observed = observed_group(inspected, posterior, data)
    scored = [site for site in data if role_of(site) is Role.DATA]
    terms = likelihood_terms(inspected.sites)
    terms = {site["name"]: terms[site["name"]] for site in scored}
    groups = {"posterior": posterior | derived_group(inspected, posterior, derived)}
    for group, is_wanted in wanted.items():
        groups[group] = pointwise_group(group, is_wanted, inspected, posterior, scored)
    if (
        groups["log_likelihood"] and is_inferred
    ):  # only then is it known that they can be summed out
        groups["log_likelihood"] |= without_discrete_latents(inspected, posterior, scored)
    if groups["log_likelihood"]:
        groups["log_likelihood"] = by_whole_rows(
            inspected, posterior, groups["log_likelihood"], terms, wanted["log_likelihood"]
        )
    if groups["log_likelihood"]:
        groups["log_prior"] = log_prior_group(inspected, posterior)
    if wanted["log_likelihood"] is not False:
        warn_unless_pointwise(inspected, groups["log_likelihood"], scored)
    groups["observed_data"] = observed
    for group in ("observed_data", "posterior_predictive"):
        groups[group] = {name: as_counts(sites[name], x) for name, x in groups[group].items()}
    return groups, counted_entries(inspected, posterior, {} if inspected.enumerated else terms)


def _tree(
    arviz: Any,
    groups: dict[str, Values],
    counted: Values,
    exported: list[Site],
    names: Names,
    chains: int,
    coords: dict[str, Any],
) -> Any:
    tree, sites = arviz.from_dict({}), {site["name"]: site for site in exported}
    coords = {names.plates.get(name, name): labels for name, labels in coords.items()}
    for group, values in groups.items():
        is_data, arrays, dims = group == "observed_data", {}, {}
        for site, value in values.items():
            name = names.sites[site]
            # A log likelihood lacks its site's event dimensions.
            dims[name] = names.dimensions(sites[site], value.dim() - (not is_data))
            if group in _BY_ROW and site in counted:
                first, count = int(not is_data), counted[site].dim()
                value = value[(slice(None),) * first + (counted[site],)]
                dims[name] = [f"{name}_used", *dims[name][count:]]
                coords[f"{name}_used"] = counted[site].flatten().nonzero()[:, 0].tolist()
            arrays[name] = value.cpu().numpy() if is_data else _by_chain(value, chains)
        if arrays:
            tree[group] = _dataset(arviz, arrays, is_data, dims=dims, coords=coords)
    known = {dim for group in tree.children.values() for dim in group.dims}
    if unknown := sorted(coords.keys() - known):
        warn(f"coords has {unknown}, but the dimensions are {sorted(known - set(SAMPLE_DIMS))}.", 5)
    return tree


def _dataset(arviz: Any, arrays: dict[str, Any], is_data: bool = False, **labels: Any) -> Any:
    # More chains than draws is no mistake here.
    options = {"sample_dims": [] if is_data else SAMPLE_DIMS, "check_conventions": False}
    return arviz.dict_to_dataset(arrays, **options, **labels)


def _draws(source: Any, count: int, args: Any, kwargs: Any) -> tuple[Values, Values, int]:
    """The latents' draws, their transitions' statistics, and how many chains take turns in them."""
    if isinstance(source, RefineResult):
        total = count_draws(source.samples)
        chains = min(source.num_chains, total)
        whole = slice(total - total % chains)
        return pick(source.samples, whole), pick(source.sample_stats, whole), chains
    if isinstance(source, Draws):
        return source.samples, {}, 1
    sampler = Sampler(source, *args, **kwargs)
    if sampler.subsampled:
        raise ValueError(
            f"The guide draws only some rows of site {sampler.subsampled[0]!r}. "
            "Call to_arviz with arguments that turn subsampling off."
        )
    return concatenate([values for values, _ in sampler.chunks(count)]), {}, 1


def _by_chain(draws: Tensor, chains: int) -> Any:
    return draws.unflatten(0, (-1, chains)).transpose(0, 1).cpu().numpy()
