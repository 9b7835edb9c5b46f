"""From a model and a guide to their ELBO, on a batch of draws that can be used again."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..core.model.minibatches import Plate, Rows, Sweep, cover
from ..core.model.sites import Values
from ..density.discrete import MarkDiscrete
from ..density.idle import without_idle_latents
from ..density.inspection import stored_parameters
from ..density.log_joint import gradients_of
from ..density.target import ModelTarget
from ..density.vectorized import pick, stack
from ..recording import RecordedByName
from ..recording.recorded import Nested
from ..util.devices import seeded
from ..util.limits import LIMITS
from ..util.work import Cost, active_budget, spend
from .calls import Call, Feed
from .guide import VectorGuide, drawn_values, is_plain_copula, join, members, prepare
from .preconditioners import AdaptivePreconditioner
from .settings import FLAT_PAIRS
from .trainable import Cut, TracedTrainable, Trainable, trainable_for
from .whitening import Named

#: The last estimate of the ELBO takes this many batches.
_FINAL_BATCHES = 16
#: In median deviations. Draws this far below the median keep their importance weight of 1, or
#: nothing holds a tail out of a funnel, and a warm start there is given up for its wild draws.
_FAR_OFF = 5.0


class Batch(NamedTuple):
    """Everything that is random in one estimate of the ELBO."""

    #: For each part of the guide.
    noises: Named
    #: For each plate, each draw's minibatch, or one that all draws share.
    rows: Rows
    #: For whatever the model draws by itself.
    seed: int
    #: From a loader, the model's arguments and their share of the data.
    call: Any = None
    share: float = 1.0


#: Gives an estimate of the ELBO, and whatever gradients go with it.
Estimator = Callable[[Batch], tuple[Tensor, Nested]]


#: What the guides' share of an estimate takes when it is not replayed.
_CALLS, _USES_PER_LATENT, _USES_PER_PARAMETER = 80, 30, 10


def cost_of_draws(latent_dim: int, count: int) -> float:
    """The counted seconds for a guide's draws and their gradient."""
    return Cost(_CALLS, _USES_PER_LATENT * latent_dim).at_once(count)


class Objective:
    """Estimates the ELBO from pairs of mirrored draws.

    Each pair has its own minibatch of data. All share the rows of a plate that holds latents.

    :param makers: For each part of the guide, a function of the pairs that a step can afford.
    """

    is_stream = False

    def __init__(self, target: ModelTarget, makers: list[Callable[[int], Trainable]]) -> None:
        self.target = target
        # Set by size, never by timing, so that a seed fixes the result.
        affordable = max(2, LIMITS.numbers_per_step // (2 * self.target.size))
        # Under a budget, it is also known what the model works out between its sites.
        counted = 2 * self.target.cost.numbers
        affordable = min(affordable, max(2, LIMITS.numbers_held // max(1, counted)))
        if self.target.loop_reason:  # each draw then costs as much as the first
            affordable = min(affordable, FLAT_PAIRS if active_budget() is None else 2)
        self.parts = {f"part {i}": make(affordable) for i, make in enumerate(makers)}
        self.pairs = max(part.pairs for part in self.parts.values())
        self.latent_dim = sum(part.latent_dim for part in self.parts.values())
        self.groups = {name: part.preconditioner for name, part in self.parts.items()}
        self.groups["model"] = AdaptivePreconditioner(self.target.parameters)
        plates, with_latents = self.target.minibatched, self.target.latent_plates
        #: The plates that hold latents, of which a batch shows only some rows.
        self.latent_plates = with_latents
        #: Whether every batch has the same density.
        self.is_exact = not (plates or self.target.is_random)
        # More draws do not lessen the noise of a batch that they all share.
        for group in self.groups.values() if self.is_stream or with_latents else []:
            group.stride = 1.0
        self._shared = Sweep({name: plates[name] for name in with_latents})
        self._own = Sweep({name: p for name, p in plates.items() if name not in with_latents})
        counts = [plates[name].num_batches for name in with_latents]
        #: How many batches it takes to move every latent once, and to cover all of the data.
        self.batches_per_sweep, grid = max(counts, default=1), math.prod(counts)
        batches = max((plate.num_batches for plate in self._own.plates.values()), default=1)
        self.batches_per_epoch = grid * math.ceil(batches / (self.pairs * grid))
        #: The power of the importance weights on the globals' gradient; the trainer sets it.
        self.weighting = torch.zeros((), device="cpu")
        leaves = (x for part in self.parts.values() for x in part.preconditioner.leaves.values())
        of_parameters = Cost(0, _USES_PER_PARAMETER * sum(x.numel() for x in leaves)).plain()
        self._cost_of_guides = cost_of_draws(self.latent_dim, 2 * self.pairs) + of_parameters
        noise_dim = max(part.noise_dim for part in self.parts.values())
        self._is_large = self.pairs * noise_dim > LIMITS.numbers_per_step
        self._failed: Batch | None = None
        self._recordings: list[RecordedByName] = []
        self._value = self.recorded(lambda batch: (self.log_weights(batch).mean(), {}))
        #: The estimate, and its path gradient in the leaves of each group.
        self.with_gradients = self.recorded(self._value_and_gradients)

    @property
    def tensors(self) -> list[Tensor]:
        return [self.weighting, *(x for group in self.groups.values() for x in group.tensors())]

    @property
    def may_record(self) -> bool:
        # A recording of a large guide saves little time, and holds every intermediate tensor.
        return self.target.may_record and not self._is_large

    def how_it_ran(self) -> dict[str, Any]:
        return self.target.how_it_ran()

    def batch(self, *, paired: bool = False) -> Batch:
        """Fresh draws and minibatches."""
        halves = {name: part.noise(self.pairs, paired=paired) for name, part in self.parts.items()}
        rows, seed = self._minibatches(), int(torch.randint(2**62, (), device="cpu"))
        return Batch({name: torch.cat([x, -x]) for name, x in halves.items()}, rows, seed)

    def _minibatches(self) -> Rows:
        rows = {name: torch.cat([r, r]) for name, r in self._own.take(self.pairs).items()}
        return rows | self._shared.take(1)

    def select(self, rows: Rows) -> None:
        """Point the guide's parts at a batch's rows, before they draw or move."""
        for part in self.parts.values():
            part.select({name: rows[name][0] for name in self.latent_plates})

    def steps_for(self, batch: Batch, gradients: Nested) -> list[tuple[Rows, Nested]]:
        """The gradients that a batch's step is to follow, each with its rows of latents."""
        return [({name: batch.rows[name] for name in self.latent_plates}, gradients)]

    def draw(self, batch: Batch) -> tuple[Values, Tensor]:
        return join([part.draw(batch.noises[n], "total")[:2] for n, part in self.parts.items()])

    def log_weights(self, batch: Batch) -> Tensor:
        values, log_q = self.draw(batch)
        return self.target.quick(values, batch.rows) - log_q

    def recorded(self, estimator: Estimator) -> Callable[..., tuple[float, Nested]]:
        """A quicker version of an estimator. Its estimate is NaN unless all results are finite."""

        def by_name(inputs: Nested) -> Nested:
            self._take_in(inputs)
            estimate, gradients = estimator(Batch(inputs["noises"], inputs["rows"], 0))
            checks = (0 * x.sum() for group in gradients.values() for x in group.values())
            return gradients | {"estimate": {"elbo": sum(checks, estimate.detach())}}

        recording = RecordedByName(by_name, self.tensors, wanted=self.may_record)
        self._recordings.append(recording)
        return partial(self._evaluate, recording)

    def _inputs(self, batch: Batch) -> Nested:
        return {"noises": batch.noises, "rows": batch.rows}

    def _take_in(self, inputs: Nested) -> None:
        self.select(inputs["rows"])

    def _evaluate(self, recording: RecordedByName, batch: Batch) -> tuple[float, Nested]:
        if not recording.recorded.is_replaying:
            spend(self._cost_of_guides)
        with seeded(batch.seed) if self.target.is_random else nullcontext():
            results = recording(self._inputs(batch))
        if math.isfinite(value := float(results.pop("estimate")["elbo"])):
            return value, results
        self._failed = batch
        return math.nan, results

    def __call__(self, batch: Batch) -> float:
        return self._value(batch)[0]

    def _value_and_gradients(self, batch: Batch) -> tuple[Tensor, Nested]:
        with torch.enable_grad():
            draws = [part.draw(batch.noises[name], "path") for name, part in self.parts.items()]
            values, log_q = join([each[:2] for each in draws])
            log_weights = self.target.quick(values, batch.rows) - log_q
            elbo = log_weights.mean()
        leaves = {name: group.leaves for name, group in self.groups.items()}
        weights = importance_weights(log_weights.detach(), self.weighting)
        return elbo, gradients_across([d.cut for d in draws if d.cut], weights, elbo, leaves)

    def final_estimate(self) -> float:
        """The ELBO from more draws than a step takes, and free of minibatch noise."""
        latent_rows = cover(self._shared.plates)
        repeats, total = max(2, _FINAL_BATCHES // self.batches_per_epoch), 0.0
        for index, weight in [*enumerate(latent_rows.weights.tolist())] * repeats:
            shared, batch = pick(latent_rows.rows, index), self.batch()
            batch.rows.update(stack([shared]))
            if self._own.plates:
                self.select(batch.rows)
                values, log_q = self.draw(batch)
                estimate = float((self.target.of_all_data(values, shared) - log_q).mean())
            else:
                estimate = self(batch)
            total += weight * estimate
        return total / repeats

    def find_fault(self, *, at_last_failure: bool = False) -> Exception | None:
        """What goes wrong under validation, on fresh noise or on the last that failed."""
        batch = self._failed if at_last_failure else self.batch()
        if batch is None:
            return None
        self.select(batch.rows)
        values, _ = self.draw(batch)
        rows = {name: index.expand(2 * self.pairs, -1) for name, index in batch.rows.items()}
        fault = self.target.find_fault(values, self.target.log_joint(values, rows), rows)
        if fault is None and at_last_failure:
            return self.target.find_failing_gradient(values, rows)
        return fault


def importance_weights(log_weights: Tensor, power: Tensor) -> Tensor:
    """Weigh the draws. The weights average about 1, and are all 1 at a ``power`` of 0.

    The ELBO alone steers the globals away from wherever the other latents fit less well.
    """
    centred = log_weights - log_weights.median()
    weights = (power * centred).softmax(0) * len(centred)
    return weights.masked_fill(centred < -_FAR_OFF * centred.abs().median(), 1.0)


def gradients_across(cuts: list[Cut], weights: Tensor, value: Tensor, leaves: Nested) -> Nested:
    """The gradients of ``value``, in which each draw counts by its weight for the globals."""
    direct = gradients_of(value, leaves | {"cuts": {str(i): c.after for i, c in enumerate(cuts)}})
    for cut, gradient in zip(cuts, direct.pop("cuts").values(), strict=True):
        is_global = torch.arange(gradient.shape[-1], device=gradient.device) < cut.num_globals
        weighted = gradient * torch.where(is_global, weights.to(gradient).unsqueeze(-1), 1.0)
        with torch.enable_grad():
            through = gradients_of((cut.before * weighted).sum(), leaves)
        direct = {
            k: {n: x + through[k][n] for n, x in group.items()} for k, group in direct.items()
        }
    return direct


def check_trainable(guide: Any) -> None:
    for part in members(guide):
        in_list = part is not guide and not isinstance(part, VectorGuide | AutoGuideList)
        if not (in_list or is_plain_copula(part)):
            raise TypeError(
                "guide must be a copula guide that does not override how it draws, or an "
                f"AutoGuideList, but got {type(part).__name__}. Train other guides with SVI."
            )


def check_parameters(guide: Any) -> None:
    if not all(parameter.requires_grad for parameter in guide.parameters()):
        raise ValueError("guide has frozen parameters. Call guide.requires_grad_() to train it.")


def checked_objective(
    model: Any,
    guide: Any,
    args: Any,
    kwargs: Any,
    record: bool = True,
    *,
    allows_subsets: bool = False,
    marks_discrete: bool = False,
    others: list[Tensor] | None = None,
) -> Objective:
    """The objective of a guide that can be trained, on a model that suits it.

    :param allows_subsets: Whether a call that shows only some of a plate's rows will do.
    :param marks_discrete: Whether to sum out discrete latents that the model has not marked.
    :param others: The only parameters to fit, of the model and of guides that are not ours. By
        default all are fitted.
    """
    check_trainable(guide)
    parts = members(guide)
    with poutine.block(), torch.no_grad(), poutine.trace() as tracer:
        guide(*args, **kwargs)
    check_parameters(guide)
    ours = [part for part in parts if is_plain_copula(part)]
    start = drawn_values(tracer.trace) | {k: v for part in ours for k, v in part.centre().items()}
    # Left to itself, one of our guides follows the model, whatever minibatch it first saw.
    follows = len(ours) == len(parts) and guide.create_plates is None
    plates = {} if follows else _subsampled_plates(tracer.trace)
    feed = Feed(model, Call(args, kwargs))
    if others is not None:
        calls = (partial(_call_part, guide, part, feed) for part in parts if part not in ours)
        of_guides = {id(leaf) for call in calls for leaf in _parameters(call).values()}
        of_model = {str(i): leaf for i, leaf in enumerate(others) if id(leaf) not in of_guides}
    model = without_idle_latents(model, args, kwargs, start)
    model = MarkDiscrete(given=start)(model) if marks_discrete else model
    options = {"guide_plates": plates, "parameters": None if others is None else of_model}
    target = prepare(model, args, kwargs, guide, start, record=record, **options)
    target.check_usable(allows_subsets=allows_subsets)
    plates = {name: target.minibatched[name] for name in target.latent_plates}
    return Objective(target, makers_for(guide, feed, plates, others))


def makers_for(
    guide: Any, feed: Feed, plates: dict[str, Plate], fitted: list[Tensor] | None = None
) -> list[Callable[[int], Trainable]]:
    """Give, for each part of the guide, what makes it trainable.

    :param plates: Those that hold latents, of which a step shows only some rows.
    :param fitted: The only parameters to fit of guides that are not ours; by default all.
    """

    def maker(part: Any) -> Callable[[int], Trainable]:
        if is_plain_copula(part):
            sizes = {name: plate.batch_size for name, plate in plates.items()}
            return partial(trainable_for, part, batch_sizes=sizes)
        call = partial(_call_part, guide, part, feed)
        leaves = _parameters(call)
        if fitted is not None:
            leaves = {name: x for name, x in leaves.items() if any(x is leaf for leaf in fitted)}
        return partial(TracedTrainable, call, leaves, plates)

    return [maker(part) for part in members(guide)]


def _subsampled_plates(trace: poutine.Trace) -> dict[str, Plate]:
    return {
        name: Plate(site["fn"].size, len(site["value"]), site["fn"].device)
        for name, site in trace.nodes.items()
        if site_is_subsample(site) and len(site["value"]) < site["fn"].size
    }


def _call_part(guide: Any, part: Any, feed: Feed) -> None:
    feed.call.of(guide._create_plates)()  # the part reads its plates from the list
    feed.call.of(part)()


def _parameters(call: partial[None]) -> Values:
    """The leaves of a module, and those that a plain function keeps in the param store."""
    with poutine.block(), poutine.trace(param_only=True) as tracer:
        call()
    _, part, _ = call.args
    found = dict(part.named_parameters()) | stored_parameters(tracer.trace)
    return dict({id(leaf): (name, leaf) for name, leaf in found.items()}.values())
