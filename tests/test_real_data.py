"""Tests on the pinned public data. They never download: they skip unless the cache has it."""

import numpy as np
import pytest

from benchmarks import hierarchies, references
from benchmarks.common import elbo, logistic_problem, start, timed_fit, train
from benchmarks.fit_accuracy import worst_margin
from examples import datasets
from examples.download import CHECKSUMS, cache_folder
from examples.models import POLYPHARMACY_LOG_EVIDENCE
from examples.reference_models import REFERENCE_MODELS
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula

FILES = [cache_folder() / name for name in CHECKSUMS.read_text().split()[1::2]]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(f.exists() for f in FILES), reason="run python -m examples.download"
    ),
]


def prepared(name):
    """An independently prepared table, if there is one in the folder above the cache."""
    for path in cache_folder().parent.glob(f"{name}.csv*"):
        return np.genfromtxt(path, delimiter=",", names=True)
    pytest.skip(f"no prepared copy of {name}")


@pytest.mark.parametrize("name", datasets.REGRESSIONS)
def test_regressions_match_the_prepared_tables(name):
    (x, y), table = datasets.regression(name), prepared(name)
    np.testing.assert_array_equal(y, table["y"])
    columns = [table[column] for column in table.dtype.names[1:]]
    np.testing.assert_array_equal(x, np.column_stack([np.ones(len(y)), *columns]))


def test_polypharmacy_and_the_series_match_the_prepared_tables():
    (x, subject, y), t = datasets.polypharmacy(), prepared("polypharmacy")
    columns = [t["gender"], t["race"] > 0, np.log(t["age"] / 10)]
    columns += [t["mhv4"] == 1, t["mhv4"] == 2, t["mhv4"] == 3, t["inptmhv3"] > 0]
    np.testing.assert_allclose(x[:, 1:], np.column_stack(columns), atol=1e-6)
    np.testing.assert_array_equal(y, t["polypharmacy"])
    np.testing.assert_array_equal(subject, np.repeat(np.arange(500), 7))
    np.testing.assert_array_equal(
        datasets.attempted_murder(), prepared("attempted_murder")["count"]
    )


@pytest.mark.parametrize("name", REFERENCE_MODELS)
def test_fit_matches_the_reference_posterior(name):
    assert worst_margin(name, seed=0)[0] < (0.15 if name.startswith("eight_schools") else 0.1)


@pytest.mark.parametrize(
    ("name", "rank", "bound"),
    [
        ("polypharmacy", 5, -1396.79),
        ("ionosphere", "full", -78.5),
        ("krkp", "full", -377.5),
        ("spam", "full", -816),
        ("spam", 104, -821),  # rank 30 reaches -820
        ("mushroom", "full", -96),
    ],
)
def test_fit_reaches_the_bound(name, rank, bound):
    problem = logistic_problem(name)
    guide = AutoGaussianCopula(problem.model, rank=rank)
    timed_fit(problem, guide)
    assert elbo(problem, guide) > bound


@pytest.mark.parametrize("transform", ["yeo_johnson", "g_and_h"])
def test_plain_svi_on_polypharmacy(FlatGuide, transform):
    problem = logistic_problem("polypharmacy")
    guide = train(problem, FlatGuide(problem.model, rank=5, transform=transform), 5000)
    assert -1398 < elbo(problem, guide) < POLYPHARMACY_LOG_EVIDENCE


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("schools", 0.1),
        ("radon_noncentred", 0.1),
        ("polypharmacy", 0.1),
        ("batting", 0.1),
        ("nile", 0.15),
    ],
)
def test_the_structured_guide_and_refine_match_the_hierarchies(name, bound):
    reference = references.stored_reference(name) or pytest.skip(f"no reference for {name}")
    start()
    fitted, refined = hierarchies.by_fit(AutoStructuredCopula, name).values()
    assert references.worst_margin(fitted.draws, reference) < bound
    assert references.worst_margin(refined.draws, reference) < 0.1
