"""Importance weights of a guide's draws, and the shape of their tail."""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..density.target import ModelTarget
from ..density.vectorized import concatenate
from ..devices import precise
from ..fitting.parts import Sampler
from ..model.sites import Values

#: The most numbers that are kept of the draws, to see how the weights move their marginals.
_MAX_KEPT = 2**24
#: Weights that all lie within about this share of their mean have no tail to speak of.
_CONSTANT = 0.05


class Weighing(NamedTuple):
    #: ``log p - log q`` at each draw.
    log_weights: Tensor
    #: The draws of the smaller sites, as far as memory allows.
    kept: Values
    #: What makes the weights noisy, if anything does.
    noise: str = ""
    #: What is wrong with the model at some of the draws, if anything is.
    fault: str = ""


def weigh_minibatches(run_model: Callable[[], Any], sampler: Sampler, count: int) -> Weighing:
    """For a guide of Pyro's that draws only some rows of its latents."""
    estimates = []
    for _ in range(count):
        guide_trace = sampler.trace()
        with poutine.block():
            model_trace = poutine.trace(poutine.replay(run_model, guide_trace)).get_trace()
        estimates.append(model_trace.log_prob_sum() - guide_trace.log_prob_sum())
    noise = f"site {sampler.subsampled[0]!r} is subsampled"
    return Weighing(precise(torch.stack(estimates)), {}, noise)


def weigh(target: ModelTarget, sampler: Sampler, count: int) -> Weighing:
    names, weights, kept, fault = _affordable(sampler.example, count), [], [], None
    for values, log_q in sampler.chunks(count):
        weights.append(target.of_all_data(values) - log_q)
        kept.append({name: values[name].clone() for name in names})
        is_last = sum(map(len, weights)) == count
        if not fault and (is_last or not weights[-1].isfinite().all()):
            fault = target.find_fault(values, weights[-1], {})
    noise = target.why_inexact()
    return Weighing(torch.cat(weights), concatenate(kept), noise, str(fault or ""))


def _affordable(example: Values, count: int) -> list[str]:
    names = sorted(example, key=lambda name: example[name].numel())
    totals = accumulate(count * example[name].numel() for name in names)
    return [name for name, total in zip(names, totals, strict=True) if total <= _MAX_KEPT]


def pareto_k(log_weights: Tensor) -> float:
    """The shape of a generalised Pareto fit to the largest weights; above 0 is a heavy tail.

    Constant weights, to which nothing can be fitted, get 0.
    """
    count = len(log_weights)
    ordered = log_weights.cpu().double().sort().values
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


def effective_size_of_weights(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())
