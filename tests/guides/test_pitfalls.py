"""Inputs on which Pyro's own guides fail or are silently wrong. See also test_saving.py."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal, init_to_value
from pyro.optim import Adam
from scipy import stats

from ..helpers import (
    TRANSFORMS,
    Y,
    assert_recovers,
    assert_same,
    conjugate,
    form,
    particles,
    scrambled,
    train,
)

ROWS = 10 * torch.arange(6.0)


def local_latents(**subsampling):
    pyro.sample("shared", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 6, **subsampling) as rows:
        z = pyro.sample("z", dist.Normal(0.0, 100.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=ROWS[rows])


@pytest.mark.parametrize(
    "subsampling",
    [
        {"subsample_size": 2},
        {"subsample": torch.tensor([4, 1])},
        {"subsample": torch.arange(6).flip(0)},
    ],
)
def test_subsampled_latents_are_refused(FlatGuide, subsampling):
    with pytest.raises(
        ValueError, match=r"(?s)'z'.*'rows'.*AutoStructuredCopula.*AutoGuideList.*AutoNormal"
    ):
        FlatGuide(local_latents)(**subsampling)


@pytest.mark.slow
def test_the_advised_guide_for_subsampled_latents_works(Guide):
    def model():
        local_latents(subsample_size=2)

    guide = AutoGuideList(model)
    guide.append(Guide(poutine.block(model, hide=["z"])))
    guide.append(AutoNormal(poutine.block(model, expose=["z"])))
    train(model, guide, steps=600, rate=1.0)
    assert_same(guide.median()["z"], ROWS, atol=1.0, rtol=0)


def test_a_callers_minibatch_under_global_latents_is_kept(Guide):
    seen = []

    def model(indices):
        z = pyro.sample("z", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 6, subsample=indices) as rows:
            seen.append(rows.tolist())
            pyro.sample("y", dist.Normal(z, 1.0), obs=ROWS[rows])

    train(model, Guide(model), torch.tensor([4, 1]), steps=3)
    assert {tuple(rows) for rows in seen} == {(4, 1)}


@pytest.mark.parametrize(
    "prior",
    [
        lambda a: dist.Uniform(0.0, 1 - a),
        lambda a: dist.Pareto(a, 2.0),
        lambda a: dist.Uniform(a.detach().expand(2), 2.0).to_event(1),
        lambda a: dist.Uniform(0.0, pyro.param("top", torch.ones(()))),
    ],
)
def test_moving_bounds_are_refused(Guide, prior):
    def model():
        pyro.sample("b", prior(pyro.sample("a", dist.Uniform(0.0, 1.0))))

    with pytest.raises(ValueError, match=r"(?s)bounds of latent site 'b'.*b_unit"):
        Guide(model)()


@pytest.mark.slow
def test_bounds_from_data_and_the_advised_rewrite_work(Guide):
    def model(top):
        a = pyro.sample("a", dist.Uniform(0.0, top))
        pyro.deterministic("b", (top - a) * pyro.sample("b_unit", dist.Uniform(0.0, 1.0)))

    guide = Guide(model)
    train(model, guide, torch.tensor(4.0), loss=particles(), steps=200)
    assert_recovers(guide, {"a": stats.uniform(0, 4), "b_unit": stats.uniform()})


def test_sites_that_come_and_go_are_refused(Guide):
    def model():
        if pyro.sample("a", dist.Normal(0.0, 1.0)) != 0:
            pyro.sample("b", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="'b' appears, disappears"):
        Guide(model)()


def test_simplex_quantiles_ascend_repeat_and_leave_the_random_state(Guide):
    guide = scrambled(Guide(lambda: pyro.sample("p", dist.Dirichlet(torch.full((3,), 2.0)))))
    state = torch.get_rng_state()
    quantiles = guide.quantiles([0.05, 0.5, 0.95])["p"]
    assert torch.equal(state, torch.get_rng_state())
    assert (quantiles.diff(dim=0) > 0).all()
    assert torch.equal(quantiles, guide.quantiles([0.05, 0.5, 0.95])["p"])


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_median_is_a_copy(Guide, transform):
    guide = scrambled(Guide(conjugate, transform=transform))
    median = guide.median()["mean"]
    before = median.item()
    train(conjugate, guide, steps=3)
    assert median.item() == before != guide.median()["mean"].item()


def test_summaries_before_the_first_call(Guide):
    with pytest.raises(RuntimeError, match="Call the guide once"):
        Guide(conjugate).median()
    assert Guide(conjugate).median(Y).keys() == {"mean", "rate"}
    assert Guide(conjugate).quantiles([0.5], y=Y).keys() == {"mean", "rate"}
    assert Guide(conjugate).sample_posterior(2, Y).keys() == {"mean", "rate"}


@pytest.mark.slow
def test_vague_priors_train_from_the_default_start(Guide):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1000.0))
        rate = pyro.sample("rate", dist.Gamma(0.001, 0.001))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y)
            pyro.sample("counts", dist.Poisson(rate), obs=torch.full((3,), 4.0))

    guide = Guide(model)
    train(model, guide)
    assert_recovers(guide, {"mean": stats.norm(1.5, 3**-0.5), "rate": stats.gamma(12, scale=1 / 3)})


@pytest.mark.parametrize("gradient", ["path", "total"])
@pytest.mark.parametrize("rank", [2, "full"])
@pytest.mark.parametrize("fault", ["tiny scale", "collinear factors"])
def test_extreme_parameters_keep_density_and_gradients_finite(Guide, fault, rank, gradient):
    def model():
        pyro.sample("z", dist.Normal(torch.zeros(5), 1.0).to_event(1))

    guide = Guide(
        model, init_scale=1e-25 if fault == "tiny scale" else 0.1, rank=rank, gradient=gradient
    )
    guide()
    if fault == "collinear factors":
        guide.factor.data.fill_(1e4)
    loss = Trace_ELBO().differentiable_loss(model, guide)
    loss.backward()
    assert loss.isfinite()
    assert all(parameter.grad.isfinite().all() for parameter in guide.parameters())
    posterior = guide.get_posterior()
    assert posterior.log_prob(posterior.sample()).isfinite()


def test_integers_tensors_and_numpy_numbers_are_accepted(Guide):
    for scale in [1, np.float32(1), np.int64(1)]:
        guide = Guide(conjugate, init_scale=scale, rank=np.int64(1))
        guide()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert guide.quantiles(torch.tensor([0.8413]))["mean"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("cause", ["data", "cast before", "cast after"])
def test_every_parameter_and_draw_follows_the_dtype_rule(Guide, cause):
    guide, y = Guide(conjugate), Y.double() if cause == "data" else Y
    if cause == "cast after":
        guide(y)
    if cause != "data":
        guide.double()
    train(conjugate, guide, y, steps=2)
    results = [guide(y), guide.median(), guide.quantiles([0.1]), guide.sample_posterior(2)]
    tensors = [*guide.parameters(), *(t for each in results for t in each.values())]
    assert {tensor.dtype for tensor in tensors} == {torch.float64}


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("transform", ["yeo_johnson", "g_and_h"])
@pytest.mark.parametrize(("rate", "start"), [(10.0, 0.0), (0.1, 0.0), (0.1, 1e6)])
@pytest.mark.slow
def test_high_rates_heavy_tails_and_far_starts_give_no_nan(
    Guide, rate, start, transform, standardize
):
    def model():
        pyro.sample("z", dist.Cauchy(torch.zeros(3), 1.0).to_event(1))

    init = init_to_value(values={"z": torch.full((3,), start)})
    guide = Guide(model, init, rank=2, transform=transform, **form(Guide, standardize))
    svi = SVI(model, guide, Adam({"lr": rate}), Trace_ELBO())
    assert not np.isnan([svi.step() for _ in range(100)]).any()
    assert all(parameter.isfinite().all() for parameter in guide.parameters())


@pytest.mark.parametrize("rate", [0.05, 10.0])
@pytest.mark.slow
def test_a_large_dense_guide_never_reports_a_bound_above_the_evidence(Guide, rate):
    def model():
        pyro.sample("z", dist.Normal(torch.zeros(128), 3.0).to_event(1))

    guide = Guide(model)
    svi = SVI(model, guide, Adam({"lr": rate}), Trace_ELBO())
    losses = [svi.step() for _ in range(400)]
    assert all(parameter.isfinite().all() for parameter in guide.parameters())
    # A nearly exact guide leaves only noise, of about 0.0004.
    assert -0.002 < np.mean(losses[-100:]) < (20 if rate < 1 else np.inf)
