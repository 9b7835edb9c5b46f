"""The swap in the loops that people write: the worst marginal on real posteriors, unscaled.

Each loop takes one draw a step, with ``Adam`` at a constant rate.
"""

import argparse
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import count, islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_mean, init_to_median
from pyro.optim import Adam
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from examples import datasets, models
from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import infer

from .common import SMALL, header, problem_for, row, start
from .own_loop import GOOD, GUIDES
from .quick import run_with_settings
from .references import LEVELS, Margins, Reference, reference_for, summarize

ANNEALING_STEPS, STEPS_PER_LOOK = 500, 100


class Loop(NamedTuple):
    model: Callable[..., Any]
    #: The arguments of each step.
    calls: Iterator[tuple[Any, ...]]
    reference: Reference
    options: dict[str, Any] = {}


def passes(*columns: Tensor, size: int) -> Iterator[Any]:
    loader = DataLoader(TensorDataset(*columns), size, shuffle=True)
    return (batch for _ in count() for batch in loader)


def started(name: str, **options: Any) -> Loop:
    model, args = problem_for(name)
    return Loop(model, repeat(args), reference_for(name), options)


def learned_noise(name: str) -> Loop:
    """With hundreds of rows, a point estimate of the noise leaves the other marginals alike."""
    model, args = problem_for(name)

    def with_a_parameter(*args: Any) -> None:
        sigma = pyro.param("noise", torch.ones(()), constraint=dist.constraints.positive)
        poutine.condition(model, {"sigma": sigma})(*args)

    return Loop(with_a_parameter, repeat(args), {"beta": reference_for(name)["beta"]})


def annealed(name: str) -> Loop:
    model, args = problem_for(name)
    calls = ((min(1.0, 0.05 + step / ANNEALING_STEPS),) for step in count())
    return Loop(lambda scale: poutine.scale(model, scale)(*args), calls, reference_for(name))


def scaled_by_hand(name: str, size: int) -> Loop:
    """Each batch is a dictionary of columns."""
    model, (data,) = problem_for(name)
    columns = {key: column for key, column in data.items() if column.dim()}
    total = len(next(iter(columns.values())))

    def scaled(batch: dict[str, Tensor]) -> None:
        with _ScaleObserved(total / len(next(iter(batch.values())))):
            model(batch)

    calls = ((dict(zip(columns, x, strict=True)),) for x in passes(*columns.values(), size=size))
    return Loop(scaled, calls, reference_for(name))


class _ScaleObserved(poutine.messenger.Messenger):
    def __init__(self, scale: float) -> None:
        super().__init__()
        self.scale = scale

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] == "y":
            msg["scale"] = msg["scale"] * self.scale


@cache
def _ionosphere_reference() -> Reference:
    """No reference is published, so this is from long chains of ``infer``."""
    path = Path(tempfile.gettempdir(), "pyro-copula-guides-logistic-reference.pt")
    if not path.exists():
        data = datasets.standardised_ionosphere()
        result = infer(models.logistic, *data, num_samples=40_000, seed=0, progress_bar=False)
        assert result.converged
        torch.save(result.samples, path)
    return summarize(torch.load(path))


def logistic_batches(size: int) -> Loop:
    x, y = datasets.standardised_ionosphere()

    def model(x: Tensor, y: Tensor, total: int = len(y)) -> None:
        beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 10**0.5).to_event(1))
        with pyro.plate("rows", total, subsample=y):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    return Loop(model, passes(x, y, size=size), _ionosphere_reference())


def _polypharmacy_globals() -> tuple[Tensor, Tensor]:
    beta = pyro.sample("beta", dist.Normal(torch.zeros(8), 10.0).to_event(1))
    return beta, pyro.sample("zeta", dist.Normal(0.0, 10.0)).exp()


def groups_above_rows(size: int) -> Loop:
    def model(x: Tensor, subject: Tensor, y: Tensor) -> None:
        beta, spread = _polypharmacy_globals()
        with pyro.plate("subjects", 500):
            u = pyro.sample("u", dist.Normal(0.0, spread))
        with pyro.plate("rows", 3500, subsample=y):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta + u[subject]), obs=y)

    return Loop(model, passes(*datasets.polypharmacy(), size=size), reference_for("polypharmacy"))


def latent_in_each_row(size: int) -> Loop:
    def subjects(rows: Tensor, x: Tensor, y: Tensor) -> Any:
        return pyro.plate("subjects", 500, subsample=rows)

    def model(rows: Tensor, x: Tensor, y: Tensor) -> None:
        beta, spread = _polypharmacy_globals()
        with subjects(rows, x, y):
            u = pyro.sample("u", dist.Normal(0.0, spread)).unsqueeze(-1)
            pyro.sample("y", dist.Bernoulli(logits=x @ beta + u).to_event(1), obs=y)

    x, _, y = datasets.polypharmacy()
    calls = passes(torch.arange(500), x.reshape(500, 7, 8), y.reshape(500, 7), size=size)
    return Loop(model, calls, reference_for("polypharmacy"), {"create_plates": subjects})


_median_start = partial(started, init_loc_fn=init_to_median, init_scale=0.01)
#: For each habit and posterior, the guide that suits the model, and what builds the loop.
CASES: dict[str, tuple[str, Callable[[], Loop]]] = {
    "median-kidiq": ("gaussian", partial(_median_start, "kidiq")),
    "median-sblri": ("gaussian", partial(_median_start, "sblri")),
    "mean-radon": ("structured", partial(started, "radon_noncentred", init_loc_fn=init_to_mean)),
    "noise-nes2000": ("gaussian", partial(learned_noise, "nes2000")),
    "noise-earnings": ("gaussian", partial(learned_noise, "earnings")),
    "annealed-kidiq": ("gaussian", partial(annealed, "kidiq")),
    "annealed-radon": ("structured", partial(annealed, "radon_noncentred")),
    "batches-ionosphere": ("gaussian", partial(logistic_batches, 64)),
    "by-hand-earnings": ("gaussian", partial(scaled_by_hand, "earnings", 100)),
    "groups-polypharmacy": ("structured", partial(groups_above_rows, 1024)),
    "rows-polypharmacy": ("structured", partial(latent_in_each_row, 100)),
}
_HABITS: dict[str, Callable[..., Loop]] = {
    "bare": started,
    "median": _median_start,
    "annealed": annealed,
}
#: These are run only by name.
OTHERS: dict[str, tuple[str, Callable[[], Loop]]] = {
    f"{habit}-{name}": ("gaussian" if name in SMALL else "structured", partial(make, name))
    for name in [*SMALL, *HIERARCHIES]
    for habit, make in _HABITS.items()
}


def error_of(guide: Any, reference: Reference) -> float:
    """The largest Wasserstein-1 distance of a marginal, in its standard deviations."""
    found = guide.quantiles(LEVELS.tolist())

    def distance(quantiles: Tensor, margins: Margins) -> float:
        own = quantiles.detach().reshape(len(LEVELS), -1).numpy()[:, margins.entries]
        return float((abs(own - margins.quantiles).mean(0) / margins.sd).max())

    return max(distance(found[name], margins) for name, margins in reference.items())


def run(loop: Loop, kind: str, rate: float, steps: int) -> tuple[float, float, float]:
    """The last error, the seconds until it was first small, and those of all steps."""
    options = loop.options
    if kind == "low-rank" and "create_plates" in options:  # only AutoNormal takes such latents
        kind = "normal"
    guide = GUIDES[kind](loop.model, **options)
    svi, seconds = SVI(loop.model, guide, Adam({"lr": rate}), Trace_ELBO()), 0.0
    until_good = math.inf
    for _ in range(steps // STEPS_PER_LOOK):
        began = time.process_time()
        for args in islice(loop.calls, STEPS_PER_LOOK):
            svi.step(*args)
        seconds += time.process_time() - began
        if until_good == math.inf and error_of(guide, loop.reference) < GOOD:
            until_good = seconds
    return error_of(guide, loop.reference), until_good, seconds


def main(options: argparse.Namespace) -> None:
    columns = ["case", "guide", "rate", "error, by seed", f"seconds to {GOOD}", "all seconds"]
    header(f"Worst marginal after {options.steps} steps", columns)
    for name in options.cases or CASES:
        suited, make = (OTHERS | CASES)[name]
        for kind in options.guides or [suited]:
            for rate in options.rates:
                runs = []
                for seed in range(options.seeds):
                    loop = make()
                    start(seed)
                    try:
                        runs.append(run(loop, kind, rate, options.steps))
                    except (ValueError, torch.linalg.LinAlgError):
                        runs.append((math.nan, math.inf, math.nan))
                errors, *seconds = zip(*runs, strict=True)
                each = " ".join(f"{error:.2f}" for error in errors)
                row(name, kind, str(rate), each, *map(statistics.median, seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="a habit and a model, as in annealed-kidiq")
    parser.add_argument("--guides", nargs="+", choices=GUIDES)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.01, 0.05])
    parser.add_argument("--steps", type=int, default=2000)
    run_with_settings(parser, main)
