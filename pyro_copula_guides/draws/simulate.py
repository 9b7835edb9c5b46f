"""Run a model at some draws, and draw all of its other sites."""

import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from pyro import poutine
from pyro.distributions import ImproperUniform, Unit
from torch import Tensor

from ..core.model.handlers import SetLatents
from ..core.model.roles import NoteHalves, Role, likelihood_terms, role_of, whole_of
from ..core.model.sites import Site, Values, minibatch_scale, probing, sample_sites, unwrap
from ..density.inspection import InspectedModel
from ..density.records import check_all_rows, record, replicate, site_value
from ..density.vectorized import count_draws, draw_counter, pick, sample_from
from ..util.arguments import check_memory


def draw_prior(run_model: Callable[[], Any], count: int) -> Values:
    """Draw each latent site from its prior."""

    def checked(site: Site) -> Tensor:
        check_proper(site, "do without draws of the prior")
        return site["fn"].sample()

    with (
        probing(),
        poutine.trace() as tracer,
        SetLatents(otherwise=checked) as placed,
        NoteHalves(),
    ):
        run_model()
    _warn_of_factors(sample_sites(tracer.trace))
    if not placed.given:
        raise ValueError("The model has no latent site to draw.")
    check_memory(count, sum(value.numel() for value in placed.given.values()))
    return simulate(run_model, draw_counter(count), {}, placed.given)


def _warn_of_factors(sites: list[Site]) -> None:
    of_rows = {name for own in likelihood_terms(sites).values() for name in own}
    if names := [
        s["name"] for s in sites if role_of(s) is Role.FACTOR and s["name"] not in of_rows
    ]:
        warnings.warn(
            f"These draws leave out the factors {names}. If those are part of the prior, call "
            "infer on the model without its observations.",
            stacklevel=6,
        )


def check_proper(site: Site, remedy: str) -> None:
    fn, used = unwrap(site)
    if isinstance(fn, ImproperUniform) or (used is False and not whole_of(site)):
        raise ValueError(
            f"Site {site['name']!r} has an improper prior, which cannot be drawn from. Give it "
            f"a proper one, or {remedy}."
        )


def inspect_given(run_model: Callable[[], Any], kept: Values) -> InspectedModel:
    """Inspect the model in which all other latents are drawn from their prior."""
    run_model = SetLatents(otherwise=partial(_draw_unless, kept))(run_model)
    return InspectedModel(run_model, pick(kept, 0), takes_subsets=True)


def simulate(
    run_model: Callable[[], Any],
    samples: Values,
    kept: Values,
    wanted: Collection[str] | None = None,
) -> Values:
    """Draws of the other sites, or of the wanted ones, given the latents that are kept."""
    inspected = inspect_given(run_model, kept)
    sites = [
        site for site in inspected.sites if site["name"] not in kept and _is_wanted(site, inspected)
    ]
    sites = [
        s for s in sites if wanted is None or s["name"] in wanted or _observed_half(s) in wanted
    ]
    check_memory(count_draws(samples), sum(_size_of_all_rows(site) for site in sites))
    check_all_rows(inspected, sites)
    draws = kept | draw_counter(count_draws(samples))
    with inspected:
        found = record(inspected, draws, sites, partial(_read, [*inspected.derived, *samples]))
    # With an obs_mask, Pyro makes the site itself from the data, and keeps its distribution apart.
    for site in sites:
        if whole := _observed_half(site):
            found[whole] = found.pop(site["name"])
    return found


def _observed_half(site: Site) -> str | None:
    """The name of the site with an ``obs_mask`` whose observations it holds, if there is one."""
    return None if site["infer"].get("is_drawn") else whole_of(site)


def _size_of_all_rows(site: Site) -> int:
    return round(site_value(site).numel() * minibatch_scale(site))


def _is_wanted(site: Site, inspected: InspectedModel) -> bool:
    is_masked = unwrap(site)[1] is False and not site["infer"].get("is_drawn")
    return site["name"] in inspected.derived or not (isinstance(site["fn"], Unit) or is_masked)


def _read(settled: list[str], site: Site) -> Tensor:
    """Give a site's value, or a new draw of its data.

    :param settled: Derived sites, and latents that a handler has since conditioned.
    """
    is_data = not (site["name"] in settled or site["infer"].get("is_drawn"))
    return replicate(site) if is_data else site_value(site)


def _draw_unless(kept: Collection[str], site: Site) -> Tensor | None:
    """A latent that is not kept counts as part of the model's own run."""
    if site["name"] in kept:
        return None
    site["is_observed"], site["infer"] = True, {"is_drawn": True}
    return sample_from(site["fn"])
