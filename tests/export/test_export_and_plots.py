import sys

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

from pyro_copula_guides import FitResult, draw, fit, plot_elbo, plot_margins, to_arviz

from ..helpers import EXACT, Y, conjugate, scrambled

plt.switch_backend("agg")
TABLE = torch.arange(15.0).reshape(5, 3)


def panel(rows_at_once=None, columns_at_once=None):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("schools", 2):
        effect = pyro.sample("effect", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        pyro.deterministic("total", effect.sum(-1))
    pyro.factor("penalty", -scale)
    with (
        pyro.plate("rows", 5, rows_at_once, dim=-2) as rows,
        pyro.plate("columns", 3, columns_at_once, dim=-1) as columns,
    ):
        mean = pyro.deterministic("mean", scale * TABLE[rows][:, columns])
        pyro.sample("y", dist.Normal(mean, 1.0), obs=TABLE[rows][:, columns])


@pytest.mark.parametrize("batches", [(None, None), (2, None), (2, 2)])
def test_arviz_gets_named_plates_deterministic_sites_and_data(Guide, batches):
    tree = to_arviz(panel, Guide(panel), *batches, num_samples=7, coords={"schools": ["a", "b"]})
    posterior = tree.posterior
    assert set(posterior.data_vars) == {"scale", "effect", "total", "mean"}
    assert posterior["effect"].dims == ("chain", "draw", "schools", "effect_dim_1")
    assert posterior["total"].sel(schools="b").shape == (1, 7)
    assert posterior["mean"].dims == ("chain", "draw", "rows", "columns")
    np.testing.assert_allclose(
        posterior["mean"], posterior["scale"].values[..., None, None] * TABLE.numpy()
    )
    assert set(tree.observed_data.data_vars) == {"y"}
    np.testing.assert_array_equal(tree.observed_data["y"].transpose("rows", "columns"), TABLE)


def test_arviz_summary_shows_the_posterior(Guide):
    guide = Guide(conjugate)
    fit(conjugate, guide, progress_bar=False)
    summary = arviz_stats.summary(to_arviz(conjugate, guide, num_samples=4000), round_to="none")
    for name, exact in EXACT.items():
        assert summary.loc[name, "mean"] == pytest.approx(exact.mean(), abs=0.04)
        assert summary.loc[name, "sd"] == pytest.approx(exact.std(), abs=0.04)


def test_arviz_takes_pyros_guides():
    tree = to_arviz(conjugate, AutoNormal(conjugate), Y, num_samples=5)
    assert set(tree.posterior.data_vars) == {"mean", "rate"}


def test_plotted_margins_are_the_densities(Guide):
    guide = Guide(conjugate)
    fit(conjugate, guide, progress_bar=False)
    reference = {name: exact.rvs(1000, random_state=0) for name, exact in EXACT.items()}
    figure = plot_margins(guide, reference, num_samples=50_000)
    for axis in figure.axes:
        x, density = axis.lines[0].get_data()
        np.testing.assert_allclose(density, EXACT[axis.get_xlabel()].pdf(x), atol=0.05)
        assert len(axis.collections) == 1


def test_margins_are_chosen_by_name_and_guides_by_label(Guide):
    guides = {"ours": scrambled(Guide(panel)), "Pyro's": scrambled(AutoNormal(panel))}
    figure = plot_margins(guides, guides["ours"], margins=["effect[1, 3]", "scale"], num_samples=50)
    assert [axis.get_xlabel() for axis in figure.axes] == ["effect[1, 3]", "scale"]
    assert [text.get_text() for text in figure.legends[0].texts] == ["reference", *guides]
    with pytest.raises(ValueError, match=r"margins has 'effect\[2, 0\]'"):
        plot_margins(guides, margins=["effect[2, 0]"])
    with pytest.raises(ValueError, match="Train it"):
        plot_margins(Guide(conjugate))


def test_the_result_of_draw_is_plotted():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))

    x, density = plot_margins(draw(model, None, num_samples=50_000)).axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), atol=0.03)


def test_elbo_trace_is_not_flattened_by_its_start():
    history = [-1e9, *stats.norm(-10).rvs(99, random_state=0)]
    (axis,) = plot_elbo(FitResult(-10.0, True, history)).axes
    assert list(axis.lines[0].get_ydata()) == history
    assert -30 < axis.get_ylim()[0] < -12


def test_a_missing_extra_says_what_to_install(Guide, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz_base", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install arviz-base"):
        to_arviz(conjugate, Guide(conjugate))
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_elbo([1.0])


def test_a_reparameterised_latent_is_in_the_posterior(Guide):
    model = poutine.reparam(conjugate, {"mean": LocScaleReparam(0.0)})
    tree = to_arviz(model, Guide(model), Y, num_samples=5)
    np.testing.assert_allclose(tree.posterior["mean"], tree.posterior["mean_decentered"])
    assert set(tree.observed_data.data_vars) == {"y", "counts"}


def test_names_that_xarray_reserves_get_a_stated_spelling(Guide):
    def model():
        for name in ["draw", "a/b", "a.b"]:
            pyro.sample(name, dist.Normal(0.0, 1.0))
        with pyro.plate("chain", 2, dim=-1), pyro.plate("a/rows", 3, dim=-2):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    posterior = to_arviz(model, Guide(model), num_samples=5, coords={"a/rows": [*"xyz"]}).posterior
    assert set(posterior.data_vars) == {"draw_site", "a.b", "a.b_site", "z"}
    assert posterior["z"].sel({"a.rows": "y"}).dims == ("chain", "draw", "chain_plate")


def test_rows_come_whole_and_in_order_or_the_plate_is_named(Guide):
    def model(pick):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3, subsample=pick) as rows:
            mean = pyro.deterministic("mean", z * Y[rows], event_dim=0)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[rows])

    def loop():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        for i in pyro.plate("rows", 3, subsample_size=2):
            pyro.sample(f"y_{i}", dist.Normal(z, 1.0), obs=Y[i])

    tree = to_arviz(model, Guide(model), torch.tensor([2, 0, 1]), num_samples=5)
    np.testing.assert_array_equal(tree.observed_data["y"], Y)
    np.testing.assert_allclose(
        tree.posterior["mean"], tree.posterior["z"].values[..., None] * Y.numpy()
    )
    for case, args in [(model, [torch.tensor([2, 0])]), (loop, [])]:
        with pytest.raises(ValueError, match="Plate 'rows'"):
            to_arviz(case, Guide(case), *args)
