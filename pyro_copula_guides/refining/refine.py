"""The public entry point."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from tqdm.auto import tqdm

from ..arguments import check_count, check_optional_counts, model_keywords, shares_keywords
from ..density.log_joint import LogJoint
from ..density.vectorized import concatenate, count_draws, pick
from ..diagnostics.limits import cut_off_by_dtype
from ..diagnostics.margins import margin_distances
from ..fitting import ConvergenceWarning
from ..guides.sampler import Sampler, copula_parts, survey_for
from ..model.sites import Values
from ..modes.rivals import check_for_other_modes
from ..modes.search import search_bar
from ..numerics import chunk_sizes
from ..sampling.chains import Chains
from ..sampling.rounds import run_rounds
from ..sampling.statistics import effective_share
from ..sampling.target import Target
from .result import RefineResult

#: The chains are as many as keep the model's tensors about this large. Beyond it a chain costs
#: its full price, and its tuning is wasted.
_MIN_CHAINS, _MAX_CHAINS, _NUMBERS_PER_STEP = 8, 64, 2**17
#: Fewer draws cannot show that the chains have mixed, so this many are made in any case.
_MIN_DRAWS = 2000
#: In float32 a set of this many numbers takes 2 GB, and up to three sets are held at once.
_MAX_KEPT = 2**29
_REMEDY = " Fit the guide further, try AutoStructuredCopula, or raise max_steps."


@shares_keywords("num_starts", "record")
@torch.no_grad()
def refine(
    model: Callable[..., Any],
    guide: Any,
    *args: Any,
    num_samples: int = 4000,
    max_steps: int = 20_000,
    progress_bar: bool = True,
    num_starts: int | None = None,
    record: bool = True,
    **kwargs: Any,
) -> RefineResult:
    """Exact posterior draws, from many short Hamiltonian chains that run in a guide's noise.

    It goes on until its diagnostics pass. At ``max_steps`` or after Ctrl-C, you get a
    :class:`ConvergenceWarning` and the draws so far. The guide is left as it was. It also
    searches for modes that the chains have missed, and does not converge if one matters.

    :param model: A Pyro model. If Pyro subsamples its data, all of the data are used here.
    :param guide: A copula guide, or an ``AutoGuideList`` of them. The better its fit, the quicker.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws, over all chains.
    :param max_steps: The most gradient evaluations for each chain.
    :param progress_bar: Whether to show progress.
    :param num_starts: As in :func:`fit`.
    :param record: As in :func:`fit`.
    """
    kwargs = model_keywords(kwargs)
    check_count("num_samples", num_samples)
    check_count("max_steps", max_steps)
    check_optional_counts(num_starts=num_starts)
    if not copula_parts(guide):
        raise TypeError(
            "guide must be a copula guide that does not override how it draws, or an "
            f"AutoGuideList of only those, but got {type(guide).__name__}."
        )
    sampler = Sampler(guide, *args, **kwargs)
    each = sum(value.numel() for value in sampler.example.values())
    if num_samples * each > _MAX_KEPT:
        raise ValueError(
            f"num_samples={num_samples} of {each} latents would take too much memory. "
            f"Use at most {_MAX_KEPT // each}."
        )
    log_joint = _exact_log_joint(partial(model, *args, **kwargs), sampler, record)
    count = _count_chains(log_joint, num_samples)
    group = max(1, min(4, count // 8))
    length = math.ceil(max(num_samples, min(_MIN_DRAWS, _MAX_KEPT // each)) / count)
    with tqdm(desc="refine", unit=" steps", disable=not progress_bar) as bar:
        chains = Chains(Target(log_joint, sampler.parts), count, group, max_steps, bar.update)
        last = run_rounds(chains, group, length)
    log_joint.survey.run(sampler.example)  # replaces whatever of vmap's the model has kept

    draws, stats = (
        {name: x[: last.length].flatten(0, 1) for name, x in kept.items()}
        for kept in (last.draws, last.stats)
    )
    own = concatenate([values for values, _ in sampler.chunks(length * count)])
    samples, stats = pick(draws, slice(num_samples)), pick(stats, slice(num_samples))
    last.problems += _faults(log_joint, sampler, draws)
    with search_bar(progress_bar) as bar:
        other_modes = check_for_other_modes(log_joint, draws, num_starts, on_step=bar.update)
    remedy = _REMEDY if last.problems else ""
    last.problems += other_modes.problems
    if last.problems:
        warnings.warn(
            f"refine has not converged. {' '.join(last.problems)}{remedy}",
            ConvergenceWarning,
            stacklevel=4,
        )
    return RefineResult(
        samples=samples,
        converged=not last.problems,
        r_hat=last.r_hat,
        effective_sample_size=effective_share(
            last.effective_size, count_draws(draws), count_draws(samples)
        ),
        divergences=int(stats["diverging"].sum()) if stats else 0,
        guide_error={name: margin_distances(own[name], x) for name, x in draws.items()},
        num_chains=count,
        sample_stats=stats,
        problems=tuple(last.problems),
        notes=other_modes.notes,
        recorded=not log_joint.why_unrecorded(),
        unrecorded_reason=log_joint.why_unrecorded(),
    )


def _faults(log_joint: LogJoint, sampler: Sampler, draws: Values) -> list[str]:
    """What would fail ``diagnose`` too, however well the chains have mixed."""
    some = pick(draws, slice(next(chunk_sizes(count_draws(draws), log_joint.survey.size))))
    count = count_draws(some)
    found = [cut_off_by_dtype(p.layout, p.layout.pack(some, [count])) for p in sampler.parts]
    if fault := log_joint.find_fault(some, torch.zeros(count), {}):
        found.append(f"The model is invalid at some draws. {fault}")
    return [problem for problem in found if problem]


def _exact_log_joint(run_model: Callable[[], Any], sampler: Sampler, record: bool) -> LogJoint:
    survey = survey_for(sampler.guide, run_model, sampler.example)
    survey.check_usable()
    log_joint = LogJoint(survey, record)
    if noise := log_joint.why_inexact():
        raise ValueError(
            f"refine needs an exact log density, but {noise}. Pass all of the data, and make any "
            "noise in the model a latent site."
        )
    return log_joint


def _count_chains(log_joint: LogJoint, num_samples: int) -> int:
    """A multiple of 8, and if possible one that shares the draws evenly."""
    survey = log_joint.survey
    most = 0 if log_joint.vectorized.loop_reason else _NUMBERS_PER_STEP // survey.full_size
    counts = range(max(_MIN_CHAINS, min(_MAX_CHAINS, most // 8 * 8)), 0, -8)
    return next((n for n in counts if num_samples % n == 0 and 2 * n >= counts[0]), counts[0])
