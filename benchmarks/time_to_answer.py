"""ELBO against wall time, for ``fit``, for plain ``SVI``, and for Pyro's and NumPyro's guides."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
from pyro.infer import autoguide

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, init_to_typical

from . import numpyro_peer
from .common import (
    LOGISTIC,
    Problem,
    elbo,
    header,
    logistic_problem,
    row,
    start,
    svi_steps,
    timed_fit,
    train,
)

Curve = list[tuple[float, float]]  # seconds and ELBO

RATES = [0.05, 0.01, 0.002, 0.0004]
SVI_GUIDES: dict[str, Callable[..., Any]] = {
    "SVI, Gaussian copula": AutoGaussianCopula,
    "SVI, skew copula": AutoSkewNormalCopula,
    "Pyro mean-field": partial(autoguide.AutoNormal, init_loc_fn=init_to_typical),
    "Pyro low-rank": partial(autoguide.AutoLowRankMultivariateNormal, init_loc_fn=init_to_typical),
    "Pyro full-rank": partial(autoguide.AutoMultivariateNormal, init_loc_fn=init_to_typical),
    "Pyro IAF": autoguide.AutoIAFNormal,
}
NUMPYRO = "NumPyro low-rank"
PEERS = ["Pyro low-rank", NUMPYRO]


def is_sound(bound: float) -> bool:
    """The data are discrete, so a positive ELBO is rounding error in a guide that has diverged."""
    return -math.inf < bound < 0


def pilot(problem: Problem, make: Callable[..., Any], rate: float) -> float:
    start()
    with warnings.catch_warnings(), suppress(ValueError, RuntimeError):  # the run diverged
        warnings.simplefilter("ignore")
        bound = elbo(problem, train(problem, make(problem.model), 1000, first_rate=rate), 500)
        return bound if is_sound(bound) else -math.inf
    return -math.inf


def svi_curve(problem: Problem, make: Callable[..., Any]) -> Curve:
    """5,000 decaying steps from the rate that did best in an untimed pilot run."""
    for rate in sorted(RATES, key=partial(pilot, problem, make), reverse=True):
        start()
        curve, guide, began = [], make(problem.model), time.perf_counter()
        with suppress(ValueError, RuntimeError):  # it diverged later than the pilot ran
            for step in svi_steps(problem, guide, 5000, rate):
                if step in (200, 500, 1000, 2500, 5000):
                    paused = time.perf_counter()
                    curve.append(
                        (paused - began, elbo(problem, guide, 4000 if step > 2500 else 500))
                    )
                    began += time.perf_counter() - paused
            if all(is_sound(bound) for _, bound in curve):
                return curve
    raise RuntimeError(f"{make} diverged at every rate.")


def fit_curve(problem: Problem) -> Curve:
    """Separate fits with a rising ``max_steps``; the last has the default."""
    curve = []
    for max_steps in [40, 60, 80, 120, 160, 240, 400, 10_000]:
        start()
        guide = AutoGaussianCopula(problem.model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds = timed_fit(problem, guide, max_steps=max_steps)
        curve.append((seconds, elbo(problem, guide, 4000)))
    return curve


def all_curves(name: str) -> dict[str, Curve]:
    problem = logistic_problem(name)
    curves = {label: svi_curve(problem, make) for label, make in SVI_GUIDES.items()}
    runs = [numpyro_peer.low_rank_curve(name, rate, 40_000) for rate in RATES[:2]]
    best = max(runs, key=lambda curve: curve[-1][1])
    return {"fit": fit_curve(problem)} | curves | {NUMPYRO: best}


def plot(results: dict[str, dict[str, Curve]]) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(11, 6.4), layout="constrained")
    for axis, (name, curves) in zip(axes.flat, results.items(), strict=False):
        for label, curve in curves.items():
            ours = "Pyro" not in label
            style = {"linewidth": 2.2 if ours else 1.2, "linestyle": "-" if ours else "--"}
            axis.plot(*zip(*curve, strict=True), marker=".", label=label, **style)
        top = max(curve[-1][1] for curve in curves.values())
        span = max(12.0, 1.8 * (top - curves["Pyro low-rank"][-1][1]))
        axis.set(title=name, xscale="log", xlabel="seconds", ylabel="ELBO (nats)")
        axis.set_ylim(top - span, top + 0.05 * span)
    axes.flat[-1].axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig("time_to_answer.png", dpi=100)


def main() -> None:
    results = {name: all_curves(name) for name in LOGISTIC}
    header("Final ELBO (seconds)", ["method", *LOGISTIC])
    for label in results[LOGISTIC[0]]:
        ends = [curves[label][-1] for curves in results.values()]
        row(label, *(f"{bound:.1f} ({seconds:.0f})" for seconds, bound in ends))
    header("Share of the peer's time in which fit passes its final ELBO", ["peer", *LOGISTIC])
    for peer in PEERS:
        shares = []
        for curves in results.values():
            seconds, bound = curves[peer][-1]
            shares.append(
                min((t for t, b in curves["fit"] if b > bound), default=math.inf) / seconds
            )
        row(peer, *shares)
    plot(results)


if __name__ == "__main__":
    main()
