"""Run a model at some draws on new arguments, to predict its data or to score them."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, Unit
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..arguments import check_memory, check_optional_counts, with_seed
from ..density.inspection import InspectedModel
from ..density.records import check_all_rows, record, replicate, site_value
from ..density.vectorized import count_draws, draw_counter, pick
from ..devices import precise
from ..discrete import MarkDiscrete, is_discrete_latent, summed_log_likelihood
from ..model.handlers import SetLatents, if_it_fits
from ..model.minibatches import AllRows
from ..model.sites import (
    Site,
    Values,
    is_latent,
    is_subsampled,
    probing,
    rows_of,
    sample_sites,
    unwrap,
    validation,
)
from ..numerics import chunk_sizes

#: How Pyro names the two parts of a site with an ``obs_mask``.
_OBSERVED, _UNOBSERVED = "_observed", "_unobserved"


#: A trace has a node of its own under Pyro's name for the model's return value.
_RETURN, _RETURN_SITE = "_RETURN", "_return_value"


class Choice(NamedTuple):
    """Which draws to use, as :meth:`Draws.predict` takes it."""

    from_prior: bool | Sequence[str]
    new_groups: bool
    num_samples: int | None
    seed: int | None


class Latents(NamedTuple):
    """Draws that suit a model's new arguments."""

    #: All that there are, whether or not they suit.
    samples: Values
    kept: Values
    #: Those of the kept ones that have new groups.
    extended: Values


@torch.no_grad()
def predict(
    run_model: Callable[[], Any], samples: Values, choice: Choice, return_sites: Sequence[str]
) -> Values:
    names = [return_sites] if isinstance(return_sites, str) else list(return_sites)
    if _RETURN in names:
        run_model = partial(_with_return_site, AllRows()(run_model))
    wanted = [_RETURN_SITE if name == _RETURN else name for name in names]
    with with_seed(choice.seed):
        samples, kept, extended = choose_latents(run_model, samples, choice)
        observed = [name + _OBSERVED for name in wanted]
        found = simulate(run_model, samples, kept, wanted + observed or None)
    if not names:
        return extended | found
    found = kept | found
    if unknown := [name for name in wanted if name not in found]:
        raise ValueError(f"return_sites has {unknown}, which the model does not draw.")
    return {name: found[key] for name, key in zip(names, wanted, strict=True)}


def _with_return_site(run_model: Callable[[], Any]) -> None:
    if not isinstance(value := run_model(), Tensor):
        raise TypeError(
            f"return_sites has {_RETURN!r}, but the model returns {type(value).__name__} and not "
            "a tensor. Name its parts with pyro.deterministic."
        )
    pyro.deterministic(_RETURN_SITE, value)


def choose_latents(
    run_model: Callable[[], Any], samples: Values, choice: Choice, dropped: Collection[str] = ()
) -> Latents:
    """:param dropped: Latents that keep no draws, whatever the user has chosen."""
    from_prior, new_groups, num_samples, _ = choice
    check_optional_counts(num_samples=num_samples)
    if num_samples is not None:
        check_memory(num_samples, sum(x[0].numel() for x in samples.values()))
        samples = pick(samples, torch.arange(num_samples, device="cpu") % count_draws(samples))
    named = [] if isinstance(from_prior, bool) else from_prior
    named = [named] if isinstance(named, str) else list(named)
    if unknown := [name for name in named if name not in samples]:
        raise ValueError(f"from_prior has {unknown}, but the latent sites are {list(samples)}.")
    offered = {name: x for name, x in pick(samples, 0).items() if name not in {*named, *dropped}}
    fitting, grown, shrunk = _compare_shapes(run_model, offered, from_prior is True, new_groups)
    if grown and not new_groups:
        warnings.warn(
            f"from_prior=True forgets what is known of every group in {grown}. If their first rows "
            "are the known groups, pass new_groups=True instead.",
            stacklevel=6,
        )
    kept, extended = {name: samples[name] for name in fitting}, dict[str, Tensor]()
    kept |= {name: samples[name][:, *map(slice, shape)] for name, shape in shrunk.items()}
    # One at a time, as the prior of a new group may depend on the grown sites before it.
    for name in grown if new_groups else []:
        value = simulate(run_model, samples, kept | extended, [name])[name].clone()
        value[tuple(map(slice, samples[name].shape))] = samples[name]
        extended[name] = value
    return Latents(samples, kept | extended, extended)


def draw_prior(run_model: Callable[[], Any], count: int) -> Values:
    """Of each latent site."""

    def checked(site: Site) -> Tensor:
        check_proper(site, "do without draws of the prior")
        return site["fn"].sample()

    with probing(), SetLatents(otherwise=checked) as placed:
        run_model()
    if not placed.given:
        raise ValueError("The model has no latent site to draw.")
    check_memory(count, sum(value.numel() for value in placed.given.values()))
    return simulate(run_model, draw_counter(count), {}, placed.given)


def check_proper(site: Site, remedy: str) -> None:
    fn, used = unwrap(site)
    if isinstance(fn, ImproperUniform) or (used is False and not _fills_gaps(site)):
        raise ValueError(
            f"Site {site['name']!r} has an improper prior, which cannot be drawn from. Give it "
            f"a proper one, or {remedy}."
        )


def _fills_gaps(site: Site) -> bool:
    return bool(site["name"].endswith(_UNOBSERVED))


def inspect_given(run_model: Callable[[], Any], kept: Values) -> InspectedModel:
    """Of the model in which all other latents are drawn from their prior."""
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
    sites = [site for site in sites if wanted is None or site["name"] in wanted]
    check_all_rows(inspected, sites)
    draws = kept | draw_counter(count_draws(samples))
    with inspected:
        found = record(inspected, draws, sites, partial(_read, [*inspected.derived, *samples]))
    # With an obs_mask, Pyro makes the site itself from the data, and keeps its distribution apart.
    for name in [name for name in inspected.derived if name + _OBSERVED in found]:
        found[name] = found.pop(name + _OBSERVED)
    return found


def _is_wanted(site: Site, inspected: InspectedModel) -> bool:
    is_masked = unwrap(site)[1] is False and not site["infer"].get("is_drawn")
    return site["name"] in inspected.derived or not (isinstance(site["fn"], Unit) or is_masked)


def _read(settled: list[str], site: Site) -> Tensor:
    """:param settled: Derived sites, and latents that a handler has since conditioned."""
    is_data = not (site["name"] in settled or site["infer"].get("is_drawn"))
    return replicate(site) if is_data else site_value(site)


def _compare_shapes(
    run_model: Callable[[], Any], values: Values, may_redraw: bool, may_grow: bool
) -> tuple[list[str], list[str], dict[str, torch.Size]]:
    """The latents that can take their posterior draws, and those whose plates grew or shrank."""
    grown, shrunk = [], {}

    def checked(site: Site, value: Tensor) -> Tensor | None:
        name, shape, fitting = site["name"], site["fn"].shape(), if_it_fits(site, value)
        if fitting is not None or _fills_gaps(site):
            return fitting
        if _has_grown(site, value):
            grown.append(name)
        elif _shrunk_plates(site, value) and not may_redraw:
            shrunk[name] = shape
            return value[tuple(map(slice, shape))]
        if not (may_redraw or (name in grown and may_grow)):
            raise _misfit(site, value)
        return None

    with probing(), SetLatents(values, check=checked) as placed:
        nodes = poutine.trace(run_model).get_trace().nodes
    # A smaller plate that holds data has other rows. One that is only indexed has the first groups.
    data = [s for n, s in nodes.items() if s["type"] == "sample" and n not in values]
    of_rows = {
        f.name for s in data if not s["infer"].get("_deterministic") for f in s["cond_indep_stack"]
    }
    for name in shrunk:
        if _shrunk_plates(nodes[name], values[name]) & of_rows:
            raise _misfit(nodes[name], values[name])
    return list(placed.given), grown, shrunk


def _misfit(site: Site, value: Tensor) -> ValueError:
    name = site["name"]
    extend = "If groups were added after the known ones, pass new_groups=True. "
    return ValueError(
        f"Latent site {name!r} now has shape {tuple(site['fn'].shape())}, but its draws "
        f"have shape {tuple(value.shape)}. {extend * _has_grown(site, value)}To draw all of it "
        f"from its prior given the other latents, pass from_prior=[{name!r}]."
    )


def _shrunk_plates(site: Site, value: Tensor) -> set[str]:
    """The plates that are smaller than in the draws, if nothing else has changed."""
    shape, frames = site["fn"].shape(), site["cond_indep_stack"]
    plates = {
        f.dim - site["fn"].event_dim: f.name
        for f in frames
        if f.vectorized and not is_subsampled(f)
    }
    if value.dim() != len(shape):
        return set()
    changed = [axis for axis in range(-len(shape), 0) if shape[axis] != value.shape[axis]]
    is_smaller = all(axis in plates and shape[axis] < value.shape[axis] for axis in changed)
    return {plates[axis] for axis in changed} if is_smaller else set()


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


def pointwise_log_likelihood(site: Site) -> Tensor:
    """Zero where it is masked, and not scaled as for a minibatch or by ``poutine.scale``."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"])


@torch.no_grad()
def log_predictive(run_model: Callable[[], Any], samples: Values, choice: Choice) -> Values:
    run_model = AllRows()(run_model)
    with probing(), SetLatents(pick(samples, 0), check=if_it_fits):
        sites = sample_sites(poutine.trace(run_model).get_trace())
    data = [site for site in sites if _is_data(site)]
    if not data:
        raise ValueError("The model observes nothing with these arguments. Pass the data to score.")
    own = {site["name"] for site in sites if _belongs_to_a_row(site, data)}
    with with_seed(choice.seed):
        samples, kept, _ = choose_latents(run_model, samples, choice, dropped=own)
        # A latent that is drawn from its prior may follow a discrete one, so then both are drawn.
        drawn = {site["name"] for site in sites if is_latent(site)} - kept.keys()
        readers = [_given(run_model, kept, data)]
        readers += [_summed(run_model, kept, data)] if own and drawn == own else []
        counted = kept | draw_counter(count_draws(samples))
        found = _log_mean(readers, counted, sum(math.prod(rows_of(site)) for site in data))
    # With an obs_mask, Pyro scores the data under another name.
    renamed = {f"{site['name']}_observed": site["name"] for site in sites}
    return {renamed.get(name, name): scores for name, scores in found.items()}


def _is_data(site: Site) -> bool:
    is_scored = not (isinstance(site["fn"], Unit) or unwrap(site)[1] is False)
    return bool(site["is_observed"] and is_scored and not site["infer"].get("_deterministic"))


def _belongs_to_a_row(site: Site, data: list[Site]) -> bool:
    """Whether it is a discrete latent whose draws say nothing about other rows."""
    plates, *others = ({frame.name for frame in x["cond_indep_stack"]} for x in (site, *data))
    is_own = bool(plates) and plates in others and not any(plates < each for each in others)
    return is_own and is_discrete_latent(site) and bool(site["fn"].has_enumerate_support)


#: From some draws of the latents, to each site's log densities at each.
_Reader = Callable[[Values], Values]


def _given(run_model: Callable[[], Any], kept: Values, data: list[Site]) -> _Reader:
    inspected = inspect_given(run_model, kept)

    def read(draws: Values) -> Values:
        with inspected:
            return record(inspected, draws, data, pointwise_log_likelihood)

    return read


def _summed(run_model: Callable[[], Any], kept: Values, data: list[Site]) -> _Reader:
    """Gives only the sites out of which the discrete latents can be summed exactly."""
    unscaled = _Unscaled()(MarkDiscrete(given=kept)(run_model))
    with validation(False):
        inspected = InspectedModel(unscaled, pick(kept, 0), takes_subsets=True)
    return partial(summed_log_likelihood, inspected, sites=data)


class _Unscaled(poutine.messenger.Messenger):
    def _pyro_sample(self, msg: Site) -> None:
        msg["scale"] = 1.0


def _log_mean(readers: list[_Reader], draws: Values, numbers_each: int) -> Values:
    """:param readers: What a later one gives takes the place of what an earlier one does."""
    count = count_draws(draws)
    step = chunk_sizes(count, max(1, numbers_each))[0]
    totals: Values = {}
    for start in range(0, count, step):
        some = pick(draws, slice(start, start + step))
        found = {name: x for read in readers for name, x in read(some).items()}
        for name, x in found.items():
            total = precise(x).logsumexp(0)
            totals[name] = totals[name].logaddexp(total) if start else total
    means = {name: total - math.log(count) for name, total in totals.items()}
    # A masked row is left with the rounding of that sum.
    return {n: x.masked_fill(x.abs() < 1e-12, 0).to(found[n].dtype) for n, x in means.items()}
