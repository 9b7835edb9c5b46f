import arviz_stats
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, fit, plot_margins, refine, to_arviz

from ..helpers import conjugate

DATA = torch.linspace(-1, 3, 11)
USED = torch.arange(11) != 4


def model(batch=None, noise=1.0, used=None):
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 11, subsample_size=batch) as rows:
        mask = True if used is None else used[rows]
        with poutine.mask(mask=mask):
            pyro.sample("y", dist.Normal(z, noise), obs=DATA[rows])


def exported(refined=False, **arguments):
    pyro.clear_param_store()
    guide = AutoGaussianCopula(model)
    fit(model, guide, progress_bar=False, **arguments)
    source = refine(model, guide, progress_bar=False, **arguments) if refined else guide
    return to_arviz(model, source, num_samples=4000, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("arguments", [{}, {"batch": 4}, {"batch": 4, "used": USED}], ids=len)
def test_loo_is_exact_leave_one_out(arguments, refined):
    y = DATA[arguments.get("used", slice(None))].numpy()
    exact = stats.norm((y.sum() - y) / len(y), (1 + 1 / len(y)) ** 0.5).logpdf(y).sum()
    assert arviz_stats.loo(exported(refined, **arguments)).elpd == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
def test_compare_prefers_the_better_model():
    table = arviz_stats.compare({"wide": exported(noise=5.0), "right": exported()})
    assert list(table.index) == ["right", "wide"]


@pytest.mark.slow
def test_replicates_follow_the_predictive_distribution():
    replicated = exported(batch=4).posterior_predictive["y"]
    assert replicated.dims == ("chain", "draw", "rows")
    np.testing.assert_allclose(replicated.mean(["chain", "draw"]), DATA.sum() / 12, atol=0.08)
    np.testing.assert_allclose(replicated.std(["chain", "draw"]), (13 / 12) ** 0.5, atol=0.08)


def test_event_dimensions_and_missing_data():
    def panel():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 11):
            pyro.sample("pairs", dist.Normal(z, 1.0).expand([2]).to_event(1), obs=torch.ones(11, 2))
            pyro.sample("y", dist.Normal(z, 1.0), obs=DATA, obs_mask=USED)

    tree = to_arviz(panel, AutoGaussianCopula(panel), num_samples=5)
    assert set(tree.log_likelihood.data_vars) == {"pairs", "y_observed"}
    assert tree.log_likelihood["pairs"].dims == ("chain", "draw", "rows")
    assert tree.posterior_predictive["pairs"].shape == (1, 5, 11, 2)
    expected = stats.norm(tree.posterior["z"].values[..., None]).logpdf(DATA[USED])
    assert 4 not in tree.log_likelihood["y_observed_used"]
    np.testing.assert_allclose(tree.log_likelihood["y_observed"], expected, rtol=1e-5)


def test_groups_can_be_switched_off_and_huge_ones_are_left_out(monkeypatch):
    monkeypatch.setattr("pyro_copula_guides.export._MAX_NUMBERS", 100)
    with pytest.warns(UserWarning, match="log_likelihood is left out.*log_likelihood=True"):
        tree = to_arviz(model, AutoGaussianCopula(model), posterior_predictive=False)
    assert set(tree.children) == {"posterior", "observed_data"}
    options = {"log_likelihood": True, "posterior_predictive": False}
    assert "log_likelihood" in to_arviz(model, AutoGaussianCopula(model), **options).children


def test_a_refined_result_keeps_its_chains_and_can_be_plotted():
    guide = AutoGaussianCopula(conjugate, init_scale=0.5)
    result = refine(conjugate, guide, progress_bar=False)
    tree = to_arviz(conjugate, result)
    assert tree.posterior["mean"].shape == (result.num_chains, 4000 // result.num_chains)
    np.testing.assert_array_equal(
        tree.posterior["mean"][3], result.samples["mean"][3 :: result.num_chains]
    )
    assert tree.sample_stats["diverging"].shape == tree.posterior["mean"].shape
    assert len(plot_margins(result, guide).axes) == 2
