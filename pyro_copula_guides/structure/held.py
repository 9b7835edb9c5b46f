"""The gradient of a model's log joint in one guide's latents, with all else held still."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..density.log_joint import SumLogProbs
from ..density.vectorized import Vectorized
from ..model.layout import Layout
from ..model.minibatches import Rows
from ..model.sites import Site, Values, is_latent, site_size
from ..numerics import chunk_sizes, seeded


class _Hold(Messenger):
    """Gives every site that is not in ``held`` a value, and keeps to that from then on."""

    def __init__(self, held: Values, init_loc_fn: Callable[[Site], Any]) -> None:
        super().__init__()
        self.held, self.init_loc_fn = held, init_loc_fn
        self.has_discrete = False

    def _pyro_sample(self, msg: Site) -> None:
        name = msg["name"]
        if site_is_subsample(msg) and msg["value"] is None:
            if name not in self.held:
                self.held[name] = msg["fn"].sample()
            msg["value"] = self.held[name]
        elif is_latent(msg):
            if name not in self.held:
                is_discrete = msg["fn"].support.is_discrete
                self.has_discrete |= is_discrete
                value = msg["fn"].sample() if is_discrete else self.init_loc_fn(msg)
                self.held[name] = value.detach()
            msg["value"], msg["is_observed"] = self.held[name], True


class Gradient:
    """Call it on a matrix of unconstrained points. The minibatch and any noise stay the same.

    :param rows: Rows to use for some of the plates.
    :param init_loc_fn: Places the latents that other guides draw.
    """

    def __init__(
        self,
        run_model: Callable[[], Any],
        layout: Layout,
        rows: Rows,
        init_loc_fn: Callable[[Site], Any],
    ) -> None:
        self.run_model, self.layout = run_model, layout
        self._hold, start = _Hold(dict(rows), init_loc_fn), layout.start()
        with seeded(0), poutine.block(), poutine.trace() as tracer, self._hold:
            poutine.condition(run_model, layout.constrain(start))()
        sites = [site for site in tracer.trace.nodes.values() if site["type"] == "sample"]
        self._size = sum(map(site_size, sites))
        #: Summing out a discrete site links latents that no single one of its values does.
        self.hides_links = self._hold.has_discrete
        failed = {"total": start.new_full((), math.nan, dtype=torch.float64)}
        self._vectorized = Vectorized(self._one, if_failed=failed)

    def _one(self, values: Values, rows: Rows) -> Values:
        with seeded(0), SumLogProbs() as summed, self._hold:
            poutine.condition(self.run_model, values)()
        return {"total": summed.total}

    def __call__(self, points: Tensor) -> Tensor:
        return self.with_density(points)[1]

    @torch.enable_grad()
    def with_density(self, points: Tensor) -> tuple[Tensor, Tensor]:
        densities, gradients = [], []
        for chunk in points.split(list(chunk_sizes(len(points), self._size))):
            chunk = chunk.detach().requires_grad_()
            values, log_det = self.layout.constrain_with_log_det(chunk)
            total = self._vectorized(values, {})["total"] + log_det + 0 * chunk.sum(-1)
            densities.append(total.detach())
            failed = 0 * densities[-1].to(chunk.dtype).unsqueeze(-1)
            gradients.append(torch.autograd.grad(total.sum(), chunk)[0] + failed)
        return torch.cat(densities), torch.cat(gradients)
