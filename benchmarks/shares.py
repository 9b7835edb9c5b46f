"""Models with 20 to 200 latents whose modes have known shares, and what ``infer`` makes of them.

Given one latent, each model is normal, so that latent's posterior is a sum or one integral.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from scipy.optimize import brentq
from torch import Tensor

from pyro_copula_guides import infer

from .common import header, row, start


class Case(NamedTuple):
    model: Callable[[], None]
    #: Which draws lie in one mode, and that mode's share of the posterior.
    is_inside: Callable[[dict[str, Tensor]], Tensor]
    share: float


def evidence(y: Tensor, scales: Tensor, design: Tensor | None = None) -> Tensor:
    """Of ``y = scale * design @ effects + noise`` for each scale, with all else standard normal."""
    design = torch.eye(len(y)) if design is None else design
    variances, axes = torch.linalg.eigh((design @ design.mT).double())
    spread = (1 + scales.double().square()[:, None] * variances.clamp(min=0)).sqrt()
    return dist.Normal(0.0, spread).log_prob(y.double() @ axes).sum(-1)


def balanced(share_at: Callable[[float], float], wanted: float) -> float:
    """The strength of the data at which a mode has the wanted share."""
    return brentq(lambda strength: share_at(strength) - wanted, 0.0, 3.0)


def observe(mean: Tensor, y: Tensor, noise: float = 1.0) -> None:
    pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)


def effects(scale: Any, count: int, is_centred: bool) -> Tensor:
    scale = torch.as_tensor(scale).unsqueeze(-1)
    if is_centred:
        return pyro.sample("effects", dist.Normal(torch.zeros(count), scale).to_event(1))
    return scale * pyro.sample("effects", dist.Normal(torch.zeros(count), 1.0).to_event(1))


def two_scales(count: int, kind: str) -> Case:
    """A discrete latent picks the effects' scale, or a mixture prior has summed that out."""
    scales, pattern = torch.tensor([0.3, 1.3]), torch.randn(count)

    def share_at(strength: float) -> float:
        return float(evidence(strength * pattern, scales).softmax(0)[1])

    y = balanced(share_at, 0.4) * pattern

    def model() -> None:
        if kind == "mixture":
            parts = dist.Normal(torch.zeros(count), scales[:, None]).to_event(1)
            prior = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)
            return observe(pyro.sample("effects", prior), y)
        choice = pyro.sample("choice", dist.Categorical(torch.ones(2)))
        return observe(effects(scales[choice], count, kind == "centred"), y)

    if kind == "mixture":
        return Case(model, lambda draws: draws["effects"].square().mean(-1) > 0.35, 0.4)
    return Case(model, lambda draws: draws["choice"] == 1, 0.4)


def designs(count: int) -> Case:
    """Which of three sets of columns explains the data."""
    x, pattern = torch.randn(3, 2 * count, count) / math.sqrt(count), torch.randn(2 * count)
    fits = torch.cat([evidence(1.3 * pattern, torch.ones(1), each) for each in x])
    logits = (torch.tensor([0.2, 0.3, 0.5]).log() - fits).float()

    def model() -> None:
        choice = pyro.sample("choice", dist.Categorical(logits=logits))
        observe((x[choice] @ effects(1.0, count, True).unsqueeze(-1))[..., 0], 1.3 * pattern)

    return Case(model, lambda draws: draws["choice"] == 1, 0.3)


def uncertain_scale(prior: Any, border: float, count: int, kind: str) -> Case:
    """The log of the effects' scale has this prior. A walk adds its effects up."""
    grid = torch.linspace(-45, 3, 9601)
    design = torch.ones(count, count).tril() / 5 if kind == "walk" else torch.eye(count)
    signal, noise = design @ torch.randn(count), torch.randn(count)

    def share_at(strength: float) -> float:
        heights = prior.log_prob(grid) + evidence(noise / 2 + strength * signal, grid.exp(), design)
        return float(heights.softmax(0)[grid > border].sum())

    y = noise / 2 + balanced(share_at, 0.6) * signal

    def model() -> None:
        scale = pyro.sample(
            "scale", dist.TransformedDistribution(prior, dist.transforms.ExpTransform())
        )
        observe(effects(scale, count, kind == "centred") @ design.mT, y)

    return Case(model, lambda draws: draws["scale"].log() > border, 0.6)


def factor_sign(count: int) -> Case:
    """A factor and its loadings can flip together, and the priors favour one sign a little."""
    grid, y = torch.linspace(-8, 8, 3201), 3 * torch.randn(count)

    def model() -> None:
        factor = pyro.sample("factor", dist.Normal(0.1, 1.0))
        observe(effects(1.0, count, True) * factor.unsqueeze(-1), y)

    heights = dist.Normal(0.1, 1.0).log_prob(grid) + evidence(y, grid)
    return Case(model, lambda draws: draws["factor"] > 0, float(heights.softmax(0)[grid > 0].sum()))


def square_roots(roots: int, others: int) -> Case:
    """Only the square of each root is seen. Beside them are some ordinary effects."""
    grid, y = torch.linspace(-3, 3, 6001), torch.randn(others)

    def model() -> None:
        root = pyro.sample("root", dist.Normal(torch.full((roots,), 0.2), 1.0).to_event(1))
        pyro.sample("square", dist.Normal(root**2, 0.3).to_event(1), obs=torch.full((roots,), 4.0))
        observe(effects(1.0, others, True), y)

    heights = dist.Normal(0.2, 1.0).log_prob(grid) - (grid**2 - 4).square() / (2 * 0.3**2)
    share = float(heights.softmax(0)[grid > 0].sum())
    return Case(model, lambda draws: draws["root"][:, 0] > 0, share)


TWO_PEAKS = dist.MixtureSameFamily(
    dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-1.5, 0.3]), 0.1)
)
CASES: dict[str, Callable[[], Case]] = {
    "choice, centred": partial(two_scales, 100, "centred"),
    "choice, non-centred": partial(two_scales, 200, "non-centred"),
    "choice of columns": partial(designs, 30),
    "mixture prior": partial(two_scales, 60, "mixture"),
    "two peaks, centred": partial(uncertain_scale, TWO_PEAKS, -0.6, 50, "centred"),
    "two peaks, non-centred": partial(uncertain_scale, TWO_PEAKS, -0.6, 150, "non-centred"),
    "sign of a factor": partial(factor_sign, 40),
    "two roots": partial(square_roots, 2, 20),
    "ten roots": partial(square_roots, 10, 20),
    "collapsed walk": partial(uncertain_scale, dist.Normal(-20.0, 5.0), -5.0, 120, "walk"),
    "collapsed effects": partial(uncertain_scale, dist.Normal(-12.0, 3.0), -3.0, 80, "non-centred"),
    "collapsed, centred": partial(uncertain_scale, dist.Normal(-5.0, 1.2), -1.5, 60, "centred"),
}


def main(names: list[str], seeds: int) -> None:
    header("infer, with its defaults", ["model", "seed", "share", "found", "verdict", "seconds"])
    for name in (name for name in CASES if not names or any(part in name for part in names)):
        for seed in range(seeds):
            start(seed)
            case, began = CASES[name](), time.process_time()
            result = infer(case.model, progress_bar=False)
            found = float(case.is_inside(result.samples).float().mean())
            is_right = abs(found - case.share) <= 0.05
            verdict = ("right" if is_right else "WRONG") if result.converged else "does not pass"
            row(name, seed, case.share, found, verdict, time.process_time() - began)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the models' names; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    main(options.names, options.seeds)
