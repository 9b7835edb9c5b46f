"""Draws and quantiles of a copula distribution, site by site."""

import torch
from torch import Tensor

from ..distributions import CopulaDistribution
from ..model.layout import Layout
from ..numerics import chunk_sizes

_JOINT_QUANTILE_DRAWS = 20_000
_MIN_JOINT_QUANTILE_DRAWS = 1000
_JOINT_QUANTILE_ELEMENTS = 5 * 10**7


def draw_sites(
    posterior: CopulaDistribution,
    layout: Layout,
    num_samples: int,
    names: list[str] | None = None,
    generator: torch.Generator | None = None,
) -> dict[str, Tensor]:
    """Constrained draws of the named sites, or of all."""
    draws: dict[str, Tensor] = {}
    start = 0
    for size in chunk_sizes(num_samples, posterior.base.noise_dim):
        latent = posterior.from_noise(posterior.noise([size], generator))
        for site, x in layout.unpack(latent):
            if names is None or site.name in names:
                value = site.constrain(x)
                if not start:
                    draws[site.name] = value.new_empty((num_samples, *value.shape[1:]))
                draws[site.name][start : start + size] = value
        start += size
    return draws


def site_quantiles(
    posterior: CopulaDistribution, layout: Layout, levels: Tensor
) -> dict[str, Tensor]:
    """Exact where a site's bijection is elementwise, and from seeded draws where it is not."""
    quantiles = layout.constrain(posterior.marginal_icdf(levels.unsqueeze(-1)))
    # The bijection to a support with only an upper bound is decreasing.
    if decreasing := [site.name for site in layout.sites if site.kind == "upper"]:
        mirrored = layout.constrain(posterior.marginal_icdf(1 - levels.unsqueeze(-1)))
        quantiles |= {name: mirrored[name] for name in decreasing}
    if joint := [site.name for site in layout.sites if site.kind == "joint"]:
        affordable = _JOINT_QUANTILE_ELEMENTS // posterior.base.noise_dim
        count = min(_JOINT_QUANTILE_DRAWS, max(_MIN_JOINT_QUANTILE_DRAWS, affordable))
        generator = torch.Generator(levels.device).manual_seed(0)
        ranks = (levels * (count - 1)).round().long()
        for name, draws in draw_sites(posterior, layout, count, joint, generator).items():
            quantiles[name] = draws.sort(dim=0).values[ranks]
    return quantiles
