"""Where the search starts: as widely as the priors are spread, and wherever something was found."""

import math
from contextlib import suppress

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..density.target import ModelTarget
from ..model.minibatches import UseRows, first_rows
from ..model.placing import SetLatents
from ..model.sites import UNAVAILABLE, Site, Values, unwrap, validation
from .mean_field import Normals, outline
from .settings import SEARCH


def prior_draws(target: ModelTarget, count: int, runs: int) -> Tensor:
    """Unconstrained. A prior that cannot be drawn from, or whose draws overflow, counts as vague.

    :param runs: Of the model, each with other values of the latents that priors depend on. With
        none, those stay where the guide stands.
    """
    centre, each = target.centre(), count // max(1, runs)
    held = {site["name"]: _draws_of(site, each) for site in target.sites if not site["is_observed"]}
    pieces = []
    for draws in [held | _ancestral(target, each) for _ in range(runs)] or [held]:
        row = []
        for site, size in zip(target.layout.sites, target.layout.sizes, strict=True):
            row.append(centre.new_full((each, size), math.nan))
            with suppress(*UNAVAILABLE):
                row[-1] = site.transform.inv(draws[site.name]).reshape(each, size).to(centre)
        pieces.append(torch.cat(row, dim=-1))
    points = torch.cat(pieces)[torch.randperm(each * len(pieces), device=centre.device)]
    return points.where(points.isfinite(), centre + SEARCH.vague * torch.randn_like(points))


def _draws_of(site: Site, count: int) -> Tensor:
    with suppress(*UNAVAILABLE), validation(False):
        return unwrap(site)[0].sample(torch.Size([count]))
    return torch.full((count, *site["fn"].shape()), math.nan, device="cpu")


def _ancestral(target: ModelTarget, count: int) -> Values:
    """Draws of each latent, given the first draw of each one before it."""
    found = dict[str, Tensor]()

    def first_draw(site: Site) -> Tensor | None:
        found[site["name"]] = draws = _draws_of(site, count)
        if found.keys() >= target.example.keys():
            raise poutine.NonlocalExit(site)  # the rest of the model does not matter here
        example = target.example.get(site["name"], draws)
        return draws[0].to(example) if draws[0].isfinite().all() else example

    model = UseRows(first_rows(target.minibatched))(target.run_model)
    with suppress(Exception), poutine.block(), validation(False), SetLatents(otherwise=first_draw):
        model()
    return found


def spread_starts(target: ModelTarget, draws: Tensor, count: int) -> Normals:
    """``count`` points, the first being the guide's own, and the spread that each came from."""
    centre, spread = target.centre(), outline(draws).scale[0]
    spread = spread.where(spread > 1e-10, 1.0)
    stretch, limit = centre.new_tensor(SEARCH.spreads).repeat(count, 1)[:count].split(1, dim=-1)
    units = (stretch * spread).minimum(limit)
    offsets = (draws[: len(draws) // count * count] - centre).unflatten(0, (-1, count))
    candidates = centre + offsets * (units / spread)
    heights = target.log_density(candidates.flatten(0, 1)).reshape(-1, count)
    columns = torch.arange(count, device=centre.device)
    first_usable = heights.isfinite().int().argmax(0)
    chosen = torch.where(columns < count // 2, first_usable, heights.argmax(0))
    is_usable = heights[chosen, columns].isfinite() & (columns > 0)
    units[0] = units[0].clamp(max=1)
    return Normals(candidates[chosen, columns].where(is_usable.unsqueeze(-1), centre), units)


def wide_parts(target: ModelTarget, draws: Tensor) -> list[dist.Distribution]:
    """Heavy tails as wide as the priors, and a narrower part where those are vague."""
    low, middle, high = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), dim=0)
    spread = ((high - low) / 3).clamp(min=1e-10)  # unlike the quartiles, it sees a spike's slab
    is_real = target.layout.for_each_latent([site.is_real for site in target.layout.sites])
    spread = spread.where(is_real.to(spread.device), spread.clamp(max=SEARCH.vague))
    parts = [(middle, spread)]
    if (is_vague := spread >= SEARCH.vague / 2).any():
        parts.append((target.centre().where(is_vague, middle), spread.clamp(max=2.0)))
    return [
        dist.StudentT(loc.new_tensor(SEARCH.degrees), loc, scale, validate_args=False).to_event(1)
        for loc, scale in parts
    ]


def kernels(normals: Normals) -> dist.Distribution:
    """An even mixture of somewhat widened normals."""
    weights = dist.Categorical(torch.ones_like(normals.loc[:, 0]), validate_args=False)
    scale = (SEARCH.widening * normals.scale).clamp(min=1e-20)
    parts = dist.Normal(normals.loc, scale, validate_args=False).to_event(1)
    return torch.distributions.MixtureSameFamily(weights, parts, validate_args=False)


def neighbourhoods(centres: Tensor, points: Tensor) -> Normals:
    """For each centre, the mean and spread of the points that are nearest to it."""
    scale = outline(points).scale
    distances = torch.cdist(centres / scale, points / scale, p=math.inf)
    nearest = points[distances.topk(min(SEARCH.neighbours, len(points)), largest=False).indices]
    return Normals(nearest.mean(1), nearest.std(1, correction=0).maximum(1e-4 * scale))
