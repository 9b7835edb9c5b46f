"""From the chains' last round to a result."""

from ..density.target import ModelTarget
from ..density.vectorized import concatenate, count_draws, pick
from ..diagnostics.findings import find_faults
from ..diagnostics.margins import margin_distances
from ..fitting.guide import VectorGuide
from ..fitting.parts import draw_in_chunks
from ..sampling.statistics import effective_share
from .ladder import Round
from .result import RefineResult

MADE_GOOD = "Some transitions diverged, but hardly any with the shortest steps, so they pass."


def report(
    target: ModelTarget, parts: list[VectorGuide], last: Round, num_samples: int
) -> RefineResult:
    latent = last.latent.flatten(0, 1)
    draws, unrecorded = target.constrain(latent), target.why_unrecorded()
    samples = pick(draws, slice(num_samples))
    stats = {name: x.flatten(0, 1)[:num_samples] for name, x in last.stats.items()}
    divergences = int(stats.pop("divergences").sum())
    own = concatenate([values for values, _ in draw_in_chunks(parts, len(latent))])
    problems = (*last.verdict.problems, *find_faults(target, latent))
    return RefineResult(
        samples=samples,
        converged=not problems,
        r_hat=last.verdict.r_hat,
        effective_sample_size=effective_share(
            last.verdict.effective_size, len(latent), count_draws(samples)
        ),
        divergences=divergences,
        guide_error={name: margin_distances(own[name], x) for name, x in draws.items()},
        num_chains=last.latent.shape[1],
        sample_stats=stats,
        problems=problems,
        notes=(MADE_GOOD,) if stats["diverging"].any() and not problems else (),
        recorded=not unrecorded,
        unrecorded_reason=unrecorded,
    )
