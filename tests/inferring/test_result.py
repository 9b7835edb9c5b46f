"""What an analyst does with a result, on a hierarchy whose posterior has a closed form."""

import importlib
import subprocess
import sys

import arviz_stats
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_copula_guides import ConvergenceWarning, InferResult, infer, to_arviz
from pyro_copula_guides.inferring import all_modes

Y = torch.tensor([3.0, -1.0, 1.0])
STATES = ["Iowa", "Ohio", "Utah"]
QUIET = {"progress_bar": False, "seed": 0}
# Given y, the mean is N(sum(y) / 5, 2 / 5), and an effect lies half way from it to its datum.
MEAN, MEAN_VARIANCE = 0.6, 0.4
EFFECTS, EFFECT_VARIANCE = (Y + MEAN) / 2, 0.5 + MEAN_VARIANCE / 4


def model(y, size=3):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.deterministic("both", torch.stack([mean, 2 * mean], -1), event_dim=1)
    with pyro.plate("states", size):
        effect = pyro.sample("effect", dist.Normal(mean, 1.0))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


@pytest.fixture(scope="module")
def result():
    return infer(model, Y, **QUIET)


def test_the_summary_has_labels_deterministic_sites_and_the_verdicts_figures(result):
    table = result.summary({"states": STATES})
    assert table.loc["effect[Ohio]", "mean"] == pytest.approx(float(EFFECTS[1]), abs=0.06)
    assert table.loc["both[1]", "sd"] == pytest.approx(2 * MEAN_VARIANCE**0.5, rel=0.06)
    assert table["R-hat"].max() == pytest.approx(result.r_hat, abs=1e-4)
    assert table["ESS"].min() == pytest.approx(result.effective_sample_size, rel=0.01)
    assert "both[1]" in str(result)
    with pytest.raises(ValueError, match="2 labels for 'states'"):
        result.summary({"states": STATES[:2]})
    with pytest.raises(ValueError, match=r"coords has \['state'\]"):
        result.summary({"state": STATES})


def test_new_groups_come_from_the_prior_and_known_ones_from_the_posterior(result):
    y = result.predict(None, 5, new_groups=True, seed=1)["y"]
    assert y.mean(0).tolist() == pytest.approx([*EFFECTS.tolist(), MEAN, MEAN], abs=0.1)
    variances = [1 + EFFECT_VARIANCE] * 3 + [2 + MEAN_VARIANCE] * 2
    assert y.var(0).tolist() == pytest.approx(variances, rel=0.1)
    few = [result.predict(None, 5, new_groups=True, seed=1, num_samples=7)["y"] for _ in "ab"]
    assert few[0].shape == (7, 5)
    assert torch.equal(*few)
    with pytest.raises(ValueError, match="new_groups=True"):
        result.predict(None, 5)
    with pytest.raises(ValueError, match="from_prior"):
        result.predict(None, 2, new_groups=True)
    with pytest.warns(UserWarning, match="forgets"):
        result.predict(None, 5, from_prior=True)


def test_a_saved_result_opens_whole(result, tmp_path):
    result.save(path := tmp_path / "result.pt")
    assert torch.load(path, weights_only=True)["format"] == 1
    loaded = InferResult.load(path, model)
    assert str(loaded) == str(result)
    assert torch.equal(loaded.predict(None, seed=0)["y"], result.predict(None, seed=0)["y"])
    torch.testing.assert_close(loaded.guide.median(), result.guide.median())


@pytest.mark.slow
def test_a_saved_result_goes_on_in_a_new_process(result, tmp_path):
    result.save(path := tmp_path / "result.pt")
    script = (
        f"from {__name__} import *; old = InferResult.load({str(path)!r}, model);"
        "print(float(infer(model, Y, resume=old, **QUIET).samples['mean'].mean()))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert float(printed.stdout) == pytest.approx(MEAN, abs=0.05)


def with_a_parameter(data):
    offset = pyro.param("offset", torch.tensor(0.0))
    coin = pyro.sample("coin", dist.Bernoulli(0.5))
    x = pyro.sample("x", dist.Normal(offset, 1.0))
    pyro.sample("y", dist.Normal(x + 0 * coin, 1.0), obs=torch.as_tensor(data[0]))


@pytest.mark.slow
def test_parameters_are_saved_though_the_arguments_cannot_be(tmp_path):
    data = np.array([4.0], dtype="float32")
    infer(with_a_parameter, data, num_starts=1, **QUIET).save(path := tmp_path / "result.pt")
    pyro.clear_param_store()
    loaded = InferResult.load(path, with_a_parameter)
    assert float(loaded.predict(data, from_prior=["x"])["x"].mean()) == pytest.approx(4, abs=0.2)
    assert float(loaded.guide.median(data)["x"]) == pytest.approx(4, abs=0.2)
    with pytest.raises(ValueError, match="another model"):
        InferResult.load(path, model)


def test_bad_files_and_failed_writes(result, tmp_path, monkeypatch):
    result.save(path := tmp_path / "result.pt")
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="another model"):
        InferResult.load(path, lambda y: model(y + 1))
    (tmp_path / "cut.pt").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="cut off"):
        InferResult.load(tmp_path / "cut.pt", model)

    def fail(contents, draft):
        draft.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert path.read_bytes() == whole


@pytest.mark.slow
def test_resume_skips_the_search_and_the_fit_unless_the_data_have_changed(result, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(all_modes, "find_modes", None)
        patch.setattr(importlib.import_module(all_modes.GuideFit.__module__), "Trainer", None)
        more = infer(model, Y, resume=result, num_samples=8000, **QUIET)
    assert more.converged
    assert more.samples["effect"].mean(0).tolist() == pytest.approx(EFFECTS.tolist(), abs=0.05)
    for y in [Y + 10, torch.ones(8)]:
        moved = infer(model, y, len(y), resume=result, **QUIET)
        assert moved.converged
        exact = float(y.sum()) / (len(y) + 2)
        assert float(moved.samples["mean"].mean()) == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("steps", [1, 150])
def test_a_time_limit_gives_an_honest_verdict_and_can_be_resumed(steps, monkeypatch):
    class StepClock:
        ticks = iter(range(10**6))

        def monotonic(self):
            return next(self.ticks)

    monkeypatch.setattr("pyro_copula_guides.inferring.progress.time", StepClock())
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        cut = infer(model, Y, max_seconds=steps, **QUIET)
    assert not cut.converged
    assert next(StepClock.ticks) < steps + 100
    finished = infer(model, Y, resume=cut, **QUIET)
    assert finished.converged
    assert float(finished.samples["mean"].mean()) == pytest.approx(MEAN, abs=0.05)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="max_seconds"):
        infer(model, Y, max_seconds=0)
    with pytest.raises(TypeError, match="resume"):
        infer(model, Y, resume="result.pt", progress_bar=False)


def test_arviz_gets_dimensions_the_prior_and_the_chains_that_started_together(result):
    labels = {"dims": {"both": ["multiple"]}, "coords": {"multiple": ["once", "twice"]}}
    tree = to_arviz(model, result, Y, prior=True, **labels)
    assert float(tree["prior"]["both"].sel(multiple="twice").std()) == pytest.approx(2, rel=0.06)
    assert float(tree["prior_predictive"]["y"].var()) == pytest.approx(3, rel=0.08)
    together = tree["posterior"]["superchain"].values
    nested = arviz_stats.rhat_nested(tree, superchain_ids=together)
    assert float(nested["effect"].max()) == pytest.approx(result.r_hat, abs=0.01)

    def flat(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    with pytest.raises(ValueError, match="'x' has an improper prior"):
        to_arviz(flat, lambda y: pyro.sample("x", dist.Normal(y, 1.0)), Y[0], prior=True)
