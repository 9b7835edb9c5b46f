"""The guides and tools, with the model and its data on a device."""

import os
import statistics
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import Adam

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    ConvergenceWarning,
    InferResult,
    diagnose,
    fit,
    infer,
    refine,
)
from pyro_copula_guides.core.model.sites import validation
from pyro_copula_guides.recording.recorded import Recorded

GUIDES = [AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula]
Y = torch.tensor([0.5, 2.0, 1.0, 3.0, 1.5, 2.5])


def hierarchy(y, batch_size=None, rows_on=None):
    one = y.new_ones(())
    mean = pyro.sample("mean", dist.Normal(0 * one, 5 * one))
    spread = pyro.sample("spread", dist.Uniform(one.expand(2) / 2, 3 * one).to_event(1))
    with pyro.plate("rows", len(y), batch_size, device=rows_on or y.device) as rows:
        effect = pyro.sample("effect", dist.Normal(mean, spread[..., 0]))
        pyro.sample("y", dist.Normal(effect, one), obs=y[rows])


def conjugate(y, size=None):
    one = y.new_ones(())
    mean = pyro.sample("mean", dist.Normal(0 * one, one))
    with pyro.plate("rows", size or len(y), subsample=y):
        pyro.sample("y", dist.Normal(mean, one), obs=y)


EXACT_MEAN, EXACT_SD = float(Y.sum()) / 7, 7**-0.5


def train(model, guide, *args, steps=22):
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    return torch.tensor([svi.step(*args) for _ in range(steps)])


@pytest.mark.parametrize("Guide", GUIDES)
def test_a_guide_trains_and_summarises_on_the_device(Guide, device):
    guide = Guide(hierarchy, rank=1, warm_start=False)
    assert train(hierarchy, guide, Y.to(device)).isfinite().all()
    found = [guide.median(), guide.quantiles([0.1]), guide.sample_posterior(2)]
    assert {each["spread"].device for each in found} == {device}
    assert guide.get_posterior().stddev.device == device


@pytest.mark.parametrize("Guide", GUIDES)
def test_a_guide_takes_its_bounds_to_the_device_and_back(Guide, device):
    guide = Guide(hierarchy, warm_start=False)
    train(hierarchy, guide, Y, steps=2)
    before = guide.median()["spread"]
    assert torch.allclose(guide.to(device).median()["spread"].cpu(), before)
    assert train(hierarchy, guide, Y.to(device), steps=2).isfinite().all()
    train(hierarchy, guide.cpu(), Y, steps=2)
    assert guide.median()["spread"].is_cpu


@pytest.mark.parametrize("Guide", GUIDES[:2])
def test_a_flat_guide_waits_for_the_device_no_more_than_pyros(Guide, device):
    if "accelerator" not in sys.modules or device.type in ("cuda", "mps"):
        pytest.skip("only the simulator counts waits")

    def waits(guide):
        y, counts = Y.to(device), sys.modules["accelerator"].counts
        svi = SVI(hierarchy, guide, Adam({"lr": 0.01}), Trace_ELBO())
        found = []
        with validation(False):
            for _ in range(15):
                counts.clear()
                svi.step(y)
                found.append(counts["syncs"])
        return statistics.median(found)

    ours = waits(Guide(hierarchy, rank=1, warm_start=False))
    assert ours <= waits(AutoLowRankMultivariateNormal(hierarchy, rank=1))


def test_the_warm_start_finds_the_exact_posterior(device):
    guide = AutoGaussianCopula(conjugate)
    train(conjugate, guide, Y.to(device), steps=1)
    assert guide.cold_start_reason == ""
    low, middle = guide.quantiles([0.1587, 0.5])["mean"].tolist()
    assert (middle, middle - low) == pytest.approx((EXACT_MEAN, EXACT_SD), abs=0.05)


@pytest.mark.parametrize("rows_on", [None, "cpu"])
def test_fit_takes_minibatches(device, rows_on):
    guide = AutoStructuredCopula(hierarchy)
    y = Y.to(device)
    with pytest.warns(ConvergenceWarning):
        result = fit(
            hierarchy, guide, y, 3, rows_on, max_steps=30, num_starts=1, progress_bar=False
        )
    assert result.recorded, result.unrecorded_reason
    assert guide.median()["mean"].item() == pytest.approx(Y.mean().item(), abs=0.7)


def test_a_replay_takes_an_index_that_has_turned_negative(device):
    y = Y.to(device)
    previous = Recorded(lambda rows: [y[rows - 1]])
    found = [previous(torch.tensor([row], device=device))[0].item() for row in (1, 2, 3, 0)]
    assert found == Y[[0, 1, 2, -1]].tolist()
    assert previous.replays == 2  # after an error, the function itself would have been called


def test_batches_are_fitted_and_diagnosed(device):
    guide = AutoGaussianCopula(conjugate)
    batches = [(part, 6) for part in Y.to(device).split(3)]
    fit(conjugate, guide, batches=batches, num_starts=1, progress_bar=False)
    found = diagnose(conjugate, guide, batches=batches, num_samples=200)
    evidence = dist.MultivariateNormal(torch.zeros(6), torch.eye(6) + 1).log_prob(Y)
    assert found.elbo == pytest.approx(evidence.item(), abs=0.05)


def test_refine_corrects_an_untrained_guide(device):
    guide = AutoGaussianCopula(conjugate)
    refined = refine(conjugate, guide, Y.to(device), num_samples=400, progress_bar=False)
    assert refined.samples["mean"].device == device
    assert refined.samples["mean"].mean().item() == pytest.approx(EXACT_MEAN, abs=0.1)


def test_infer_is_seeded_predicts_and_opens_on_the_cpu(device, tmp_path):
    y = Y.to(device)
    first, again = (
        infer(conjugate, y, num_samples=400, seed=1, progress_bar=False) for _ in range(2)
    )
    draws = first.samples["mean"]
    assert draws.device == device
    assert torch.equal(draws, again.samples["mean"])
    assert draws.mean().item() == pytest.approx(EXACT_MEAN, abs=0.1)
    assert first.predict(y)["y"].device == device
    first.save(path := tmp_path / "result.pt")
    assert torch.equal(InferResult.load(path, conjugate).samples["mean"], draws)
    command = [sys.executable, "-m", __name__, path]
    printed = subprocess.check_output(command, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    assert float(printed) == draws[0].item()


def test_noise_that_the_model_draws_on_the_device_is_noticed(device):
    def noisy(y):
        conjugate(y + torch.randn_like(y))

    guide = AutoGaussianCopula(noisy)
    with pytest.warns(UserWarning, match="no warm start"):
        train(noisy, guide, Y.to(device), steps=1)


if __name__ == "__main__":  # a process that lacks the device
    print(InferResult.load(sys.argv[1], conjugate).samples["mean"][0].item())
