"""Run a model at posterior draws, on new arguments."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from torch import Tensor

from ..density.records import check_all_rows, record, replicate, site_value
from ..density.survey import Survey
from ..density.target import ModelTarget
from ..density.vectorized import count_draws, pick
from ..model.placing import SetLatents, if_it_fits
from ..model.sites import Site, Values, unwrap, validation
from ..numerics import seeded

#: How Pyro names the two parts of a site with an ``obs_mask``.
_OBSERVED, _UNOBSERVED = "_observed", "_unobserved"


@torch.no_grad()
def predict(
    model: Callable[..., Any],
    samples: Values,
    args: Any,
    kwargs: Any,
    from_prior: bool | Sequence[str],
) -> Values:
    named = (
        []
        if isinstance(from_prior, bool)
        else [from_prior]
        if isinstance(from_prior, str)
        else list(from_prior)
    )
    if unknown := [name for name in named if name not in samples]:
        raise ValueError(f"from_prior has {unknown}, but the latent sites are {list(samples)}.")
    run_model = partial(model, *args, **kwargs)
    offered = {name: x for name, x in pick(samples, 0).items() if name not in named}
    kept = {name: samples[name] for name in _fitting(run_model, offered, from_prior is True)}
    run_model = SetLatents(otherwise=partial(_draw_unless, kept))(run_model)
    survey = Survey(run_model, pick(kept, 0), takes_subsets=True)
    sites = [site for site in survey.sites if site["name"] not in kept and _is_wanted(site, survey)]
    check_all_rows(survey, sites)
    # The nameless entry counts the draws even if no latent is kept.
    draws = kept | {"": torch.zeros(count_draws(samples), device="cpu")}
    with ModelTarget(survey):
        found = record(survey, draws, sites, partial(_read, [*survey.derived, *samples]))
    # With an obs_mask, Pyro makes the site itself from the data, and keeps its distribution apart.
    for name in [name for name in survey.derived if name + _OBSERVED in found]:
        found[name] = found.pop(name + _OBSERVED)
    return found


def _is_wanted(site: Site, survey: Survey) -> bool:
    is_masked = unwrap(site)[1] is False and not site["infer"].get("is_drawn")
    return site["name"] in survey.derived or not (isinstance(site["fn"], Unit) or is_masked)


def _read(settled: list[str], site: Site) -> Tensor:
    """:param settled: Derived sites, and latents that a handler has since conditioned."""
    is_data = not (site["name"] in settled or site["infer"].get("is_drawn"))
    return replicate(site) if is_data else site_value(site)


def _fitting(run_model: Callable[[], Any], values: Values, may_redraw: bool) -> list[str]:
    """The latents that can take their posterior draws."""

    def checked(site: Site, value: Tensor) -> Tensor | None:
        name = site["name"]
        if (fitting := if_it_fits(site, value)) is None and not (
            may_redraw or name.endswith(_UNOBSERVED)
        ):
            raise ValueError(
                f"Latent site {name!r} now has shape {tuple(site['fn'].shape())}, but its draws "
                f"have shape {tuple(value.shape)}. To draw it from its prior given the other "
                f"latents, as for new groups, pass from_prior=[{name!r}], or from_prior=True for "
                "all such sites."
            )
        return fitting

    with seeded(0), poutine.block(), validation(False), SetLatents(values, check=checked) as placed:
        run_model()
    return list(placed.given)


def _draw_unless(kept: Collection[str], site: Site) -> Tensor | None:
    """A latent that is not kept counts as part of the model's own run."""
    if site["name"] in kept:
        return None
    site["is_observed"], site["infer"] = True, {"is_drawn": True}
    return site["fn"].sample()
