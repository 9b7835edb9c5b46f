"""``infer`` on a loader: as on tensors if its pass can be joined, and else from a guide alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyro
from pyro import poutine

from ..arguments import MAX_KEPT
from ..density.vectorized import pick
from ..discrete.marking import MarkDiscrete, is_discrete_latent
from ..fitting.calls import Call, Reader
from ..fitting.loader import Loader
from ..fitting.schedule import StopReason
from ..fitting.stream import stream_objective
from ..fitting.trainer import Trainer
from ..guides import AutoStructuredCopula, init_to_typical
from ..model.parameters import parameter_values
from ..model.prototype import first_trace
from .progress import Progress
from .result import InferResult, approximate_fields


class Streaming(NamedTuple):
    """Those of the arguments of ``infer`` that have a meaning without chains."""

    num_samples: int
    max_steps: int | None
    num_starts: int | None
    record: bool
    resume: InferResult | None
    bar: Progress


def infer_from_loader(
    loader: Loader, on_call: Callable[[Any, Call], InferResult], options: Streaming
) -> InferResult:
    """:param on_call: Infers from a model and one call of it."""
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
    loader.model = MarkDiscrete()(loader.model)
    has_rows = loader.batches.readings[0].rows is not None
    guide = AutoStructuredCopula(
        poutine.block(loader.model, hide=discrete) if discrete else loader.model,
        create_plates=partial(_plate_of, reader) if has_rows else None,
    )
    if options.resume is not None:
        guide.load_state_dict(options.resume.guide.state_dict())
    guide.set_up_apart(*first.args, **first.kwargs)
    objective = stream_objective(guide, loader, options.record, options.num_starts)
    trainer = Trainer(objective, options.max_steps)
    problems = [f"Markov chains need all of the data at once, but {loader.obstacle}."]
    bar.set_description("fit", refresh=False)
    with objective.target:
        try:
            for _ in trainer.run():
                bar.update()
            if trainer.stop is not StopReason.CONVERGED:
                problems.append(f"The fit stopped because {trainer.stop.value}.")
        except KeyboardInterrupt:
            problems.append(bar.why_stopped())
        trainer.restore()
        elbo = objective.final_estimate()
    samples = guide.sample_posterior(min(options.num_samples, max(1, MAX_KEPT // guide.latent_dim)))
    fields = approximate_fields(guide, samples, guide.centre(), elbo, objective.why_unrecorded())
    notes = (f"The discrete latents {discrete} were summed out, and have no draws.",) * bool(
        discrete
    )
    result = InferResult(**fields, model=loader.model, parameters=parameter_values(sites.values()))
    return result.with_findings(tuple(problems), notes)


def _plate_of(reader: Reader, *args: Any, **kwargs: Any) -> Any:
    """The plate that holds latents, with the rows that the model gives it in this call."""
    reading = reader.read(Call(args, kwargs))
    frame = reading.plate
    return pyro.plate(frame.name, frame.full_size, subsample=reading.rows, dim=frame.dim)
