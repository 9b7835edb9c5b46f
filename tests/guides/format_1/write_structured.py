"""Wrote the files in ``structured``, with commit 426978f's package on the path. Do not rerun it."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

from pyro_copula_guides import AutoStructuredCopula

FOLDER = Path(__file__).with_name("structured")


def plain(batch_size=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("rows", 6, subsample_size=batch_size):
        pyro.sample("effect", dist.Normal(mean, spread))


def linked():
    step = pyro.sample("step", dist.HalfNormal(1.0))
    walk = pyro.sample("walk", dist.Normal(torch.zeros(9), 3.0).to_event(1))
    pyro.factor("links", dist.Normal(0.0, step).log_prob(walk.diff()).sum())


def minibatched():
    plain(batch_size=4)


MODELS = {model.__name__: model for model in (plain, linked, minibatched)}


def main():
    expected = {}
    for stem, model in MODELS.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = AutoStructuredCopula(model)
        guide()
        with torch.no_grad():
            for parameter in guide.parameters():
                parameter.add_(0.3 * torch.randn_like(parameter))
            points = guide.get_posterior().sample([5])
            expected[stem] = (points, guide.get_posterior().log_prob(points), guide.median())
        torch.save(guide.state_dict(), FOLDER / f"{stem}.state_dict")
        torch.save(guide, FOLDER / f"{stem}.pickle")
        pyro.get_param_store().save(FOLDER / f"{stem}.store")
    torch.save(expected, FOLDER / "expected.pt")


if __name__ == "__main__":
    main()
