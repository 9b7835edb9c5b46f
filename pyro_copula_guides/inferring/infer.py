"""The public entry point."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from ..arguments import check_count, check_optional_counts, model_keywords, shares_keywords
from ..density.vectorized import count_draws
from ..numerics import seeded
from ..refining.plan import Plan
from ..refining.refine import check_target_accept, warn_unless_converged
from ..refining.report import report
from ..sampling.settings import SIZE
from .all_modes import AllModes
from .prepared import Prepared
from .result import InferResult, PosteriorMode
from .settings import INFER

_INTERRUPTED = "It was stopped early by Ctrl-C."
_USELESS_EVIDENCE = "The log evidence is useless: it is too uncertain to compare models by."
_OWN_PARAMETERS = (
    "The model's own parameters were fitted as points, and the draws take them as known."
)


@shares_keywords(
    "num_samples",
    "seed",
    "progress_bar",
    "num_starts",
    "num_chains",
    "target_accept",
    "max_steps",
    "record",
)
@torch.no_grad()
def infer(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 4000,
    seed: int | None = None,
    progress_bar: bool = True,
    num_starts: int | None = None,
    num_chains: int | None = None,
    target_accept: float = 0.8,
    max_steps: int | None = None,
    record: bool = True,
    **kwargs: Any,
) -> InferResult:
    """Draw from a model's posterior, and say whether the draws can be trusted.

    It searches for modes, fits a guide for as long as that speeds up Markov chains, and runs the
    chains until their diagnostics pass. Discrete latents are summed out and then drawn, and bounds
    that follow other latents are rewritten. If the chains fail, would cost too much or are
    stopped by Ctrl-C, you get a :class:`ConvergenceWarning` and the best draws there are.

    :param model: A Pyro model. If it declares one of the options below, it gets that keyword.
    :param args: Passed to the model, as are ``kwargs``.
    :param num_samples: The number of draws.
    :param seed: With a seed the result repeats, and torch's random state is left as it was.
    :param progress_bar: Whether to show progress.
    :param num_starts: As in :func:`fit`.
    :param num_chains: As in :func:`refine`, as are ``target_accept``, ``max_steps`` and ``record``.
    """
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r}.")
    check_count("num_samples", num_samples)
    check_count("seed", 0 if seed is None else seed, minimum=0)
    check_optional_counts(num_starts=num_starts, num_chains=num_chains, max_steps=max_steps)
    check_target_accept(target_accept)
    with (
        nullcontext() if seed is None else seeded(int(seed)),
        tqdm(desc="inspect the model", unit=" steps", disable=not progress_bar) as bar,
        (prepared := Prepared(model, args, model_keywords(kwargs), record)).target,
    ):
        plan = Plan.for_model(prepared.log_joint, num_samples, num_chains, max_steps, target_accept)
        run, obstacle, elbo = (
            AllModes(prepared, plan, bar),
            _why_no_chains(prepared, num_samples),
            math.nan,
        )
        try:
            run.search(num_starts)
            if obstacle:
                elbo, trouble = run.first.fit_fully()
                run.problems += [obstacle, trouble] if trouble else [obstacle]
            else:
                run.sample()
        except KeyboardInterrupt:
            run.problems.append(_INTERRUPTED)
        bar.set_description("summarise", refresh=False)
        result = (
            _from_chains(run, num_samples) if run.sampled else _from_guide(run, num_samples, elbo)
        )
        bar.set_description("infer")
    own = (_OWN_PARAMETERS,) if prepared.survey.parameters else ()
    result = result.with_findings(tuple(run.problems), (*run.notes, *own))
    warn_unless_converged("infer", result)
    return result


def _why_no_chains(prepared: Prepared, num_samples: int) -> str:
    survey = prepared.survey
    if survey.full_size > INFER.max_size:
        return "The model is too large for Markov chains; refine runs them if you can wait."
    if num_samples * _numbers_in_a_draw(prepared) > SIZE.max_kept:
        return "The chains' draws would take too much memory. Lower num_samples."
    if noise := prepared.log_joint.why_inexact():
        return f"Markov chains need an exact log density, but {noise}."
    return ""


def _numbers_in_a_draw(prepared: Prepared) -> int:
    return sum(value.numel() for value in prepared.survey.example.values())


def _from_chains(run: AllModes, num_samples: int) -> InferResult:
    prepared, (guide, last, labels, shares, evidence) = run.prepared, run.answer()
    latent, labels = last.latent.flatten(0, 1), labels.flatten()
    modes: list[PosteriorMode] = []
    for label in shares.argsort(descending=True).tolist():
        own = latent[labels.to(latent.device) == label][: SIZE.min_draws]
        if len(own) and (not modes or shares[label] * num_samples >= 0.5):
            draws = prepared.completed(prepared.target.constrain(own), discrete=False)
            median = {name: x.median(0).values for name, x in draws.items()}
            modes.append(PosteriorMode(float(shares[label]), median))
    refined = report(prepared.target, [guide], last, num_samples)
    if evidence.error > INFER.useless_error:
        refined = refined.with_findings((), (_USELESS_EVIDENCE,))
    return InferResult(
        **vars(replace(refined, samples=prepared.completed(refined.samples))),
        modes=tuple(modes),
        log_evidence=evidence.log_value,
        log_evidence_se=evidence.error,
        guide=guide,
        model=prepared.model,
    )


def _from_guide(run: AllModes, num_samples: int, elbo: float) -> InferResult:
    prepared, guide = run.prepared, run.first.guide
    count = min(num_samples, max(1, SIZE.max_kept // _numbers_in_a_draw(prepared)))
    samples, unrecorded = (
        prepared.completed(guide.sample_posterior(count)),
        prepared.log_joint.why_unrecorded(),
    )
    centre = prepared.completed(
        {name: x[None] for name, x in guide.centre().items()}, discrete=False
    )
    fewer = f"To bound the memory, there are {count_draws(samples)} draws, not {num_samples}."
    return InferResult(
        samples=samples,
        converged=False,
        r_hat=math.nan,
        effective_sample_size=math.nan,
        divergences=0,
        guide_error={},
        num_chains=1,
        sample_stats={},
        problems=(
            "These draws are approximate: they come from a fitted guide, and are unchecked.",
        ),
        recorded=not unrecorded,
        unrecorded_reason=unrecorded,
        notes=(fewer,) if count < num_samples else (),
        modes=(PosteriorMode(1.0, {name: x[0] for name, x in centre.items()}),),
        log_evidence=elbo,
        guide=guide,
        model=prepared.model,
        approximate=True,
    )
