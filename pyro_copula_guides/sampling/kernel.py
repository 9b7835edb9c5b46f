"""One Hamiltonian transition of many chains, for a target that is nearly a standard normal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: An error in the energy beyond this means that the integrator has failed, as in Pyro's NUTS.
_DIVERGENCE = 1000.0


class State(NamedTuple):
    """One row for each chain."""

    position: Tensor
    #: The target's log density less the standard normal's, and the gradient of that.
    excess: Tensor
    gradient: Tensor


class Transition(NamedTuple):
    acceptance_rate: Tensor
    diverging: Tensor
    energy: Tensor


def transition(
    evaluate: Callable[[Tensor], State], state: State, step_size: Tensor, num_steps: int
) -> tuple[State, Transition]:
    """The normal's part of the motion is an exact rotation, so only the excess limits the step.

    :param step_size: A column, with an angle for each chain.
    """
    momentum, trial = torch.randn_like(state.position), state
    before = _energy(state, momentum)
    cos, sin, half = step_size.cos(), step_size.sin(), step_size / 2
    for _ in range(num_steps):
        momentum = torch.addcmul(momentum, half, trial.gradient)
        position = trial.position
        trial = evaluate(torch.addcmul(cos * position, sin, momentum))
        momentum = (cos * momentum).addcmul_(sin, position, value=-1).addcmul_(half, trial.gradient)
    after = _energy(trial, momentum)
    error = (after - before).nan_to_num(math.inf, math.inf, math.inf)
    rate = (-error).exp().clamp(max=1)
    accepted = torch.rand_like(rate) < rate
    state = State(
        torch.where(accepted.unsqueeze(-1), trial.position, state.position),
        torch.where(accepted, trial.excess, state.excess),
        torch.where(accepted.unsqueeze(-1), trial.gradient, state.gradient),
    )
    return state, Transition(rate, error > _DIVERGENCE, torch.where(accepted, after, before))


def _energy(state: State, momentum: Tensor) -> Tensor:
    squares = torch.addcmul(momentum.square(), state.position, state.position)
    return squares.sum(-1, dtype=torch.float64) / 2 - state.excess
