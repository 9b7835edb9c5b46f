"""Wrote ``named/VERSION.pickle``, with the packages of 270e003 and 150aabf. Do not rerun it.

A pickle names the module of each class and function that it holds. These hold every kind.
"""

import copy
import pickle
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

import pyro_copula_guides as package
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    infer,
    with_fixed_bounds,
)

FOLDER = Path(__file__).with_name("named")


def supports():
    pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    pyro.sample("factor", dist.LKJCholesky(2, 1.0))
    pyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    pyro.sample("rate", dist.Gamma(2.0, 1.0))


def hierarchy():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("groups", 12):
        own = pyro.sample("own", dist.HalfCauchy(1.0))
        effect = pyro.sample("effect", dist.Normal(0.0, spread * own))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=torch.arange(12.0))


def moving():
    pyro.sample("low", dist.Uniform(0.0, pyro.sample("high", dist.Uniform(1.0, 2.0))))


def large_counts():
    pyro.sample("bounded", dist.Uniform(1.0, 2.0))
    pyro.sample(
        "y", dist.Poisson(pyro.sample("rate", dist.LogNormal(18, 1))), obs=torch.tensor(1e8)
    )


def switch():
    bounded = pyro.sample("bounded", dist.Uniform(1.0, 2.0))
    with pyro.plate("gaps", 2):
        pyro.sample("x", dist.Normal(bounded, 1), obs=torch.ones(2), obs_mask=torch.arange(2) > 0)
    is_on = pyro.sample("is_on", dist.Bernoulli(0.5))
    with pyro.plate("rows", 4, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(is_on, 1.0), obs=torch.ones(4)[rows])


def write():
    contents = {"guides": [], "posteriors": [], "of_infer": [], "model": with_fixed_bounds(moving)}
    for kind, model, options in [
        (AutoGaussianCopula, supports, {"rank": 0, "transform": "identity"}),
        (AutoGaussianCopula, supports, {"rank": 1, "transform": "g_and_h"}),
        (AutoSkewNormalCopula, supports, {"create_plates": lambda: []}),
        (AutoStructuredCopula, hierarchy, {}),
        (AutoStructuredCopula, supports, {"global_sites": ["rate"]}),
    ]:
        pyro.clear_param_store()
        (guide := kind(model, **options))()
        copied = copy.deepcopy(guide)  # whose parameters the param store has not marked
        with torch.no_grad():
            point, posterior = guide.get_posterior().sample(), copied.get_posterior()
            contents["posteriors"].append(
                pickle.dumps((posterior, point, posterior.log_prob(point)))
            )
        contents["guides"].append(guide)
    contents["structure"], contents["start"] = guide.structure, package.init_to_typical
    for model in (moving, large_counts, switch):
        pyro.clear_param_store()
        contents["of_infer"].append(infer(model, num_starts=1, progress_bar=False).guide)
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{package.__version__}.pickle").write_bytes(pickle.dumps(contents))
