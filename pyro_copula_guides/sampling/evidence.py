"""The model's evidence, from the chains' draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .chains import Chains

_ITERATIONS = 50


class Evidence(NamedTuple):
    log_value: float
    #: Roughly its standard error.
    error: float

    @property
    def at_least(self) -> float:
        return self.log_value - 2 * self.error


def estimate_evidence(chains: Chains, log_weights: Tensor, effective_size: float) -> Evidence:
    """Bridge between the draws and the standard normal to which the chains were tuned.

    :param log_weights: What ``Chains.log_weights`` gave, with a row for each transition.
    """
    weights = torch.empty_like(log_weights[: max(1, len(log_weights) // 2)])
    for row in weights:
        row.copy_(chains.log_weights(chains.evaluate(torch.randn_like(chains.state.position))))
    return bridge(log_weights.flatten(), weights.flatten(), effective_size)


def bridge(at_posterior: Tensor, at_proposal: Tensor, effective_size: float) -> Evidence:
    """Bridge sampling, of Meng and Wong (1996).

    :param at_posterior: Log weights, which are the unnormalised log posterior less the proposal's
        log density, at draws of the posterior.
    :param at_proposal: The same at independent draws of the proposal.
    """
    at_proposal = at_proposal.nan_to_num(-math.inf, -math.inf, -math.inf)
    if at_posterior.min() > at_proposal.max():
        # Without overlap, all that is known is that the truth lies between the two sets.
        low, high = float(at_proposal.median()), float(at_posterior.median())
        return Evidence((low + high) / 2, (high - low) / 2)
    estimate, count = at_posterior.median(), len(at_proposal)
    for _ in range(_ITERATIONS):
        up, down = (at_proposal - estimate).sigmoid(), (estimate - at_posterior).sigmoid()
        estimate = estimate + (up.mean() / down.mean()).log().clamp(-10, 10)
    variance = up.var() / up.mean() ** 2 / count + down.var() / down.mean() ** 2 / effective_size
    return Evidence(float(estimate), float(variance.sqrt()))


def shares_of(evidences: Sequence[Evidence]) -> Tensor:
    values = torch.tensor([each.log_value for each in evidences], dtype=torch.float64, device="cpu")
    return values.nan_to_num().softmax(0)


def total_evidence(evidences: Sequence[Evidence]) -> Evidence:
    values, errors = torch.tensor(evidences, dtype=torch.float64, device="cpu").unbind(-1)
    return Evidence(float(values.logsumexp(0)), float((errors * shares_of(evidences)).norm()))
