"""Let Markov chains show whether a rough fit lies in a mode, or only on a bent ridge."""

from contextlib import suppress

import torch
from torch import Tensor

from ..density.target import ModelTarget
from ..sampling.adaptation import Pilot
from ..sampling.chains import Budget, Chains, OutOfSteps
from ..sampling.evidence import Evidence, estimate_evidence
from ..sampling.metric import Metric
from .mean_field import Normals
from .settings import SEARCH


def wander(density: ModelTarget, start: Normals) -> tuple[Tensor, Evidence]:
    """Where chains from ``start`` have got to once they are roughly tuned, and the mass there."""
    loc, scale = (x[0] for x in start)
    points = loc + scale / 2 * torch.randn(2 * SEARCH.starts, len(loc)).to(loc)
    chains = Chains(density, Metric.diagonal(loc, scale), points, Budget(SEARCH.wandering_steps))
    pilot = Pilot(chains, target_accept=0.8, length=1)
    with suppress(OutOfSteps):
        pilot.tune(SEARCH.wandering_windows, min_steps=SEARCH.wandering_steps)
    states = pilot.recent_states()
    evidence = estimate_evidence(chains, chains.log_weights(states), chains.count)
    return states.latent.flatten(0, 1), evidence


def share_near(points: Tensor, fit: Normals) -> float:
    """The share of draws that come near a fit, in the marginal in which the fewest do."""
    above = (points >= fit.loc - fit.scale).double().mean(0)
    below = (points <= fit.loc + fit.scale).double().mean(0)
    return float(above.minimum(below).min())


def outline(points: Tensor) -> Normals:
    """The draws' medians, and spreads that outliers do not upset."""
    centre = points.median(0, keepdim=True).values
    deviation = (points - centre).abs().median(0, keepdim=True).values
    return Normals(centre, 1.5 * deviation.clamp(min=1e-20))
