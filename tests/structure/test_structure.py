"""What the structured guide finds, however the model is written."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula
from pyro_copula_guides.structured.dependence import MAX_MOVED_ALONE, find_graph
from pyro_copula_guides.structured.structure import STRUCTURE, eliminate


def grouped(spelling, size=12):
    y = torch.linspace(-1, 1, size)
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("tau", dist.HalfNormal(1.0))
    flat = dist.Normal(torch.zeros(size), 1.0).to_event(1)
    if spelling == "plate":
        with pyro.plate("groups", size):
            z = pyro.sample("z", dist.StudentT(4.0, mu, tau))
    elif spelling == "loop":
        z = torch.stack([pyro.sample("z" * (i + 1), dist.Normal(mu, tau)) for i in range(size)])
    elif spelling == "factor":
        z = pyro.sample("z", flat.mask(False))
        pyro.factor("prior", dist.Laplace(mu, tau).log_prob(z).sum())
    else:
        z = mu + tau * pyro.sample("z", flat)
    pyro.sample("y", dist.Normal(z, 1.0).to_event(1), obs=y)


def walk(size, kind=dist.Normal):
    step = pyro.sample("step", dist.HalfNormal(1.0))
    x = pyro.sample("x", dist.Normal(torch.zeros(size), 5.0).to_event(1))
    pyro.factor("links", kind(0.0, step).log_prob(x.diff()).sum())


def nested():
    top, low = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ["top", "low"])
    region = pyro.sample("region", dist.Normal(torch.zeros(6), top).to_event(1))
    pyro.sample("school", dist.Normal(region.repeat_interleave(10), low).to_event(1))


def found(model, *args, **options):
    guide = AutoStructuredCopula(model, **options)
    guide(*args)
    return guide.structure


@pytest.mark.parametrize("spelling", ["plate", "loop", "factor", "non-centred"])
def test_grouped_effects(spelling):
    structure = found(grouped, spelling)
    assert (structure.global_sites, structure.num_links) == (["mu", "tau"], 0)
    assert structure.complete


@pytest.mark.parametrize("kind", [dist.Normal, dist.Laplace])
@pytest.mark.parametrize("size", [64, 3000])
def test_a_chain_halves_at_each_level(size, kind):
    structure = found(walk, size, kind)
    assert (structure.global_sites, structure.num_links) == (["step"], 2)
    assert structure.complete
    assert len(structure.shared.levels) <= size.bit_length() + 1


def test_an_upper_level_is_linked_and_its_scale_is_global():
    structure = found(nested)
    assert (structure.global_sites, structure.num_links) == (["top", "low"], 1)
    assert str(structure).startswith("globals: top, low\nlocals:  region (6), school (60)")


def test_global_sites_overrides_it_and_is_checked():
    assert found(nested, global_sites=["region", "low"]).global_sites == ["low", "region"]
    pyro.clear_param_store()
    with pytest.raises(ValueError, match=r"global_sites has \['typo'\].*'region'"):
        found(nested, global_sites=["typo"])
    with pytest.raises(ValueError, match="global_sites must be"):
        AutoStructuredCopula(nested, global_sites="top")


def test_finding_it_draws_nothing_from_the_callers_stream():
    states = []
    for kind in (AutoStructuredCopula, AutoGaussianCopula):
        pyro.set_rng_seed(0)
        kind(walk).get_posterior(2000)
        states.append(torch.get_rng_state())
    assert torch.equal(*states)


@pytest.mark.parametrize("size", [50, MAX_MOVED_ALONE + 1], ids=["alone", "decoded"])
def test_the_graph_of_a_known_quadratic(size):
    partner = torch.randperm(size)

    def gradient(x):
        return -5 * x + x[:, partner] + x[:, partner.argsort()]

    pairs = {(i, j) for i, j in enumerate(partner.tolist()) if i != j}
    graph = find_graph(gradient, torch.zeros(size))
    seen, expected = set(map(tuple, graph.pairs.T.tolist())), pairs | {(j, i) for i, j in pairs}
    assert seen <= expected
    assert len(seen) > 0.995 * len(expected)


@given(st.sets(st.tuples(st.integers(0, 19), st.integers(0, 19)), max_size=40))
def test_any_graph_is_ordered_with_links_only_backwards(edges):
    edges = {pair for i, j in edges if i != j for pair in [(i, j), (j, i)]}
    pairs = torch.tensor(sorted(edges), dtype=torch.long).reshape(-1, 2).T
    ordering = eliminate(list(range(20)), pairs, torch.ones(len(edges)))
    level = {node: i for i, nodes in enumerate(ordering.levels) for node in nodes}
    assert sorted(level) == list(range(20))
    for node, others in ordering.neighbours.items():
        assert len(others) <= STRUCTURE.max_neighbours
        assert all(level[other] < level[node] for other in others)
    if ordering.complete:
        assert all(i in ordering.neighbours[j] or j in ordering.neighbours[i] for i, j in edges)


def test_a_soft_sum_to_zero_does_not_hide_a_chain():
    def model():
        step = pyro.sample("step", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.Normal(torch.zeros(300), 1.0).to_event(1).mask(False))
        pyro.factor("links", -x.diff().square().sum() / 2 - x.sum().square() / 8)
        pyro.sample(
            "y", dist.Poisson(1e3 * (step * x).exp()).to_event(1), obs=torch.full((300,), 900)
        )

    structure = found(model)
    assert (structure.global_sites, structure.num_links) == (["step"], 2)
    assert not structure.complete


@pytest.mark.parametrize("names", [["s", "t", "u", "v"], ["x_1", "x_2", "x_3", "x_4"]])
def test_every_scale_of_crossed_effects_is_global_whatever_its_name(names):
    def model():
        mean = pyro.sample("level", dist.Normal(0.0, 1.0))
        for name, count in zip(names, [4, 5, 6, 53], strict=True):
            prior = dist.Normal(torch.zeros(count), pyro.sample(name, dist.HalfNormal(1.0)))
            mean = mean + pyro.sample(f"{name}'s", prior.to_event(1))[torch.arange(600) % count]
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.arange(600.0).sin())

    assert set(found(model).global_sites) - {"level"} == set(names)


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.parametrize("is_logistic", [False, True])
def test_unscaled_covariates_hide_no_dependence(is_logistic, size):
    x = (torch.randn(100, size) + 6) * torch.logspace(4, 1, size)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 100.0))
        mean = level + x @ pyro.sample("slopes", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        fn = dist.Bernoulli(logits=mean) if is_logistic else dist.Poisson(mean.exp())
        pyro.sample("y", fn.to_event(1), obs=torch.arange(100.0) % 2)

    (guide := AutoStructuredCopula(model))()
    assert guide.rank == "full"
