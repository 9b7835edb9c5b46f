"""Tables, predictions and held-out scores from any guide, against closed forms."""

import copy
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoDelta, AutoGuideList, AutoNormal
from scipy import special, stats

from pyro_copula_guides import AutoGaussianCopula, draw, fit, refine, to_arviz

Y, HELD_OUT = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([0.0, 2.5])
#: Of ``normal``, given Y.
MEAN, SD = 1.5, 0.5


def normal(y, mask=True, batch_size=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.deterministic("double", 2 * mean)
    with pyro.plate("rows", len(y), batch_size) as rows, poutine.mask(mask=mask):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])
    return mean + 10


def exact_guide(*args, **kwargs):
    pyro.sample("mean", dist.Normal(MEAN, SD))


def fitted_guide():
    fit(normal, guide := AutoGaussianCopula(normal), Y, num_starts=1, progress_bar=False)
    return guide


SOURCES = {
    "by hand": lambda: draw(normal, exact_guide, Y, num_samples=1500),
    "ours": lambda: draw(normal, fitted_guide(), Y),
    "refined": lambda: refine(normal, fitted_guide(), Y, num_starts=1, progress_bar=False),
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_table_predictions_and_scores_match_the_closed_form(source):
    draws = SOURCES[source]()
    table = draws.summary().loc[["mean", "double"], ["mean", "sd"]].to_numpy()
    assert table == pytest.approx(np.array([[MEAN, SD], [2 * MEAN, 2 * SD]]), abs=0.07)
    predictive = stats.norm(MEAN, np.hypot(SD, 1))
    assert draws.predict(HELD_OUT)["y"].std().item() == pytest.approx(predictive.std(), abs=0.05)
    scores = draws.log_predictive(HELD_OUT)
    assert scores.keys() == {"y"}
    assert scores["y"].numpy() == pytest.approx(predictive.logpdf(HELD_OUT), abs=0.06)
    assert to_arviz(normal, draws)["log_likelihood"]["y"].shape[-1] == len(Y)
    assert hasattr(draws, "converged") == (source == "refined")


def test_the_prior_is_drawn_without_a_guide_and_a_seed_repeats_it():
    first, again = (draw(normal, None, Y, seed=1) for _ in range(2))
    assert first.samples.keys() == {"mean"}
    assert torch.equal(first.samples["mean"], again.samples["mean"])
    assert first.predict(Y)["y"].std().item() == pytest.approx(2**0.5, abs=0.05)
    assert "Nothing has compared" in str(first)
    with pytest.raises(ValueError, match="'x' has an improper prior"):
        draw(lambda: pyro.sample("x", dist.Normal(0.0, 1.0).mask(False)), None)


def test_scores_honour_masks_and_ignore_minibatches_scales_and_chunks(monkeypatch):
    draws = draw(poutine.scale(normal, scale=3.0), None, Y, num_samples=50)
    terms = stats.norm(draws.samples["mean"][:, None]).logpdf(Y)
    expected = special.logsumexp(terms, axis=0, b=1 / 50)
    monkeypatch.setattr("pyro_copula_guides.util.numerics._CHUNK_ELEMENTS", 60)
    assert draws.log_predictive(Y, batch_size=2)["y"].numpy() == pytest.approx(expected, abs=1e-5)
    masked = draws.log_predictive(Y, torch.tensor([True, False, True]))["y"]
    assert masked.tolist() == pytest.approx(expected * [1, 0, 1], abs=1e-5)


def mixture(y):
    shift = pyro.sample("shift", dist.Normal(2.0, 1.0))
    with pyro.plate("rows", len(y)):
        is_high = pyro.sample("is_high", dist.Bernoulli(0.3))
        pyro.sample("y", dist.Normal(shift * is_high, 1.0), obs=y)


@pytest.mark.parametrize("held_out", [HELD_OUT, -Y], ids=["fewer rows", "as many rows"])
def test_a_rows_discrete_latent_is_drawn_and_then_summed_out_of_new_rows(held_out):
    guide = AutoDelta(poutine.block(mixture, hide=["is_high"]), lambda site: torch.tensor(2.0))
    draws = draw(mixture, guide, Y, num_samples=600)

    def joint(y):
        return stats.norm([[0], [2]]).pdf(y) * [[0.7], [0.3]]

    shares = draws.samples["is_high"].mean(0).numpy()
    assert shares == pytest.approx(joint(Y)[1] / joint(Y).sum(0), abs=0.07)
    scores = draws.log_predictive(held_out)["y"].numpy()
    assert scores == pytest.approx(np.log(joint(held_out).sum(0)), abs=1e-4)


def test_refine_predicts_from_the_posterior_of_a_shared_discrete_latent():
    def switch(y):
        is_on = pyro.sample("is_on", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        level = pyro.sample("level", dist.Normal(20.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(is_on * level, 1.0), obs=y)

    guide = AutoGaussianCopula(poutine.block(switch, hide=["is_on"]))
    refined = refine(switch, guide, Y + 18, num_samples=400, num_starts=1, progress_bar=False)
    assert refined.samples.keys() == {"level"}
    assert refined.predict(HELD_OUT)["y"].min() > 10


def groups(group, y=None, batch_size=None):
    with pyro.plate("groups", int(group.max()) + 1, batch_size):
        effect = pyro.sample("effect", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(effect[group % len(effect)], 1.0), obs=y)


def known_effects():
    start = torch.tensor([5.0, 6.0, 7.0])
    guide = AutoGuideList(groups)
    guide.append(AutoDelta(groups, lambda site: start))
    return draw(groups, guide, torch.arange(3), Y, num_samples=500)


def test_new_groups_come_from_the_prior_and_fewer_groups_are_the_first():
    draws = known_effects()
    scores = draws.log_predictive(torch.tensor([1, 3]), HELD_OUT, new_groups=True, num_samples=4000)
    expected = stats.norm([6, 0], [1, 5**0.5]).logpdf(HELD_OUT)
    assert scores["y"].numpy() == pytest.approx(expected, abs=0.08)
    assert draws.predict(torch.tensor([0, 0]))["y"].mean().item() == pytest.approx(5, abs=0.15)


def test_fewer_rows_with_latents_of_their_own_are_not_taken_for_the_first():
    def rows(y):
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    with pytest.raises(ValueError, match=r"from_prior=\['x'\]"):
        draw(rows, None, Y, num_samples=5).log_predictive(HELD_OUT)


def test_a_guide_that_subsamples_its_latents_gives_all_rows():
    def plates(*args):
        return pyro.plate("groups", 3, 2)

    guide = AutoNormal(groups, create_plates=plates)
    draws = draw(groups, guide, torch.arange(3), Y, 2, num_samples=5)
    assert draws.samples["effect"].shape == (5, 3)


def test_the_return_value_is_given_on_request():
    draws = draw(normal, None, Y, num_samples=5)
    assert "_RETURN" not in draws.predict(Y)
    found = draws.predict(Y, return_sites=["_RETURN", "mean"])
    assert list(found) == ["_RETURN", "mean"]
    assert torch.equal(found["_RETURN"], found["mean"] + 10)
    with pytest.raises(TypeError, match="returns NoneType"):
        known_effects().predict(torch.arange(3), return_sites=["_RETURN"])
    with pytest.raises(ValueError, match="return_sites has"):
        draws.predict(Y, return_sites=["mena"])


def test_a_pickle_does_without_a_local_model_and_a_copy_keeps_it():
    draws = draw(lambda y: normal(y), None, Y, num_samples=5)
    assert copy.deepcopy(draws).predict(Y)["y"].shape == (5, 3)
    opened = pickle.loads(pickle.dumps(draws))
    assert torch.equal(opened.samples["mean"], draws.samples["mean"])
    with pytest.raises(ValueError, match="no model"):
        opened.predict(Y)
    assert pickle.loads(pickle.dumps(draw(normal, None, Y, num_samples=5))).model is normal
