"""How many kernels a step of SVI launches, and how often it waits for the device.

It needs a simulated device: a module named ``accelerator`` with a ``DEVICE`` and its ``counts``.
"""

import importlib

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import Adam
from torch import Tensor

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula

from .common import header, row

GUIDES = [
    AutoLowRankMultivariateNormal,
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
]
#: A whole number of the periods at which a guide measures its units and checks its recording.
STEPS = 320


def hierarchy(y: Tensor, zero: Tensor, one: Tensor) -> None:
    mean = pyro.sample("mean", dist.Normal(zero, one))
    spread = pyro.sample("spread", dist.LogNormal(zero, one))
    with pyro.plate("rows", len(y), device=y.device):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mean, spread)), one), obs=y)


def main() -> None:
    simulator = importlib.import_module("accelerator")
    pyro.enable_validation(False)
    header("One step, on average", ["guide", "kernels", "waits"])
    for kind in GUIDES:
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        data = [x.to(simulator.DEVICE) for x in (torch.randn(20), torch.zeros(()), torch.ones(()))]
        svi = SVI(hierarchy, kind(hierarchy, rank=2), Adam({"lr": 0.01}), Trace_ELBO())
        for step in range(20 + STEPS):
            if step == 20:
                simulator.counts.clear()
            svi.step(*data)
        row(kind.__name__, *(f"{simulator.counts[key] / STEPS:.1f}" for key in ("ops", "syncs")))


if __name__ == "__main__":
    main()
