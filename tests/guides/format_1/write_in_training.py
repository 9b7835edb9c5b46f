"""Wrote ``in_training`` with commit 270e003's package on the path. Do not rerun it.

That release held a guide's parameters as offsets from anchors while ``SVI`` trained it.
"""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from pyro.optim import Adam

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula, infer

FOLDER = Path(__file__).with_name("in_training")
PAYS = torch.tensor([431.0, 502, 470, 399, 488, 455])
#: The class and its options, by the stem of their files' names.
CASES = {
    "gaussian": (AutoGaussianCopula, {}),
    "gaussian_cold": (AutoGaussianCopula, {"rank": 2, "warm_start": False}),
    "skew_normal": (AutoSkewNormalCopula, {"rank": 2}),
    "structured": (AutoStructuredCopula, {}),
}


def model(pays=PAYS):
    level = pyro.sample("level", dist.Normal(0.0, 1000.0))
    spread = pyro.sample("spread", dist.LogNormal(3.0, 0.3))
    with pyro.plate("firms", len(pays)):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("pay", dist.Normal(level + effect, 30.0), obs=pays)


def guide_list():
    guide = AutoGuideList(model)
    guide.append(AutoGaussianCopula(poutine.block(model, hide=["spread"])))
    guide.append(AutoNormal(poutine.block(model, expose=["spread"])))
    return guide


def trained(guide):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    optimizer = Adam({"lr": 0.01})
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    for _ in range(80):
        svi.step(PAYS)
    return optimizer


def main():
    expected = {}
    for stem, (kind, options) in CASES.items():
        optimizer = trained(guide := kind(model, **options))
        with torch.no_grad():
            points = guide.get_posterior().sample([5])
            expected[stem] = (points, guide.get_posterior().log_prob(points), guide.median())
        torch.save(guide.state_dict(), FOLDER / f"{stem}.state_dict")
        pyro.get_param_store().save(FOLDER / f"{stem}.store")
        optimizer.save(FOLDER / f"{stem}.optimizer")
        torch.save(guide, FOLDER / f"{stem}.pickle")
    trained(guide := guide_list())
    expected["list"] = guide.median()
    for parameter in guide.parameters():
        vars(parameter).pop("unconstrained", None)  # Pyro's own guides cannot be pickled with it
    torch.save(guide, FOLDER / "list.pickle")
    torch.save(AutoGaussianCopula(model, init_scale=0.01), FOLDER / "never_called.pickle")
    result = infer(model, PAYS, num_samples=64, num_chains=8, seed=0, progress_bar=False)
    result.save(FOLDER / "infer.result")
    expected["result"] = {name: draws.mean(0) for name, draws in result.samples.items()}
    expected["result_guide"] = result.guide.median()
    torch.save(expected, FOLDER / "expected.pt")
