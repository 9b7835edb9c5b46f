"""A user's loader: join its first pass into one call if that can be done, or else stream it."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, count, islice
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten
from torch.utils.data import DistributedSampler

from ..core.model.minibatches import Plate, Rows
from ..core.model.sites import Values, model_signature
from ..density.log_joint import speed_fields
from ..density.target import ModelTarget
from ..density.vectorized import pick
from ..recording import RecordedByName
from ..recording.recorded import Nested, recording_obstacle
from ..util.devices import fresh_seed, processes_of, seeded
from ..util.limits import LIMITS
from .calls import Call, Feed, Reader, arrays_in
from .guide import copula_parts, drawn_values, members
from .joining import JOINING, Batches, Joined, NotJoinableError
from .objective import Batch, Objective, check_parameters, makers_for
from .settings import STEPS
from .start import NoWarmStartError, apart_from_the_loop, fit_briefly

#: A pass of more batches is not joined, as checking each takes a run of the model.
_MAX_JOINED = 20_000
#: Of a pass that is too large, this many numbers are kept for a start.
_START_NUMBERS = 2**19
#: Beyond what a dropped last batch can explain.
_MAX_MISCOUNT = 1.5

NOT_ONCE = "one pass over the batches does not count each row just once"


class Loader:
    """The calls of a model that a user's batches make up.

    Build it, and call ``read``, with the ``processes`` together.
    """

    def __init__(
        self, model: Callable[..., Any], batches: Iterable[Any], args: Any, kwargs: Any
    ) -> None:
        if args:
            raise TypeError(
                "With batches, each item holds all of the model's positional arguments. Pass any "
                "others by keyword."
            )
        if isinstance(batches, Iterator | Tensor) or not isinstance(batches, Iterable):
            raise TypeError(
                "batches must be an iterable that can be read again, such as a DataLoader or a "
                f"list, but got {type(batches).__name__}. A generator runs dry after one pass."
            )
        self.model, self.kwargs, self._items = model, kwargs, batches
        sampler = getattr(batches, "sampler", None)
        samplers = [sampler, getattr(sampler, "sampler", None)]
        samplers.append(getattr(getattr(batches, "batch_sampler", None), "sampler", None))
        self._sampler = next((s for s in samplers if isinstance(s, DistributedSampler)), None)
        self._epochs = count(getattr(self._sampler, "epoch", 0))
        self.processes = processes_of(self._sampler)
        self._length: int | None = None
        with suppress(TypeError):
            self._length = len(batches)  # type: ignore[arg-type]
        #: Why the batches are not one call with all of the data, if they are not.
        self.obstacle = "several processes share the data" * (self.processes.count > 1)

    def __iter__(self) -> Iterator[Call]:
        if self._sampler is not None:
            self._sampler.set_epoch(next(self._epochs))
        is_empty = True
        for item in self._items:
            is_empty = False
            yield self._call_for(item)
        if is_empty:
            raise ValueError(
                "batches is empty, or ran dry after one pass. Use an iterable that can be read "
                "again, such as a DataLoader or a list."
            )

    def one_pass(self) -> Iterator[Call]:
        """An endless loader ends once it has shown more rows than the data can have."""
        return islice(self, self._length or math.ceil(_MAX_MISCOUNT * self.batches_per_pass))

    def endless(self) -> Iterator[Call]:
        return chain.from_iterable(iter(lambda: iter(self), None))

    def read(self, max_steps: int | None = None) -> Joined | None:
        """One call for nearly all of the data, if there is one. Unless it is all, see ``obstacle``.

        Afterwards ``batches`` holds the first pass, or as much of it as is needed for a start.
        """
        calls = iter(self)
        first = next(calls)
        self.batches = batches = Batches(Reader(self.model, first, looks_past_annealing=False))
        limit = ""
        for call in chain([first], calls):
            batches.add(call)
            if limit := self._why_stop(max_steps):
                break
        if not batches.readings[0].observations:
            raise ValueError("The model observes nothing in an item of batches. Pass it the data.")
        self._measure_pass(is_whole=not limit)
        self.obstacle = self.obstacle or limit
        return None if self.obstacle else self._joined()

    def confirm(self, values: Values) -> bool:
        """Whether the joined call still has its batches' density at these values of the latents.

        Far from the posterior, a difference of many nats can hide in the rounding.
        """
        try:
            self.batches.read_again(values)
            self.batches.joined(self.batches_per_pass)
        except NotJoinableError as error:
            self.obstacle = f"the batches cannot be joined, as {error}"
            return False
        return True

    def _why_stop(self, max_steps: int | None) -> str:
        batches = self.batches
        passes = len(batches) / self._length if self._length else min(batches.share, 1.0)
        is_too_large = max(batches.numbers / JOINING.max_numbers, len(batches) / _MAX_JOINED)
        has_start = batches.numbers > _START_NUMBERS or len(batches) >= JOINING.max_batches
        if is_too_large > passes and has_start:
            return "one pass over the batches is too large to hold"
        if self._length is None and batches.share > _MAX_MISCOUNT and len(batches) > 1:
            return NOT_ONCE
        if self._length is None and len(batches) > max(max_steps or math.inf, JOINING.max_batches):
            return "the loader may be endless"
        return ""

    def _measure_pass(self, *, is_whole: bool) -> None:
        share, others = self.batches.share / len(self.batches), self.processes.count
        length = len(self.batches) if is_whole else self._length or 1 / (share * others)
        totals = torch.tensor([length, length * share], dtype=torch.float64, device="cpu")
        length, coverage = self.processes.mean(totals).tolist()
        #: In one process.
        self.batches_per_pass = math.ceil(length - LIMITS.rounding)
        if abs(math.log(coverage * others)) > math.log(_MAX_MISCOUNT):
            warnings.warn(
                f"The model counts one pass over batches as {1 / (coverage * others):.3g} times "
                "the data, so it does not scale its batches to the whole, and the posterior will "
                "be wrong. Use pyro.plate(name, number_of_all_rows, subsample=batch).",
                stacklevel=6,
            )

    def _joined(self) -> Joined | None:
        batches, length = self.batches, len(self.batches)
        if not JOINING.nearly_all < batches.share < _MAX_MISCOUNT:
            self.obstacle = NOT_ONCE
            return None
        keys = batches.row_keys()
        has_repeats = len(keys.unique()) < len(keys)
        has_gaps = batches.share < 1 - LIMITS.rounding
        # Only another pass shows whether rows that repeat or are missing do so by chance.
        for _ in range(1 if has_repeats else (JOINING.passes - 1) * has_gaps):
            for call in self:
                batches.add(call)
        if has_repeats and not torch.equal(
            keys.sort()[0], batches.row_keys()[len(keys) :].sort()[0]
        ):
            self.obstacle = NOT_ONCE
            return None
        try:
            joined = batches.joined(length, each_row_once=has_gaps and not has_repeats)
        except NotJoinableError as error:
            self.obstacle = f"the batches cannot be joined, as {error}"
            return None
        self.obstacle = NOT_ONCE * (abs(joined.share - 1) > LIMITS.rounding)
        return joined

    def _call_for(self, item: Any) -> Call:
        if isinstance(item, tuple | list):
            return Call(tuple(item), self.kwargs)
        if isinstance(item, Mapping) and self._takes_as_keywords(item):
            return Call((), self.kwargs | dict(item))
        return Call((item,), self.kwargs)

    def _takes_as_keywords(self, item: Mapping[Any, Any]) -> bool:
        """Say whether the model takes the entries by keyword, or else the dictionary itself."""
        with suppress(TypeError, ValueError):
            return model_signature(self.model).parameters.keys() >= item.keys()
        return False


class StreamObjective(Objective):
    """Estimates the ELBO on a loader's next call, or its mean over several processes."""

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

    def how_it_ran(self) -> dict[str, Any]:
        refusals = (recording.recorded.refusal for recording in self._recordings)
        unrecorded = self._obstacle or next(filter(None, refusals), "")
        return speed_fields(unrecorded, unrecorded or "its data change from batch to batch")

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
        """Give the gradients that a batch's step is to follow.

        A short batch counts for less. Processes that hold other rows take each other's steps.
        """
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
        """Average an estimate and its gradients over some calls.

        The processes may have other numbers of batches, so they meet only at the end.
        """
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
        """Run a batch with validation, which names the site of an invalid observation."""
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
    """Build the objective for a loader that is streamed.

    Every process sets its guide up on the same batch, and takes the first one's start.
    """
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
    """Start the guide on a part of the data.

    Its location is only rough, but its spread, which sets the units of later steps, is right.
    """
    parts, batches = copula_parts(guide), loader.batches
    if (
        not (parts and all(part.training_state.is_fresh for part in parts))
        or batches.reader.leaves()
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
