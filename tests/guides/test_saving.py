import copy
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_copula_guides
from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula

from ..helpers import assert_recovers, assert_same, conjugate, form, particles, scrambled, train

LEVELS = [0.1, 0.5, 0.9]


def resume(folder, kind):
    """Runs in a new process."""
    expected = torch.load(f"{folder}/quantiles")
    for way in ["state_dict", "store", "pickle"]:
        pyro.clear_param_store()
        guide = getattr(pyro_copula_guides, kind)(conjugate, rank=1)
        if way == "state_dict":
            guide.load_state_dict(torch.load(f"{folder}/state_dict"))
        elif way == "store":
            pyro.get_param_store().set_state(torch.load(f"{folder}/store", weights_only=False))
        else:
            guide = torch.load(f"{folder}/pickle", weights_only=False)
        guide()
        assert_same(guide.quantiles(LEVELS), expected)
        train(conjugate, guide, steps=200, loss=particles())
        assert_recovers(guide)


@pytest.mark.slow
def test_resume_in_a_new_process(Guide, tmp_path):
    guide = scrambled(Guide(conjugate, rank=1))
    torch.save(guide.quantiles(LEVELS), tmp_path / "quantiles")
    torch.save(guide.state_dict(), tmp_path / "state_dict")
    torch.save(guide, tmp_path / "pickle")
    pyro.get_param_store().save(tmp_path / "store")
    code = f"from {__name__} import resume; resume({str(tmp_path)!r}, {Guide.__name__!r})"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.slow
def test_pickling_and_copying_leave_the_original_whole(Guide, tmp_path):
    def closure():
        conjugate()

    guide = scrambled(Guide(closure))
    before = guide.quantiles(LEVELS)
    torch.save(guide, tmp_path / "guide")
    twin = copy.deepcopy(guide)
    assert guide.model is twin.model is closure
    train(closure, twin, loss=particles())
    assert_recovers(twin)
    assert_same(guide.quantiles(LEVELS), before)


def test_loading_the_store_under_a_live_guide_restores_everything(Guide, tmp_path):
    guide = scrambled(Guide(conjugate))
    saved = copy.deepcopy(guide.state_dict())
    pyro.get_param_store().save(tmp_path / "store")
    train(conjugate, guide, steps=5)
    pyro.get_param_store().load(tmp_path / "store")
    assert_same(guide.state_dict(), saved)
    train(conjugate, guide, steps=5)
    assert not any(torch.equal(saved[name], value) for name, value in guide.named_parameters())


@pytest.mark.parametrize("other", [{"transform": "g_and_h"}, {"standardize": False}, {"rank": 2}])
def test_another_guides_state_is_refused_by_name(Guide, other):
    form(Guide, "standardize" not in other)
    state = scrambled(Guide(conjugate)).state_dict()
    (name,) = other
    with pytest.raises(ValueError, match=rf"{name}=.*pyro.clear_param_store\(\)"):
        Guide(conjugate, **other)()
    pyro.clear_param_store()
    guide = Guide(conjugate, **other)
    with pytest.raises(ValueError, match=f"{name}="):
        guide.load_state_dict(state)
    before = scrambled(guide).median()
    with pytest.raises(ValueError, match=f"{name}="):
        guide.load_state_dict(state)
    assert_same(guide.median(), before)


def test_another_model_of_the_same_size_is_refused(Guide):
    def other():
        pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    state = scrambled(Guide(conjugate)).state_dict()
    with pytest.raises(ValueError, match=r"latent site.*pyro.clear_param_store\(\)"):
        Guide(other)()
    pyro.clear_param_store()
    guide = Guide(other)
    guide.load_state_dict(state)
    with pytest.raises(ValueError, match="latent site"):
        guide()


def test_another_base_is_refused():
    state = scrambled(AutoSkewNormalCopula(conjugate)).state_dict()
    with pytest.raises(ValueError, match="base='skew_normal'"):
        AutoGaussianCopula(conjugate).load_state_dict(state)


@pytest.mark.parametrize(("size", "dense", "slant"), [(2, 1.0, 1.0), (400, 0.01, 0.5)])
def test_format_one_keeps_its_units(size, dense, slant):
    def model():
        pyro.sample("z", dist.Normal(torch.zeros(size), 1.0).to_event(1))

    guide = AutoSkewNormalCopula(model, rank="full")
    guide()
    for parameter in guide.parameters():
        parameter.data.fill_(1.0)
    posterior = guide.get_posterior()
    assert posterior.base.correlation.row_norms[1].item() == pytest.approx((1 + dense**2) ** 0.5)
    assert posterior.base.slant[0].item() == pytest.approx(slant)
    assert posterior.margin.parameters[0][0].item() == pytest.approx(1.76083, abs=1e-5)


def test_format_one_keeps_its_meaning():
    """Saved states depend on this mapping. A change to it needs a new format and a migration."""
    signature = (
        '{"format": 1, "base": "skew_normal", "transform": "g_and_h", "standardize": true, '
        '"rank": 1, "sites": [["mean", [], "real"], ["rate", [], "lower"]], '
        '"parameters": ["loc", "margin", "factor", "slant"]}'
    )
    state = {
        "loc": torch.tensor([1.0, -1.0]),
        "margin": torch.tensor([[0.0, -1.0], [1.0, -1.0], [5.0, 4.0]]),
        "factor": torch.tensor([[0.75], [0.0]]),
        "slant": torch.tensor([0.0, 1.0, 0.0]),
        "_extra_state": torch.tensor(list(signature.encode()), dtype=torch.uint8),
    }
    guide = AutoSkewNormalCopula(conjugate, rank=1, transform="g_and_h")
    guide.load_state_dict(state)
    guide()
    posterior = guide.get_posterior()
    found = [posterior.loc, posterior.scale, *posterior.margin.parameters, posterior.base.delta]
    expected = [[1.0, -1.0], [1.25, 0.3679], [0.9243, -0.9243], [0.5, 0.2689], [0.0, 0.7071]]
    assert_same(torch.stack(found), torch.tensor(expected), atol=1e-4, rtol=0)
