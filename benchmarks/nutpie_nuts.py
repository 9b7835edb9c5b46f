"""nutpie's NUTS, on the log density that JAX compiles from the model for NumPyro."""

import time
from typing import Any

import jax
import numpy as np
import nutpie
import torch
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model
from nutpie.compiled_pyfunc import from_pyfunc

from .common import problem_for
from .numpyro_models import MODELS
from .numpyro_nuts import CHAINS, Chains


def default_nutpie(name: str, seed: int) -> Chains:
    """Four chains with every default, in float64 as nutpie needs."""
    jax.config.update("jax_enable_x64", True)
    args = [(x.double() if x.is_floating_point() else x).numpy() for x in problem_for(name).args]
    began = time.perf_counter()
    start, potential, constrain, _ = initialize_model(
        jax.random.PRNGKey(seed), lambda: MODELS[name](*args)
    )
    first, unravel = ravel_pytree(start.z)
    compiled = jax.jit(jax.value_and_grad(lambda x: -potential(unravel(x)))).lower(first).compile()

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        return float(value), np.asarray(gradient)

    def make_expand(*_: Any) -> Any:
        return lambda x: {"x": x}

    model = from_pyfunc(
        len(first), lambda: log_density, make_expand, [np.dtype("f8")], [first.shape], ["x"]
    )
    sampling = time.perf_counter()
    options = {"chains": CHAINS, "cores": torch.get_num_threads(), "progress_bar": False}
    trace = nutpie.sample(model, seed=seed, **options)
    running = time.perf_counter() - sampling
    points = trace["posterior"]["x"].values.swapaxes(0, 1).reshape(-1, len(first))
    values = jax.jit(jax.vmap(lambda x: constrain(unravel(x))))(points)
    draws = {site: torch.tensor(np.asarray(x)) for site, x in values.items()}
    divergences = int(trace["sample_stats"]["diverging"].sum())
    return Chains(draws, divergences, time.perf_counter() - began, running)
