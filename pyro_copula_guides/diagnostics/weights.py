"""Importance weights of a guide's draws, and the shape of their tail."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..guides.draws import Sampler
from ..model.log_joint import LogJoint
from ..model.vectorized import stack

#: Weights that all lie within about this share of their mean have no tail to speak of.
_CONSTANT = 0.05


def log_weights(run_model: Callable[[], Any], sampler: Sampler, count: int) -> tuple[Tensor, str]:
    """``log p - log q`` at ``count`` draws, and what makes them noisy if anything does."""
    if sampler.subsampled:
        estimates = []
        for _ in range(count):
            guide_trace = sampler.trace()
            with poutine.block():
                model_trace = poutine.trace(poutine.replay(run_model, guide_trace)).get_trace()
            estimates.append(model_trace.log_prob_sum() - guide_trace.log_prob_sum())
        return torch.stack(estimates).double(), f"site {sampler.subsampled[0]!r} is subsampled"

    log_joint = LogJoint(run_model, sampler.example)
    chunks = [log_joint.of_all_data(values) - log_q for values, log_q in sampler.chunks(count)]
    noise = ""
    if plates := log_joint.survey.partial_plates:
        noise = f"plate {plates[0]!r} shows only some of its rows"
    else:
        repeats = torch.cat([log_joint.of_all_data(stack([sampler.example])) for _ in range(4)])
        if repeats.max() - repeats.min() > 1e-3 + 1e-6 * repeats.abs().max():
            noise = "the model's log density is itself random, as with hand-made minibatches"
    return torch.cat(chunks), noise


def pareto_k(log_weights: Tensor) -> float:
    """The shape of a generalised Pareto fit to the largest weights; above 0 is a heavy tail.

    Constant weights, to which nothing can be fitted, get 0.
    """
    count = len(log_weights)
    ordered = log_weights.double().cpu().sort().values
    if not ordered[-1].isfinite():
        return math.nan
    if ordered[-1] - ordered[count // 2] < _CONSTANT:
        return 0.0
    tail = (ordered[-math.ceil(min(0.2 * count, 3 * math.sqrt(count))) - 1 :] - ordered[-1]).exp()
    excess = tail[1:] - tail[0]
    if excess[len(excess) // 4] < 1e-30:
        # Ties: the weights have reached a bound, or a few draws hold all of the weight.
        return 0.0 if tail[0] > 1e-3 else math.inf
    return float(fit_generalized_pareto(excess[excess > 0])[0])


def effective_sample_size(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())
