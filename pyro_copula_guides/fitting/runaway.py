"""Tell a wide posterior from an improper one."""

import math

import torch

from ..guides.base import CopulaGuide
from ..model.log_joint import LogJoint
from ..model.sites import Values
from ..model.vectorized import count_draws

#: A spread has to be at least this, in unconstrained space, to be suspected.
_WIDE = 20.0
_MAX_SUSPECTS = 8
_STRETCH = 100.0


def find_runaway(parts: list[CopulaGuide], log_joint: LogJoint, values: Values) -> str | None:
    """A site with a latent that the ELBO would like far wider still, given some of their draws."""
    densities = None
    for part in parts:
        latent = part.layout.pack(values, [count_draws(values)])
        centre = latent.median(0).values
        spread = (latent - centre).abs().median(0).values.nan_to_num(math.inf)
        widths, suspects = spread.topk(min(_MAX_SUSPECTS, len(spread)))
        for index in suspects[widths > _WIDE].tolist():
            densities = log_joint.of_all_data(values) if densities is None else densities
            stretched = latent.clone()
            stretched[:, index] = torch.lerp(centre[index], latent[:, index], _STRETCH)
            change = log_joint.of_all_data(values | part.layout.constrain(stretched)) - densities
            change += part.layout.log_det(stretched) - part.layout.log_det(latent)
            if change.mean() + math.log(_STRETCH) > 0:
                return part.layout.site_at(index).name
    return None
