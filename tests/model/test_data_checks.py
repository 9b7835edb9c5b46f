"""Misshapen data, data at the end of their support, and gradients that fail."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam

from pyro_copula_guides import AutoGaussianCopula, ConvergenceWarning, fit, infer

X = torch.linspace(-1, 1, 20)


def by_svi(model, *args):
    SVI(model, AutoGaussianCopula(model), Adam({"lr": 0.01}), Trace_ELBO()).step(*args)


def by_fit(model, *args):
    return fit(model, AutoGaussianCopula(model), *args, progress_bar=False)


def by_infer(model, *args):
    return infer(model, *args, progress_bar=False, num_starts=1)


def line(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", 20):
        pyro.sample("y", dist.Normal(slope * x, 0.1), obs=y)


@pytest.mark.parametrize("tool", [by_fit, by_infer])
@pytest.mark.parametrize(("x", "y"), [(X, X[:, None]), (X[:, None], X), (X[:, None], X[:, None])])
def test_a_column_across_its_own_plate_is_refused(tool, x, y):
    with pytest.raises(ValueError, match="'y' broadcasts across its plate 'rows'"):
        tool(line, x, y)


@pytest.mark.parametrize("event_dim", [0, 1])
@pytest.mark.parametrize(("x", "y"), [(X, X[:, None]), (X[:, None], X)])
def test_a_column_that_meets_a_row_is_refused_without_a_plate_too(x, y, event_dim):
    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(slope * x, 0.1).to_event(event_dim), obs=y)

    with pytest.raises(ValueError, match="each row would meet all of the data"):
        by_infer(model)


@pytest.mark.parametrize("repeats", [3, 20])
def test_undeclared_repeats_of_the_rows_are_accepted(repeats):
    result = by_infer(line, X, (2 * X).repeat(repeats, 1))
    assert result.samples["slope"].std() == pytest.approx(
        0.1 / float(repeats * X @ X) ** 0.5, rel=0.06
    )


@pytest.mark.slow
def test_a_vector_prior_needs_no_event_dimension():
    def model(y):
        scale = pyro.sample("scale", dist.LogNormal(torch.zeros(2), 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample(
                "y", dist.MultivariateNormal(torch.zeros(2), scale_tril=scale.diag()), obs=y
            )

    y = torch.randn(200, 2) * torch.tensor([1.0, 3])
    result = by_infer(model, y)
    assert result.converged and by_fit(model, y).converged and "scale[1]" in str(result)
    assert result.samples["scale"].mean(0).tolist() == pytest.approx(y.std(0).tolist(), rel=0.02)
    assert result.predict(y)["y"].shape == (4000, 200, 2)


@pytest.mark.parametrize("tool", [by_svi, by_infer])
@pytest.mark.parametrize(
    ("family", "y"),
    [
        (dist.Dirichlet, torch.tensor([[0.0, 0.5, 0.5], [0.2, 0.8, 0]])),
        (lambda c: dist.Gamma(c[0], c[1]), torch.tensor([0.0, 2])),
        (lambda c: dist.Beta(c[0], c[1]), torch.tensor([1.0, 0.3])),
    ],
)
def test_data_with_an_infinite_density_are_refused(tool, family, y):
    def model():
        concentration = pyro.sample("c", dist.LogNormal(torch.zeros(3), 1.0).to_event(1))
        with pyro.plate("rows", 2):
            pyro.sample("y", family(concentration), obs=y)

    with pytest.raises(ValueError, match="'y' has values at the very end"):
        tool(model)


def test_a_zero_with_a_finite_density_is_accepted():
    def model():
        pyro.sample("y", dist.Exponential(pyro.sample("rate", dist.Gamma(3.0, 1.0))), obs=0 * X[0])

    assert by_infer(model).samples["rate"].mean() == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("tool", [by_svi, by_fit, by_infer])
def test_a_gradient_that_fails_names_its_latents(tool):
    def model(spend):
        keep, power = (pyro.sample(name, dist.Beta(2.0, 2.0)) for name in ("keep", "power"))
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        mean = level + (spend * keep ** torch.arange(3)).sum(-1) ** power
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.ones(2))

    with pytest.raises(ValueError, match=r"latents \['keep'\] is NaN"):
        tool(model, torch.tensor([[0.0, 0, 0], [1, 2, 0]]))


def test_a_gradient_that_fails_only_later_is_named_too():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample(
            "y", dist.Normal(x + torch.where(x < 1, (1 - x).sqrt(), 0) / 9, 0.1), obs=3 + 0 * X[0]
        )

    with pytest.warns(ConvergenceWarning, match=r"latents \['x'\] is NaN"):
        by_fit(model)
