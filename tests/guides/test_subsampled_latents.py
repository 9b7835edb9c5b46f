import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide
from pyro.optim import ClippedAdam
from scipy import stats

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    diagnose,
    fit,
    refine,
    to_arviz,
)
from pyro_copula_guides.fitting.trainable import trainable_for

from ..helpers import EXACT, assert_recovers, assert_same, conjugate, scrambled

SIZE = 22
Y = torch.linspace(-3, 5, SIZE)
MEAN = float(Y.sum()) / (SIZE + 2)
POSTERIOR = {
    "mean": stats.norm(MEAN, (2 / (SIZE + 2)) ** 0.5),
    "z": stats.norm((Y.numpy() + MEAN) / 2, (0.5 + 0.5 / (SIZE + 2)) ** 0.5),
}


def one_way(batch=None, rows=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", SIZE, subsample_size=batch, subsample=rows) as rows:
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=Y[rows])


def callers_rows(batch=None, rows=None):
    return pyro.plate("groups", SIZE, subsample=rows)


@pytest.mark.parametrize("where", ["model", "create_plates"])
@pytest.mark.slow
def test_fit_finds_every_row_and_the_tools_cover_them(where):
    def guides_own(batch):
        return pyro.plate("groups", SIZE, subsample_size=5)

    batch, create_plates = (5, None) if where == "model" else (None, guides_own)
    guide = AutoStructuredCopula(one_way, create_plates=create_plates)
    result = fit(one_way, guide, batch, progress_bar=False)
    evidence = stats.multivariate_normal(cov=2 * torch.eye(SIZE) + 1).logpdf(Y)
    assert result.converged
    assert result.elbo == pytest.approx(evidence, abs=0.1)
    assert_recovers(guide, POSTERIOR, tolerance=0.1)
    assert guide.median()["z"].shape == (SIZE,)
    assert diagnose(one_way, guide, batch).reliable
    assert to_arviz(one_way, guide, batch, num_samples=3).log_likelihood["y"].shape == (1, 3, SIZE)
    assert_recovers(refine(one_way, guide, batch, progress_bar=False).samples, POSTERIOR, 0.1)


@pytest.mark.parametrize("by_caller", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.slow
def test_svi_finds_every_row(by_caller):
    guide = AutoStructuredCopula(one_way, create_plates=callers_rows if by_caller else None)
    loss = Trace_ELBO(8, max_plate_nesting=1, vectorize_particles=True)
    svi = SVI(one_way, guide, ClippedAdam({"lr": 0.1, "lrd": 0.995}), loss)
    for _ in range(700):
        svi.step(*([None, torch.randperm(SIZE)[:11]] if by_caller else [11]))
    assert_recovers(guide, POSTERIOR, tolerance=0.3)


def test_a_prediction_with_subsampling_off_covers_all_rows():
    guide = scrambled(AutoStructuredCopula(one_way), 5)
    draws = Predictive(one_way, guide=guide, num_samples=200)(None)["z"]
    assert_same(draws.median(0).values, guide.median()["z"], atol=0.1, rtol=0)


def mixed_rows(rows):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("groups", 6, subsample=rows, dim=-2):
        level = pyro.sample("level", dist.Uniform(0.0, 3.0))
        pyro.sample("shares", dist.Dirichlet((level * scale).unsqueeze(-1) + torch.ones(3)))
        with pyro.plate("pair", 2, dim=-1):
            pyro.sample("z", dist.Normal(level, scale))


def test_minibatches_average_to_the_density_of_all_rows(float64):
    def create_plates(rows):
        return pyro.plate("groups", 6, subsample=rows, dim=-2)

    guide = scrambled(
        AutoStructuredCopula(mixed_rows, create_plates=create_plates), torch.arange(2)
    )
    assert guide.structure.num_links > 0
    noise = guide.noise(1)
    values, log_q = guide.draw(noise)
    coordinates, estimates = trainable_for(guide, 1, {"groups": 4}), []
    for rows in torch.tensor([[4, 0, 3, 1], [5, 2, 4, 0], [3, 1, 5, 2]]):
        coordinates.select({"groups": rows})
        part, estimate, _ = coordinates.draw(
            noise[:, coordinates.selection.batch.columns.chosen], "total"
        )
        assert_same(part["shares"], values["shares"][:, rows])
        estimates.append(estimate)
    assert_same(sum(estimates) / 3, log_q)


def test_a_step_moves_only_its_own_rows():
    guide = AutoStructuredCopula(one_way)
    with pytest.warns(match="max_steps"):
        fit(one_way, guide, 5, max_steps=2, progress_bar=False, num_starts=1)
    assert (guide.median()["z"].abs() > 0.02).sum() <= 10
    assert (guide.margin[1, 1:] != 0).sum() == 10


def test_what_cannot_work_is_refused_by_name():
    rows = torch.tensor([3, 1])
    with pytest.raises(ValueError, match=r"(?s)plate 'groups'.*create_plates="):
        AutoStructuredCopula(one_way)(None, rows)
    guide = AutoStructuredCopula(one_way, create_plates=lambda *args: callers_rows(*args))
    with pytest.raises(ValueError, match="plate 'groups', whose rows the caller picks"):
        fit(one_way, guide, None, rows)
    torch.save(guide, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_same(loaded.median(), guide.median())
    with pytest.raises(RuntimeError, match=r"guide\.create_plates"):
        loaded(None, rows)

    def crossed():
        with pyro.plate("a_rows", 4, subsample_size=2), pyro.plate("b_rows", 4, subsample_size=2):
            pyro.sample("cell", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match=r"several subsampled plates.*a_rows"):
        AutoStructuredCopula(crossed)()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["AutoNormal", "AutoMultivariateNormal"])
def test_fit_takes_pyros_guides_in_a_list(kind):
    guide = autoguide.AutoGuideList(conjugate)
    guide.append(AutoGaussianCopula(poutine.block(conjugate, expose=["rate"])))
    guide.append(getattr(autoguide, kind)(poutine.block(conjugate, expose=["mean"])))
    assert fit(conjugate, guide, progress_bar=False).converged
    assert_recovers(guide[0], {"rate": EXACT["rate"]})
    assert guide.quantiles([0.9])["mean"].item() == pytest.approx(EXACT["mean"].ppf(0.9), abs=0.06)


@pytest.mark.slow
def test_fit_takes_the_list_that_the_flat_guides_advise(tmp_path):
    guide = autoguide.AutoGuideList(one_way)
    guide.append(AutoGaussianCopula(poutine.block(one_way, hide=["z"])))
    guide.append(autoguide.AutoNormal(poutine.block(one_way, expose=["z"])))
    assert fit(one_way, guide, 5, progress_bar=False).converged
    assert_same(guide.median()["z"], (Y + MEAN) / 2, atol=0.15, rtol=0)
    pyro.get_param_store().save(tmp_path / "store")
