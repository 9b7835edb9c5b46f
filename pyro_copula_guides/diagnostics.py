"""``diagnose``: whether importance weights vouch for a guide, and what to try if they do not."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from .advice import suggestions
from .core.model.layout import cut_off_by_dtype
from .core.model.minibatches import Rows
from .core.model.sites import Values, is_latent, sample_sites, site_size, unwrap, validation
from .density.log_joint import summed_log_density
from .density.target import ModelTarget
from .density.vectorized import Vectorized, concatenate, count_draws, pick
from .fitting.calls import Call
from .fitting.guide import Sampler, prepare
from .fitting.joining import Joined
from .fitting.loader import NOT_ONCE, Loader
from .modes.class_check import missed_classes
from .modes.row_classes import find_row_classes
from .modes.search import Findings, check_for_missing_mass
from .sampling.convergence import margin_distances, tail_distances, worst_margins
from .sampling.evidence import Evidence
from .sampling.settings import SIZE
from .tool_calls import inside_handlers, shares_keywords
from .util.arguments import check_count, check_memory, check_optional_counts
from .util.devices import fresh_seed, precise, seeded
from .util.limits import LIMITS
from .util.numerics import chunk_sizes


@dataclass(frozen=True)
class VerdictSettings:
    #: The usual limit, of Vehtari and others (2024).
    max_pareto_k: float = 0.7
    #: With fewer effective draws, the weighted marginals are mostly noise.
    min_effective_to_tell: int = 50
    #: This many effective draws keep a shift's own noise under 0.07.
    min_effective_to_pass: int = 200
    #: Weights see only part of an error, as they cannot see where the guide never goes. So a
    #: promise of 0.2 standard deviations needs a shift well under that.
    max_shift: float = 0.075
    #: Of a 2.5% or 97.5% quantile. The weights give its error to within about 0.1.
    max_tail_shift: float = 0.3
    #: In nats. A guide that is far too wide can look fine by all else.
    max_divergence: float = 2.0
    #: With this share of effective draws, no mean can move by much over 0.2, seen or not.
    nearly_exact: float = 0.95


VERDICT = VerdictSettings()


__all__ = ["Diagnosis", "diagnose"]


#: Weights that all lie within about this share of their mean have no tail to speak of.
_CONSTANT = 0.05
#: The standard error of a normal's 2.5% quantile, over that of its mean.
_TAIL_NOISE = 2.7


class Weighing(NamedTuple):
    """Holds a guide's draws with their importance weights."""

    #: ``log p - log q`` at each draw.
    log_weights: Tensor
    #: The draws of the smaller sites, as far as memory allows.
    kept: Values
    #: What makes the weights noisy, if anything does.
    noise: str = ""
    #: What is wrong with the model at some of the draws, if anything is.
    fault: str = ""


def weigh_minibatches(run_model: Callable[[], Any], sampler: Sampler, count: int) -> Weighing:
    """Estimate the ELBO for a guide of Pyro's that draws only some rows of its latents."""
    estimates = []
    for _ in range(count):
        guide_trace = sampler.trace()
        with poutine.block():
            model_trace = poutine.trace(poutine.replay(run_model, guide_trace)).get_trace()
        estimates.append(model_trace.log_prob_sum() - guide_trace.log_prob_sum())
    noise = f"site {sampler.subsampled[0]!r} is subsampled"
    return Weighing(precise(torch.stack(estimates)), {}, noise)


def weigh(target: ModelTarget, sampler: Sampler, count: int) -> Weighing:
    names, weights, kept, fault = _affordable(sampler.example, count), [], [], None
    for values, log_q in sampler.chunks(count):
        weights.append(target.of_all_data(values) - log_q)
        kept.append({name: values[name].clone() for name in names})
        is_last = sum(map(len, weights)) == count
        if not fault and (is_last or not weights[-1].isfinite().all()):
            fault = target.find_fault(values, weights[-1], {})
    noise = target.why_inexact()
    return Weighing(torch.cat(weights), concatenate(kept), noise, str(fault or ""))


def _affordable(example: Values, count: int) -> list[str]:
    names = sorted(example, key=lambda name: example[name].numel())
    totals = accumulate(count * example[name].numel() for name in names)
    return [name for name, total in zip(names, totals, strict=True) if total <= LIMITS.numbers_held]


def pareto_k(log_weights: Tensor) -> float:
    """The shape of a generalised Pareto fit to the largest weights; above 0 is a heavy tail.

    Constant weights, to which nothing can be fitted, get 0.
    """
    count = len(log_weights)
    ordered = log_weights.cpu().double().sort().values
    if not ordered[-1].isfinite():
        return math.nan
    if ordered[-1] - ordered[count // 2] < _CONSTANT:
        return 0.0
    tail = (ordered[-math.ceil(min(0.2 * count, 3 * math.sqrt(count))) - 1 :] - ordered[-1]).exp()
    excess = tail[1:] - tail[0]
    if excess[len(excess) // 4] < 1e-30:
        # Ties: the weights have reached a bound, or a few draws hold all of the weight.
        return 0.0 if tail[0] > 1e-3 else math.inf
    return float(fit_generalized_pareto(excess[excess > 0])[0])


def effective_size_of_weights(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())


#: Without weights, the ELBO is estimated this many times, each on at least so many batches.
_ESTIMATES, _MIN_BATCHES = 8, 32


def weigh_loader(loader: Loader, sampler: Sampler, num_samples: int) -> Weighing:
    with poutine.block():
        model = poutine.replay(loader.batches.calls[0].of(loader.model), sampler.first_trace)
        sites = sample_sites(poutine.trace(model).get_trace())
    is_summed = any(is_latent(site) and site["name"] not in sampler.example for site in sites)
    if sampler.subsampled or loader.batches.readings[0].has_row_latents or is_summed:
        reason = "some latents lie in the batches' rows, or are summed out"
        return Weighing(_elbos(loader, sampler.guide, is_summed), {}, reason)
    (share, total), (_, again) = _add_up(loader), _add_up(loader)
    if abs(share - 1) > LIMITS.rounding or not math.isclose(total, again, rel_tol=1e-7):
        return Weighing(_elbos(loader, sampler.guide, is_summed), {}, NOT_ONCE)

    processes, reader = loader.processes, loader.batches.reader
    with seeded(processes.from_first(fresh_seed())):
        chunks = list(sampler.chunks(num_samples))
    draws = concatenate([values for values, _ in chunks])
    indices = torch.arange(num_samples).split(chunk_sizes(num_samples, sum(map(site_size, sites))))
    log_p = torch.zeros(num_samples, dtype=torch.float64, device="cpu")
    for call in loader.one_pass():
        density = Vectorized(partial(_log_density, call.of(loader.model)))
        found = torch.cat([density(pick(draws, index), {})["total"] for index in indices])
        log_p += reader.read(call).share * found.cpu()
    log_p = processes.mean(log_p) * processes.count
    return Weighing(log_p - torch.cat([log_q for _, log_q in chunks]).cpu(), draws)


def _add_up(loader: Loader) -> list[float]:
    """A pass's share of the data, and its log density at one point, which tells its rows."""
    sums = torch.zeros(2, dtype=torch.float64, device="cpu")
    for reading in map(loader.batches.reader.read, loader.one_pass()):
        density = sum(term * reading.scales[name] for name, term in reading.terms.items())
        sums += reading.share * sums.new_tensor([1.0, density])
    return (loader.processes.mean(sums) * loader.processes.count).tolist()


def _elbos(loader: Loader, guide: Any, is_summed: bool) -> Tensor:
    """Estimate the ELBO on whole passes, in which the noise of the batches cancels."""
    elbo = (TraceEnum_ELBO if is_summed else Trace_ELBO)()
    sums = torch.zeros(_ESTIMATES, 2, dtype=torch.float64, device="cpu")
    for row in sums:
        for _ in range(math.ceil(_MIN_BATCHES / loader.batches_per_pass)):
            for call in loader.one_pass():
                with poutine.block(), validation(False):
                    loss = elbo.loss(loader.model, guide, *call.args, **call.kwargs)
                row += loader.batches.reader.read(call).share * row.new_tensor([-loss, 1.0])
    totals, shares = loader.processes.mean(sums).unbind(-1)
    return totals / shares


def _log_density(run_model: Callable[[], Any], values: Values, rows: Rows) -> Values:
    return {"total": summed_log_density(poutine.condition(run_model, values))}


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
    #: Whether no marginal seems to be more than 0.2 standard deviations off, nor its 2.5% or 97.5%
    #: quantile more than 0.3. ``None`` if minibatch noise rules out a verdict; only the ELBO is
    #: then given.
    reliable: bool | None
    advice: tuple[str, ...]
    #: For each site, how far the weights move each of its marginals, in standard deviations. Empty
    #: where too few draws count to tell, and without the largest sites of a very large model.
    margin_shifts: dict[str, Tensor] = field(default_factory=dict, compare=False)
    #: What the search for other modes could not do, and whether it found relabelled copies.
    notes: tuple[str, ...] = ()
    #: How far that search went, and what it cannot rule out.
    search: str = ""
    #: Like ``margin_shifts``, for the worse of each marginal's 2.5% and 97.5% quantiles.
    tail_shifts: dict[str, Tensor] | None = field(default=None, compare=False)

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
        if self.tail_shifts:
            lines.append(
                f"Their 2.5% and 97.5% quantiles, in sd: {worst_margins(self.tail_shifts)}"
            )
        lines += [self.search] if self.search else []
        verdicts = {True: "Reliable.", False: "Not reliable.", None: "No verdict."}
        remarks = (f"- {line}" for line in self.advice + self.notes)
        return "\n".join([*lines, verdicts[self.reliable], *remarks])


@shares_keywords
@torch.no_grad()
def diagnose(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    *args: Any,
    num_samples: int = SIZE.num_samples,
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
    return _verdict(sampler, weighing, lambda is_close: [], Findings(notes=(_NO_SEARCH,)))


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
        if find_row_classes(target):
            missed = missed_classes(target, _points(target, sampler, weighing)[0])
            modes = modes._replace(problems=(*missed, *modes.problems))
        advise = partial(suggestions, sampler, target, Joined(model, call, 1.0))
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
    advise: Callable[[bool], list[str]],
    modes: Findings,
) -> Diagnosis:
    weights, kept, _, fault = weighing
    (elbo, elbo_se), num_samples = _elbo(weights), len(weights)
    log_evidence, k, ess = (
        _log_evidence(weights),
        pareto_k(weights),
        effective_size_of_weights(weights),
    )
    shifts, tails = {}, {}
    if ess >= VERDICT.min_effective_to_tell:
        shifts = {name: margin_distances(x, x, weights.softmax(0)) for name, x in kept.items()}
        tails = {name: tail_distances(x, x, weights.softmax(0)) for name, x in kept.items()}
    if fault or not math.isfinite(elbo):
        advice = [f"The log density is NaN, infinite or invalid at some draws. {fault}".rstrip()]
    elif cut_off := _cut_off(sampler):
        advice = [cut_off]
    else:
        is_whole = kept.keys() == sampler.example.keys()
        doubt = find_doubt(weights, ess, log_evidence - elbo, shifts, is_whole=is_whole)
        doubt = doubt or doubt_of_tails(tails, ess, num_samples)
        advice = [doubt, *advise(ess >= VERDICT.min_effective_to_pass)] if doubt else []
        advice = [*modes.problems, *advice]
    reliable = not advice
    if reliable and k > VERDICT.max_pareto_k:
        advice = ["k is high, but the weights hardly move the marginals: only far tails are off."]
    figures = (elbo, elbo_se, log_evidence, k, ess, num_samples)
    return Diagnosis(*figures, reliable, tuple(advice), shifts, modes.notes, modes.search, tails)


def _cut_off(sampler: Sampler) -> str:
    for part in (part for part in sampler.parts if not all(s.is_real for s in part.layout.sites)):
        latent = part.get_posterior().sample([chunk_sizes(LIMITS.many_points, part.latent_dim)[0]])
        if reason := cut_off_by_dtype(part.layout, latent):
            return reason
    return ""


def _check_has_density(sampler: Sampler) -> None:
    """Refuse a guide that has no density.

    A ``Delta`` has one only as a smooth image of enough auxiliary draws.
    """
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
    if _exceeds(shifts, VERDICT.max_shift, noise):
        return "Some marginals seem to be off, and maybe by more than the weights show."
    is_enough = effective_size >= VERDICT.min_effective_to_pass
    return "" if is_enough else "Too few draws count to vouch for the marginals. Raise num_samples."


def doubt_of_tails(shifts: dict[str, Tensor], effective_size: float, count: int) -> str:
    """Why the tails may be off, or an empty string. Even weights that hardly vary can show it."""
    noise = _TAIL_NOISE * math.sqrt(max(0.0, 1 / effective_size - 1 / count))
    is_off = _exceeds(shifts, VERDICT.max_tail_shift, noise)
    return "The 2.5% or 97.5% quantiles of some marginals seem to be off." if is_off else ""


def _exceeds(shifts: dict[str, Tensor], limit: float, noise: float) -> bool:
    """Whether any shift is over the limit.

    The worst of a site's many marginals is partly noise. A lone one is allowed none of that: if it
    is a funnel's scale, its own error is what makes the noise.
    """
    return not all(
        (shift <= limit + noise * math.sqrt(math.log10(max(1, shift.numel())))).all()
        for shift in shifts.values()
    )
