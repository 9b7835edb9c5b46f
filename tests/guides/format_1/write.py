"""Wrote the files in this folder, with commit bd6963e's package on the path. Do not rerun it."""

import itertools
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula

FOLDER = Path(__file__).parent
#: The class and its options, by the stem of their files' names.
CASES = {
    f"{kind.base_name}_{rank}": (kind, {"rank": rank, "transform": transform})
    for kind, (rank, transform) in itertools.product(
        [AutoGaussianCopula, AutoSkewNormalCopula],
        [(0, "identity"), (2, "g_and_h"), ("full", "yeo_johnson")],
    )
}


def model():
    pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    pyro.sample("level", dist.Uniform(-1.0, 3.0))
    with pyro.plate("rows", 2):
        pyro.sample("rate", dist.Gamma(2.0, 1.0))


def main():
    expected = {}
    for stem, (kind, options) in CASES.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = kind(model, **options)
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
    torch.save(AutoGaussianCopula(print), FOLDER / "never_called.pickle")


if __name__ == "__main__":
    main()
