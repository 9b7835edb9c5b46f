"""``refine``, its result, and the checks of a model at the draws."""

import numbers
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from pyro import poutine
from torch import Tensor
from tqdm.auto import tqdm

from ..core.model.handlers import SetLatents, first_of_support
from ..core.model.layout import Layout, cut_off_by_dtype
from ..core.model.minibatches import Rows, first_rows
from ..core.model.sites import Values
from ..core.model.supports import bounds_differ, has_own_bounds
from ..density.discrete import draw_discrete
from ..density.inspection import InspectedModel
from ..density.target import ModelTarget
from ..density.vectorized import Vectorized, concatenate, count_draws, pick
from ..draws.result import Draws, describe, kept_arguments
from ..fitting.calls import Call
from ..fitting.fit import ConvergenceWarning
from ..fitting.guide import Sampler, VectorGuide, copula_parts, draw_in_chunks, prepare
from ..modes.class_check import missed_classes
from ..modes.search import Findings, check_for_missing_mass, plan_search, search_bar
from ..sampling.chains import Budget
from ..sampling.convergence import effective_share, margin_distances, worst_margins
from ..sampling.settings import SIZE
from ..tool_calls import enclosing_handlers, inside_handlers, shares_keywords
from ..util.arguments import check_count, check_memory, check_optional_counts
from ..util.devices import seeded
from ..util.numerics import chunk_sizes
from .rounds import Plan, Round, Run, sample

_Result = TypeVar("_Result", bound="RefineResult")


@dataclass(frozen=True, repr=False, eq=False)
class RefineResult(Draws):
    """What :func:`refine` returns. Print it for the verdict and the guide's worst marginals.

    It also has the fields and methods of :class:`Draws`.
    """

    #: Whether R-hat, the effective sample size and the divergences all pass.
    converged: bool
    #: The largest nested R-hat and the smallest effective sample size of any marginal.
    r_hat: float
    effective_sample_size: float
    #: How many of the transitions behind the draws diverged, those between kept draws included.
    divergences: int
    #: For each site, how far each of the guide's own marginals is from the draws, in their
    #: standard deviations. Sampling noise alone gives a few hundredths.
    guide_error: dict[str, Tensor]
    num_chains: int
    #: For each draw, its transition's statistics under ArviZ's names.
    sample_stats: dict[str, Tensor]
    #: What keeps it from being converged.
    problems: tuple[str, ...]
    #: Whether the model's operations were recorded and replayed. If not, the next field says why.
    recorded: bool = False
    unrecorded_reason: str = ""
    #: What the search for other modes could not do, and whether it found relabelled copies.
    notes: tuple[str, ...] = ()
    #: How far that search went, and what it cannot rule out.
    search: str = ""
    #: Whether the model was also compiled to machine code. If not, the next field says why.
    compiled: bool = False
    uncompiled_reason: str = ""

    def with_findings(
        self: _Result, problems: tuple[str, ...], notes: tuple[str, ...], search: str = ""
    ) -> _Result:
        """A copy that also has these problems and notes."""
        problems, notes, search = (
            self.problems + problems,
            self.notes + notes,
            search or self.search,
        )
        return replace(self, converged=not problems, problems=problems, notes=notes, search=search)

    def _remarks(self) -> list[str]:
        return [f"- {line}" for line in (*self.problems, *self.notes, self.search) if line]

    def _chains(self) -> int | None:
        return self.num_chains

    def __repr__(self) -> str:
        return "\n".join(self._verdict())

    def _verdict(self) -> list[str]:
        count = len(next(iter(self.samples.values())))
        lines = [
            f"draws        {count} from {self.num_chains} chains",
            f"R-hat        {self.r_hat:.3f}",
            f"ESS          {self.effective_sample_size:.0f}",
            f"divergences  {self.divergences}",
            f"The guide's worst marginals, in sd: {worst_margins(self.guide_error)}",
            "Converged." if self.converged else "Not converged.",
        ]
        return lines + self._remarks()


_REMEDY = " Fit the guide further, try AutoStructuredCopula, or raise max_steps."


@shares_keywords
@torch.no_grad()
def refine(
    model: Callable[..., Any],
    guide: Any,
    *args: Any,
    num_samples: int = SIZE.num_samples,
    max_steps: int | None = None,
    progress_bar: bool = True,
    num_starts: int | None = None,
    num_chains: int | None = None,
    target_accept: float = SIZE.target_accept,
    record: bool = True,
    **kwargs: Any,
) -> RefineResult:
    """Draw from the exact posterior, with many short Hamiltonian chains that start from a guide.

    The chains run in the guide's noise, or leave the guide behind if it is too poor to help. They
    go on until their diagnostics pass. If they cannot pass, or after Ctrl-C, you get a
    :class:`ConvergenceWarning` and the draws so far. The guide is left as it was. There is also a
    search for modes that the chains have missed, and the run does not converge if one matters.

    :param model: A Pyro model. If Pyro subsamples its data, all of the data are used here.
    :param guide: A copula guide, or an ``AutoGuideList`` of them. A better fit is quicker.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws, over all chains.
    :param max_steps: The most gradient evaluations for each chain. By default the chains share
        about two million, or in :func:`infer` up to eight million if they are cheap.
    :param progress_bar: Whether to show progress.
    :param num_starts: As in :func:`fit`.
    :param num_chains: By default there are 16 chains, or 8 if the model runs draw by draw.
    :param target_accept: The share of transitions that should be accepted. A higher one means
        shorter steps. Chains that diverge also mix in far shorter ones by themselves.
    :param record: As in :func:`fit`.
    """
    check_count("num_samples", num_samples)
    check_optional_counts(max_steps=max_steps, num_starts=num_starts, num_chains=num_chains)
    check_target_accept(target_accept)
    if not copula_parts(guide):
        raise TypeError(
            "guide must be a copula guide that does not override how it draws, or an "
            f"AutoGuideList of only those, but got {type(guide).__name__}."
        )
    handlers = enclosing_handlers()
    with inside_handlers(model, guide) as handled:
        sampler = Sampler(guide, *args, **kwargs)
        check_memory(num_samples, sum(value.numel() for value in sampler.example.values()))
        with prepare(handled, args, kwargs, guide, sampler.example, record=record) as target:
            _check_exact(target)
            plan_search(target, num_starts)  # which refuses too many before the chains have run
            plan = Plan.for_model(target, num_samples, num_chains, max_steps, target_accept)
            with tqdm(desc="refine", unit=" steps", disable=not progress_bar) as bar:
                budget = Budget(plan.max_steps, bar.update)
                last = sample(Run.from_guide(target, sampler.parts, plan, budget))
            result = report(target, last, num_samples)
            result = replace(
                result, guide_error=guide_error(sampler.parts, last.latent, target.layout)
            )
            remedy = _REMEDY if result.problems else ""
            if not last.was_interrupted:
                findings = Findings(problems=("The search for other modes was stopped early.",))
                with search_bar(progress_bar) as bar, suppress(KeyboardInterrupt):
                    findings = check_for_missing_mass(
                        target, last.with_evidence, num_starts, bar.update
                    )
                result = result.with_findings(*findings)
            about = _about(model, handled, Call(args, kwargs), result.samples, target)
            result = replace(result, handlers=handlers, **about)
    warn_unless_converged("refine", result, remedy)
    return result


def _about(
    model: Any, handled: Any, call: Call, samples: Values, inspected: InspectedModel
) -> dict[str, Any]:
    """What tables and predictions need."""
    enumerated = {}
    # The chains' draws must not be lost. Without these, a prediction would use the prior.
    try:
        with seeded(0):
            enumerated = draw_discrete(inspected, samples) if inspected.enumerated else {}
    except (ValueError, RuntimeError, IndexError, KeyError):
        return {"arguments": kept_arguments(*call)}
    fields = {"model": model, "enumerated": enumerated, "parameters": inspected.parameter_values()}
    return fields | describe(samples | enumerated, inspected, handled, call)


def warn_unless_converged(tool: str, result: RefineResult, remedy: str = "") -> None:
    if result.problems:
        message = f"{tool} has not converged. {' '.join(result.problems)}{remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=5)


def check_target_accept(value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise ValueError(f"target_accept must be a number between 0 and 1, but got {value!r}.")


def _check_exact(target: ModelTarget) -> None:
    target.check_usable()
    if noise := target.why_inexact():
        raise ValueError(
            f"refine needs an exact log density, but {noise}. Pass all of the data, and make any "
            "noise in the model a latent site."
        )


_MADE_GOOD = "Some transitions diverged, but hardly any with the shortest steps, so they pass."


def guide_error(parts: list[VectorGuide], latent: Tensor, layout: Layout) -> Values:
    """Measure how far each of a guide's marginals is from the chains' draws.

    :param latent: The chains' unconstrained draws, of shape (draws, chains, latents).
    """
    draws = layout.constrain(latent.flatten(0, 1))
    own = concatenate([values for values, _ in draw_in_chunks(parts, count_draws(draws))])
    return {name: margin_distances(own[name], x) for name, x in draws.items()}


def report(target: ModelTarget, last: Round, num_samples: int) -> RefineResult:
    """All of a result but its ``guide_error``."""
    latent = last.latent.flatten(0, 1)
    draws = target.constrain(latent)
    samples = pick(draws, slice(num_samples))
    stats = {name: x.flatten(0, 1)[:num_samples] for name, x in last.stats.items()}
    divergences = int(stats.pop("divergences").sum())
    problems = (
        *last.verdict.problems,
        *find_faults(target, latent),
        *missed_classes(target, latent),
    )
    return RefineResult(
        samples=samples,
        converged=not problems,
        r_hat=last.verdict.r_hat,
        effective_sample_size=effective_share(
            last.verdict.effective_size, len(latent), count_draws(samples)
        ),
        divergences=divergences,
        guide_error={},
        num_chains=last.latent.shape[1],
        sample_stats=stats,
        problems=problems,
        notes=(_MADE_GOOD,) if stats["diverging"].any() and not problems else (),
        **target.how_it_ran(),
    )


_MAX_PLAIN_RUNS = 64


def find_faults(target: ModelTarget, latent: Tensor) -> list[str]:
    """What is wrong with the model or its dtype at these unconstrained draws."""
    some = latent[: chunk_sizes(len(latent), target.size)[0]]
    found = [cut_off_by_dtype(target.layout, some)]
    if fault := target.find_fault(target.constrain(some), torch.zeros(len(some)), {}):
        found.append(f"The model is invalid at some draws. {fault}")
    found += [
        f"The bounds of latent site {name!r} are not the same at all draws, so part of its "
        "posterior may be cut off. Draw it on one fixed range, and rescale it."
        for name in sites_with_other_bounds(target, latent)
    ]
    return [problem for problem in found if problem]


def sites_with_other_bounds(target: ModelTarget, latent: Tensor) -> list[str]:
    """Name the sites whose bounds at the draws are not those that the guide has.

    Probing can miss a bound that moves only where the posterior has turned out to lie.
    """
    own = {site.name: site.support for site in target.layout.sites if site.row_plate is None}
    own = {name: support for name, support in own.items() if has_own_bounds(support)}
    rows = first_rows(target.minibatched)

    def compare(values: Values, _: Rows) -> Values:
        model = target.conditioned(target.cut_to_rows(values, rows), rows)
        nodes = poutine.trace(SetLatents(otherwise=first_of_support)(model)).get_trace().nodes
        return {name: bounds_differ(nodes[name]["fn"].support, own[name]) for name in own}

    if not own:
        return []
    vectorized = Vectorized(compare, dict.fromkeys(own, latent.new_zeros((), dtype=torch.bool)))
    # Draw by draw, those with the most extreme latents must do.
    if target.loop_reason:
        latent = latent[torch.cat([latent.argmin(0), latent.argmax(0)])[:_MAX_PLAIN_RUNS]]
    chunks = latent.split(chunk_sizes(len(latent), target.size))
    found = concatenate([vectorized(target.constrain(chunk), {}) for chunk in chunks])
    return [name for name, differs in found.items() if differs.any()]
