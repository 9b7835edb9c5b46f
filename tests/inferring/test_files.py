"""A result's file holds what was given, shows damage, and disturbs nothing when it is opened."""

import pyro
import pytest
import torch

from pyro_copula_guides import AutoStructuredCopula, InferResult, infer

from ..draws.test_draw import normal


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    table, path = torch.ones(10**6), tmp_path_factory.mktemp("results") / "result.pt"
    result = infer(normal, table[:5], seed=0, num_starts=1, progress_bar=False)
    table += 1
    result.save(path)
    return path


@pytest.mark.slow
def test_the_file_holds_only_the_rows_that_were_given_as_they_were(path):
    assert path.stat().st_size < 10**6
    assert InferResult.load(path, normal).arguments[0][0].tolist() == [1] * 5


def test_zeroed_draws_are_refused(path, tmp_path):
    draws = InferResult.load(path, normal).samples["mean"][1000:2024].numpy().tobytes()
    assert draws in path.read_bytes()
    (tmp_path / "bad.pt").write_bytes(path.read_bytes().replace(draws, bytes(len(draws))))
    with pytest.raises(ValueError, match="damaged"):
        InferResult.load(tmp_path / "bad.pt", normal)


def test_loading_leaves_the_param_store_alone(path):
    AutoStructuredCopula(normal)(torch.zeros(2))
    before = {name: x.clone() for name, x in pyro.get_param_store().items()}
    InferResult.load(path, normal)
    torch.testing.assert_close(dict(pyro.get_param_store().items()), before)
