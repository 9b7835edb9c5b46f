"""Where time or memory could jump: many rows, loaders, threads, and models that vmap rejects.

Run ``processes`` alone, and then under ``torchrun --standalone --nproc-per-node 2``.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import Adam
from torch import Tensor, distributed
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from examples import loader as example
from examples import own_loop
from examples.simulated import one_way, one_way_data
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit, infer
from pyro_copula_guides.sampling.convergence import mixing

from .common import header, row, start
from .scaling import peak_megabytes


def timed(call: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(*args, **kwargs), time.perf_counter() - began


def line(x: Tensor, y: Tensor) -> None:
    level, slope = (pyro.sample(name, dist.Normal(0.0, 10.0)) for name in ["level", "slope"])
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(level + slope * x, 1.0), obs=y)


def many_rows() -> None:
    header("infer on a line", ["rows", "seconds", "peak MB", "converged", "slope's sd / exact"])
    for rows in [10**5, 10**6]:
        x = 1 + torch.randn(rows)
        result, seconds = timed(infer, line, x, 1 + 2 * x + torch.randn(rows), progress_bar=False)
        width = float(result.samples["slope"].std() * rows**0.5)
        row(rows, seconds, peak_megabytes(), result.converged, width)


def hierarchy(group: Tensor, x: Tensor, y: Tensor) -> None:
    spread, slope = pyro.sample("spread", dist.HalfNormal(1.0)), pyro.sample("b", dist.Normal(0, 5))
    with pyro.plate("groups", 200):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=effect[group] + slope * x), obs=y)


def threads() -> None:
    group, x = torch.randint(200, [12_000]), torch.randn(12_000)
    y = dist.Bernoulli(logits=torch.randn(200)[group] + x).sample()
    header("infer on a hierarchy of 12,000 rows", ["threads", "seconds"])
    for count in [1, 2, 1, 2]:
        torch.set_num_threads(count)
        row(count, timed(infer, hierarchy, group, x, y, seed=0, progress_bar=False)[1])


def summaries() -> None:
    y = one_way_data(40_000)
    header("Seconds for 40,000 latents", ["guide", "median", "again", "quantiles"])
    ours, peer = AutoStructuredCopula(one_way), AutoNormal(one_way)
    fit(one_way, ours, y, 1000, max_steps=600, progress_bar=False)
    peer(y, 1000)
    for guide in [ours, peer]:
        calls = [guide.median, guide.median, partial(guide.quantiles, [0.05, 0.5, 0.95])]
        row(type(guide).__name__, *(timed(call)[1] for call in calls))


class _LogDensity(torch.autograd.Function):
    """Of a normal vector, in the older style that ``vmap`` rejects, as GPyTorch's are."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(covariance)
        weights = torch.cholesky_solve(y[:, None], root)
        ctx.save_for_backward(root, weights)
        return -(y @ weights[:, 0]) / 2 - root.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        root, weights = ctx.saved_tensors
        return gradient * (weights @ weights.mT - torch.cholesky_inverse(root)) / 2, None


def process(x: Tensor, y: Tensor) -> None:
    length, noise = (pyro.sample(name, dist.LogNormal(-1.0, 1.0)) for name in ["length", "noise"])
    kernel = (-((x[:, None] - x) / length).square() / 2).exp()
    pyro.factor("y", _LogDensity.apply(kernel + (noise**2 + 1e-3) * torch.eye(len(x)), y))


def unmappable() -> None:
    x = torch.linspace(0, 1, 100)
    y = (6 * x).sin() + 0.2 * torch.randn(100)
    header("A Gaussian process that vmap rejects", ["method", "seconds", "effective size"])
    result, seconds = timed(infer, process, x, y, progress_bar=False)
    row(f"infer, converged {result.converged}", seconds, result.effective_sample_size)
    chain = MCMC(NUTS(process), 1000, 500, disable_progbar=True)
    seconds = timed(chain.run, x, y)[1]
    draws = torch.stack(list(chain.get_samples().values()), -1).reshape(4, 250, 2).transpose(0, 1)
    row("Pyro's NUTS", seconds, float(mixing(draws, 1)[1].min()))


def loaders() -> None:
    header("ELBO in the same time", ["model", "seconds", "fit", "AutoNormal at .003, .01, .03"])
    for name, kind in [("network", AutoGaussianCopula), ("counts", AutoStructuredCopula)]:
        start()  # or the data would depend on how many steps the last peer had time for
        model, batches, plates = own_loop.LOADERS[name]()

        def elbo(guide: Any, model: Any = model, batches: Any = batches) -> float:
            items = (item for _ in range(20) for item in batches)
            losses = [Trace_ELBO().loss(model, guide, *item) for item in items]
            return -sum(losses) / len(losses)

        start()
        ours, peers = kind(model, create_plates=plates), []
        seconds = timed(fit, model, ours, batches=batches, progress_bar=False)[1]
        own = elbo(ours)
        for rate in [0.003, 0.01, 0.03]:
            start()
            peer, end = AutoNormal(model, create_plates=plates), time.perf_counter() + seconds
            svi = SVI(model, peer, Adam({"lr": rate}), Trace_ELBO())
            while time.perf_counter() < end:
                for item in batches:
                    svi.step(*item)
            peers.append(f"{elbo(peer):.1f}")
        row(name, seconds, own, ", ".join(peers))


def joined() -> None:
    header(
        "fit on 20,000 rows", ["seed", "tensors, s", "one reading, s", "loader, s", "errors in sd"]
    )
    (x, y), batches = example.simulate(example.ROWS), example.make_loader(example.ROWS, 256)
    for seed in [0, *range(3)]:  # the first round only warms torch up
        guides, times = [], []
        for args, options in [((x, y), {}), ((), {"batches": batches})]:
            start(seed)
            guides.append(AutoGaussianCopula(example.model))
            train = partial(fit, size=len(y), progress_bar=False)
            times.append(timed(train, example.model, guides[-1], *args, **options)[1])
        errors = (f"{_error(guide, *example.exact_posterior(x, y))[0]:.3f}" for guide in guides)
        row(seed, times[0], timed(list, batches)[1], times[1], " and ".join(errors))


def _error(guide: Any, mean: Tensor, sd: Tensor) -> tuple[float, float]:
    """The worst of the weights' locations, in standard deviations, and of their relative widths."""
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["weight"].detach()
    return float(((middle - mean) / sd).abs().max()), float(((high - low) / sd / 2 - 1).abs().max())


class _OnTheFly:
    """A million rows of 20 unscaled columns, which are the same in every pass."""

    rows, size, columns = 10**6, 1000, 20

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator, scales = torch.Generator().manual_seed(0), torch.logspace(-1, 1, self.columns)
        for _ in range(self.rows // self.size):
            x = scales * (0.5 + torch.randn(self.size, self.columns, generator=generator))
            yield x, x.sum(-1) + torch.randn(self.size, generator=generator)


def streamed() -> None:
    """AutoNormal gets a rate that falls from 0.05 to 0.0001, over the seconds that fit took."""
    batches, model = _OnTheFly(), partial(example.model, size=_OnTheFly.rows)
    precision = (
        sum(x.double().T @ x.double() for x, _ in batches) + torch.eye(batches.columns) / 100
    )
    pull = sum(x.double().T @ y.double() for x, y in batches)
    mean, sd = torch.linalg.solve(precision, pull), precision.inverse().diagonal().sqrt()

    def divergence(guide: Any) -> float:
        """From the exact posterior, so the ELBO is the log evidence less this."""
        with pyro.plate("draws", 4000, dim=-2), torch.no_grad():
            draws = guide(*next(iter(batches)))["weight"].reshape(4000, -1).double()
        fitted = dist.MultivariateNormal(draws.mean(0), draws.T.cov())
        exact = dist.MultivariateNormal(mean, precision_matrix=precision)
        return float(torch.distributions.kl_divergence(fitted, exact))

    columns = ["guide", "seed", "seconds", "peak MB", "error in sd", "in width", "ELBO's shortfall"]
    header("A streamed regression of a million rows", columns)
    for seed in range(3):
        start(seed)
        ours = AutoGaussianCopula(model)
        seconds = timed(fit, model, ours, batches=batches, progress_bar=False)[1]
        row("fit", seed, seconds, peak_megabytes(), *_error(ours, mean, sd), divergence(ours))
    peer, began = AutoNormal(model), time.perf_counter()
    loss = Trace_ELBO()(model, peer)
    loss(*next(iter(batches)))
    optimizer = torch.optim.Adam(peer.parameters())
    for item in (item for _ in itertools.count() for item in batches):
        if (progress := (time.perf_counter() - began) / seconds) > 1:
            break
        optimizer.param_groups[0]["lr"] = 0.05 * 0.002**progress
        optimizer.zero_grad()
        loss(*item).backward()
        optimizer.step()
    row("AutoNormal", seed, seconds, "", *_error(peer, mean, sd), divergence(peer))


def wide(x: Tensor, y: Tensor) -> None:
    weight = pyro.sample("weight", dist.Normal(torch.zeros(3), 10.0).to_event(1))
    with pyro.plate("rows", 4000, subsample=y):
        pyro.sample("y", dist.Normal(x @ weight, 1.0).to_event(1), obs=y)


def processes() -> None:
    """The more readings a row has, the more of the time goes into the data and not into Pyro."""
    if distributed.is_torchelastic_launched():
        distributed.init_process_group("gloo")
    header("fit on a loader", ["readings in a row", "steps", "seconds", "ELBO"])
    for readings in [500, 3000, 10_000]:
        start()
        x = torch.randn(4000, readings, 3)
        data = TensorDataset(x, x.sum(-1) + torch.randn(4000, readings))
        sampler: DistributedSampler | None
        sampler = DistributedSampler(data) if distributed.is_initialized() else None
        size = 400 // (sampler.num_replicas if sampler else 1)
        batches = DataLoader(data, size, shuffle=not sampler, sampler=sampler)
        guide = AutoGaussianCopula(wide)
        result, seconds = timed(fit, wide, guide, batches=batches, progress_bar=False)
        row(readings, len(result.history), seconds, result.elbo)
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    studies = {
        f.__name__: f
        for f in (many_rows, threads, summaries, unmappable, loaders, joined, streamed, processes)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    warnings.simplefilter("ignore")
    start()
    studies[parser.parse_args().study]()
