"""Each of Pyro's losses reads ``score_parts`` in its own way, so each must find the posterior."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from scipy import stats

from ..helpers import assert_recovers, assert_same, conjugate, scrambled, train

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
SERIAL = pytest.param(False, marks=pytest.mark.slow)
vectorized = pytest.mark.parametrize("vectorize", [SERIAL, True], ids=["serial", "vectorized"])


def options(vectorize):
    count = 16 if vectorize else 1
    return {"num_particles": count, "vectorize_particles": vectorize, "max_plate_nesting": 1}


@vectorized
@pytest.mark.parametrize(
    "loss",
    ["Trace_ELBO", "TraceGraph_ELBO", "TraceMeanField_ELBO", "TraceEnum_ELBO", "JitTrace_ELBO"],
)
@pytest.mark.filterwarnings("ignore:.*no sample sites configured for enumeration")
def test_loss_recovers_the_posterior(Guide, loss, vectorize):
    guide = Guide(conjugate, rank=1, warm_start=not vectorize)
    train(
        conjugate,
        guide,
        steps=200 if vectorize else 400,
        loss=getattr(infer, loss)(**options(vectorize)),
    )
    assert_recovers(guide, tolerance=0.1)


@pytest.mark.parametrize("vectorize", [SERIAL, True])
@pytest.mark.slow
def test_renyi_recovers_the_posterior_with_the_total_gradient(Guide, vectorize):
    guide = Guide(conjugate, gradient="total")
    settings = options(vectorize) | {"num_particles": 32 if vectorize else 3}
    train(conjugate, guide, steps=600, loss=infer.RenyiELBO(0.5, **settings), rate=0.05)
    assert_recovers(guide, tolerance=0.25)


@vectorized
@pytest.mark.slow
def test_enumerated_discrete_sites(Guide, vectorize):
    y = torch.tensor([0.4, 3.1, 2.2, -0.3])

    @infer.config_enumerate
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            k = pyro.sample("k", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(mean + k, 1.0), obs=y)

    grid = torch.linspace(-4, 5, 2001).double().numpy()
    residual = y.numpy() - grid[:, None]
    likelihood = (0.7 * stats.norm.pdf(residual) + 0.3 * stats.norm.pdf(residual - 1)).prod(1)
    mass = stats.norm.pdf(grid) * likelihood
    guide = Guide(poutine.block(model, hide=["k"]))
    train(model, guide, steps=250, loss=infer.TraceEnum_ELBO(**options(vectorize)))
    assert_recovers(guide, {"mean": stats.rv_discrete(values=(grid, mass / mass.sum()))}, 0.1)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.slow
def test_a_plain_torch_loop(Guide, local):
    class Model(pyro.nn.PyroModule):
        def forward(self):
            conjugate()

    with pyro.settings.context(module_local_params=local):
        model = Model()
        guide = Guide(model)
        loss = infer.Trace_ELBO(**options(True))(model, guide)
        loss()
        optimizer = torch.optim.Adam(loss.parameters(), lr=0.05)
        for _ in range(200):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
        assert_recovers(guide)
        assert bool(pyro.get_param_store().keys()) != local


def test_renyi_gets_the_total_gradient_by_default(Guide, float64):
    guide, gradients = scrambled(Guide(conjugate)), []
    for guide.gradient in ["path", "total"]:
        pyro.set_rng_seed(1)
        guide.zero_grad()
        infer.RenyiELBO(0.5, **options(True)).loss_and_grads(conjugate, guide)
        gradients.append([parameter.grad.clone() for parameter in guide.parameters()])
    assert_same(*gradients)
