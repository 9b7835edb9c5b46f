"""``fit``, and the checks that it makes before it calls a guide converged."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from pyro.infer.autoguide import AutoCallable, AutoGuide
from tqdm.auto import tqdm

from ..core.guides.base import CopulaGuide
from ..core.guides.state import TrainingState
from ..density.validity import MovingSupportError
from ..modes.search import search_bar
from ..tool_calls import inside_handlers, shares_keywords
from ..util.arguments import check_callable, check_optional_counts
from .calls import Call
from .guide import Sampler, VectorGuide, is_plain_copula, members
from .loader import Loader, stream_objective
from .objective import Objective, check_trainable, checked_objective
from .schedule import StopReason
from .settings import STEPS
from .start import start_in_best_mode
from .trainer import Trainer


class ConvergenceWarning(UserWarning):
    """Warns that a fit or a run of chains has not converged."""


@dataclass(frozen=True)
class FitResult:
    """What :func:`fit` returns. The fit itself is in the guide."""

    #: A quick estimate of the final ELBO; :func:`diagnose` gives a precise one.
    elbo: float
    #: Whether the ELBO stopped rising. That does not say how close the guide is to the posterior.
    converged: bool
    #: The ELBO estimate at each gradient step; NaN where the step was skipped.
    history: list[float] = field(repr=False)
    #: Why it stopped.
    stop_reason: StopReason | None = None
    #: Whether the model ran at many draws at once. If not, ``loop_reason`` says why.
    vectorized: bool = True
    loop_reason: str = field(default="", repr=False)
    #: Whether the model's operations were recorded and replayed. If not, the next field says why.
    recorded: bool = field(default=False, repr=False)
    unrecorded_reason: str = field(default="", repr=False)
    #: Whether the model was also compiled to machine code. If not, the next field says why.
    compiled: bool = field(default=False, repr=False)
    uncompiled_reason: str = field(default="", repr=False)


@shares_keywords
def fit(
    model: Callable[..., Any],
    guide: Any,
    *args: Any,
    max_steps: int | None = None,
    progress_bar: bool = True,
    num_starts: int | None = None,
    record: bool = True,
    batches: Iterable[Any] | None = None,
    callback: Callable[[int, float], Any] | None = None,
    **kwargs: Any,
) -> FitResult:
    """Train a copula guide in place, with the model's own parameters, until the ELBO settles.

    A fresh guide with the default start is first put in the best mode that a search can find.
    If it does not settle, you get a :class:`ConvergenceWarning` and the best fit found. After
    Ctrl-C or an error in the model, the guide holds its last good state.

    :param model: A Pyro model. It need not broadcast, and may subsample its data or enumerate
        discrete sites.
    :param guide: A copula guide, or an ``AutoGuideList``, which may hold Pyro's guides too; fresh
        or already trained.
    :param args: Passed to the model, as are ``kwargs``.
    :param max_steps: The most gradient steps to take. By default 10,000, or with latents in a
        subsampled plate, enough to visit each 2,000 times.
    :param progress_bar: Whether to show progress.
    :param num_starts: The number of starts from which to search for the posterior's modes. By
        default it is 32, or fewer on a large model, and 1 switches the search off.
    :param record: Whether to record the tensor operations of a step and replay them, which is
        several times quicker.
    :param batches: A loader, in place of ``args``: any iterable that can be read again, whose
        items are the model's arguments. The model must scale each batch up to all of the data.
        With a ``DistributedSampler``, all processes train one guide.
    :param callback: It is called as ``callback(step, elbo)`` after each window of steps, while the
        guide holds its best state so far. If it returns true, the fit stops.
    """
    check_optional_counts(max_steps=max_steps, num_starts=num_starts)
    if callback is not None:
        check_callable(callback=callback)
    options = Options(max_steps, progress_bar, num_starts, record, callback)
    with torch.no_grad(), inside_handlers(model, guide) as model, _noting_the_fit(guide):
        if batches is None:
            result, detail = _fit_to_call(model, guide, Call(args, kwargs), options)
        else:
            loader = Loader(model, batches, args, kwargs)
            result, detail = _fit_to_loader(guide, loader, options)
    if result.converged:
        for part in filter(is_plain_copula, members(guide)):
            part.mark_settled()
    elif (stop := result.stop_reason) and stop is not StopReason.CALLBACK:
        message = f"fit stopped after {len(result.history)} steps: {stop.value}. {detail}"
        warnings.warn(message.rstrip(), ConvergenceWarning, stacklevel=3)
    return result


@contextmanager
def _noting_the_fit(guide: Any) -> Iterator[None]:
    """Keep the state of each of our guides true, however the fit ends."""
    parts = [part for part in members(guide) if isinstance(part, CopulaGuide)]
    fresh = [part for part in parts if part.training_state.is_fresh]
    for part in (part for part in fresh if part.training_state is TrainingState.WAITING):
        part.note_training(TrainingState.UNTRAINED)  # which lasts only until its values change
    try:
        yield
    finally:
        for part in (part for part in fresh if not part.training_state.is_fresh):
            part.note_training(TrainingState.TRAINED, "it was already trained by fit")
        for part in parts:
            part.note_new_values()


class Options(NamedTuple):
    """The options of :func:`fit`."""

    max_steps: int | None
    progress_bar: bool
    num_starts: int | None
    record: bool
    callback: Callable[[int, float], Any] | None


def _fit_to_call(
    model: Any, guide: Any, call: Call, options: Options, allows_subsets: bool = False
) -> tuple[FitResult, str]:
    objective = checked_objective(
        model, guide, *call, options.record, allows_subsets=allows_subsets
    )
    with objective.target:
        with search_bar(options.progress_bar) as bar:
            start_in_best_mode(objective, guide, options.num_starts, bar.update)
        return _train(objective, guide, options)


def _fit_to_loader(guide: Any, loader: Loader, options: Options) -> tuple[FitResult, str]:
    check_trainable(guide)
    with loader.processes.together():
        joined = loader.read(options.max_steps)
        if _has_network(guide, loader):
            joined, loader.obstacle = None, "a network needs many small steps"
        if joined is not None:
            found = _fit_to_call(joined.model, guide, joined.call, options, allows_subsets=True)
            if loader.confirm(Sampler(joined.call.of(guide)).example):
                return found
            options = options._replace(num_starts=None)
        objective = stream_objective(guide, loader, options.record, options.num_starts)
        is_shown = options.progress_bar and loader.processes.rank == 0
        with objective.target:
            return _train(objective, guide, options._replace(progress_bar=is_shown))


def _has_network(guide: Any, loader: Loader) -> bool:
    """A matrix among the model's parameters, or a part of the guide that the user wrote."""
    is_own = (isinstance(p, AutoCallable) or not isinstance(p, AutoGuide) for p in members(guide))
    leaves = loader.batches.reader.leaves()
    return any(is_own) or any(leaf.dim() > 1 for leaf in leaves)


def _train(objective: Objective, guide: Any, options: Options) -> tuple[FitResult, str]:
    """The result, and any detail of why it has not converged."""
    trainer = Trainer(objective, options.max_steps, callback=options.callback)
    note = ", draw by draw" * bool(objective.target.loop_reason)

    def show_step() -> None:
        bar.set_postfix_str(f"ELBO {trainer.history[-1]:.6g}{note}", refresh=False)
        bar.update()

    with tqdm(desc="fit", unit=" steps", disable=not options.progress_bar) as bar:
        trainer.run(show_step)
    elbo, stop, detail = final_verdict(trainer, guide)
    looped = objective.target.loop_reason
    paths: dict[str, Any] = objective.how_it_ran() | {
        "vectorized": not looped,
        "loop_reason": looped,
    }
    return FitResult(elbo, stop is StopReason.CONVERGED, trainer.history, stop, **paths), detail


def _is_erratic(elbo: float, history: list[float]) -> bool:
    # Skipped steps bias the fit towards the region in which the model can be evaluated.
    failures = sum(map(math.isnan, history[-2 * STEPS.first_window :]))
    return failures > STEPS.comparisons or not math.isfinite(elbo)


def final_verdict(trainer: Trainer, guide: Any) -> tuple[float, StopReason, str]:
    """The ELBO and the reason to stop, once the fit has been checked, and any detail."""
    objective, stop = trainer.objective, trainer.stop
    elbo, runaway = objective.final_estimate(), find_runaway(objective, members(guide))
    fault = objective.find_fault()
    if fault or stop is StopReason.ERRATIC or _is_erratic(elbo, trainer.history):
        fault = fault or objective.find_fault(at_last_failure=True)
        if fault and (isinstance(fault, MovingSupportError) or objective.target.raised(fault)):
            raise fault
        return elbo, StopReason.ERRATIC, str(fault or "")
    if runaway:
        return elbo, StopReason.RUNAWAY, f"It is in site {runaway!r}."
    if pinned := find_pinned(members(guide)):
        return elbo, StopReason.OUT_OF_RANGE, f"It is in site {pinned!r}."
    names = list(objective.target.parameters)
    if stop is StopReason.CONVERGED and names and len(objective.latent_plates) > 1:
        return elbo, StopReason.UNSETTLED_PARAMETERS, f"The model's parameters are {names}."
    return elbo, stop, ""


#: A spread has to be at least this, in unconstrained space, to be suspected.
_WIDE = 20.0
_MAX_SUSPECTS = 8
_STRETCH = 100.0


def find_runaway(objective: Objective, guides: list[Any]) -> str | None:
    """A site with a latent that the ELBO would like far wider still."""
    batch = objective.batch()
    objective.select(batch.rows)
    values, _ = objective.draw(batch)
    densities = objective.target.log_joint(values, batch.rows)
    for guide in (guide for guide in guides if isinstance(guide, VectorGuide)):
        layout = guide.layout.with_rows(batch.rows)
        latent = layout.pack(values, densities.shape)
        centre = latent.median(0).values
        spread = (latent - centre).abs().mean(0).nan_to_num(math.inf)
        widths, suspects = spread.topk(min(_MAX_SUSPECTS, len(spread)))
        for index in suspects[widths > _WIDE].tolist():
            stretched = latent.clone()
            stretched[:, index] = torch.lerp(centre[index], latent[:, index], _STRETCH)
            change = (
                objective.target.log_joint(values | layout.constrain(stretched), batch.rows)
                - densities
            )
            change += layout.log_det(stretched) - layout.log_det(latent)
            if change.mean() + math.log(_STRETCH) > 0:
                return layout.site_at(index).name
    return None


def find_pinned(guides: list[Any]) -> str | None:
    """A site whose posterior lies mostly past where its bijection stops."""
    for guide in (guide for guide in guides if isinstance(guide, VectorGuide)):
        centre = guide.get_posterior().from_noise(0 * guide.noise(1))
        for name, share in guide.layout.stopped_shares(centre).items():
            if share:
                return name
    return None
