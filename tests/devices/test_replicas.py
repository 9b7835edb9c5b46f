"""Under ``DistributedDataParallel``, two processes keep one guide, whatever each has been given."""

from datetime import timedelta

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from torch import distributed, multiprocessing
from torch.nn.parallel import DistributedDataParallel

from pyro_copula_guides import AutoGaussianCopula, fit

pytestmark = pytest.mark.slow
CASES = ["group last", "loaded before", "loaded when called", "loaded when wrapped", "fault"]
#: The model's modes lie at plus and minus this.
MODE = 30.0


def two_modes(fails_without_gradients=False):
    x = pyro.sample("x", dist.Normal(0.0, 100.0))
    if fails_without_gradients and not torch.is_grad_enabled():
        raise RuntimeError("Only the loop may run this model.")
    pyro.sample("y", dist.Normal(x.abs(), 1.0), obs=torch.tensor(MODE))


def train(case, rank, saved, join_group):
    def load_if(moment):
        if case == moment and rank == 0:
            guide.load_state_dict(saved)

    pyro.clear_param_store()
    pyro.set_rng_seed(rank)
    guide = AutoGaussianCopula(two_modes)
    loss = Trace_ELBO(max_plate_nesting=0)(two_modes, guide)
    load_if("loaded before")
    loss()
    load_if("loaded when called")
    join_group()
    loss = DistributedDataParallel(loss)
    load_if("loaded when wrapped")
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.01)
    for _ in range(25):
        optimizer.zero_grad()
        loss(case == "fault" and rank == 0).backward()
        optimizer.step()
    values = torch.nn.utils.parameters_to_vector(guide.parameters()).detach()
    return values, guide.median()["x"].item(), guide.cold_start_reason


def one_process(rank, folder):
    def join_group():
        if not distributed.is_initialized():
            store, patience = (folder / "store").as_uri(), timedelta(seconds=120)
            distributed.init_process_group("gloo", store, patience, 2, rank)

    torch.set_num_threads(1)
    fit(two_modes, trained := AutoGaussianCopula(two_modes), num_starts=1, progress_bar=False)
    found = {case: train(case, rank, trained.state_dict(), join_group) for case in CASES}
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_the_replicas_stay_equal(tmp_path):
    multiprocessing.spawn(one_process, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for case in CASES:
        values, median, reason = first[case]
        assert torch.equal(values, second[case][0]), case
        assert (reason == "") == (case == "group last") == (second[case][2] == ""), case
        if case == "fault":
            assert "Only the loop" in reason
        else:
            assert abs(median) == pytest.approx(MODE, abs=0.5), case
