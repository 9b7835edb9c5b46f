"""The model's evidence, from the chains' draws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .rounds import Round
from .spaces import standard_log_density

_ITERATIONS = 50


class Evidence(NamedTuple):
    log_value: float
    #: Roughly its standard error.
    error: float


def estimate_evidence(last: Round) -> Evidence:
    """Bridge between the draws and the standard normal to which the chains were tuned."""
    chains, weights = last.chains, []
    for _ in range(max(1, len(last.latent) // 2)):
        position = torch.randn_like(chains.state.position)
        log_density = chains.evaluate(position).log_density + chains.metric.log_det()
        weights.append(log_density - standard_log_density(position))
    return bridge(last.log_weight.flatten(), torch.cat(weights), last.verdict.effective_size)


def bridge(at_posterior: Tensor, at_proposal: Tensor, effective_size: float) -> Evidence:
    """Bridge sampling, of Meng and Wong (1996).

    :param at_posterior: Log weights, which are the unnormalised log posterior less the proposal's
        log density, at draws of the posterior.
    :param at_proposal: The same at independent draws of the proposal.
    """
    at_proposal = at_proposal.nan_to_num(-math.inf, -math.inf, -math.inf)
    estimate, count = at_posterior.median(), len(at_proposal)
    for _ in range(_ITERATIONS):
        up, down = (at_proposal - estimate).sigmoid(), (estimate - at_posterior).sigmoid()
        estimate = estimate + (up.mean() / down.mean()).log().clamp(-10, 10)
    variance = up.var() / up.mean() ** 2 / count + down.var() / down.mean() ** 2 / effective_size
    # Where the two sets of weights do not overlap, the truth may lie anywhere between them.
    gap = (at_posterior.min() - at_proposal.max()).clamp(min=0)
    return Evidence(float(estimate), float(variance.sqrt() + gap / 2))
