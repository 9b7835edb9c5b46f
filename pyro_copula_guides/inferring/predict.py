"""Run a model at posterior draws, on new arguments."""

import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from torch import Tensor

from ..arguments import check_count, check_memory, check_optional_counts
from ..density.records import check_all_rows, record, replicate, site_value
from ..density.survey import Survey
from ..density.target import ModelTarget
from ..density.vectorized import count_draws, pick
from ..devices import seeded
from ..model.placing import SetLatents, if_it_fits
from ..model.sites import Site, Values, unwrap, validation

#: How Pyro names the two parts of a site with an ``obs_mask``.
_OBSERVED, _UNOBSERVED = "_observed", "_unobserved"


@torch.no_grad()
def predict(
    run_model: Callable[[], Any],
    samples: Values,
    from_prior: bool | Sequence[str] = False,
    new_groups: bool = False,
    num_samples: int | None = None,
    seed: int | None = None,
) -> Values:
    check_optional_counts(num_samples=num_samples)
    check_count("seed", 0 if seed is None else seed, minimum=0)
    if num_samples is not None:
        check_memory(num_samples, sum(x[0].numel() for x in samples.values()))
        samples = pick(samples, torch.arange(num_samples, device="cpu") % count_draws(samples))
    named = [] if isinstance(from_prior, bool) else from_prior
    named = [named] if isinstance(named, str) else list(named)
    if unknown := [name for name in named if name not in samples]:
        raise ValueError(f"from_prior has {unknown}, but the latent sites are {list(samples)}.")
    offered = {name: x for name, x in pick(samples, 0).items() if name not in named}
    fitting, grown = _compare_shapes(run_model, offered, from_prior is True, new_groups)
    if grown and not new_groups:
        warnings.warn(
            f"from_prior=True forgets what is known of every group in {grown}. If their first rows "
            "are the known groups, pass new_groups=True instead.",
            stacklevel=5,
        )
    kept, extended = {name: samples[name] for name in fitting}, dict[str, Tensor]()
    with nullcontext() if seed is None else seeded(int(seed)):
        # One at a time, as the prior of a new group may depend on the grown sites before it.
        for name in grown if new_groups else []:
            value = simulate(run_model, samples, kept | extended, [name])[name].clone()
            value[tuple(map(slice, samples[name].shape))] = samples[name]
            extended[name] = value
        return extended | simulate(run_model, samples, kept | extended)


def simulate(
    run_model: Callable[[], Any],
    samples: Values,
    kept: Values,
    wanted: Collection[str] | None = None,
) -> Values:
    """Draws of the other sites, or of the wanted ones, given the latents that are kept."""
    run_model = SetLatents(otherwise=partial(_draw_unless, kept))(run_model)
    survey = Survey(run_model, pick(kept, 0), takes_subsets=True)
    sites = [site for site in survey.sites if site["name"] not in kept and _is_wanted(site, survey)]
    sites = [site for site in sites if wanted is None or site["name"] in wanted]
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


def _compare_shapes(
    run_model: Callable[[], Any], values: Values, may_redraw: bool, may_grow: bool
) -> tuple[list[str], list[str]]:
    """The latents that can take their posterior draws, and those whose plates have grown."""
    grown = []

    def checked(site: Site, value: Tensor) -> Tensor | None:
        name, fitting = site["name"], if_it_fits(site, value)
        if fitting is not None or name.endswith(_UNOBSERVED):
            return fitting
        if has_grown := _has_grown(site, value):
            grown.append(name)
        if not (may_redraw or (has_grown and may_grow)):
            extend = "If groups were added after the known ones, pass new_groups=True. " * has_grown
            raise ValueError(
                f"Latent site {name!r} now has shape {tuple(site['fn'].shape())}, but its draws "
                f"have shape {tuple(value.shape)}. {extend}To draw all of it from its prior given "
                f"the other latents, pass from_prior=[{name!r}]."
            )
        return None

    with seeded(0), poutine.block(), validation(False), SetLatents(values, check=checked) as placed:
        run_model()
    return list(placed.given), grown


def _has_grown(site: Site, value: Tensor) -> bool:
    """Only along dimensions whose entries are independent, given the other latents."""
    shape, tied = site["fn"].shape(), unwrap(site)[0].event_dim
    free = len(shape) - tied
    return (
        value.dim() == len(shape)
        and value.shape[free:] == shape[free:]
        and all(old <= new for old, new in zip(value.shape, shape, strict=True))
    )


def _draw_unless(kept: Collection[str], site: Site) -> Tensor | None:
    """A latent that is not kept counts as part of the model's own run."""
    if site["name"] in kept:
        return None
    site["is_observed"], site["infer"] = True, {"is_drawn": True}
    return site["fn"].sample()
