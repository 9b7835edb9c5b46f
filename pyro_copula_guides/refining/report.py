"""From the chains' last round to a result."""

import torch

from ..density.vectorized import concatenate, count_draws, pick
from ..diagnostics.limits import cut_off_by_dtype
from ..diagnostics.margins import margin_distances
from ..fitting.parts import draw_in_chunks
from ..numerics import chunk_sizes
from ..sampling.statistics import effective_share
from .result import RefineResult
from .rounds import Round

_MADE_GOOD = "Some transitions diverged, but hardly any with the shortest steps, so they pass."


def report(last: Round, num_samples: int) -> RefineResult:
    space, latent = last.space, last.latent.flatten(0, 1)
    draws, unrecorded = space.constrain(latent), space.log_joint.why_unrecorded()
    samples = pick(draws, slice(num_samples))
    stats = {name: x.flatten(0, 1)[:num_samples] for name, x in last.stats.items()}
    own = concatenate([values for values, _ in draw_in_chunks(space.parts, len(latent))])
    problems = (*last.verdict.problems, *faults(last))
    return RefineResult(
        samples=samples,
        converged=not problems,
        r_hat=last.verdict.r_hat,
        effective_sample_size=effective_share(
            last.verdict.effective_size, len(latent), count_draws(samples)
        ),
        divergences=int(stats["diverging"].sum()),
        guide_error={name: margin_distances(own[name], x) for name, x in draws.items()},
        num_chains=last.chains.count,
        sample_stats=stats,
        problems=problems,
        notes=(_MADE_GOOD,) if stats["diverging"].any() and not problems else (),
        recorded=not unrecorded,
        unrecorded_reason=unrecorded,
    )


def faults(last: Round) -> list[str]:
    """What would fail ``diagnose`` too, however well the chains have mixed."""
    space, latent = last.space, last.latent.flatten(0, 1)
    some = latent[: next(chunk_sizes(len(latent), space.log_joint.survey.size))]
    found = [cut_off_by_dtype(part.layout, own) for part, own in space.split(some)]
    # Its plain runs also replace whatever of vmap's the model has kept.
    if fault := space.log_joint.find_fault(space.constrain(some), torch.zeros(len(some)), {}):
        found.append(f"The model is invalid at some draws. {fault}")
    return [problem for problem in found if problem]
