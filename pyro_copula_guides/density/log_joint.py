"""A model's log joint density at many draws at once, and its compiled gradient."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..compiler import Compiled
from ..core.model.data_checks import gradient_error, latents_without_gradient
from ..core.model.minibatches import (
    Cover,
    Covering,
    Rows,
    cover,
    first_rows,
    with_repeats,
    without_repeats,
)
from ..core.model.sites import (
    UNAVAILABLE,
    Site,
    Values,
    is_latent,
    outer_scale,
    scaled_log_prob,
    validation,
)
from ..recording.recorded import Nested, recording_obstacle
from ..util.devices import precise, precise_sum, seeded
from ..util.limits import LIMITS
from ..util.numerics import agree, chunk_sizes
from ..util.work import Cost
from .enumeration import marginal_log_density
from .inspection import InspectedModel
from .validity import unvalidated, violations
from .vectorized import Vectorized, count_draws, pick, stack


class _KnownGradient(torch.autograd.Function):
    """Joins densities to the autograd graph, given the gradients that were found with them."""

    @staticmethod
    def forward(
        ctx: Any, densities: Tensor, found: tuple[list[Tensor], ...], *inputs: Tensor
    ) -> Tensor:
        ctx.found = found
        return densities.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        of_draws = [x * weights.to(x.dtype).reshape(-1, *[1] * (x.dim() - 1)) for x in ctx.found[0]]
        # These are summed over the draws, which count equally in the ELBO.
        of_parameters = [x * weights.mean().to(x.dtype) for x in ctx.found[1]]
        return None, None, *of_draws, *of_parameters


class QuickDensity:
    """A differentiable log density that is compiled, or else replayed.

    :param parameters: The model's own leaves.
    """

    def __init__(
        self,
        density: Callable[[Values, Rows], Tensor],
        parameters: Values,
        compile: Callable[..., Compiled],
    ) -> None:
        self.density, self.parameters, self.compile = density, parameters, compile
        self._by_names: dict[tuple[tuple[str, ...], ...], Compiled] = {}

    def __call__(self, values: Values, rows: Rows) -> Tensor:
        values = dict(sorted(values.items()))
        if (names := (tuple(values), tuple(rows))) not in self._by_names:
            with_gradients = partial(self._with_gradients, *names)
            self._by_names[names] = self.compile(with_gradients, num_summed=len(self.parameters))
        inputs = [*(value.detach() for value in values.values()), *rows.values()]
        total, *gradients = self._by_names[names](*inputs)
        found = gradients[: len(values)], gradients[len(values) :]
        return _KnownGradient.apply(total, found, *values.values(), *self.parameters.values())

    @torch.enable_grad()
    def _with_gradients(
        self, sites: tuple[str, ...], plates: tuple[str, ...], *inputs: Tensor
    ) -> list[Tensor]:
        values = {name: x.detach().requires_grad_() for name, x in zip(sites, inputs, strict=False)}
        total = self.density(values, dict(zip(plates, inputs[len(sites) :], strict=True)))
        found = gradients_of(total.sum(), {"values": values, "parameters": self.parameters})
        return [total.detach(), *found["values"].values(), *found["parameters"].values()]


def gradients_of(value: Tensor, leaves: Nested) -> Nested:
    """Differentiate ``value``. A leaf that it does not depend on gets a gradient of zero."""
    flat = [leaf for group in leaves.values() for leaf in group.values()]
    found = map(torch.zeros_like, flat)
    if value.requires_grad:
        found = iter(torch.autograd.grad(value, flat, materialize_grads=True))  # type: ignore[assignment]
    return {key: {name: next(found) for name in group} for key, group in leaves.items()}


#: Relative. Two sweeps add the same rows' terms, so they differ by rounding alone.
_SWEEP_TOLERANCE = 2e-6
#: The most minibatches that a sweep without repeated rows may take for one draw.
_MAX_SLOW_SWEEP = 4096


class LogJoint(InspectedModel):
    """An inspected model with its log density, from which enumerated sites are summed out.

    It is minus infinity where a value or an argument is out of bounds, and NaN where the model
    raises. Its first use checks all of the data, and compares each fast path with plain Pyro.

    :param guide_scale: What ``poutine.scale`` multiplies the guide by. A scale around both model
        and guide is only a unit, and is divided out. Around the model alone, it counts.
    """

    def __init__(
        self, *args: Any, record: bool = True, guide_scale: float = 1.0, **options: Any
    ) -> None:
        super().__init__(*args, **options)
        self._record, own = record, outer_scale(list(filter(is_latent, self.sites)) or self.sites)
        self._unit = own if math.isclose(own, guide_scale, rel_tol=LIMITS.rounding) else 1.0
        self._compiled: list[Compiled] = []
        #: Like ``log_joint``, but quicker for many gradients.
        self.quick = QuickDensity(self.log_joint, self.parameters, self.compile)

    def compile(self, fn: Callable[..., list[Tensor]], num_summed: int = 0) -> Compiled:
        """Make a quicker version of a function of draws that is built on this density."""
        compiled = Compiled(
            fn,
            list(self.parameters.values()),
            num_summed=num_summed,
            worthwhile=lambda: self.may_record and not self.is_random,
        )
        self._compiled.append(compiled)
        return compiled

    def log_joint(self, values: Values, rows: Rows) -> Tensor:
        """One float64 log density for each entry along the first dimension of the arguments."""
        total = self._vectorized(values, rows)["total"]
        return total if self._unit == 1 else total / self._unit

    @property
    def may_record(self) -> bool:
        """Whether whatever is built on this density may record its own operations."""
        return not self._recording_obstacle

    @property
    def is_random(self) -> bool:
        """Whether the model draws noise of its own, minibatches that we choose aside."""
        return self._vectorized.repeatability.varies

    @property
    def loop_reason(self) -> str:
        """Why the model runs draw by draw, if it does. Each draw then has its own cost."""
        return self._vectorized.loop_reason

    @property
    def cost(self) -> Cost:
        """The cost of one run. It is counted only under a budget."""
        return self._vectorized.cost

    def cost_of_gradients(self, draws: int) -> float:
        """The counted seconds that they take once they have been compiled or recorded."""
        if kernels := [each.kernel for each in self._compiled if each.kernel]:
            return max(kernel.seconds(draws) for kernel in kernels)
        return self.cost.plain(draws) if self.loop_reason else self.cost.replayed(draws)

    @property
    def has_slow_operator(self) -> bool:
        return self._vectorized.has_slow_operator

    @property
    def last_error(self) -> Exception | None:
        """What the model raised at the last draw at which it failed."""
        return self._vectorized.error

    @cached_property
    def _recording_obstacle(self) -> str:
        return recording_obstacle() if self._record else "record=False was given"

    @cached_property
    def _vectorized(self) -> Vectorized:
        self._density = self._checked_density()
        failed = precise(next(iter(self.example.values())).new_zeros(())) + math.nan
        vectorized = Vectorized(self._one, {"total": failed})
        on_first = Cover(stack([first_rows(self.minibatched)]), torch.ones(1, device="cpu"), ())
        with torch.no_grad(), seeded(0):
            for values, rows in self.on_every_batch(self.test_points, on_first):
                vectorized(values, rows)
        if self.minibatched:
            self._check_data(pick(self.test_points, -1))
        return vectorized

    def of_all_data(
        self, values: Values, fixed: Rows | None = None, *, quick: bool = False
    ) -> Tensor:
        """Give the log density over all rows of all plates but ``fixed``."""
        density = self.quick if quick else self.log_joint
        if not self.minibatched:
            sizes = chunk_sizes(count_draws(values), self.size)
            if len(sizes) == 1:
                return density(values, {})
        plates = {n: p for n, p in self.minibatched.items() if n not in (fixed or {})}
        way = self._covering if plates else None
        return self._swept(density, values, cover(plates, way or with_repeats), fixed)

    def _swept(
        self,
        density: Callable[[Values, Rows], Tensor],
        values: Values,
        batches: Cover,
        fixed: Rows | None = None,
    ) -> Tensor:
        pieces = [density(*pair) for pair in self.on_every_batch(values, batches, fixed)]
        densities = torch.cat(pieces).reshape(count_draws(values), -1)
        if not batches.rows:
            return densities[:, 0]
        total = densities @ batches.weights.to(densities.dtype).to(densities.device)
        return total.where(total.isfinite(), densities.sum(-1))  # a weight may be negative

    @cached_property
    @torch.no_grad()
    def _covering(self) -> Covering | None:
        """The quickest sweep whose result is the same however the rows are grouped, if any is."""
        plates = self.minibatched
        if self.is_random:
            return with_repeats
        slow = math.prod(p.size // math.gcd(p.size, p.batch_size) for p in plates.values())
        for way in [with_repeats, without_repeats] if slow <= _MAX_SLOW_SWEEP else [with_repeats]:
            with seeded(0):
                covers = [cover(plates, way, shuffled) for shuffled in (False, True, True)]
            if _all_alike([self._swept(self.log_joint, self.test_points, x) for x in covers]):
                return way
        return None

    def how_it_ran(self) -> dict[str, Any]:
        """Give the fields in which a result says what worked out its gradients."""
        return speed_fields(self.why_unrecorded(), self.why_uncompiled())

    def why_unrecorded(self) -> str:
        """Why the model's own Python runs for each gradient, if it does."""
        if reason := self._why_plain():
            return reason
        if any(each.kernel for each in self._compiled):
            return ""
        recordings = [recorded for each in self._compiled for recorded in each.recordings.values()]
        unused = "" if any(each.replays for each in recordings) else "there were too few steps"
        return next((each.refusal for each in recordings if each.refusal), unused)

    def why_uncompiled(self) -> str:
        """Why torch works out the gradients, if it does."""
        if any(each.kernel for each in self._compiled):
            return ""
        refusals = (each.refusal for each in self._compiled if each.refusal)
        return self._why_plain() or next(refusals, "there were too few steps")

    def _why_plain(self) -> str:
        varies = "the model gives another result on each run" if self.is_random else ""
        return self._recording_obstacle or varies

    def why_inexact(self) -> str:
        """Why ``of_all_data`` is only an estimate, if it is."""
        if plates := self.partial_plates:
            return f"plate {plates[0]!r} shows only some of its rows"
        if self.minibatched and not self._covering:
            return (
                "the log density depends on which rows of plate "
                f"{next(iter(self.minibatched))!r} share a minibatch"
            )
        repeats = (self.of_all_data(self.test_points) for _ in range(LIMITS.reruns))
        if self.is_random and not _all_alike(list(repeats)):
            return (
                "the model's log density is itself random, as with hand-made minibatches, or "
                "changes from call to call"
            )
        return ""

    def find_fault(self, values: Values, densities: Tensor, rows: Rows) -> Exception | None:
        """What goes wrong at the worst of these draws when the model runs with validation.

        That names the site, and also sees distributions that are used inside ``pyro.factor``.

        :param rows: Each draw's minibatch; empty if the densities are those of all the data.
        """
        order = densities.isfinite().int().argsort(stable=True)
        for index in order[: LIMITS.reruns].tolist():
            try:
                if self.minibatched and not rows and not densities[index].isfinite():
                    self._check_data(pick(values, index))
                self.run(pick(values, index), pick(rows, index))
            except Exception as error:
                return error
        return None

    @torch.enable_grad()
    def find_failing_gradient(self, values: Values, rows: Rows) -> Exception | None:
        """Name the latents whose gradient is NaN at some draw whose density is finite."""
        leaves = {name: x.detach().requires_grad_() for name, x in values.items()}
        if not (is_finite := self.log_joint(values, rows).isfinite()).any():
            return None
        total = self.log_joint(pick(leaves, is_finite), pick(rows, is_finite)).sum()
        return gradient_error(names) if (names := latents_without_gradient(total, leaves)) else None

    def raised(self, fault: Exception) -> bool:
        """Whether the model raises this itself, with validation off too."""
        error = self.last_error
        return type(error) is type(fault) and not isinstance(error, torch.linalg.LinAlgError)

    def _check_data(self, draw: Values) -> None:
        batches = cover(self.minibatched)
        # Fractions go last: they are allowed if the user has turned validation off.
        for whole_numbers in (False, True):
            vectorized = Vectorized(partial(self._one, whole_numbers=whole_numbers))
            chunks = self.on_every_batch(stack([draw]), batches)
            with torch.no_grad():
                densities = torch.cat([vectorized(*pair)["total"] for pair in chunks])
            for batch in (~densities.isfinite()).nonzero()[:1, 0].tolist():
                self.run(draw, pick(batches.rows, batch))

    def _checked_density(self) -> Callable[[Callable[[], Any]], Tensor]:
        """Choose our own sum over the sites if it equals Pyro's, and pass on a model's error.

        Over discrete latents it is always ours, as Pyro's loses terms that are far apart.
        """
        values = {s["name"]: s["value"] for s in self.sites if s["name"] in self.example}
        model = self.conditioned(values, first_rows(self.minibatched))
        with torch.no_grad(), poutine.block(), validation(False):
            if self.enumerated:
                self._own_sum(model)
                return self._own_sum
            with seeded(0):
                pyros = self._pyros_sum(model)
            with seeded(0), suppress(*UNAVAILABLE):
                if agree(self._own_sum(model), pyros):
                    return self._own_sum
            with seeded(0):  # a model that does not repeat itself can show no agreement
                repeats = agree(self._pyros_sum(model), pyros)
        return self._pyros_sum if repeats else self._own_sum

    def _pyros_sum(self, model: Callable[[], Any]) -> Tensor:
        return precise(torch.as_tensor(poutine.trace(model).get_trace().log_prob_sum()))

    def _own_sum(self, model: Callable[[], Any]) -> Tensor:
        if self.enumerated:
            return marginal_log_density(model, self.plate_nesting)
        return summed_log_density(model)

    def _one(self, values: Values, rows: Rows, whole_numbers: bool = False) -> Values:
        bounds = _Bounds(values, self.plate_nesting if self.enumerated else None, whole_numbers)
        with bounds:
            total = self._density(self.conditioned(values, rows))
        if bounds.crossed:
            # Out of autograd's sight, or no row's gradient could begin before all were checked.
            crossed = torch.stack(bounds.crossed).any()
            total = total + torch.zeros_like(crossed, dtype=total.dtype)
            total.detach().masked_fill_(crossed, -math.inf)
        return {"total": total}


def speed_fields(unrecorded: str, uncompiled: str) -> dict[str, Any]:
    recording = {"recorded": not unrecorded, "unrecorded_reason": unrecorded}
    return recording | {"compiled": not uncompiled, "uncompiled_reason": uncompiled}


def _all_alike(sweeps: list[Tensor]) -> bool:
    """Draw by draw, as one draw's density may dwarf the others'."""
    pairs = (pair for sweep in sweeps for pair in zip(sweep, sweeps[0], strict=True))
    return all(agree(a, b, _SWEEP_TOLERANCE) for a, b in pairs)


class _SumLogProbs(Messenger):
    total: Any = 0.0

    def _pyro_post_sample(self, msg: Site) -> None:
        if msg["is_observed"] and msg["mask"] is not False:
            self.total = self.total + precise_sum(scaled_log_prob(msg))


def summed_log_density(run_model: Callable[[], Any]) -> Tensor:
    """Add up the log density of a model whose latents are all conditioned on."""
    with _SumLogProbs() as summed:
        run_model()
    return summed.total


class _Bounds(Messenger):
    """Notes whether any observation or argument is out of bounds, in place of torch's checks."""

    def __init__(self, latents: Values, plate_nesting: int | None, whole_numbers: bool) -> None:
        super().__init__()
        self.latents, self.plate_nesting, self.whole_numbers = latents, plate_nesting, whole_numbers
        self.crossed: list[Tensor] = []

    def _pyro_sample(self, msg: Site) -> None:
        if not site_is_subsample(msg):
            msg["fn"] = unvalidated(msg["fn"])

    def _pyro_post_sample(self, msg: Site) -> None:
        if not site_is_subsample(msg):
            # The guide keeps its own draws in their supports.
            site = msg | {"is_observed": False} if msg["name"] in self.latents else msg
            found = violations(site, self.plate_nesting, whole_numbers=self.whole_numbers)
            self.crossed += [outside.any() for _, outside in found]
