"""The special functions against SciPy and NumPy, from the smallest number to the largest."""

import numpy as np
import pytest
import torch
from scipy import special

from .helpers import both_ways

#: For each, a reference, and the size below which its error counts as absolute.
FUNCTIONS = {
    "exp": (np.exp, 0),
    "expm1": (np.expm1, 0),
    "log": (np.log, 0),
    "log1p": (np.log1p, 0),
    "tanh": (np.tanh, 0),
    "sin": (np.sin, 1e-3),
    "cos": (np.cos, 1e-3),
    "erf": (special.erf, 0),
    "lgamma": (lambda x: special.gammaln(1 + x) - np.log(abs(x)), 8),
    "digamma": (special.digamma, 8),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_right_over_its_whole_range(name, dtype):
    limits, (reference, floor) = np.finfo(dtype), FUNCTIONS[name]
    sizes = np.exp2(np.linspace(limits.minexp - limits.nmant, limits.maxexp - 0.01, 20_000))
    sizes = np.concatenate(
        [sizes, np.geomspace(1e-3, 1e3, 20_000), np.linspace(0, 800, 20_001)[1:]]
    )
    x = np.concatenate([sizes, -sizes]).astype(dtype)
    if name == "digamma":  # SciPy's reflection loses digits beside the poles
        x = x[(x > 0) | ((x > -50) & (abs(x - np.round(x)) > 0.05))]
    ((found,),), _ = both_ways(lambda x: [getattr(torch, name)(x)], torch.from_numpy(x)[None])
    with np.errstate(all="ignore"):
        exact = reference(x.astype(np.float64)).astype(dtype)
    tolerance = 12 * float(limits.eps)
    np.testing.assert_allclose(found, exact, tolerance, max(float(limits.tiny), floor * tolerance))
