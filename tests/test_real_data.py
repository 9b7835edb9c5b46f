"""Tests on the pinned public data. They never download: they skip unless the cache has it."""

import pytest

from benchmarks.common import SMALL, elbo, logistic_problem, timed_fit, train
from benchmarks.compare import by_fit, by_infer
from benchmarks.references import reference_for, worst_margin
from examples import datasets
from examples.download import CHECKSUMS, cache_folder
from examples.models import POLYPHARMACY_LOG_EVIDENCE
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula

FILES = [cache_folder() / name for name in CHECKSUMS.read_text().split()[1::2]]
#: Rows, columns, successes and the sum of the design matrix, from independently prepared tables.
TABLES = {
    "spam": (4601, 104, 1813, 56355),
    "ionosphere": (351, 112, 225, 5210),
    "krkp": (3196, 38, 1669, 24725),
    "mushroom": (8124, 96, 4208, 82902),
    "polypharmacy": (3500, 8, 819, 10293),
}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(f.exists() for f in FILES), reason="run python -m examples.download"
    ),
]


@pytest.mark.parametrize("name", TABLES)
def test_the_data_are_prepared_as_in_the_paper(name):
    x, *_, y = datasets.polypharmacy() if name == "polypharmacy" else datasets.regression(name)
    assert (*x.shape, int(y.sum()), round(float(x.double().sum()))) == TABLES[name]


@pytest.mark.parametrize("name", SMALL)
def test_fit_matches_the_reference_posterior(name):
    (run,) = by_fit(AutoGaussianCopula, name, 0).values()
    assert worst_margin(run.draws, reference_for(name)) < (0.15 if name == "eight_schools" else 0.1)


@pytest.mark.parametrize(
    ("name", "rank", "bound"),
    [
        ("polypharmacy", 5, -1396.79),
        ("ionosphere", "full", -78.5),
        ("krkp", "full", -377.5),
        ("spam", "full", -816),
        ("spam", 104, -821),  # rank 30 reaches -820
        ("mushroom", "full", -97),
        # After an early loss has cut the rate, the fit can settle a nat or so short of the best.
        pytest.param("mushroom", "full", -96, marks=pytest.mark.xfail(reason="it reaches -96.04")),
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
        ("radon", 0.2),
        ("irt", 0.2),
        ("volatility", 0.1),
        ("lynx", 0.15),
        ("drivers", 0.25),
        ("pilots", 0.25),
        ("butterflies", 0.25),
    ],
)
def test_the_structured_guide_and_refine_match_the_references(name, bound):
    fitted, refined = by_fit(AutoStructuredCopula, name, 0, then_refine=True).values()
    assert worst_margin(fitted.draws, reference_for(name)) < bound
    assert refined.passed and worst_margin(refined.draws, reference_for(name)) < 0.12


#: Chains amplify rounding, so one seed leads to other draws on another processor.
MISSES_A_TAIL = pytest.mark.xfail(
    raises=AssertionError, reason="on some processors, this seed converges 0.18 off"
)


@pytest.mark.parametrize(
    "name", ["schools", "radon", "nile", "garch", pytest.param("sparse", marks=MISSES_A_TAIL)]
)
def test_infer_matches_the_references(name):
    (run,) = by_infer(name, 0).values()
    assert run.passed and worst_margin(run.draws, reference_for(name)) < 0.12
