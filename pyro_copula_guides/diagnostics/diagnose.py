"""``diagnose``: whether importance weights vouch for a guide, and what to try if they do not."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from pyro.distributions import Delta
from torch import Tensor

from ..arguments import (
    check_count,
    check_memory,
    check_optional_counts,
    inside_handlers,
    model_keywords,
    shares_keywords,
)
from ..density.inspection import InspectedModel
from ..density.target import ModelTarget
from ..density.vectorized import count_draws
from ..distributions.base import VectorDistribution
from ..fitting.calls import Call
from ..fitting.guide import Sampler, prepare
from ..fitting.loader import Loader
from ..guides import init_to_typical
from ..model.layout import cut_off_by_dtype
from ..model.sites import is_latent, unwrap
from ..modes.search import Findings, check_for_missing_mass
from ..numerics import chunk_sizes
from ..sampling.convergence import margin_distances, worst_margins
from ..sampling.evidence import Evidence
from ..settings import VERDICT
from ..structure.find import has_hierarchy
from .weights import (
    Weighing,
    effective_size_of_weights,
    pareto_k,
    weigh,
    weigh_loader,
    weigh_minibatches,
)

_LIMIT_DRAWS = 1000
_NO_SEARCH = "There was no search for other modes."


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What :func:`diagnose` returns. Print it for a verdict and what to try next."""

    #: The evidence lower bound, and its Monte Carlo standard error.
    elbo: float
    elbo_se: float
    #: By importance sampling. It tends to be too low unless the fit is reliable.
    log_evidence: float
    #: How heavy the importance weights' tail is. Above 0.7, they may miss part of the posterior.
    pareto_k: float
    #: How many of the ``num_samples`` draws count once they are weighted.
    effective_sample_size: float
    num_samples: int
    #: Whether no marginal seems to be more than 0.2 standard deviations off. ``None`` if minibatch
    #: noise rules out a verdict; only the ELBO is then given.
    reliable: bool | None
    advice: tuple[str, ...]
    #: For each site, how far the weights move each of its marginals, in standard deviations. Empty
    #: where too few draws count to tell, and without the largest sites of a very large model.
    margin_shifts: dict[str, Tensor] = field(default_factory=dict, compare=False)
    #: What the search for other modes could not do, and whether it found relabelled copies.
    notes: tuple[str, ...] = ()
    #: How far that search went, and what it cannot rule out.
    search: str = ""

    def __repr__(self) -> str:
        lines = [f"ELBO          {self.elbo:.2f} +/- {self.elbo_se:.2f}"]
        if self.reliable is not None:
            lines += [
                f"log evidence  {self.log_evidence:.2f}",
                f"Pareto k      {self.pareto_k:.2f}",
                f"ESS           {self.effective_sample_size:.0f} of {self.num_samples} draws",
            ]
        if self.margin_shifts:
            lines.append(
                f"Marginals that the weights move most, in sd: {worst_margins(self.margin_shifts)}"
            )
        lines += [self.search] if self.search else []
        verdicts = {True: "Reliable.", False: "Not reliable.", None: "No verdict."}
        remarks = (f"- {line}" for line in self.advice + self.notes)
        return "\n".join([*lines, verdicts[self.reliable], *remarks])


@shares_keywords("num_starts", "record", "batches")
@torch.no_grad()
def diagnose(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    *args: Any,
    num_samples: int = 4000,
    num_starts: int | None = None,
    record: bool = True,
    batches: Iterable[Any] | None = None,
    **kwargs: Any,
) -> Diagnosis:
    """Judge a trained guide by importance sampling, and search for modes that it has missed.

    :param model: A Pyro model. If Pyro subsamples its data, all of the data are used here.
    :param guide: Any guide with a density, Pyro's own included.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws, at least 100. They are made in bounded chunks.
    :param num_starts: As in :func:`fit`, as is ``record``.
    :param batches: A loader, as in :func:`fit`. Unless its pass can be joined into one call, there
        is no search for other modes.
    """
    kwargs = model_keywords(kwargs)
    check_optional_counts(num_starts=num_starts)
    check_count("num_samples", num_samples, minimum=100)
    check_memory(num_samples, 0)
    options = num_samples, num_starts, record
    with inside_handlers(model, guide) as model:
        if batches is None:
            return _diagnose_call(model, guide, Call(args, kwargs), *options)
        return _diagnose_loader(Loader(model, batches, args, kwargs), guide, *options)


def _diagnose_loader(
    loader: Loader, guide: Any, num_samples: int, num_starts: int | None, record: bool
) -> Diagnosis:
    with loader.processes.together():
        joined = loader.read()
        if (
            joined
            and not loader.obstacle
            and loader.confirm(Sampler(joined.call.of(guide)).example)
        ):
            return _diagnose_call(joined.model, guide, joined.call, num_samples, num_starts, record)
        if (num_starts or 1) > 1:
            raise ValueError(
                f"num_starts={num_starts} cannot be honoured, as {loader.obstacle}. Leave it out."
            )
        args, kwargs = loader.batches.calls[0]
        sampler = Sampler(guide, *args, **kwargs)
        _check_has_density(sampler)
        weighing = weigh_loader(loader, sampler, num_samples)
    if weighing.noise:
        return _no_verdict(weighing)
    return _verdict(sampler, weighing, list, Findings(notes=(_NO_SEARCH,)))


def _diagnose_call(
    model: Any, guide: Any, call: Call, num_samples: int, num_starts: int | None, record: bool
) -> Diagnosis:
    args, kwargs = call
    sampler = Sampler(guide, *args, **kwargs)
    _check_has_density(sampler)
    if sampler.subsampled:
        return _no_verdict(weigh_minibatches(partial(model, *args, **kwargs), sampler, num_samples))
    with prepare(
        model, args, kwargs, guide, sampler.example, record=record, guide_scale=sampler.scale
    ) as target:
        weighing = weigh(target, sampler, num_samples)
        if weighing.noise:
            return _no_verdict(weighing)
        modes = check_for_missing_mass(
            target, partial(_points, target, sampler, weighing), num_starts
        )
        advise = partial(suggestions, sampler, target)
        return _verdict(sampler, weighing, advise, modes)


def _elbo(weights: Tensor) -> tuple[float, float]:
    return float(weights.mean()), float(weights.std()) / math.sqrt(len(weights))


def _no_verdict(weighing: Weighing) -> Diagnosis:
    reason = f"The weights are noisy because {weighing.noise}. Call diagnose on all of the data."
    figures = (
        *_elbo(weighing.log_weights),
        math.nan,
        math.nan,
        math.nan,
        len(weighing.log_weights),
    )
    return Diagnosis(*figures, None, (reason,), notes=(_NO_SEARCH,))


def _log_evidence(weights: Tensor) -> float:
    return float(weights.logsumexp(0)) - math.log(len(weights))


def _points(target: ModelTarget, sampler: Sampler, weighing: Weighing) -> tuple[Tensor, Evidence]:
    """Some of the guide's draws as points of the target, and the evidence around them."""
    weights, some = weighing.log_weights, weighing[1]
    if some.keys() != sampler.example.keys():
        some = next(sampler.chunks(len(weights)))[0]
    points = target.layout.pack(some, [count_draws(some)]).to(target.centre())
    evidence = Evidence(_log_evidence(weights), effective_size_of_weights(weights) ** -0.5)
    return points.nan_to_num(0.0, 0.0, 0.0), evidence


def _verdict(
    sampler: Sampler,
    weighing: Weighing,
    advise: Callable[[], list[str]],
    modes: Findings,
) -> Diagnosis:
    weights, kept, _, fault = weighing
    (elbo, elbo_se), num_samples = _elbo(weights), len(weights)
    log_evidence, k, ess = (
        _log_evidence(weights),
        pareto_k(weights),
        effective_size_of_weights(weights),
    )
    shifts = {}
    if ess >= VERDICT.min_effective_to_tell:
        shifts = {name: margin_distances(x, x, weights.softmax(0)) for name, x in kept.items()}
    if fault or not math.isfinite(elbo):
        advice = [f"The log density is NaN, infinite or invalid at some draws. {fault}".rstrip()]
    elif cut_off := _cut_off(sampler):
        advice = [cut_off]
    else:
        is_whole = kept.keys() == sampler.example.keys()
        doubt = find_doubt(weights, ess, log_evidence - elbo, shifts, is_whole=is_whole)
        advice = [doubt, *advise()] if doubt else []
        advice = [*modes.problems, *advice]
    reliable = not advice
    if reliable and k > VERDICT.max_pareto_k:
        advice = ["k is high, but the weights hardly move the marginals: only far tails are off."]
    figures = (elbo, elbo_se, log_evidence, k, ess, num_samples)
    return Diagnosis(*figures, reliable, tuple(advice), shifts, modes.notes, modes.search)


def _cut_off(sampler: Sampler) -> str:
    for part in (part for part in sampler.parts if not all(s.is_real for s in part.layout.sites)):
        latent = part.get_posterior().sample([next(chunk_sizes(_LIMIT_DRAWS, part.latent_dim))])
        if reason := cut_off_by_dtype(part.layout, latent):
            return reason
    return ""


def _check_has_density(sampler: Sampler) -> None:
    """A ``Delta`` has one only as a smooth image of enough auxiliary draws."""
    if sampler.parts:
        return
    first, second = sampler.first_trace.nodes, sampler.trace().nodes
    drawn = {name: site for name, site in first.items() if is_latent(site)}
    points = [name for name in sampler.example if isinstance(unwrap(drawn[name])[0], Delta)]
    points = [name for name in points if drawn[name]["value"].numel()]
    has_source = any(site["infer"].get("is_auxiliary") for site in drawn.values())
    for name in points:
        if not has_source or torch.equal(first[name]["value"], second[name]["value"]):
            raise ValueError(
                f"guide gives a point estimate of site {name!r}, which has no density to diagnose. "
                "Use a guide with spread, such as AutoGaussianCopula."
            )


_AS_A_LIST = (
    "Make sure that training has converged. fit can train a copula guide beside other guides if "
    "they are in a list:\n"
    "    guide = AutoGuideList(model)\n"
    "    guide.append(AutoGaussianCopula(poutine.block(model, hide=['z'])))\n"
    "    guide.append(encoder)  # a function or a module that draws z"
)


def find_doubt(
    log_weights: Tensor,
    effective_size: float,
    divergence: float,
    shifts: dict[str, Tensor],
    *,
    is_whole: bool,
) -> str:
    """Why the marginals may be off, or an empty string.

    :param is_whole: Whether ``shifts`` would cover every site.
    """
    if effective_size >= VERDICT.nearly_exact * len(log_weights):
        return ""
    if not (shifts and is_whole and divergence <= VERDICT.max_divergence):
        return (
            f"The guide is {divergence:.2g} nats or more from the posterior, and the weights "
            "cannot tell how far off its marginals are."
        )
    noise = math.sqrt(1 / effective_size - 1 / len(log_weights))
    if not all((shift <= _limit(shift.numel(), noise)).all() for shift in shifts.values()):
        return "Some marginals seem to be off, and maybe by more than the weights show."
    is_enough = effective_size >= VERDICT.min_effective_to_pass
    return "" if is_enough else "Too few draws count to vouch for the marginals. Raise num_samples."


def _limit(site_size: int, noise: float) -> float:
    allowance = VERDICT.noise_allowance * noise * math.sqrt(math.log10(max(1, site_size)))
    return VERDICT.max_shift + allowance


def _is_ours(site: dict[str, Any]) -> bool:
    return isinstance(site.get("fn"), VectorDistribution)


def suggestions(sampler: Sampler, inspected: InspectedModel) -> list[str]:
    """The next things to try, cheapest first."""
    is_hierarchy = cache(partial(has_hierarchy, inspected, init_to_typical))
    parts = sampler.parts
    if not parts and any(map(_is_ours, sampler.first_trace.nodes.values())):
        return [_AS_A_LIST]
    if not parts:
        better = "AutoStructuredCopula" if is_hierarchy() else "AutoGaussianCopula"
        return ["Make sure that training has converged.", f"Try {better}, with fit and refine."]
    advice = []
    if not all(part.is_settled for part in parts):
        advice.append("Make sure that training has converged: call fit.")
    advice += dict.fromkeys(line for part in parts for line in part.suggestions(is_hierarchy))
    return [*advice, "Call refine for exact draws, and for how far off each marginal is."]
