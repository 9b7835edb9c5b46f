"""Starting points that are spread as the priors are."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..density.target import ModelTarget
from ..model.layout import LatentSite
from ..model.sites import Site, unwrap, validation
from .mean_field import Normals
from .settings import SEARCH


def spread_starts(density: ModelTarget, centre: Tensor, count: int) -> Normals:
    """``count`` points, of which the first is ``centre``, and the spread that each came from."""
    priors = {site["name"]: site for site in density.log_joint.survey.sites}
    total, layout = count * SEARCH.draws_per_start, density.layout
    pieces = [_prior_draws(priors[site.name], site, total) for site in layout.sites]
    draws = torch.cat(pieces, dim=-1).to(centre)
    # A prior that cannot be drawn from, or whose draws overflow, counts as vague.
    vague = centre + SEARCH.spreads[-1][1] * torch.randn_like(draws)
    draws = draws.where(draws.isfinite(), vague)
    middle = draws.median(0).values
    spread = 1.5 * (draws - middle).abs().median(0).values  # a normal's standard deviation
    spread = spread.where(spread > 0, 1.0)

    stretch, limit = centre.new_tensor(SEARCH.spreads).repeat(count, 1)[:count].split(1, dim=-1)
    units = (stretch * spread).minimum(limit)
    offsets = (draws - centre).unflatten(0, (-1, count))
    candidates = centre + offsets * (units / spread)
    heights = density(candidates.flatten(0, 1))[0].reshape(-1, count)
    heights = heights.nan_to_num(-math.inf, -math.inf, -math.inf)
    columns = torch.arange(count, device=centre.device)
    chosen = torch.where(
        columns < count // 2, heights.isfinite().int().argmax(0), heights.argmax(0)
    )
    is_usable = heights[chosen, columns].isfinite() & (columns > 0)
    units[0] = units[0].clamp(max=1)
    return Normals(candidates[chosen, columns].where(is_usable.unsqueeze(-1), centre), units)


def _prior_draws(site: Site, latent: LatentSite, count: int) -> Tensor:
    """Unconstrained, with the other latents held. They are NaN where there are none."""
    with suppress(NotImplementedError, RuntimeError, TypeError, ValueError), validation(False):
        draws = unwrap(site)[0].sample(torch.Size([count]))
        return latent.transform.inv(draws).reshape(count, latent.shape.numel())
    return latent.start.new_full((count, latent.shape.numel()), math.nan)
