"""Ten programs with only the guide swapped: the longest stall, the loss and the held-out loss.

The stall is the slowest step, in seconds and in the guide's own median steps. The held-out loss is
minus the mean log likelihood of other data. Each figure is that of the worst seed.
"""

import argparse
import statistics
import time
from itertools import cycle, islice
from typing import Any

import pyro
from pyro import poutine
from pyro.infer import SVI
from pyro.optim import Adam

from examples.programs import PROGRAMS, Program

from .common import header, row, start
from .own_loop import GUIDES
from .quick import run_with_settings

LOSS_DRAWS = 30


class _DataAlone(poutine.messenger.Messenger):
    """Leaves the observations unscaled, and takes the continuous latents out of the loss."""

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        msg["scale"] = 1.0
        if not (msg["is_observed"] or msg["infer"].get("enumerate")):
            msg["mask"] = False


def held_out_loss(program: Program, guide: Any) -> float:
    model, guide = (_DataAlone()(each) for each in (program.model, guide))
    with pyro.validation_enabled(False):
        losses = [program.loss().loss(model, guide, *program.held_out) for _ in range(LOSS_DRAWS)]
    return statistics.fmean(losses)


def run(name: str, kind: str, seed: int, steps: int) -> tuple[float, ...]:
    start()
    program = PROGRAMS[name]()
    start(seed)
    guide = program.guide(GUIDES[kind], program.model)
    svi, seconds = SVI(program.model, guide, Adam({"lr": 0.01}), program.loss()), []
    for args in islice(cycle(program.calls), steps):
        began = time.process_time()
        svi.step(*args)
        seconds.append(time.process_time() - began)
    calls = program.calls * (LOSS_DRAWS // len(program.calls))
    loss = statistics.fmean(svi.evaluate_loss(*args) for args in calls)
    stall = max(seconds)
    return stall, stall / statistics.median(seconds), loss, held_out_loss(program, guide)


def main(options: argparse.Namespace) -> None:
    columns = ["program", "guide", "stall, s", "in steps", "loss", "held-out loss"]
    header(f"After {options.steps} steps of Adam at 0.01", columns)
    for name in options.programs or PROGRAMS:
        for kind in options.guides:
            runs = [run(name, kind, seed, options.steps) for seed in range(options.seeds)]
            row(name, kind, *(f"{max(each):.1f}" for each in zip(*runs, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*")
    usual = ["low-rank", "gaussian", "structured"]
    parser.add_argument("--guides", nargs="+", choices=GUIDES, default=usual)
    parser.add_argument("--steps", type=int, default=1000)
    run_with_settings(parser, main)
