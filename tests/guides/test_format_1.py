"""Files that the first release of each guide really wrote."""

import pickle
import re

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam

from pyro_copula_guides import AutoStructuredCopula, InferResult
from pyro_copula_guides.core.guides.legacy import MOVED

from ..helpers import assert_same, train
from .format_1 import write_in_training as in_training
from .format_1 import write_named, write_results, write_structured
from .format_1 import write_stages as stages
from .format_1.write import CASES, FOLDER, model

FILES = {stem: (FOLDER, model, *case) for stem, case in CASES.items()} | {
    stem: (write_structured.FOLDER, own, AutoStructuredCopula, {})
    for stem, own in write_structured.MODELS.items()
}
FILES |= {
    stem: (write_results.GUIDES, own, AutoStructuredCopula, {})
    for stem, own in write_results.MODELS.items()
}
FILES |= {
    stem: (in_training.FOLDER, in_training.model, *case) for stem, case in in_training.CASES.items()
}
FILES |= {
    f"{name}_{stage}": (stages.FOLDER, stages.model, kind, {})
    for name, kind in stages.GUIDES.items()
    for stage in stages.STAGES
}
WAYS = ["state_dict", "store", "pickle"]


def opened(stem, way):
    folder, model, kind, options = FILES[stem]
    guide, saved = kind(model, **options), torch.load(folder / f"{stem}.{way}", weights_only=False)
    if way == "state_dict":
        guide.load_state_dict(saved)
    elif way == "store":
        pyro.get_param_store().set_state(saved)
    else:
        guide = saved
    guide()
    return guide


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stem", FILES)
def test_a_first_release_file_gives_the_same_density(stem, way):
    (folder, model, *_), guide = FILES[stem], opened(stem, way)
    points, log_prob, median = torch.load(folder / "expected.pt")[stem]
    assert_same(guide.get_posterior().log_prob(points), log_prob)
    assert_same(guide.median(), median)
    assert torch.tensor(train(model, guide, steps=3)).isfinite().all()
    assert not any(torch.equal(value, median[name]) for name, value in guide.median().items())


def test_a_guide_pickled_before_its_first_call_opens():
    guide = torch.load(FOLDER / "never_called.pickle", weights_only=False)
    assert guide.model is print
    assert guide.init_loc_fn() is guide.init_loc_fn


@pytest.mark.parametrize("stem", ["fit", "refine", "infer", "infer_rewritten"])
def test_a_first_release_result_opens_whole(stem):
    result = torch.load(write_results.RESULTS / f"{stem}.pickle", weights_only=False)
    # The table's effective sizes are worked out from the draws, by today's estimator.
    printed = repr(result), (write_results.RESULTS / f"{stem}.txt").read_text()
    now, then = (re.sub(r"\d+ +(\d\.\d{3})$", r"\1", text, flags=re.M).split() for text in printed)
    assert now == then
    if stem.startswith("infer"):
        assert result.predict(torch.ones(2))["hours"].shape == (64, 2)
        assert result.guide.sample_posterior(3).keys() & {"rate", "rate_unit"}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stem", ["gaussian", "skew_normal", "structured"])
@pytest.mark.slow
def test_training_goes_on_from_a_saved_guide_and_optimiser(stem, way):
    """The level's standard deviation is 15, so steps of 0.01 in its own units would get nowhere."""
    guide, optimizer = opened(stem, way), Adam({"lr": 0.01})
    optimizer.load(in_training.FOLDER / f"{stem}.optimizer")
    svi = SVI(in_training.model, guide, optimizer, Trace_ELBO())
    for pays, steps in [(in_training.PAYS, 20), (in_training.PAYS + 100, 250)]:
        for _ in range(steps):
            svi.step(pays)
        assert guide.median()["level"].item() == pytest.approx(pays.mean().item(), abs=12)


def test_a_list_that_was_pickled_in_training_opens_and_trains():
    guide = torch.load(in_training.FOLDER / "list.pickle", weights_only=False)
    median = torch.load(in_training.FOLDER / "expected.pt")["list"]
    assert_same(guide.median(), median)
    train(in_training.model, guide, steps=10, rate=0.01)
    assert 0 < abs(guide.median()["level"] - median["level"]) < 3


@pytest.mark.parametrize("version", ["0.4.0", "0.5.0"])
def test_every_kind_of_pickled_object_opens(version):
    saved = pickle.loads((write_named.FOLDER / f"{version}.pickle").read_bytes())
    for guide, pickled in zip(saved["guides"], saved["posteriors"], strict=True):
        posterior, point, log_prob = pickle.loads(pickled)
        assert_same(guide.get_posterior().log_prob(point), log_prob)
        noise = posterior.noise([3])
        assert_same(posterior.from_noise(noise), guide.get_posterior().from_noise(noise))
    for guide in saved["of_infer"]:
        assert guide().keys() <= pyro.poutine.trace(guide.model).get_trace().nodes.keys()
    assert saved["structure"].global_sites == ["rate"]
    assert AutoStructuredCopula(saved["model"], saved["start"])().keys() == {"high", "low_unit"}


def test_each_old_module_is_named_by_a_file_that_a_release_wrote():
    files = [path.read_bytes() for path in FOLDER.rglob("*.*") if "py" not in path.suffix]
    named = {
        name for data in files for name in re.findall(rb"pyro_copula_guides\.([a-z_.]+)", data)
    }
    assert {old.encode() for names in MOVED.values() for old in names} <= named


def test_a_results_own_file_opens():
    result = InferResult.load(in_training.FOLDER / "infer.result", in_training.model)
    expected = torch.load(in_training.FOLDER / "expected.pt")
    assert_same({name: x.mean(0) for name, x in result.samples.items()}, expected["result"])
    assert_same(result.guide.median(), expected["result_guide"])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", stages.GUIDES)
def test_an_optimiser_saved_among_batches_goes_on(name, way):
    guide, optimizer = opened(f"{name}_trained", way), Adam({"lr": 0.01})
    optimizer.load(stages.FOLDER / f"{name}_trained.optimizer")
    svi = SVI(stages.model, guide, optimizer, Trace_ELBO())
    for batch in stages.BATCHES * 3:
        svi.step(batch)
    assert all(state["state"][0]["step"] > 40 for state in optimizer.get_state().values())
    assert guide.median()["level"].item() == pytest.approx(stages.PAYS.mean().item(), abs=50)


@pytest.mark.parametrize(
    "file",
    [f"{stem}.pickle" for stem in ("fit", "diagnose", "draw", "prior", "refine", "infer")]
    + ["infer.result"],
)
def test_each_kind_of_result_keeps_its_fields(file):
    path = stages.FOLDER / file
    is_pickle = path.suffix == ".pickle"
    result = (
        torch.load(path, weights_only=False) if is_pickle else InferResult.load(path, stages.model)
    )
    for name, value in torch.load(stages.FOLDER / "expected.pt")[path.stem].items():
        assert repr(getattr(result, name)) == repr(value), name
    if hasattr(result, "samples"):
        assert result.predict(stages.PAYS)["pay"].shape == (64, 24)
