"""Decide which draws serve a new call of the model, and which latents are drawn anew."""

import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from ..core.model.handlers import if_it_fits
from ..core.model.roles import Role, plates_of, role_of
from ..core.model.sites import Site, Values, is_subsampled, unwrap
from ..density.records import record
from ..density.vectorized import count_draws, draw_counter, pick
from ..util.arguments import check_memory, check_optional_counts
from .digest import Match, is_within
from .rows import declared_row_latents, is_hidden, sites_at
from .simulate import inspect_given, simulate


class Choice(NamedTuple):
    """Which draws to use, as :meth:`Draws.predict` takes it."""

    from_prior: bool | Sequence[str]
    new_groups: bool
    same_rows: bool
    num_samples: int | None
    seed: int | None
    match: Match

    @property
    def has_known_rows(self) -> bool:
        """Whether the fitted rows come first, which is what ``new_groups=True`` says too."""
        return self.match.has_same_rows or self.same_rows or self.new_groups


class Latents(NamedTuple):
    """Draws that suit a model's new arguments."""

    #: All that there are, whether or not they suit.
    samples: Values
    kept: Values
    #: Those of the kept ones that have new groups.
    extended: Values


def choose_latents(
    run_model: Callable[[], Any], samples: Values, choice: Choice, dropped: Collection[str] = ()
) -> Latents:
    """Keep each latent's draws only for the rows and groups that they were drawn for.

    :param dropped: Latents that keep no draws, whatever the user has chosen.
    """
    check_optional_counts(num_samples=choice.num_samples)
    if (count := choice.num_samples) is not None:
        check_memory(count, sum(x[0].numel() for x in samples.values()))
        samples = pick(samples, torch.arange(count, device="cpu") % count_draws(samples))
    named, draw = _named(choice, samples), pick(samples, 0)
    sites = sites_at(run_model, draw)
    _check_no_steps_are_kept(choice, [s["name"] for s in sites if s["name"] not in named])
    of_rows = declared_row_latents(sites, draw).union(choice.match.row_latents["own"])
    rows = [site for site in sites if site["name"] not in draw]
    kept: Values = {}
    grown, redrawn = [], list(named)
    for site in sites:
        if (name := site["name"]) not in draw or name in (*named, *dropped) or site["is_observed"]:
            kept |= {name: samples[name]} if name in draw and site["is_observed"] else {}
            continue
        value, is_of_rows = draw[name], name in of_rows
        if choice.new_groups and _has_grown(site, value):
            grown.append(site)
        elif choice.from_prior is True and (is_of_rows or if_it_fits(site, value) is None):
            _check_may_forget(site, value)
            redrawn.append(name)
        elif if_it_fits(site, value) is not None and not is_of_rows:
            kept[name] = samples[name]
        elif _has_shrunk(site, value) and not is_of_rows:
            kept[name] = samples[name][:, *map(slice, site["fn"].shape())]
        elif choice.has_known_rows and if_it_fits(site, value) is not None:
            kept[name] = samples[name]
        elif choice.same_rows or not is_hidden(site, rows):
            raise _refusal(site, value)
    has_grown = bool(grown) or choice.match.has_more_sites
    _check_flags_count(choice, has_grown, bool(redrawn), [s for s in sites if s["name"] in kept])
    extended: Values = {}
    # One at a time, as the prior of a new group may depend on the grown sites before it.
    for site in grown:
        extended[site["name"]] = _extended(run_model, samples, kept | extended, site)
    return Latents(samples, kept | extended, extended)


def _named(choice: Choice, samples: Values) -> list[str]:
    if choice.same_rows and choice.from_prior is True:
        raise ValueError(
            "same_rows=True keeps the rows' latents, and from_prior=True draws them anew. Pass one "
            "of them, or name some sites in from_prior."
        )
    named = [] if isinstance(choice.from_prior, bool) else choice.from_prior
    named = [named] if isinstance(named, str) else list(named)
    if unknown := [name for name in named if name not in samples]:
        raise ValueError(f"from_prior has {unknown}, but the latent sites are {list(samples)}.")
    return named


def _check_no_steps_are_kept(choice: Choice, names: list[str]) -> None:
    """Refuse new rows for a walk in a plain loop, as only the user knows all of its steps."""
    steps = choice.match.row_latents["steps"]
    is_new = choice.from_prior is True or not choice.has_known_rows
    if is_new and any(name in steps for name in names):
        raise ValueError(
            f"Latent sites such as {steps[0]!r} are steps that belong to the rows that were "
            "fitted. For other data on the very same rows, pass same_rows=True. For new rows, name "
            "all of the steps in from_prior, or write their loop with pyro.markov."
        )


def _check_flags_count(
    choice: Choice, has_grown: bool, has_redrawn: bool, kept: list[Site]
) -> None:
    """Refuse a flag that would change nothing, where the user may have meant some groups by it."""
    groups = [site["name"] for site in kept if plates_of(site) and role_of(site) is Role.LATENT]
    if choice.new_groups and not has_grown:
        raise ValueError(
            "new_groups=True adds groups after the known ones, but no latent site has grown. If "
            f"the groups are all new, name their sites, as in from_prior={groups or ['effect']}. "
            "If they are all known, leave it out."
        )
    if choice.from_prior is True and groups and not has_redrawn:
        raise ValueError(
            "from_prior=True draws the latents of other rows and shapes anew, but there are none. "
            f"If the groups are all new, pass from_prior={groups}. If they are known, leave it out."
        )


def _check_may_forget(site: Site, value: Tensor) -> None:
    """Refuse to draw a site anew if that would forget known groups.

    ``from_prior=True`` on a site that has grown may well mean its known part to stay.
    """
    name, shape = site["name"], site["fn"].shape()
    if value.shape == shape or not is_within(value.shape, shape):
        return
    if value.shape[value.dim() - unwrap(site)[0].event_dim :] != unwrap(site)[0].event_shape:
        raise _refusal(site, value)
    warnings.warn(
        f"from_prior=True forgets what is known of every group in {name!r}. If its first rows are "
        "the known groups, pass new_groups=True instead.",
        stacklevel=7,
    )


def _refusal(site: Site, value: Tensor) -> ValueError:
    name, shape = site["name"], tuple(site["fn"].shape())
    anew = f"draw all of it from its prior given the other latents, with from_prior=[{name!r}]"
    if shape == value.shape:
        return ValueError(
            f"Latent site {name!r} has a value for each row, and these are not the data that it "
            "was drawn for. If they are other data on the very same rows, pass same_rows=True. If "
            f"the rows are new, {anew}."
        )
    extend = "If entries were added after the known ones, pass new_groups=True. "
    return ValueError(
        f"Latent site {name!r} now has shape {shape}, but its draws have shape "
        f"{tuple(value.shape)}. {extend * _has_grown(site, value)}You can {anew}."
    )


def _has_shrunk(site: Site, value: Tensor) -> bool:
    """Whether only some plates are smaller than in the draws."""
    shape, frames = site["fn"].shape(), site["cond_indep_stack"]
    axes = {f.dim - site["fn"].event_dim for f in frames if f.vectorized and not is_subsampled(f)}
    if shape == value.shape or not is_within(shape, value.shape):
        return False
    return all(axis in axes for axis in range(-len(shape), 0) if shape[axis] != value.shape[axis])


def _has_grown(site: Site, value: Tensor) -> bool:
    """Whether it is larger, and its added entries can be drawn given the known ones."""
    shape, prior = site["fn"].shape(), unwrap(site)[0]
    free = len(shape) - (0 if isinstance(prior, MultivariateNormal) else prior.event_dim)
    is_larger = shape != value.shape and is_within(value.shape, shape)
    return is_larger and value.shape[free:] == shape[free:]


def _extended(run_model: Callable[[], Any], samples: Values, kept: Values, site: Site) -> Tensor:
    """The known entries of a site that has grown, and draws of the others given those."""
    name, known = site["name"], samples[site["name"]]
    places = tuple(map(slice, known.shape[1:]))
    if not isinstance(unwrap(site)[0], MultivariateNormal):
        value = simulate(run_model, samples, kept, [name])[name].clone()
        value[:, *places] = known
        return value

    def draw_and_root(site: Site) -> Tensor:
        root = unwrap(site)[0].scale_tril
        return torch.cat([site["value"].unsqueeze(-1), root], dim=-1)

    with inspect_given(run_model, kept) as inspected:
        own = [each for each in inspected.sites if each["name"] == name]
        check_memory(len(known), site["value"].numel() * site["value"].shape[-1])
        found = record(inspected, kept | draw_counter(len(known)), own, draw_and_root)[name]
    # A joint normal's later entries follow the earlier ones through its Cholesky factor.
    value, size = found[..., 0].clone(), known.shape[-1]
    root = found[:, *places[:-1], :, 1 : size + 1]
    gap = (known - value[:, *places]).unsqueeze(-1)
    moved = root @ torch.linalg.solve_triangular(root[..., :size, :], gap, upper=False)
    value[:, *places[:-1]] += moved.squeeze(-1)
    return value
