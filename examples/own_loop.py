"""Simulated models on which a user's own SVI loop is hard on a guide.

Each case gives a model, and a function from the number of a step to that step's arguments.
"""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

Case = tuple[Callable[..., None], Callable[[int], tuple[Any, ...]]]


def _counts(num_rows: int) -> tuple[Callable[..., None], Tensor]:
    """Counts that mix known profiles, as in single-cell biology."""
    profiles = dist.Gamma(0.5, 0.5).sample([5, 60])
    mean = dist.Gamma(5.0, 5.0).sample([num_rows, 5]) @ profiles + 0.05

    def model(table: Tensor, index: Tensor | None = None) -> None:
        noise = pyro.sample("noise", dist.Gamma(9.0, 3.0))
        gain = pyro.sample("gain", dist.Gamma(2.0, 2.0).expand([60]).to_event(1))
        wobble = pyro.sample("wobble", dist.Exponential(noise).expand([60]).to_event(1))
        recipe = pyro.sample("recipe", dist.Gamma(1.0, 5.0).expand([10, 5]).to_event(2))
        with pyro.plate("rows", num_rows, subsample=index):
            size = pyro.sample("size", dist.Gamma(8.0, 2.0)).unsqueeze(-1)
            share = dist.Gamma(0.7, 7 / size).expand([len(table), 10]).to_event(1)
            amount = dist.Gamma(5 * pyro.sample("share", share) @ recipe, 5.0).to_event(1)
            rate = wobble**-2 / (pyro.sample("amount", amount) @ profiles * gain + 0.05)
            pyro.sample("counts", dist.GammaPoisson(wobble**-2, rate).to_event(1), obs=table)

    return model, dist.GammaPoisson(10.0, 10 / mean).sample()


def counts() -> Case:
    model, table = _counts(200)
    return model, lambda step: (table,)


class Network(PyroModule):
    def __init__(self, num_rows: int) -> None:
        super().__init__()
        self.num_rows = num_rows
        self.hidden, self.output = PyroModule[nn.Linear](13, 30), PyroModule[nn.Linear](30, 1)
        for layer in (self.hidden, self.output):
            layer.weight = PyroSample(dist.Normal(0.0, 0.3).expand(layer.weight.shape).to_event(2))
            layer.bias = PyroSample(dist.Normal(0.0, 0.3).expand(layer.bias.shape).to_event(1))

    def forward(self, x: Tensor, y: Tensor) -> None:
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        mean = self.output(self.hidden(x).tanh()).squeeze(-1)
        with pyro.plate("rows", self.num_rows, subsample=x):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)


def network_data() -> tuple[Tensor, Tensor]:
    x = torch.randn(506, 13)
    y = x[:, 0].tanh() + x[:, 1] * x[:, 2] / 2 + x[:, 3] / 2 + 0.3 * torch.randn(506)
    return x, (y - y.mean()) / y.std()


def network() -> Case:
    x, y = network_data()
    batches = [rows for _ in range(20) for rows in torch.randperm(506).split(64)]
    return Network(506), lambda step: (x[batches[step % 160]], y[batches[step % 160]])


def small_gp() -> Case:
    x = torch.linspace(0, 1, 12)
    y = (6 * x).sin() + 0.3 * torch.randn(12)

    def model(x: Tensor, y: Tensor) -> None:
        noise = pyro.sample("noise", dist.Uniform(0.01, 0.4))
        length = pyro.sample("length", dist.Uniform(0.02, 0.6))
        kernel = (-(((x - x.unsqueeze(-1)) / length) ** 2) / 2).exp() + noise * torch.eye(12)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(12), kernel), obs=y)

    return model, lambda step: (x, y)


def _line(x: Tensor, y: Tensor, intercept: Tensor | None = None, size: int | None = None) -> None:
    if intercept is None:
        intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(x.shape[1]), 1.0).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("rows", size or len(x), subsample=x):
        pyro.sample("y", dist.Normal(intercept + x @ slopes, noise), obs=y)


def _line_data() -> tuple[Tensor, Tensor]:
    x = torch.randn(400, 4)
    return x, 1 + x @ torch.tensor([1.0, -0.5, 0.2, 0.0]) + 0.7 * torch.randn(400)


def sorted_batches() -> Case:
    """The model has a parameter of its own, and the batches are sorted by the outcome."""
    x, y = _line_data()
    batches = y.argsort().split(50)

    def model(x: Tensor, y: Tensor) -> None:
        _line(x, y, pyro.param("intercept", torch.zeros(())), size=400)

    return model, lambda step: (x[batches[step % 8]], y[batches[step % 8]])


def annealed() -> Case:
    """The likelihood's weight rises to 1 over the first 300 steps."""
    x, y = _line_data()

    def model(weight: float) -> None:
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        noise = pyro.sample("noise", dist.HalfNormal(2.0))
        with pyro.plate("rows", len(x)), poutine.scale(scale=weight):
            pyro.sample("y", dist.Normal(x @ slopes, noise), obs=y)

    return model, lambda step: (min(1.0, (step + 1) / 300),)


def shifted() -> Case:
    """The first step sees data whose intercept lies 300 standard deviations away."""
    x, y = _line_data()
    return _line, lambda step: (x, y if step else y + 10)


def late_shift() -> Case:
    """The intercept moves by 30 standard deviations after 100 steps."""
    x, y = _line_data()
    return _line, lambda step: (x, y if step >= 100 else y + 1)


def grown() -> Case:
    """The first step sees three rows, and all others 400."""
    x, y = _line_data()
    return _line, lambda step: (x, y) if step else (x[:3], y[:3])


CASES: dict[str, Callable[[], Case]] = {
    case.__name__: case
    for case in (counts, network, small_gp, sorted_batches, annealed, shifted, late_shift, grown)
}


def network_loader() -> tuple[Any, DataLoader, None]:
    return Network(506), DataLoader(TensorDataset(*network_data()), 64, shuffle=True), None


def counts_loader() -> tuple[Any, DataLoader, Callable[..., Any]]:
    model, table = _counts(2000)
    batches = DataLoader(TensorDataset(table, torch.arange(2000)), 256, shuffle=True)
    return model, batches, lambda table, index: pyro.plate("rows", 2000, subsample=index)


#: Each gives a model, a loader, and the guide's ``create_plates``.
LOADERS: dict[str, Callable[[], Any]] = {"network": network_loader, "counts": counts_loader}
