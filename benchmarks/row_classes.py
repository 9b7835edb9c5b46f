"""Models with a class and continuous latents in each row, and what ``infer`` makes of them.

Each row's likelihood in each class has a closed form, or is one integral. The globals' posterior
is then worked out on a grid.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_copula_guides import infer

from .common import header, row, start


class Case(NamedTuple):
    """The model has the site ``z`` for the classes, and uniform priors on the globals."""

    #: Takes the globals' values, and makes the sample statements of the rows.
    rows: Callable[..., Any]
    ranges: dict[str, tuple[float, float]]
    #: Takes the globals as columns, and gives each class's log joint with each row's data.
    log_joint: Callable[..., list[Tensor]]

    def model(self) -> None:
        self.rows(
            *(
                pyro.sample(name, dist.Uniform(*map(float, ends)))
                for name, ends in self.ranges.items()
            )
        )


def normal(y: Tensor, loc: Any, *scales: Any) -> Tensor:
    """The log density of a sum of independent normals."""
    return dist.Normal(loc, sum(scale**2 for scale in scales) ** 0.5).log_prob(y)


def coins(chance: float, count: int) -> Tensor:
    return (torch.rand(count) < chance).float()


def two_levels(count: int = 100) -> Case:
    y = 3 * coins(0.4, count) + 1.5 * torch.randn(count)

    def rows(share: Tensor) -> None:
        with pyro.plate("rows", count):
            value = pyro.sample(
                "value", dist.Normal(3 * pyro.sample("z", dist.Bernoulli(share)), 0.15)
            )
            pyro.sample("y", dist.Normal(value, 1.5), obs=y)

    return Case(
        rows,
        {"share": (0, 1)},
        lambda p: [(1 - p).log() + normal(y, 0, 0.15, 1.5), p.log() + normal(y, 3, 0.15, 1.5)],
    )


def outliers(count: int = 200) -> Case:
    x = torch.randn(count)
    y = 2 * x + torch.randn(count) * (1 + 4 * coins(0.05, count))

    def rows(slope: Tensor, share: Tensor) -> None:
        with pyro.plate("rows", count):
            z = pyro.sample("z", dist.Bernoulli(share))
            shift = pyro.sample("shift", dist.Normal(0.0, 0.02 + 4.98 * z))
            pyro.sample("y", dist.Normal(slope * x + shift, 1.0), obs=y)

    def log_joint(slope: Tensor, p: Tensor) -> list[Tensor]:
        return [(1 - p).log() + normal(y, slope * x, 0.02, 1), p.log() + normal(y, slope * x, 5, 1)]

    return Case(rows, {"slope": (1, 3), "share": (0, 0.3)}, log_joint)


def spike_and_slab(count: int = 1000) -> Case:
    y = 2 * coins(0.2, count) * torch.randn(count) + 0.5 * torch.randn(count)

    def rows(share: Tensor, slab: Tensor) -> None:
        with pyro.plate("rows", count):
            is_on = pyro.sample("z", dist.Bernoulli(share)) > 0
            effect = pyro.sample("effect", dist.Normal(0.0, torch.where(is_on, slab, 0.01)))
            pyro.sample("y", dist.Normal(effect, 0.5), obs=y)

    def log_joint(p: Tensor, slab: Tensor) -> list[Tensor]:
        return [(1 - p).log() + normal(y, 0, 0.01, 0.5), p.log() + normal(y, 0, slab, 0.5)]

    return Case(rows, {"share": (0, 0.5), "slab": (1, 4)}, log_joint)


def zero_inflation(count: int = 300) -> Case:
    y = torch.poisson(dist.Gamma(4.0, 1.5).sample([count])) * coins(0.7, count)

    def rows(share: Tensor, rate: Tensor) -> None:
        with pyro.plate("rows", count):
            is_there = pyro.sample("z", dist.Bernoulli(share)) > 0
            mean = pyro.sample("mean", dist.Gamma(4.0, torch.where(is_there, rate, 1000.0)))
            pyro.sample("y", dist.Poisson(mean), obs=y)

    def log_joint(p: Tensor, rate: Tensor) -> list[Tensor]:
        absent, there = (dist.GammaPoisson(4.0, each).log_prob(y) for each in (1000.0, rate))
        return [(1 - p).log() + absent, p.log() + there]

    return Case(rows, {"share": (0.3, 1), "rate": (0.8, 2.5)}, log_joint)


def three_levels(count: int = 150) -> Case:
    levels, noise = torch.tensor([-1.0, 0, 1]), 0.3 + torch.rand(count)
    y = 1 + 2 * levels[torch.randint(3, [count])] + noise * torch.randn(count)

    def rows(middle: Tensor, gap: Tensor) -> None:
        with pyro.plate("rows", count):
            level = levels[pyro.sample("z", dist.Categorical(torch.ones(3)))]
            value = pyro.sample("value", dist.Normal(middle + gap * level, 0.1))
            pyro.sample("y", dist.Normal(value, noise), obs=y)

    def log_joint(middle: Tensor, gap: Tensor) -> list[Tensor]:
        return [normal(y, middle + gap * level, 0.1, noise) - math.log(3) for level in levels]

    return Case(rows, {"middle": (0, 2), "gap": (1, 3)}, log_joint)


def noisy_covariate(count: int = 80) -> Case:
    """Each row has two continuous latents."""
    true = 2 * coins(0.5, count)
    x, y = true + torch.randn(count), 1.5 * true + 1.5 * torch.randn(count)

    def rows(slope: Tensor) -> None:
        with pyro.plate("rows", count):
            true = pyro.sample("true", dist.Normal(2 * pyro.sample("z", dist.Bernoulli(0.5)), 0.2))
            response = pyro.sample("response", dist.Normal(slope * true, 0.1))
            pyro.sample("x", dist.Normal(true, 1.0), obs=x)
            pyro.sample("y", dist.Normal(response, 1.5), obs=y)

    def log_joint(slope: Tensor) -> list[Tensor]:
        pull = 0.2**2 / (0.2**2 + 1)
        spread = slope * math.sqrt(pull)
        return [
            normal(x, at, 0.2, 1)
            + normal(y, slope * (at + pull * (x - at)), spread, 0.1, 1.5)
            - math.log(2)
            for at in (0, 2)
        ]

    return Case(rows, {"slope": (0, 3)}, log_joint)


def indexed_groups(count: int = 50) -> Case:
    """The data lie in a plate of their own, three to a group."""
    y = (coins(0.3, count) + 0.8 * torch.randn(3, count)).double()
    group = torch.arange(count).repeat(3)

    def rows(share: Tensor, gap: Tensor) -> None:
        with pyro.plate("groups", count):
            effect = pyro.sample(
                "effect", dist.Normal(gap * pyro.sample("z", dist.Bernoulli(share)), 0.05)
            )
        with pyro.plate("rows", 3 * count):
            pyro.sample("y", dist.Normal(effect[..., group], 0.8), obs=y.flatten().float())

    def log_joint(p: Tensor, gap: Tensor) -> list[Tensor]:
        within = normal(y, y.mean(0), 0.8).sum(0) - normal(0 * y[0], 0, 0.8 / 3**0.5)
        low, high = (within + normal(y.mean(0), at, 0.05, 0.8 / 3**0.5) for at in (0, gap))
        return [(1 - p).log() + low, p.log() + high]

    return Case(rows, {"share": (0, 1), "gap": (0.3, 2.5)}, log_joint)


def lapses(count: int = 120) -> Case:
    """Someone either guesses or knows, and gets some of 12 answers right."""
    y = dist.Binomial(12, logits=coins(0.6, count) * (1.5 + torch.randn(count) / 2)).sample()
    noises = dist.Normal(0.0, 1.0).icdf((torch.arange(200) + 0.5) / 200)[:, None, None]

    def rows(share: Tensor, level: Tensor) -> None:
        with pyro.plate("rows", count):
            z = pyro.sample("z", dist.Bernoulli(share))
            skill = pyro.sample("skill", dist.Normal(level * z, 0.02 + 0.48 * z))
            pyro.sample("y", dist.Binomial(12, logits=skill), obs=y)

    def summed(loc: Tensor, scale: float) -> Tensor:
        terms = dist.Binomial(12, logits=loc + scale * noises).log_prob(torch.arange(13.0))
        return terms.logsumexp(0)[:, y.long()] - math.log(len(noises))

    def log_joint(p: Tensor, level: Tensor) -> list[Tensor]:
        return [(1 - p).log() + summed(0 * level, 0.02), p.log() + summed(level, 0.5)]

    return Case(rows, {"share": (0, 1), "level": (0.5, 3)}, log_joint)


_MAKERS = [two_levels, outliers, spike_and_slab, zero_inflation]
_MAKERS += [three_levels, noisy_covariate, indexed_groups, lapses]
CASES = {make.__name__: make for make in _MAKERS}
_GRID = 80


class Errors(NamedTuple):
    #: The largest in any row's chance of a class, and in any global's mean or spread, in its sd.
    chance: float
    of_globals: float
    log_evidence: float


def errors_of(case: Case, result: Any) -> Errors:
    middles = (torch.arange(_GRID) + 0.5) / _GRID
    axes = [low + (high - low) * middles for low, high in case.ranges.values()]
    grid = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    joint = torch.stack(torch.broadcast_tensors(*case.log_joint(*grid.split(1, -1)))).double()
    heights = joint.logsumexp(0).sum(-1)
    weights = heights.softmax(0)
    labels = torch.arange(len(joint))[:, None, None]
    chances = weights @ joint.softmax(0) - (result.samples["z"] == labels).double().mean(1)
    mean = weights @ grid.double()
    sd = (weights @ (grid - mean).square()).sqrt()
    draws = torch.stack([result.samples[name] for name in case.ranges], dim=-1)
    gaps = torch.cat([(draws.mean(0) - mean) / sd, draws.std(0) / sd - 1])
    evidence = float(heights.logsumexp(0)) - math.log(len(grid))
    return Errors(
        float(chances.abs().max()), float(gaps.abs().max()), result.log_evidence - evidence
    )


def main(names: list[str], seeds: int) -> None:
    columns = ["worst row", "worst global", "evidence's error", "converged", "seconds"]
    header("infer, with its defaults", ["model", "seed", *columns])
    for name in names or CASES:
        for seed in range(seeds):
            start(seed)
            case, began = CASES[name](), time.process_time()
            result = infer(case.model, progress_bar=False)
            seconds = time.process_time() - began
            row(name, seed, *errors_of(case, result), result.converged, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the models to run; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    main(options.names, options.seeds)
