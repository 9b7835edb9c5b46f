"""Importance weights for all of a loader's data, one batch at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from torch import Tensor

from ..density.log_joint import SumLogProbs
from ..density.vectorized import Vectorized, concatenate, pick
from ..devices import seeded
from ..fitting.loader import NOT_ONCE, Loader, fresh_seed
from ..fitting.parts import Sampler
from ..fitting.settings import JOINING
from ..model.minibatches import Rows
from ..model.sites import Values, is_latent, sample_sites, site_size, validation
from ..numerics import chunk_sizes
from .weights import Weighing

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
