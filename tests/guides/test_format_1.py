"""Files that the first release of each guide really wrote."""

import re

import pyro
import pytest
import torch

from pyro_copula_guides import AutoStructuredCopula

from ..helpers import assert_same, train
from .format_1 import write_results, write_structured
from .format_1.write import CASES, FOLDER, model

FILES = {stem: (FOLDER, model, *case) for stem, case in CASES.items()} | {
    stem: (write_structured.FOLDER, own, AutoStructuredCopula, {})
    for stem, own in write_structured.MODELS.items()
}
FILES |= {
    stem: (write_results.GUIDES, own, AutoStructuredCopula, {})
    for stem, own in write_results.MODELS.items()
}


@pytest.mark.parametrize("way", ["state_dict", "store", "pickle"])
@pytest.mark.parametrize("stem", FILES)
def test_a_first_release_file_gives_the_same_density(stem, way):
    folder, model, kind, options = FILES[stem]
    guide, saved = kind(model, **options), torch.load(folder / f"{stem}.{way}", weights_only=False)
    if way == "state_dict":
        guide.load_state_dict(saved)
    elif way == "store":
        pyro.get_param_store().set_state(saved)
    else:
        guide = saved
    guide()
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
