"""The ELBO on a loader that is not joined, of which only a few batches are held at a time."""

import copy
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from ..density.target import ModelTarget
from ..density.vectorized import pick
from ..devices import seeded
from ..model.minibatches import Plate, Rows
from ..recording import RecordedByName
from ..recording.recorded import Nested, recording_obstacle
from .calls import Call, Feed
from .containers import arrays_in
from .joining import NotJoinableError
from .loader import Loader, fresh_seed
from .objective import Batch, Objective
from .parts import copula_parts, drawn_values, members
from .set_up import check_parameters, makers_for
from .settings import JOINING, STEPS
from .start import is_at_start
from .warm_start import NoWarmStartError, apart_from_the_loop, fit_briefly


class StreamObjective(Objective):
    """Each batch has the loader's next call. With several processes, it gives their mean."""

    is_stream = True

    def __init__(self, guide: Any, loader: Loader, first: Call, record: bool) -> None:
        self.guide, self.loader, self.processes = guide, loader, loader.processes
        with poutine.block(), poutine.trace() as tracer:
            first.of(guide)()
        check_parameters(guide)
        ours = [part for part in members(guide) if hasattr(part, "layout")]
        self._row_plates = {name for part in ours for name in part.layout.num_rows}
        prototypes = {
            site.name: part.prototype_trace.nodes[site.name]
            for part in ours
            for site in part.layout.sites
            if site.row_plate is None
        }
        self._feed = Feed(loader.model, first)
        # The density must not be recorded by itself, as it would keep one batch's data.
        target = ModelTarget(
            self._feed, drawn_values(tracer.trace), prototypes, values_are_cut=True, record=False
        )
        target.check_usable(allows_subsets=True)
        plates = {name: target.minibatched[name] for name in target.latent_plates}
        plates |= {n: Plate(0, len(x), x.device) for n, x in self._callers_rows(first).items()}
        self._obstacle = _why_unrecordable(loader) if record else "record=False was given"
        super().__init__(target, makers_for(guide, self._feed, plates))
        self.latent_plates, self.is_exact = list(plates), False
        self.batches_per_epoch = max(self.batches_per_epoch, loader.batches_per_pass)
        if loader.batches.readings[0].has_row_latents:
            self.batches_per_sweep = loader.batches_per_pass
        self._calls, self._unchecked = loader.endless(), loader.batches_per_pass + 1
        #: By the shapes of a call's arrays, its share of the data and the sizes of its noise.
        self._sizes: dict[Any, tuple[float, list[int]]] = {}

    @property
    def may_record(self) -> bool:
        return not self._obstacle

    def why_unrecorded(self) -> str:
        refusals = (recording.recorded.refusal for recording in self._recordings)
        return self._obstacle or next(filter(None, refusals), "")

    def batch(self, *, paired: bool = False, call: Call | None = None) -> Batch:
        self._feed.call = call = call or next(self._calls)
        rows = {name: index.unsqueeze(0) for name, index in self._callers_rows(call).items()}
        if (shapes := tuple(torch.as_tensor(x).shape for x in arrays_in(call))) not in self._sizes:
            self.select(self._minibatches() | rows)
            counts = [part.count_noise() for part in self.parts.values()]
            self._sizes[shapes] = self.loader.batches.reader.read(call).share, counts
        share, counts = self._sizes[shapes]
        for part, noise_dim in zip(self.parts.values(), counts, strict=True):
            part.noise_dim = noise_dim
        batch = super().batch(paired=paired)
        batch = batch._replace(rows=batch.rows | rows, call=call, share=share)
        if self._unchecked:
            self._unchecked -= 1
            self._check_data(batch)
        return batch

    def steps_for(self, batch: Batch, gradients: Nested) -> list[tuple[Rows, Nested]]:
        """A short batch counts for less. Processes that hold other rows take each other's steps."""
        gradients = _times(gradients, batch.share / self.loader.batches.readings[0].share)
        ((rows, gradients),) = super().steps_for(batch, gradients)
        if rows:
            return self.processes.gather((rows, gradients))
        return [(rows, self.processes.mean_of(gradients))]

    def over_a_pass(self, seed: int) -> tuple[float, Nested]:
        """The estimate and its gradients, free of the noise of batches. A seed fixes the draws."""
        with seeded(seed):
            return self._over(self.loader.one_pass(), self.with_gradients)

    def final_estimate(self) -> float:
        length = self.loader.batches_per_pass
        passes = (self.loader.one_pass() for _ in range(math.ceil(STEPS.first_window / length)))
        calls = islice((call for each in passes for call in each), JOINING.max_batches)
        return self._over(calls, self._value)[0]

    def find_fault(self, *, at_last_failure: bool = False) -> Exception | None:
        if at_last_failure and self._failed is not None:
            self._feed.call = self._failed.call
        return super().find_fault(at_last_failure=at_last_failure)

    def _over(self, calls: Iterable[Call], estimator: Callable[..., Any]) -> tuple[float, Nested]:
        """The processes may have other numbers of batches, so they meet only at the end."""
        sums = torch.zeros(2, dtype=torch.float64, device="cpu")
        total: Nested = {}
        for call in calls:
            value, gradients = estimator(batch := self.batch(call=call), is_shared=False)
            sums += batch.share * sums.new_tensor([value, 1.0])
            found = _times(gradients, batch.share)
            total = tree_map(torch.add, total, found) if total else found
        value, share = self.processes.mean(sums).tolist()
        return value / share, _times(self.processes.mean_of(total), 1 / share)

    def _callers_rows(self, call: Call) -> Rows:
        if not self._row_plates or self.guide.create_plates is None:
            return {}
        with poutine.block():
            plates = call.of(self.guide.create_plates)()
        plates = plates if isinstance(plates, list | tuple) else [plates]
        return {p.name: torch.as_tensor(p.indices) for p in plates if p.name in self._row_plates}

    def _check_data(self, batch: Batch) -> None:
        """With validation, which names the site of an invalid observation."""
        self.select(batch.rows)
        centre = batch._replace(noises={name: 0 * x[:1] for name, x in batch.noises.items()})
        self.target.run(pick(self.draw(centre)[0], 0), pick(batch.rows, 0))

    def _inputs(self, batch: Batch) -> Nested:
        self._feed.call, fixed = batch.call, set(map(id, tree_leaves(self.loader.kwargs)))
        leaves = enumerate(tree_leaves(batch.call))
        data = {str(i): x for i, x in leaves if isinstance(x, Tensor) and id(x) not in fixed}
        return super()._inputs(batch) | {"data": data}

    def _take_in(self, inputs: Nested) -> None:
        """A recording reads its own copies of the tensors."""
        leaves, outline = tree_flatten(self._feed.call)
        leaves = [inputs["data"].get(str(i), leaf) for i, leaf in enumerate(leaves)]
        self._feed.call = tree_unflatten(leaves, outline)
        super()._take_in(inputs)

    def _evaluate(
        self, recording: RecordedByName, batch: Batch, is_shared: bool = True
    ) -> tuple[float, Nested]:
        value, gradients = super()._evaluate(recording, batch)
        if is_shared and self.processes.count > 1:
            value = float(
                self.processes.mean(torch.tensor(value, dtype=torch.float64, device="cpu"))
            )
        return value, gradients


def _times(gradients: Nested, factor: float) -> Nested:
    if factor == 1:
        return gradients
    return {key: {name: x * factor for name, x in own.items()} for key, own in gradients.items()}


def _why_unrecordable(loader: Loader) -> str:
    """A recording takes other tensors at each call, and keeps all else."""
    calls = loader.batches.calls[:2]
    first, second = (
        [x for x in tree_leaves(c) if not isinstance(x, Tensor)] for c in (calls * 2)[:2]
    )
    is_same = len(first) == len(second) and all(
        a is b or (type(a) in (int, float, str) and a == b)
        for a, b in zip(first, second, strict=True)
    )
    return recording_obstacle() if is_same else "the batches differ in more than their tensors"


def stream_objective(
    guide: Any, loader: Loader, record: bool, num_starts: int | None
) -> StreamObjective:
    """Every process sets its guide up on the same batch, and takes the first one's start."""
    processes = loader.processes
    first, seed = processes.from_first((loader.batches.calls[0], fresh_seed()))
    with seeded(seed):
        with poutine.block():
            first.of(guide)()
        has_start = processes.rank == 0 and _start_on_a_part(guide, loader, num_starts)
    if not processes.from_first(has_start) and (num_starts or 1) > 1:
        raise ValueError(
            f"num_starts={num_starts} cannot be honoured. These batches are streamed, as "
            f"{loader.obstacle}, and no part of them will do for a search. Leave num_starts out."
        )
    if processes.count > 1:
        guide.load_state_dict(processes.from_first(guide.state_dict()))
    with seeded(seed):
        objective = StreamObjective(guide, loader, first, record)
    if processes.count > 1:
        for group in objective.groups.values():
            group.load(processes.from_first(group.state()))
    return objective


def _start_on_a_part(guide: Any, loader: Loader, num_starts: int | None) -> bool:
    """Its location is only rough, but its spread, which sets the units of later steps, is right."""
    parts, batches = copula_parts(guide), loader.batches
    if (
        not (parts and all(map(is_at_start, parts)))
        or batches.reader.leaves_and_steps_per_pass()[0]
    ):
        return False
    try:
        part = batches.joined(min(len(batches), loader.batches_per_pass))
    except NotJoinableError:
        part = batches.joined(1)
    if not batches.is_a_good_part(part.share):
        return False
    before = copy.deepcopy(guide.state_dict())
    with apart_from_the_loop(), suppress(NoWarmStartError):
        fit_briefly(guide, part, num_starts)
        return True
    guide.load_state_dict(before)
    return False
