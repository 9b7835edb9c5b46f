"""The public entry point."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import Unit
from torch import Tensor

from ..arguments import check_count, check_memory, model_keywords, shares_keywords
from ..context import inside_handlers
from ..density.records import check_all_rows
from ..density.survey import InspectedModel
from ..density.vectorized import concatenate, count_draws, pick
from ..draws import Draws
from ..extras import require
from ..fitting.parts import Sampler, prepare
from ..inferring import InferResult
from ..model.fixed_bounds import FixedBounds
from ..model.parameters import with_parameters
from ..model.sites import Site, Values, unwrap
from ..refining import RefineResult
from ..sampling.chains import group_size
from .groups import (
    READERS,
    counted_entries,
    derived_group,
    observed_group,
    pointwise_group,
    prior_groups,
    warn,
    warn_unless_pointwise,
    without_discrete_latents,
)
from .names import SAMPLE_DIMS, Names


@shares_keywords("prior", "dims")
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
    :param dims: For each site, names for its last dimensions. A model that declares this or
        ``prior`` gets it instead.
    """
    kwargs = model_keywords(kwargs)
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
        inside_handlers(model) as handled,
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
    """Also gives the entries of each log likelihood that count, where some do not."""
    sites = {site["name"]: site for site in exported}
    data = [s for name, s in sites.items() if s["is_observed"] and name not in inspected.derived]
    # With enumerated sites, a derived one may depend on a value that has no posterior draws.
    derived = [] if inspected.enumerated else [sites[name] for name in inspected.derived]
    check_all_rows(inspected, data + derived)

    observed = observed_group(inspected, posterior, data)
    # A site that is masked as a whole, as obs_mask and reparameterisers leave, is no likelihood.
    scored = [s for s in data if unwrap(s)[1] is not False and f"{s['name']}_observed" not in sites]
    groups = {"posterior": posterior | derived_group(inspected, posterior, derived)}
    for group, is_wanted in wanted.items():
        groups[group] = pointwise_group(group, is_wanted, inspected, posterior, scored)
    if (
        groups["log_likelihood"] and is_inferred
    ):  # only then is it known that they can be summed out
        groups["log_likelihood"] |= without_discrete_latents(inspected, posterior, scored)
    if wanted["log_likelihood"] is not False:
        warn_unless_pointwise(inspected, groups["log_likelihood"], scored)
    counted = counted_entries(inspected, posterior, scored if groups["log_likelihood"] else [])
    return groups | {"observed_data": observed}, counted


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
            if group == "log_likelihood" and site in counted:
                value, dims[name] = (
                    value.reshape(len(value), -1)[:, counted[site]],
                    [f"{name}_used"],
                )
                coords[f"{name}_used"] = counted[site].tolist()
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
