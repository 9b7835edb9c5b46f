"""Importance weights for all of a loader's data, one batch at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine

from ..density.log_joint import SumLogProbs
from ..density.vectorized import Vectorized, count_draws, pick
from ..fitting.loader import BatchElbo, Item, fresh_seed
from ..fitting.parts import Sampler
from ..fitting.settings import LOADER
from ..model.minibatches import Rows
from ..model.sites import Values, is_latent, site_size, validation
from ..numerics import chunk_sizes, seeded
from .weights import Weighing

#: The shares of the batches add up to 1 within this, unless a row is missing or repeated.
_COVERAGE_TOLERANCE = 1e-9


def weigh_loader(elbo: BatchElbo, sampler: Sampler, first: Item, num_samples: int) -> Weighing:
    processes = elbo.loader.processes
    with seeded(processes.from_first(fresh_seed())):
        chunks = list(sampler.chunks(1 if sampler.subsampled else num_samples))
    draws = {name: torch.cat([values[name] for values, _ in chunks]) for name in chunks[0][0]}
    with poutine.block():
        model = poutine.trace(poutine.replay(elbo.model, sampler.first_trace))
        sites = [s for s in model.get_trace(*first, **elbo.kwargs).nodes.values() if "fn" in s]
    sites = [site for site in sites if site["type"] == "sample"]
    if reason := _why_noisy(elbo, sampler, {s["name"] for s in sites if is_latent(s)}):
        # The spread between whole passes leaves out the noise of batches, which cancels in each.
        with poutine.block():
            passes = [elbo.over_passes(LOADER.compared_batches, 2**20 * i).mean() for i in range(8)]
        return Weighing(torch.stack(passes), {}, reason, "")

    size, log_p = sum(map(site_size, sites)), torch.zeros(num_samples, dtype=torch.float64)
    for item in elbo.loader:
        density = Vectorized(partial(_log_density, partial(elbo.model, *item, **elbo.kwargs)))
        indices = torch.arange(count_draws(draws)).split(list(chunk_sizes(num_samples, size)))
        with poutine.block(), validation(False):
            found = torch.cat([density(pick(draws, index), {})["total"] for index in indices])
        log_p += elbo.share_of(item) * found.cpu()
    log_p = processes.mean(log_p) * processes.count
    return Weighing(log_p - torch.cat([log_q for _, log_q in chunks]).cpu(), draws, "", "")


def _log_density(run_model: Callable[[], Any], values: Values, rows: Rows) -> Values:
    with SumLogProbs() as summed:
        poutine.condition(run_model, values)()
    return {"total": summed.total}


def _why_noisy(elbo: BatchElbo, sampler: Sampler, latents: set[str]) -> str:
    if sampler.subsampled or elbo.has_local_latents or latents - sampler.example.keys():
        return "some latents lie in the batches' rows, or are summed out"
    if abs(elbo.coverage - 1) > _COVERAGE_TOLERANCE:
        return "one pass over the batches does not count each row just once"
    return ""
