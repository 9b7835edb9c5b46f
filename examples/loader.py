"""A regression on a loader, alone or by ``torchrun --nproc-per-node 2 -m examples.loader``."""

import argparse
import time
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from pyro_copula_guides import AutoGaussianCopula, fit

ROWS = 20_000


def model(x: Tensor, y: Tensor, size: int) -> None:
    weight = pyro.sample("weight", dist.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("rows", size, subsample=y):
        pyro.sample("y", dist.Normal(x @ weight, 1.0), obs=y)


def simulate(rows: int) -> tuple[Tensor, Tensor]:
    """An intercept, and two predictors that are neither centred nor scaled."""
    noise = torch.randn(rows, 4, generator=torch.Generator().manual_seed(0))
    x = torch.tensor([1.0, 40.0, 0.0]) + torch.tensor([0.0, 10.0, 0.1]) * noise[:, :3]
    return x, x @ torch.tensor([5.0, 0.3, -2.0]) + noise[:, 3]


def exact_posterior(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The weights' means and standard deviations."""
    x, y = x.double(), y.double()
    covariance = (x.T @ x + torch.eye(x.shape[1]) / 100).inverse()
    return covariance @ x.T @ y, covariance.diagonal().sqrt()


def make_loader(rows: int, batch_size: int) -> DataLoader:
    data = TensorDataset(*simulate(rows))
    if distributed.is_initialized():
        return DataLoader(data, batch_size, sampler=DistributedSampler(data))
    return DataLoader(data, batch_size, shuffle=True)


def main(folder: Path | None) -> None:
    rank = 0
    if distributed.is_torchelastic_launched():
        distributed.init_process_group("gloo")
        rank = distributed.get_rank()
    pyro.set_rng_seed(0)
    guide, began = AutoGaussianCopula(model), time.perf_counter()
    result = fit(model, guide, batches=make_loader(ROWS, 256), size=ROWS, progress_bar=False)
    print(f"{len(result.history)} steps in {time.perf_counter() - began:.1f} s")

    mean, sd = exact_posterior(*simulate(ROWS))
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["weight"]
    print("errors in sd:", (middle - mean) / sd, "relative widths:", (high - low) / (2 * sd))
    if folder:
        torch.save(guide.state_dict(), folder / f"guide_{rank}.pt")
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="a folder for each process's state_dict")
    main(parser.parse_args().save)
