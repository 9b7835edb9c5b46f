"""Programs of other people's kinds, each with simulated data, a training loop and held-out data."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoGuideList
from pyro.nn import PyroModule, PyroSample
from torch import Tensor
from torch.distributions import constraints

Arguments = tuple[Any, ...]


class Program(NamedTuple):
    model: Callable[..., Any]
    #: The arguments of the steps of one pass.
    calls: list[Arguments]
    #: The same model's arguments on data that it was not trained on.
    held_out: Arguments
    #: Builds the program's guide from the kind that is being tried, and the model.
    guide: Callable[..., Any] = lambda kind, model: kind(model)
    loss: Callable[[], Any] = Trace_ELBO


def recurrence() -> Program:
    """Exponential smoothing with 50 seasonal starts, as a loop over 150 points."""

    def model(y: Tensor) -> None:
        gain = pyro.sample("gain", dist.Beta(2.0, 2.0))
        level = pyro.sample("level", dist.Normal(0.0, 20.0))
        noise = pyro.sample("noise", dist.HalfNormal(2.0))
        seasons = list(pyro.sample("seasons", dist.Normal(torch.zeros(50), 2.0).to_event(1)))
        means = []
        for time, value in enumerate(y):
            means.append(level + seasons[time])
            level = level + gain * (value - means[-1])
            seasons.append(0.9 * seasons[time] + 0.1 * (value - level))
        pyro.sample("y", dist.Normal(torch.stack(means), noise).to_event(1), obs=y)

    mean = 10 + 2 * (torch.arange(150) * 2 * math.pi / 50).sin()
    first, second = mean + 0.5 * torch.randn(2, 150)
    return Program(model, [(first,)], (second,))


def hidden_markov() -> Program:
    """Enumerated states, on batches of sequences."""

    def model(y: Tensor) -> None:
        moves = pyro.sample("moves", dist.Dirichlet(1 + 4 * torch.eye(3)).to_event(1))
        means = pyro.sample("means", dist.Normal(torch.tensor([-2.0, 0, 2]), 3.0).to_event(1))
        state: Any = 0
        with pyro.plate("sequences", 60, subsample=y):
            for time in pyro.markov(range(y.shape[1])):
                options = {"enumerate": "parallel"}
                state = pyro.sample(f"x_{time}", dist.Categorical(moves[state]), infer=options)
                pyro.sample(f"y_{time}", dist.Normal(means[state], 1.0), obs=y[:, time])

    states = (torch.rand(80, 12) < 0.2).cumsum(-1) % 3
    y = 4.0 * (states - 1) + torch.randn(80, 12)

    def guide(kind: Any, model: Any) -> Any:
        return kind(poutine.block(model, expose=["moves", "means"]))

    calls = [(batch,) for batch in y[:60].split(20)]
    return Program(model, calls, (y[60:],), guide, lambda: TraceEnum_ELBO(max_plate_nesting=1))


def scalar_sites() -> Program:
    """300 latent sites, drawn in a loop."""

    def model(y: Tensor) -> None:
        effects = [pyro.sample(f"effect_{i}", dist.Normal(0.0, 3.0)) for i in range(len(y))]
        pyro.sample("y", dist.Normal(torch.stack(effects), 1.0).to_event(1), obs=y)

    first, second = 3 * torch.randn(300) + torch.randn(2, 300)
    return Program(model, [(first,)], (second,))


def _curve(rows: int) -> tuple[Tensor, Tensor]:
    x = 4 * torch.rand(rows, 1) - 2
    return x, (2 * x[:, 0]).sin() + 0.2 * torch.randn(rows)


def bayesian_network() -> Program:
    """A ``PyroModule`` whose weights are ``PyroSample``s."""

    class Network(PyroModule):
        def __init__(self) -> None:
            super().__init__()
            self.layers = PyroModule[torch.nn.ModuleList](
                PyroModule[torch.nn.Linear](*sizes) for sizes in [(1, 16), (16, 1)]
            )
            for layer in self.layers:
                for name in ("weight", "bias"):
                    zeros = torch.zeros_like(getattr(layer, name))
                    setattr(layer, name, PyroSample(dist.Normal(zeros, 1.0).to_event()))

        def forward(self, x: Tensor, y: Tensor) -> None:
            mean = self.layers[1](self.layers[0](x).tanh()).squeeze(-1)
            pyro.sample("y", dist.Normal(mean, 0.2).to_event(1), obs=y)

    return Program(Network(), [_curve(100)], _curve(100))


def last_layer() -> Program:
    """A network of point estimates under a Bayesian last layer, on batches."""
    features = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh())

    def model(x: Tensor, y: Tensor) -> None:
        weights = pyro.sample("weights", dist.Normal(torch.zeros(16), 1.0).to_event(1))
        noise = pyro.param("noise", torch.ones(()), constraint=constraints.positive)
        mean = pyro.module("features", features)(x) @ weights
        with pyro.plate("rows", 400, subsample=y):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    return Program(model, [_curve(100) for _ in range(4)], _curve(100))


def handwritten_locals() -> Program:
    """A list with the guide on the globals, and one written by hand on non-centred effects."""

    def model(y: Tensor) -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        spread = pyro.sample("spread", dist.LogNormal(-2.0, 2.0))
        z = pyro.sample("z", dist.Normal(torch.zeros(200), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(mean + spread * z, 0.1).expand(y.shape).to_event(2), obs=y)

    def by_hand(y: Tensor) -> None:
        loc = pyro.param("loc", torch.zeros(200))
        scale = pyro.param("scale", torch.full((200,), 0.1), constraint=constraints.positive)
        pyro.sample("z", dist.Normal(loc, scale).to_event(1))

    def guide(kind: Any, model: Any) -> Any:
        both = AutoGuideList(model)
        both.append(kind(poutine.block(model, hide=["z"])))
        both.append(by_hand)
        return both

    first, second = 0.3 + 0.02 * torch.randn(200) + 0.1 * torch.randn(2, 20, 200)
    return Program(model, [(first,)], (second,), guide)


def learned_intercept() -> Program:
    def model(y: Tensor) -> None:
        intercept = pyro.param("intercept", torch.zeros(()))
        with pyro.plate("groups", 30):
            effect = pyro.sample("effect", dist.Normal(0.0, 0.3))
            with pyro.plate("rows", 5):
                pyro.sample("y", dist.Normal(intercept + effect, 0.2), obs=y)

    first, second = 3 + 0.3 * torch.randn(30) + 0.2 * torch.randn(2, 5, 30)
    return Program(model, [(first,)], (second,))


def branching() -> Program:
    """A check on a latent's value, which keeps the model from running at many draws at once."""

    def model(y: Tensor) -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        if (noise < 0).any():
            raise ValueError("The noise must be positive.")
        pyro.sample("y", dist.Normal(mean, noise).expand([50]).to_event(1), obs=y)

    first, second = 40 + 2 * torch.randn(2, 50)
    return Program(model, [(first,)], (second,))


def numbered_batches() -> Program:
    """The model looks its rows up by the batch's number, and the rows are in order."""
    x = torch.cat([torch.linspace(0, 10, 1000), 10 * torch.rand(100)]).split(100)
    y = [5 + 2 * rows + torch.randn(100) for rows in x]

    def model(number: int) -> None:
        line = pyro.sample("line", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("rows", 1000, subsample=y[number]):
            pyro.sample("y", dist.Normal(line[0] + line[1] * x[number], 1.0), obs=y[number])

    return Program(model, [(number,) for number in range(10)], (10,))


def sparse_counts() -> Program:
    """Hundreds of wide positive latents, as in the deconvolution of cell types."""
    profiles = torch.rand(8, 30) ** 4
    rates = 20 * dist.Gamma(0.1, 1.0).sample([60, 8]) @ profiles + 0.1

    def model(y: Tensor) -> None:
        shapes = pyro.sample("shapes", dist.Gamma(torch.ones(8), 10.0).to_event(1))
        amounts = pyro.sample("amounts", dist.Gamma(shapes.expand(60, 8), 0.1).to_event(2))
        pyro.sample("y", dist.Poisson(amounts @ profiles + 0.1).to_event(2), obs=y)

    return Program(model, [(torch.poisson(rates),)], (torch.poisson(rates),))


PROGRAMS: dict[str, Callable[[], Program]] = {
    make.__name__: make
    for make in (
        *(recurrence, hidden_markov, scalar_sites, bayesian_network, last_layer),
        *(handwritten_locals, learned_intercept, branching, numbered_batches, sparse_counts),
    )
}
