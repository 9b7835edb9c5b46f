"""The time of ``fit`` with a flat guide over that of another checkout, side by side."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from examples.datasets import reference_posterior
from examples.hierarchies import HIERARCHIES
from examples.reference_models import REFERENCE_MODELS
from pyro_copula_guides import AutoGaussianCopula, diagnose

from .common import Problem, header, row, start, timed_fit

ROOT = Path(__file__).parents[1]
ENUMERATE = {"enumerate": "parallel"}


def mixture(y: Tensor) -> None:
    means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 1.0]), 2.0).to_event(1))
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(2)))
    with pyro.plate("rows", len(y)):
        label = pyro.sample("state", dist.Categorical(shares), infer=ENUMERATE)
        pyro.sample("y", dist.Normal(means[label], 1.0), obs=y)


def hidden_markov(y: Tensor) -> None:
    means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 1.0]), 2.0).to_event(1))
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
    state = 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]), infer=ENUMERATE)
        pyro.sample(f"y_{t}", dist.Normal(means[state], 1.0), obs=y[t])


def problems() -> dict[str, Problem]:
    found = {name: Problem(model, load()) for name, (model, load) in HIERARCHIES.items()}
    for name, model in REFERENCE_MODELS.items():
        found[name.split("-")[0]] = Problem(model, (reference_posterior(name)[0],))
    y = (
        torch.randn(100, generator=torch.Generator().manual_seed(0))
        + 4 * (torch.arange(100) // 3 % 2)
        - 2
    )
    return found | {
        "mixture": Problem(mixture, (y,)),
        "hidden Markov": Problem(hidden_markov, (y[:6],)),
    }


def serve() -> None:
    """Fit each problem that is named on standard input, with whichever package is on the path."""
    warnings.simplefilter("ignore")
    known = problems()
    for line in sys.stdin:
        name, seed = json.loads(line)
        start(seed)
        model, args = problem = known[name]
        guide = AutoGaussianCopula(
            poutine.block(model, hide_fn=_is_state)
            if name in ("mixture", "hidden Markov")
            else model
        )
        seconds = timed_fit(problem, guide)
        print(
            json.dumps([seconds, diagnose(model, guide, *args, num_samples=1000).elbo]), flush=True
        )


def _is_state(site: dict[str, str]) -> bool:
    return (site["name"] or "").startswith("state")


def main(other: Path, seeds: int) -> None:
    code = "import pyro_copula_guides, sys; sys.path.insert(0, sys.argv[1]); "
    code += "from benchmarks.fit_speed import serve; serve()"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", code, ROOT],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for folder in (other.resolve(), ROOT)
    ]

    def ask(worker: subprocess.Popen[str], name: str, seed: int) -> list[float]:
        assert worker.stdin and worker.stdout
        print(json.dumps([name, seed]), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    for worker in workers:
        ask(worker, "schools", 0)  # pays for torch's lazy imports
    header("fit with AutoGaussianCopula", ["model", "other, s", "now, s", "ratio", "ELBO gain"])
    for name in problems():
        runs = [[ask(worker, name, seed) for worker in workers] for seed in range(seeds)]
        before, now = (statistics.fmean(run[i][0] for run in runs) for i in range(2))
        row(name, before, now, now / before, statistics.fmean(b[1] - a[1] for a, b in runs))
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of the commit to compare with")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    main(options.other, options.seeds)
