"""Posteriors with modes that a single fit can get stuck in. All but the lynx are simulated."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


def lynx(first: Tensor, later: Tensor) -> None:
    """Lotka and Volterra's equations for the pelts of hare and lynx, by Runge-Kutta steps."""
    means, spreads = torch.tensor([[1.0, 0.05, 1.0, 0.05], [0.5, 0.05, 0.5, 0.05]])
    theta = pyro.sample("theta", dist.LogNormal(means.log(), 0.5).to_event(1).mask(False))
    pyro.factor("theta_prior", dist.Normal(means, spreads).log_prob(theta).sum(-1))
    start = pyro.sample("z_init", dist.LogNormal(torch.full((2,), math.log(10)), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(-torch.ones(2), 1.0).to_event(1))
    growth, meeting = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])

    def slope(state: Tensor) -> Tensor:
        return growth + meeting * state.exp().flip(-1)

    states, step = [start.log()], 0.5
    for _ in range(2 * len(later)):
        k1 = slope(states[-1])
        k2 = slope(states[-1] + step / 2 * k1)
        k3 = slope(states[-1] + step / 2 * k2)
        k4 = slope(states[-1] + step * k3)
        states.append(states[-1] + step / 6 * (k1 + 2 * (k2 + k3) + k4))
    pelts = torch.cat([first.unsqueeze(0), later])
    with pyro.plate("years", len(pelts)):
        pyro.sample("y", dist.LogNormal(torch.stack(states[::2]), sigma).to_event(1), obs=pelts)


def square() -> None:
    """Two modes that both matter, near 2 and -2."""
    x = pyro.sample("x", dist.Normal(0.25, 1.0))
    pyro.sample("y", dist.Normal(x**2, 0.3), obs=torch.tensor(4.0))


def frequency(t: Tensor, y: Tensor) -> None:
    w = pyro.sample("w", dist.LogNormal(0.0, 0.7))
    with pyro.plate("times", len(t)):
        pyro.sample("y", dist.Normal((w * t).sin(), 0.5), obs=y)


def peak(t: Tensor, y: Tensor) -> None:
    """One peak is fitted to a spectrum that also has a smaller one near the prior's centre."""
    place = pyro.sample("place", dist.Normal(0.0, 5.0))
    height = pyro.sample("height", dist.HalfNormal(5.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("channels", len(t)):
        pyro.sample("y", dist.Normal(height * _bump(t, place), noise), obs=y)


def rhythms(t: Tensor, y: Tensor) -> None:
    """Many subjects share a frequency, and each has an amplitude and a level of its own."""
    w = pyro.sample("w", dist.LogNormal(0.0, 0.7))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("subjects", len(y)):
        amplitude = pyro.sample("amplitude", dist.Normal(1.0, spread)).unsqueeze(-1)
        level = pyro.sample("level", dist.Normal(0.0, 1.0)).unsqueeze(-1)
        pyro.sample("y", dist.Normal(level + amplitude * (w * t).sin(), 0.5).to_event(1), obs=y)


def delay(t: Tensor, y: Tensor) -> None:
    """Many sensors hear an echo after the same delay, each with a gain of its own."""
    lag = pyro.sample("lag", dist.Uniform(-10.0, 10.0))
    with pyro.plate("sensors", len(y)):
        gain = pyro.sample("gain", dist.LogNormal(0.0, 0.5)).unsqueeze(-1)
        pyro.sample("y", dist.Normal(gain * _bump(t, lag), 0.5).to_event(1), obs=y)


def outliers(y: Tensor) -> None:
    """A Cauchy likelihood, with a vague prior, for readings of which a third cluster at zero."""
    centre = pyro.sample("centre", dist.Normal(0.0, 1000.0))
    with pyro.plate("readings", len(y)):
        pyro.sample("y", dist.Cauchy(centre, 0.5), obs=y)


def _bump(t: Tensor, place: Tensor | float) -> Tensor:
    return (-2 * (t - place).square()).exp()


def _simulated(name: str) -> tuple[Tensor, ...]:
    noise = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    t, grid = torch.arange(30) / 3, torch.linspace(-10, 10, 80)
    wave, bumps = (2.3 * t).sin(), 2 * _bump(grid, 6.0) + _bump(grid, 0.3)
    return {
        "frequency": (t, wave + 0.5 * noise(30)),
        "peak": (grid, 2 * bumps + 0.3 * noise(80)),
        "rhythms": (t, noise(100, 1) + (1 + 0.3 * noise(100, 1)) * wave + 0.5 * noise(100, 30)),
        "delay": (grid, (0.3 * noise(60, 1)).exp() * bumps + 0.5 * noise(60, 80)),
        "outliers": (torch.cat([torch.zeros(10), torch.full((20,), 25.0)]) + 0.5 * noise(30),),
    }[name]


#: Each simulated model, what makes its arguments, and the start from which one fit finds its mode.
FALSE_MODES: dict[str, tuple[Callable[..., None], Callable[[], Any], dict[str, float]]] = {
    model.__name__: (model, partial(_simulated, model.__name__), start)  # type: ignore[misc]
    for model, start in [
        (frequency, {"w": 2.3}),
        (peak, {"place": 6.0}),
        (rhythms, {"w": 2.3}),
        (delay, {"lag": 6.0}),
        (outliers, {"centre": 25.0}),
    ]
}
