"""Tell a wide posterior from an improper one, or from one that the dtype cannot hold."""

import math
from typing import Any

import torch

from .guide import VectorGuide
from .objective import Objective

#: A spread has to be at least this, in unconstrained space, to be suspected.
_WIDE = 20.0
_MAX_SUSPECTS = 8
_STRETCH = 100.0


def find_runaway(objective: Objective, guides: list[Any]) -> str | None:
    """A site with a latent that the ELBO would like far wider still."""
    batch = objective.batch()
    objective.select(batch.rows)
    values, _ = objective.draw(batch)
    densities = objective.target.log_joint(values, batch.rows)
    for guide in (guide for guide in guides if isinstance(guide, VectorGuide)):
        layout = guide.layout.with_rows(batch.rows)
        latent = layout.pack(values, densities.shape)
        centre = latent.median(0).values
        spread = (latent - centre).abs().mean(0).nan_to_num(math.inf)
        widths, suspects = spread.topk(min(_MAX_SUSPECTS, len(spread)))
        for index in suspects[widths > _WIDE].tolist():
            stretched = latent.clone()
            stretched[:, index] = torch.lerp(centre[index], latent[:, index], _STRETCH)
            change = (
                objective.target.log_joint(values | layout.constrain(stretched), batch.rows)
                - densities
            )
            change += layout.log_det(stretched) - layout.log_det(latent)
            if change.mean() + math.log(_STRETCH) > 0:
                return layout.site_at(index).name
    return None


def find_pinned(guides: list[Any]) -> str | None:
    """A site whose posterior lies mostly past where its bijection stops."""
    for guide in (guide for guide in guides if isinstance(guide, VectorGuide)):
        centre = guide.get_posterior().from_noise(0 * guide.noise(1))
        for name, share in guide.layout.stopped_shares(centre).items():
            if share:
                return name
    return None
