"""One Hamiltonian transition of many chains, quickest where the target is near a normal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import precise_sum

#: An error in the energy beyond this means that the integrator has failed, as in Pyro's NUTS.
_DIVERGENCE = 1000.0
#: An error that a step of a suitable size practically never makes.
_BLOCKED = 10.0


class State(NamedTuple):
    """One row for each chain."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor
    #: The unconstrained latents that the position stands for.
    latent: Tensor


class Transition(NamedTuple):
    acceptance_rate: Tensor
    diverging: Tensor
    energy: Tensor
    #: Whether the step was far too long for somewhere on the way, even if it did not diverge.
    blocked: Tensor
    #: The latents at which a trajectory of half the length would have ended.
    halfway: Tensor


def transition(
    evaluate: Callable[[Tensor], State], state: State, step_size: Tensor, num_steps: int
) -> tuple[State, Transition]:
    """Split Hamiltonian Monte Carlo, of Shahbaba and others (2014).

    The motion in a standard normal is an exact rotation, so only what is left limits the step.

    :param step_size: A column, with an angle for each chain.
    """
    momentum, trial, halfway = torch.randn_like(state.position), state, state.latent
    before = _energy(state, momentum)
    cos, sin, half = step_size.cos(), step_size.sin(), step_size / 2
    momentum.addcmul_(half, state.gradient + state.position)
    for leap in range(1, num_steps + 1):
        position = trial.position
        trial = evaluate(torch.addcmul(cos * position, sin, momentum))
        momentum.mul_(cos).addcmul_(sin, position, value=-1)
        momentum.addcmul_(step_size if leap < num_steps else half, trial.gradient + trial.position)
        halfway = trial.latent if leap == num_steps // 2 else halfway
    after = _energy(trial, momentum)
    error = (after - before).nan_to_num(math.inf, math.inf, math.inf)
    rate = (-error).exp().clamp(max=1)
    accepted = torch.rand_like(rate) < rate

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(accepted.reshape(-1, *[1] * (new.dim() - 1)), new, old)

    report = Transition(
        rate,
        error > _DIVERGENCE,
        chosen(after, before),
        error > _BLOCKED,
        chosen(halfway, state.latent),
    )
    return State(*map(chosen, trial, state)), report


def _energy(state: State, momentum: Tensor) -> Tensor:
    return precise_sum(momentum.square(), -1) / 2 - state.log_density


def standard_log_density(points: Tensor) -> Tensor:
    return -(points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi)) / 2
