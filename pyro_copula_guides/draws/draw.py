"""The public entry point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..arguments import (
    check_callable,
    check_count,
    check_memory,
    inside_handlers,
    model_keywords,
    shares_keywords,
    with_seed,
)
from ..density.inspection import InspectedModel
from ..density.vectorized import concatenate, pick
from ..discrete import MarkDiscrete, check_sum, draw_discrete
from ..fitting.guide import Sampler, prepare
from ..model.minibatches import AllRows
from ..model.sites import Values, validation
from .predict import draw_prior
from .result import Draws, describe, kept_arguments


@shares_keywords("num_samples", "seed")
@torch.no_grad()
def draw(
    model: Callable[..., Any],
    guide: Callable[..., Any] | None,
    *args: Any,
    num_samples: int = 4000,
    seed: int | None = None,
    **kwargs: Any,
) -> Draws:
    """Draw from a trained guide or from the prior, for a table, predictions and held-out scores.

    The draws are only as good as the guide, which :func:`diagnose` can judge. Discrete latents
    that the guide leaves out are drawn exactly, given the others.

    :param model: A Pyro model. If it declares one of the options below, it gets that keyword.
    :param guide: Any guide, Pyro's own or one that you wrote, or ``None`` for the prior.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws.
    :param seed: With a seed the draws repeat, and torch's random state is left as it was.
    """
    check_callable(model=model)
    kwargs = model_keywords(kwargs)
    check_count("num_samples", num_samples)
    check_memory(num_samples, 0)
    with (
        with_seed(seed),
        inside_handlers(model, guide) as handled,
    ):
        whole = AllRows()(handled)
        run_model = partial(whole, *args, **kwargs)
        if guide is None:
            samples = draw_prior(run_model, num_samples)
            inspected = InspectedModel(run_model, pick(samples, 0))
        else:
            samples, inspected = _from_guide(whole, guide, args, kwargs, num_samples)
        return Draws(
            samples,
            model=model,
            parameters=inspected.parameter_values(),
            arguments=kept_arguments(args, kwargs),
            **describe(samples, inspected, run_model),
        )


def _from_guide(
    model: Callable[..., Any], guide: Any, args: Any, kwargs: Any, count: int
) -> tuple[Values, InspectedModel]:
    sampler = _whole_sampler(guide, args, kwargs)
    check_memory(count, sum(value.numel() for value in sampler.example.values()))
    marked = MarkDiscrete(given=sampler.example)(model)
    with validation(False), prepare(marked, args, kwargs, guide, sampler.example) as target:
        samples = concatenate([values for values, _ in sampler.chunks(count)])
        if target.enumerated:
            check_sum(target)
            samples |= draw_discrete(target, samples)
    return {s["name"]: samples[s["name"]] for s in target.sites if s["name"] in samples}, target


def _whole_sampler(guide: Any, args: Any, kwargs: Any) -> Sampler:
    """One that draws all rows of each site."""
    sampler = Sampler(guide, *args, **kwargs)
    if sampler.subsampled:
        sampler = Sampler(AllRows()(guide), *args, **kwargs)
    if sampler.subsampled:
        raise ValueError(
            f"The guide draws only some rows of site {sampler.subsampled[0]!r}. "
            "Pass arguments that turn subsampling off."
        )
    return sampler
