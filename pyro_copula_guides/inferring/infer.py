"""``infer``, on tensors or on a loader."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine

from ..core.model.handlers import parameter_values
from ..core.model.prototype import first_trace, init_to_typical
from ..core.model.sites import Values, validation
from ..density.discrete import MarkDiscrete, is_discrete_latent
from ..density.fixed_bounds import SUFFIX, FixedBounds
from ..density.inspection import InspectedModel
from ..density.target import Rounding
from ..density.vectorized import count_draws, pick
from ..draws.result import describe
from ..draws.simulate import simulate
from ..fitting.calls import Call, Reader
from ..fitting.loader import Loader, stream_objective
from ..fitting.schedule import StopReason
from ..fitting.trainer import Trainer
from ..refining.refine import (
    check_target_accept,
    guide_error,
    report,
    warn_unless_converged,
)
from ..refining.rounds import Plan
from ..sampling.settings import SIZE
from ..structured.guide import AutoStructuredCopula
from ..tool_calls import enclosing_handlers, inside_handlers, shares_keywords
from ..util.arguments import (
    MAX_KEPT,
    check_callable,
    check_count,
    check_memory,
    check_optional_counts,
    with_seed,
)
from ..util.devices import seeded
from ..util.numerics import column_medians
from .all_modes import USELESS_ERROR, AllModes
from .guide_fit import LaterGuide, objective_of
from .prepared import Prepared
from .progress import Progress
from .result import (
    InferResult,
    PosteriorMode,
    Resumption,
    approximate_fields,
    fingerprint,
    is_result_of,
)

#: Chains would take many minutes on a model that handles more numbers than this in one run.
MAX_SIZE = 2**20
#: In nats. More rounding than the first shows in the evidence. With more than the second,
#: chains reject nearly every move.
_MAX_ROUNDING = 0.03
_HOPELESS_ROUNDING = 1.0

_ROUNDED = (
    "Rounding changes the log density by about {:.2g} nats, which spoils the evidence and may "
    "spoil the draws. Give the model float64 data, and keep all of its tensors in float64."
)
_TOO_ROUNDED = "Markov chains cannot follow a log density with this much rounding."
_UNFITTED = "It had no time to fit a guide, so these draws are independent normals around {}."
_USELESS_EVIDENCE = "The log evidence is useless: it is too uncertain to compare models by."
_OWN_PARAMETERS = (
    "The model's own parameters were fitted as points, and the draws take them as known."
)


@shares_keywords
@torch.no_grad()
def infer(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = SIZE.num_samples,
    seed: int | None = None,
    progress_bar: bool = True,
    num_starts: int | None = None,
    num_chains: int | None = None,
    target_accept: float = SIZE.target_accept,
    max_steps: int | None = None,
    record: bool = True,
    max_seconds: float | None = None,
    resume: InferResult | None = None,
    batches: Iterable[Any] | None = None,
    **kwargs: Any,
) -> InferResult:
    """Draw from a model's posterior, and say whether the draws can be trusted.

    It searches for modes, and runs Markov chains until their diagnostics pass. Only if the chains
    struggle does it fit a guide to help them. Discrete latents are summed out and then drawn, and
    bounds that follow other latents are rewritten. If the chains fail, would cost too much or are
    stopped by Ctrl-C, you get a :class:`ConvergenceWarning` and the best draws there are.

    :param model: A Pyro model.
    :param args: Passed to the model, as are ``kwargs``.
    :param num_samples: The number of draws.
    :param seed: With a seed the result repeats, and torch's random state is left as it was.
    :param progress_bar: Whether to show progress.
    :param num_starts: As in :func:`fit`.
    :param num_chains: As in :func:`refine`, as are ``target_accept``, ``max_steps`` and ``record``.
    :param max_seconds: Stop at about this time, with the best draws there are and a verdict that
        says so. The clock is read between steps, and not while the model is first inspected.
    :param resume: An earlier result to go on from. Its guide is used again if one is needed, and
        its search too if it converged with one mode and you give no ``num_starts``. If the model
        or data have changed, it is only a start. The draws are always new.
    :param batches: A loader, as in :func:`fit`. Unless its pass can be joined into one call, the
        draws are a fitted guide's, and are marked as approximate.
    """
    check_callable(model=model)
    check_count("num_samples", num_samples)
    check_optional_counts(num_starts=num_starts, num_chains=num_chains, max_steps=max_steps)
    check_target_accept(target_accept)
    check_memory(num_samples, 0)
    # The draws get the names that the user wrote, so the rewriting is done afresh.
    model = model.fn if isinstance(model, FixedBounds) else model
    handlers = enclosing_handlers()
    with (
        with_seed(seed),
        Progress(progress_bar, max_seconds) as bar,
        inside_handlers(model) as handled,
    ):

        def on_call(handled: Callable[..., Any], call: Call) -> InferResult:
            start = None if resume is None else _start_from(resume, handled, *call)

            def begin(dtype: torch.dtype | None = None) -> AllModes:
                prepared = Prepared(handled, *call, record, dtype)
                if num_samples > SIZE.num_samples:
                    check_memory(num_samples, _numbers_in_a_draw(prepared))
                options = num_samples, num_chains, max_steps, target_accept
                plan = Plan.for_model(prepared.target, *options)
                return AllModes(prepared, plan, bar, num_starts, start)

            result, inspected = _infer(begin, model, num_samples)
            return replace(
                result,
                **describe(result.samples, inspected, handled, call),
                fingerprint=fingerprint(call.of(handled), result.samples),
            )

        if batches is None:
            result = on_call(handled, Call(args, kwargs))
        else:
            loader = Loader(handled, batches, args, kwargs)
            options = Streaming(num_samples, max_steps, num_starts, record, resume, bar)
            result = replace(infer_from_loader(loader, on_call, options), model=model)
        bar.set_description("infer")
    result = replace(result, handlers=handlers)
    warn_unless_converged("infer", result)
    return result.with_later_guide(result.guide) if isinstance(result.guide, LaterGuide) else result


def _start_from(earlier: InferResult, model: Any, args: Any, kwargs: Any) -> Resumption:
    if not isinstance(earlier, InferResult):
        raise TypeError(f"resume must be a result of infer, but got {type(earlier).__name__}.")
    is_fitted = not earlier.approximate and is_result_of(earlier, model, args, kwargs)
    # A note may mean that the search was cut short, or has copies to count.
    has_one_mode = is_fitted and earlier.converged and len(earlier.modes) == 1 and not earlier.notes
    has_one_mode &= not earlier.parameters  # they are fitted again, and may move the modes
    state = earlier.guide.state_dict() if earlier.has_fitted_guide else None
    return Resumption(earlier.samples, state, is_fitted, has_one_mode, earlier.search)


def _infer(
    begin: Callable[..., AllModes], model: Any, num_samples: int
) -> tuple[InferResult, InspectedModel]:
    run, elbo, rounding = begin(), math.nan, Rounding(0.0, 0.0)
    dtype = run.target.centre().dtype
    obstacle = _why_no_chains(run.prepared, num_samples)
    try:
        rounding = run.locate(by_guide=bool(obstacle))
        if dtype == torch.float32 and max(rounding) > _MAX_ROUNDING:
            run, rounding = _widened(begin, run, rounding, by_guide=bool(obstacle))
        if rounding.noise > _HOPELESS_ROUNDING:
            obstacle = obstacle or _TOO_ROUNDED
        if obstacle:
            elbo, trouble = run.first.fit_fully()
            run.problems += [obstacle, trouble] if trouble else [obstacle]
        else:
            run.sample()
    except KeyboardInterrupt:
        run.problems.append(run.bar.why_stopped())
    run.bar.set_description("summarise", refresh=False)
    with run.target:
        fields = (
            _from_chains(run, num_samples) if run.sampled else _from_guide(run, num_samples, elbo)
        )
        fields.update(model=model, parameters=run.target.parameter_values())
        result = InferResult(**fields)
    notes = [*run.notes, *[_OWN_PARAMETERS] * bool(run.target.parameters)]
    if max(rounding) > _MAX_ROUNDING:
        result = replace(result, log_evidence_se=math.hypot(result.log_evidence_se, *rounding))
        notes.append(_ROUNDED.format(max(rounding)))
    notes += [_USELESS_EVIDENCE] * (result.log_evidence_se > USELESS_ERROR)
    findings = tuple(run.problems), tuple(notes), run.search_scope
    result = result if run.target.centre().dtype == dtype else _in_dtype(result, dtype)
    return result.with_findings(*findings), run.target


def _widened(
    begin: Callable[..., AllModes], run: AllModes, rounding: Rounding, *, by_guide: bool
) -> tuple[AllModes, Rounding]:
    """Start again in float64, if the model allows it."""
    message = _ROUNDED.format(max(rounding))
    try:
        with run.target:
            left = (wide := begin(torch.float64)).locate(by_guide=by_guide)
    except Exception as error:  # the user's model runs here in a dtype that it may not expect
        message += f" Widening its tensors from outside raised {error!r}."
    else:
        if max(left) < max(rounding) / 2:
            wide.notes.append("It ran in float64, as float32 rounds this model's density too much.")
            return wide, left
        if rounding.bias < _MAX_ROUNDING:  # it is the density itself that is rough
            return run, Rounding(0.0, 0.0)
    warnings.warn(message, stacklevel=6)
    return run, rounding


def _in_dtype(result: InferResult, dtype: torch.dtype) -> InferResult:
    """The user's, after a run in float64."""

    def cast(values: Values) -> Values:
        return {name: x.to(dtype) if x.is_floating_point() else x for name, x in values.items()}

    modes = tuple(mode._replace(median=cast(mode.median)) for mode in result.modes)
    return replace(result, samples=cast(result.samples), modes=modes, guide=result.guide.to(dtype))


def _why_no_chains(prepared: Prepared, num_samples: int) -> str:
    target = prepared.target
    if target.full_size > MAX_SIZE:
        return "The model is too large for Markov chains; refine runs them if you can wait."
    if num_samples * _numbers_in_a_draw(prepared) > MAX_KEPT:
        return "The chains' draws would take too much memory. Lower num_samples."
    if noise := prepared.target.why_inexact():
        return f"Markov chains need an exact log density, but {noise}."
    return ""


def _numbers_in_a_draw(prepared: Prepared) -> int:
    return sum(value.numel() for value in prepared.target.example.values())


def _from_chains(run: AllModes, num_samples: int) -> dict[str, Any]:
    prepared, (fit, last, labels, shares, evidence) = run.prepared, run.answer()
    latent, labels = last.latent.flatten(0, 1), labels.flatten()
    modes: list[PosteriorMode] = []
    for label in shares.argsort(descending=True).tolist():
        own = latent[labels.to(latent.device) == label][: SIZE.min_draws]
        if len(own) and (not modes or shares[label] * num_samples >= 0.5):
            draws = prepared.completed(prepared.target.constrain(own), discrete=False)
            median = {name: column_medians(x) for name, x in draws.items()}
            modes.append(PosteriorMode(float(shares[label]), median))
    refined = report(prepared.target, last, num_samples)
    guide: AutoStructuredCopula | LaterGuide
    if fit.is_begun:
        guide, error = fit.guide, guide_error([fit.guide], last.latent, prepared.target.layout)
    else:
        heaviest = latent[labels.to(latent.device) == int(shares.argmax())]
        guide, error = LaterGuide(fit, heaviest if len(heaviest) > 1 else latent, last.latent), {}
    return vars(refined) | {
        "guide_error": error,
        "samples": prepared.completed(refined.samples),
        "modes": tuple(modes),
        "log_evidence": evidence.log_value,
        "log_evidence_se": evidence.error,
        "guide": guide,
    }


def _from_guide(run: AllModes, num_samples: int, elbo: float) -> dict[str, Any]:
    prepared, guide = run.prepared, run.first.best_guide()
    if not run.first.is_begun:
        run.problems.append(
            _UNFITTED.format("its best point so far" if run.first.start else "the priors' centres")
        )
    count = min(num_samples, max(1, MAX_KEPT // _numbers_in_a_draw(prepared)))
    samples = prepared.completed(guide.sample_posterior(count))
    centre = prepared.completed(
        {name: x[None] for name, x in guide.centre().items()}, discrete=False
    )
    if math.isnan(elbo):
        objective = objective_of(guide, prepared)
        elbo = objective(objective.batch())
    fewer = f"To bound the memory, there are {count_draws(samples)} draws, not {num_samples}."
    notes = (fewer,) if count < num_samples else ()
    fields = approximate_fields(guide, samples, pick(centre, 0), elbo)
    return fields | prepared.target.how_it_ran() | {"notes": notes}


class Streaming(NamedTuple):
    """The arguments of ``infer`` that have a meaning without chains."""

    num_samples: int
    max_steps: int | None
    num_starts: int | None
    record: bool
    resume: InferResult | None
    bar: Progress


def infer_from_loader(
    loader: Loader, on_call: Callable[[Any, Call], InferResult], options: Streaming
) -> InferResult:
    """Infer from a loader's joined pass if that can be done, and otherwise from its stream.

    :param on_call: Infers from a model and one call of it.
    """
    with loader.processes.together():
        joined = loader.read(options.max_steps)
        if joined is not None and not loader.obstacle:
            result = on_call(joined.model, joined.call)
            if loader.confirm(pick(result.samples, 0)):
                return result
        return _from_stream(loader, options)


def _from_stream(loader: Loader, options: Streaming) -> InferResult:
    first, reader, bar = loader.batches.calls[0], loader.batches.reader, options.bar
    sites = first_trace(first.of(loader.model), init_to_typical).nodes
    discrete = [name for name, site in sites.items() if is_discrete_latent(site)]
    written, rewritten = loader.model, FixedBounds(loader.model)
    with poutine.block(), seeded(0), validation(False):
        first.of(rewritten)()  # which finds the sites whose bounds move
    loader.model = MarkDiscrete()(rewritten)
    has_rows = loader.batches.readings[0].rows is not None
    guide = AutoStructuredCopula(
        poutine.block(loader.model, hide=discrete) if discrete else loader.model,
        create_plates=partial(_plate_of, reader) if has_rows else None,
    )
    if options.resume is not None:
        with pyro.get_param_store().scope():  # loading would list it there
            guide.load_state_dict(options.resume.guide.state_dict())
    guide.set_up_apart(*first.args, **first.kwargs)
    objective = stream_objective(guide, loader, options.record, options.num_starts)
    trainer = Trainer(objective, options.max_steps)
    problems = [f"Markov chains need all of the data at once, but {loader.obstacle}."]
    bar.set_description("fit", refresh=False)
    with objective.target:
        try:
            trainer.run(bar.update)
            if trainer.stop is not StopReason.CONVERGED:
                problems.append(f"The fit stopped because {trainer.stop.value}.")
        except KeyboardInterrupt:
            problems.append(bar.why_stopped())
        elbo = objective.final_estimate()
    samples = guide.sample_posterior(min(options.num_samples, max(1, MAX_KEPT // guide.latent_dim)))
    if moving := rewritten.moving:
        samples |= simulate(first.of(rewritten), samples, samples, moving)
        samples = {n: x for n, x in samples.items() if n not in [x + SUFFIX for x in moving]}
    fields = approximate_fields(guide, samples, guide.centre(), elbo) | objective.how_it_ran()
    notes = (f"The discrete latents {discrete} were summed out, and have no draws.",) * bool(
        discrete
    )
    result = InferResult(**fields, model=written, parameters=parameter_values(sites.values()))
    return result.with_findings(tuple(problems), notes)


def _plate_of(reader: Reader, *args: Any, **kwargs: Any) -> Any:
    """The plate that holds latents, with the rows that the model gives it in this call."""
    reading = reader.read(Call(args, kwargs))
    frame = reading.plate
    return pyro.plate(frame.name, frame.full_size, subsample=reading.rows, dim=frame.dim)
