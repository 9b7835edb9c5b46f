"""A verdict says how far its search for modes went."""

import pytest

from pyro_copula_guides import diagnose, infer, refine

from ..helpers import conjugate


@pytest.mark.slow
def test_each_verdict_gives_the_size_of_its_search_and_resume_makes_a_larger_one():
    options = {"num_samples": 800, "progress_bar": False}
    first = infer(conjugate, num_starts=4, seed=0, **options)
    assert first.converged
    assert "used 256 tempered points. It cannot rule out" in str(first)
    assert infer(conjugate, resume=first, **options).search == first.search
    assert "used 512 tempered" in str(infer(conjugate, resume=first, num_starts=8, **options))
    assert "used 256 tempered" in str(diagnose(conjugate, first.guide, num_starts=4))
    assert "used 256 tempered" in str(refine(conjugate, first.guide, num_starts=4, **options))
