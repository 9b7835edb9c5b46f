"""Files that the first release really wrote."""

import pyro
import pytest
import torch

from ..helpers import assert_same, train
from .format_1.write import CASES, FOLDER, model


@pytest.mark.parametrize("way", ["state_dict", "store", "pickle"])
@pytest.mark.parametrize("stem", CASES)
def test_a_first_release_file_gives_the_same_density(stem, way):
    kind, options = CASES[stem]
    guide, saved = kind(model, **options), torch.load(FOLDER / f"{stem}.{way}", weights_only=False)
    if way == "state_dict":
        guide.load_state_dict(saved)
    elif way == "store":
        pyro.get_param_store().set_state(saved)
    else:
        guide = saved
    points, log_prob, median = torch.load(FOLDER / "expected.pt")[stem]
    assert_same(guide.get_posterior().log_prob(points), log_prob)
    assert_same(guide.median(), median)
    assert torch.tensor(train(model, guide, steps=3)).isfinite().all()
    assert not torch.equal(guide.median()["mean"], median["mean"])


def test_a_guide_pickled_before_its_first_call_opens():
    guide = torch.load(FOLDER / "never_called.pickle", weights_only=False)
    assert guide.model is print
    assert guide.init_loc_fn() is guide.init_loc_fn
