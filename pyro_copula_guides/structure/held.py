"""A model's log joint in one guide's latents, with all else held still."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..density.log_joint import SumLogProbs
from ..density.target import Target
from ..density.vectorized import Vectorized
from ..devices import precise, seeded
from ..model.layout import Layout
from ..model.minibatches import Rows, UseRows
from ..model.placing import SetLatents
from ..model.sites import Site, Values, site_size
from ..numerics import chunk_sizes

#: Chunks this much smaller than usual stay in the cache, which can halve the time of a set-up.
_CHUNK_DIVISOR = 4


class HeldTarget(Target):
    """The minibatch, any noise, and the latents outside the layout stay the same in every call.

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
        super().__init__()
        self.run_model, self.layout, start = run_model, layout, layout.start()

        def any_value(site: Site) -> Tensor:
            is_discrete = site["fn"].support.is_discrete
            return (site["fn"].sample() if is_discrete else init_loc_fn(site)).detach()

        others = SetLatents(otherwise=any_value)
        with seeded(0), poutine.block(), poutine.trace() as tracer, others, UseRows(rows):
            poutine.condition(run_model, layout.constrain(start))()
        sites = {n: site for n, site in tracer.trace.nodes.items() if site["type"] == "sample"}
        self._held = others.given
        self._rows = {name: s["value"] for name, s in sites.items() if _is_pyros_choice(s)} | rows
        self.size = sum(map(site_size, sites.values()))
        #: Summing out a discrete site links latents that no single one of its values does.
        self.hides_links = any(sites[name]["fn"].support.is_discrete for name in self._held)
        failed = {"total": precise(start.new_full((), math.nan))}
        self._vectorized = Vectorized(self._one, if_failed=failed)

    def gradient(self, points: Tensor) -> Tensor:
        """NaN where the model fails."""
        log_density, gradient = self(points)
        return gradient + 0 * log_density.to(gradient.dtype).unsqueeze(-1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        chunks = points.split(list(chunk_sizes(len(points), _CHUNK_DIVISOR * self.size)))
        log_densities, gradients = zip(*map(super().__call__, chunks), strict=True)
        return torch.cat(log_densities), torch.cat(gradients)

    def _one(self, values: Values, rows: Rows) -> Values:
        with seeded(0), SumLogProbs() as summed, UseRows(self._rows):
            poutine.condition(self.run_model, values | self._held)()
        return {"total": summed.total}

    def _log_joint_at(self, values: Values, *, with_gradient: bool) -> Tensor:
        return self._vectorized(values, {})["total"]


def _is_pyros_choice(site: Site) -> bool:
    return site_is_subsample(site) and site["fn"].subsample_size is not None
