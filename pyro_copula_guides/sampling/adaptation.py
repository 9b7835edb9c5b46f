"""Tune the chains before any of their draws is kept."""

import math

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from .chains import Chains, Tuning
from .settings import ADAPTATION


def run_window(chains: Chains, tuning: Tuning, target_accept: float) -> tuple[Tuning, Tensor]:
    """Adapt the step size by dual averaging, and return it with the later positions."""
    # The mean over many chains is far less noisy than one chain's rate, so it needs less damping.
    averaging = DualAveraging(math.log(tuning.step_size), t0=2, gamma=0.4)
    positions = []
    for _ in range(ADAPTATION.window):
        averaging.step(target_accept - float(chains.advance(tuning)["acceptance_rate"].mean()))
        latest, average = (min(math.exp(x), tuning.max_step) for x in averaging.get_state())
        tuning = tuning._replace(step_size=latest)
        positions.append(chains.state.position)
    return tuning._replace(step_size=average), torch.cat(positions[ADAPTATION.window // 2 :])


def warm_up(chains: Chains, tuning: Tuning, target_accept: float = 0.8) -> Tuning:
    """Adapt the step, and move the noise's location and scale for as long as they are off."""
    for window in range(ADAPTATION.max_windows):
        tuning, recent = run_window(chains, tuning, target_accept)
        mean, sd = recent.mean(0), recent.std(0).clamp(min=0.1)
        # With few chains the estimates are noisy, so the largest of many must not count.
        noise = math.sqrt(2 * math.log(2 * len(mean)) / len(chains.state.position))
        is_off = torch.maximum(mean.abs(), sd.log().abs()) > ADAPTATION.misfit + noise
        if is_off.any():
            chains.state = chains.target.restandardize(chains.state, mean * is_off, sd**is_off)
        elif window >= 2:
            break
    return tuning
