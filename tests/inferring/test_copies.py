"""A copy is a symmetry of the model, and the evidence counts all copies."""

import functools
import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_copula_guides import infer

quiet_infer = functools.partial(infer, progress_bar=False)


def ranging(beacons, measured=None):
    position = pyro.sample("position", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    with pyro.plate("beacons", len(beacons)):
        pyro.sample("range", dist.Normal((beacons - position).norm(dim=-1), 0.1), obs=measured)


@pytest.mark.slow
def test_a_mirror_image_that_other_inputs_tell_apart_is_a_mode():
    beacons = torch.tensor([[-3.0, 0], [0, 0], [4, 0]])
    result = quiet_infer(ranging, beacons, (beacons - torch.tensor([1.0, 2])).norm(dim=-1))
    assert result.converged and len(result.modes) == 2
    ranges = result.predict(torch.tensor([[1.0, 3]]))["range"]
    assert [float(((ranges - x).abs() < 0.7).float().mean()) for x in (1, 5)] == pytest.approx(
        [0.5] * 2, abs=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("convert", [torch.Tensor.numpy, torch.Tensor.long])
def test_arrays_and_whole_numbers_are_such_inputs_too(convert):
    def model(beacons, ranges):
        ranging(torch.as_tensor(beacons).float(), ranges)

    beacons = torch.tensor([[-3.0, 0], [0, 0], [4, 0]])
    result = quiet_infer(model, convert(beacons), (beacons - torch.tensor([1.0, 2])).norm(dim=-1))
    assert [mode.share for mode in result.modes] == pytest.approx([0.5] * 2, abs=0.05)


def mixture(y, count, others):
    means = pyro.sample("means", dist.Normal(torch.zeros(count), 10.0).to_event(1))
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(count)))
    pyro.sample("others", dist.Normal(torch.zeros(others), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample(
            "y", dist.Normal(means[pyro.sample("z", dist.Categorical(weights))], 0.5), obs=y
        )


@pytest.mark.parametrize(
    ("count", "others"),
    [(3, 1), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(2, 20), (4, 20)])],
)
def test_a_mixture_shows_one_labelling_and_has_the_evidence_of_all(count, others):
    """The clusters are so far apart that only the labellings of one partition count."""
    sizes = torch.arange(6, 6 + count)
    clusters = [7.0 * k - 8 + 0.5 * torch.randn(int(size)) for k, size in enumerate(sizes)]
    marginals = (
        dist.MultivariateNormal(0 * y, 100 + 0.25 * torch.eye(len(y)).double())
        for y in map(torch.Tensor.double, clusters)
    )
    one = sum(fn.log_prob(y.double()) for fn, y in zip(marginals, clusters, strict=True))
    one += (sizes + 1).lgamma().sum() + torch.tensor(
        [count, count + sizes.sum()]
    ).lgamma().diff().neg()[0]
    result = quiet_infer(mixture, torch.cat(clusters), count, others)
    assert result.converged and result.samples["means"].std(0).max() < 0.3
    labellings = len(list(itertools.permutations(range(count))))
    assert result.log_evidence == pytest.approx(
        float(one + torch.tensor(labellings).log()), abs=0.1
    )
    assert result.log_evidence_se < 0.1


def test_copies_that_cannot_be_counted_show_in_the_error(monkeypatch):
    def model():
        root = pyro.sample("root", dist.Normal(0.0, 2.0))
        pyro.sample("square", dist.Normal(root**2, 0.3), obs=torch.tensor(4.0))

    counted = quiet_infer(model)
    monkeypatch.setattr("pyro_copula_guides.modes.symmetry._generated_by", lambda moves: None)
    uncounted = quiet_infer(model)
    grid = torch.linspace(-3, 3, 6001)
    heights = dist.Normal(0.0, 2.0).log_prob(grid) + dist.Normal(grid**2, 0.3).log_prob(
        torch.tensor(4.0)
    )
    assert counted.log_evidence == pytest.approx(
        float((heights.exp().sum() / 1000).log()), abs=0.03
    )
    assert uncounted.log_evidence_se > 1 and "could not be counted" in str(uncounted)
