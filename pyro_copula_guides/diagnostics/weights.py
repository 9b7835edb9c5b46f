"""Importance weights of a guide's draws, on tensors or on a loader, and the shape of their tail."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..density.log_joint import SumLogProbs
from ..density.target import ModelTarget
from ..density.vectorized import Vectorized, concatenate, pick
from ..devices import fresh_seed, precise, seeded
from ..fitting.guide import Sampler
from ..fitting.loader import NOT_ONCE, Loader
from ..model.minibatches import Rows
from ..model.sites import Values, is_latent, sample_sites, site_size, validation
from ..numerics import chunk_sizes
from ..settings import JOINING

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


#: Without weights, the ELBO is estimated this many times, each on at least so many batches.
_ESTIMATES, _MIN_BATCHES = 8, 32


def weigh_loader(loader: Loader, sampler: Sampler, num_samples: int) -> Weighing:
    with poutine.block():
        model = poutine.replay(loader.batches.calls[0].of(loader.model), sampler.first_trace)
        sites = sample_sites(poutine.trace(model).get_trace())
    is_summed = any(is_latent(site) and site["name"] not in sampler.example for site in sites)
    if sampler.subsampled or loader.batches.readings[0].has_row_latents or is_summed:
        reason = "some latents lie in the batches' rows, or are summed out"
        return Weighing(_elbos(loader, sampler.guide, is_summed), {}, reason)
    (share, total), (_, again) = _add_up(loader), _add_up(loader)
    if abs(share - 1) > JOINING.rounding or not math.isclose(total, again, rel_tol=1e-7):
        return Weighing(_elbos(loader, sampler.guide, is_summed), {}, NOT_ONCE)

    processes, reader = loader.processes, loader.batches.reader
    with seeded(processes.from_first(fresh_seed())):
        chunks = list(sampler.chunks(num_samples))
    draws = concatenate([values for values, _ in chunks])
    indices = torch.arange(num_samples).split(
        list(chunk_sizes(num_samples, sum(map(site_size, sites))))
    )
    log_p = torch.zeros(num_samples, dtype=torch.float64, device="cpu")
    for call in loader.one_pass():
        density = Vectorized(partial(_log_density, call.of(loader.model)))
        found = torch.cat([density(pick(draws, index), {})["total"] for index in indices])
        log_p += reader.read(call).share * found.cpu()
    log_p = processes.mean(log_p) * processes.count
    return Weighing(log_p - torch.cat([log_q for _, log_q in chunks]).cpu(), draws)


def _add_up(loader: Loader) -> list[float]:
    """A pass's share of the data, and its log density at one point, which tells its rows."""
    sums = torch.zeros(2, dtype=torch.float64, device="cpu")
    for reading in map(loader.batches.reader.read, loader.one_pass()):
        density = sum(term * reading.scales[name] for name, term in reading.terms.items())
        sums += reading.share * sums.new_tensor([1.0, density])
    return (loader.processes.mean(sums) * loader.processes.count).tolist()


def _elbos(loader: Loader, guide: Any, is_summed: bool) -> Tensor:
    """Their spread leaves out the noise of the batches, which cancels in each whole pass."""
    elbo = (TraceEnum_ELBO if is_summed else Trace_ELBO)()
    sums = torch.zeros(_ESTIMATES, 2, dtype=torch.float64, device="cpu")
    for row in sums:
        for _ in range(math.ceil(_MIN_BATCHES / loader.batches_per_pass)):
            for call in loader.one_pass():
                with poutine.block(), validation(False):
                    loss = elbo.loss(loader.model, guide, *call.args, **call.kwargs)
                row += loader.batches.reader.read(call).share * row.new_tensor([-loss, 1.0])
    totals, shares = loader.processes.mean(sums).unbind(-1)
    return totals / shares


def _log_density(run_model: Callable[[], Any], values: Values, rows: Rows) -> Values:
    with SumLogProbs() as summed:
        poutine.condition(run_model, values)()
    return {"total": summed.total}
