"""Data-parallel training: ``torchrun --nproc-per-node 2 -m examples.distributed``."""

import argparse
from pathlib import Path

import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from pyro_copula_guides import AutoGaussianCopula

from .challenger import DAMAGE, FAHRENHEIT, model


def main(folder: Path | None) -> None:
    distributed.init_process_group("gloo")
    rank, size = distributed.get_rank(), distributed.get_world_size()
    pyro.set_rng_seed(rank)  # different draws in each process lower the noise
    # The gradients are averaged, so each shard must count once for every process.
    shard = FAHRENHEIT[rank::size], DAMAGE[rank::size], size

    guide = AutoGaussianCopula(model)
    loss = Trace_ELBO(num_particles=4)(model, guide)
    loss(*shard)  # creates the parameters, which must exist before they are wrapped
    loss = DistributedDataParallel(loss)
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.01)
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.02, total_iters=1500)
    for _ in range(1500):
        optimizer.zero_grad()
        loss(*shard).backward()
        optimizer.step()
        decay.step()

    print(f"process {rank}: {guide.quantiles([0.05, 0.5, 0.95])}")
    if folder:
        torch.save(guide.state_dict(), folder / f"guide_{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="a folder for each process's state_dict")
    main(parser.parse_args().save)
