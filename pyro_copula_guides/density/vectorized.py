"""Run a function of one draw at many draws, whether or not the model broadcasts.

Operations that ``vmap`` rejects are *respelled*. That slows every operation down, so it is done
only for a model that needs it, and only once the results have been compared with the plain model's.
"""

import random
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Dirichlet, DiscreteHMM, Gamma
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.model.minibatches import Rows
from ..core.model.sites import Site, Values, nested, validation, with_changed_parts
from ..util.devices import RandomState, own_random_state, seeded
from ..util.limits import LIMITS
from ..util.numerics import agree
from ..util.work import Cost, Counter, active_budget, spend

_BUFFERS = {"new", "zeros", "ones", "empty", "full", "eye", "clone", "tensor", "diag", "repeat"}


class _HiddenMarkov(DiscreteHMM):
    """Gives the density and gradient of Pyro's ``DiscreteHMM`` in a way that ``vmap`` accepts."""

    def log_prob(self, value: Tensor) -> Tensor:
        emitted = self.observation_dist.log_prob(
            value.unsqueeze(-1 - self.observation_dist.event_dim)
        )
        steps = self.transition_logits + emitted.unsqueeze(-2)
        while (count := steps.shape[-3]) > 1:
            paired = _log_product(steps[..., : count - 1 : 2, :, :], steps[..., 1::2, :, :])
            steps = torch.cat([paired, steps[..., count - count % 2 :, :, :]], dim=-3)
        return (self.initial_logits + steps.squeeze(-3).logsumexp(-1)).logsumexp(-1)


def _log_product(first: Tensor, second: Tensor) -> Tensor:
    """``log(exp(first) @ exp(second))``, whose gradient stays finite where the product is zero."""
    limits = torch.finfo(first.dtype)
    row_peaks = first.detach().amax(-1, keepdim=True).clamp(min=limits.min)
    column_peaks = second.detach().amax(-2, keepdim=True).clamp(min=limits.min)
    product = (first - row_peaks).exp() @ (second - column_peaks).exp()
    held = product.detach()
    return held.log() + (product - held) / held.clamp(min=limits.eps) + row_peaks + column_peaks


class _Dirichlet(Dirichlet):
    """Draws normalised gammas, in logs so that small concentrations do not underflow."""

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        concentration = self.concentration.expand(self._extended_shape(torch.Size(sample_shape)))
        boosted = Gamma(concentration + 1, 1.0, validate_args=False).rsample().log()
        shares = (boosted + torch.rand_like(boosted).log() / concentration).softmax(-1)
        limits = torch.finfo(shares.dtype)
        return shares.clamp(limits.tiny, 1 - limits.eps / 2)


def _respelled(fn: Any, kinds: tuple[type, ...], twin_kind: type) -> Any:
    """A copy of a distribution with another class for its parts of these kinds, if it has any."""
    if not any(type(each) in kinds for each in nested(fn)):
        return fn
    twin = with_changed_parts(fn, partial(_respelled, kinds=kinds, twin_kind=twin_kind))
    if type(fn) in kinds:
        twin.__class__ = twin_kind
    return twin


def sample_from(fn: Any) -> Tensor:
    """One draw, in a way that ``vmap`` takes. It rejects torch's Dirichlet, Beta and LKJ draws."""
    return _respelled(fn, (Dirichlet, torch.distributions.Dirichlet), _Dirichlet).sample()


class _RespellSites(Messenger):
    def _pyro_sample(self, msg: Site) -> None:
        msg["fn"] = _respelled(msg["fn"], (DiscreteHMM,), _HiddenMarkov)


def _set_item(target: Tensor, index: Any, value: Any) -> None:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool
    if is_mask and (not isinstance(value, Tensor) or value.dim() == 0):
        mask = index.reshape(index.shape + (1,) * (target.dim() - index.dim()))
        target.copy_(torch.where(mask, value, target))
    else:
        target[index] = value


def _one_hot(index: Tensor, num_classes: int = -1) -> Tensor:
    count = int(index.max()) + 1 if num_classes < 0 else num_classes
    return (index.unsqueeze(-1) == torch.arange(count, device=index.device)).long()


def _product(func: Any, matrix: Tensor, other: Tensor) -> Tensor:
    if matrix.layout == torch.strided or matrix.dim() != 2 or other.dim() > 2:
        return func(matrix, other)
    entries = matrix.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    terms = other[columns] * entries.values().reshape(-1, *[1] * (other.dim() - 1))
    return terms.new_zeros(len(matrix), *other.shape[1:]).index_add(0, rows, terms)


_PRODUCTS = (
    Tensor.__matmul__,
    Tensor.matmul,
    Tensor.mm,
    Tensor.mv,
    torch.matmul,
    torch.mm,
    torch.mv,
)
_OTHER_FORMS: dict[Any, Callable[..., Any]] = {
    **{func: partial(_product, func) for func in _PRODUCTS},
    Tensor.__setitem__: _set_item,
    Tensor.data.__get__: Tensor.detach,  # type: ignore[attr-defined]
    torch.nn.functional.one_hot: _one_hot,
}


class Respell(TorchFunctionMode):
    """Covers ``x[mask] = number``, ``x.data``, ``out=``, sparse products and ``DiscreteHMM`` sites.

    :param draw: Any tensor that ``vmap`` has batched.
    """

    def __init__(self, draw: Tensor) -> None:
        super().__init__()
        self.draw, self._sites = draw, _RespellSites()

    def __enter__(self) -> "Respell":
        self._sites.__enter__()
        return super().__enter__()

    def __exit__(self, *args: Any) -> None:
        super().__exit__(*args)
        self._sites.__exit__(*args)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if isinstance(kwargs.get("out"), Tensor):
            return kwargs.pop("out").copy_(func(*args, **kwargs))
        return _OTHER_FORMS.get(func, func)(*args, **kwargs)


class RespellWithBuffers(Respell):
    """Respells, and gives each draw its own copy of a new tensor that the model fills in place."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        is_new = func.__name__.removeprefix("new_").removesuffix("_like") in _BUFFERS
        if is_new and result.is_floating_point():
            return self.draw.new_empty(result.shape, dtype=result.dtype).copy_(result)
        return result


#: Seeds that no model will pick for itself.
SEED, _OTHER_SEED = 7_654_321_987, 1_234_567_891


class Repeatability(NamedTuple):
    """Says whether a model gives the same result on each run."""

    #: Whether the result differs from run to run.
    varies: bool = False
    #: Whether the model leaves torch's random state at a seed of its own.
    reseeds: bool = False
    #: Why each draw needs a run of its own, if it does.
    loop_reason: str = ""


class _WatchGenerators(TorchFunctionMode):
    saw_own_stream = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None or torch.initial_seed() != SEED:
            self.saw_own_stream = True
        return func(*args, **kwargs)


def _same(first: Values, second: Values) -> bool:
    return all(
        x.shape == second[name].shape and bool(((x == second[name]) | x.isnan()).all())
        for name, x in first.items()
    )


def _foreign_state() -> Any:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2:]


def find_repeatability(run: Callable[[], Values], first: Values) -> Repeatability:
    """Find out whether a model gives the same result on every run.

    :param first: What ``run`` gave under ``SEED``.
    """
    foreign = _foreign_state()
    with seeded(SEED):
        before, again = RandomState(), run()
        reseeds = torch.initial_seed() != SEED
        used_torch = before.has_moved()
    if not _same(first, again):
        if _foreign_state() != foreign:
            reason = "it draws random numbers outside torch, which all draws would share"
        else:
            reason = "it changes from one call to the next, as with a counter of its calls"
        return Repeatability(True, reseeds, reason)
    if reseeds:
        with seeded(_OTHER_SEED):
            used_torch = not _same(first, run())
    if not used_torch:
        return Repeatability(False, reseeds)
    with seeded(SEED), _WatchGenerators() as watch:
        run()
    mixed = "it draws some random numbers afresh and others from a seed of its own"
    return Repeatability(True, reseeds, mixed if watch.saw_own_stream else "")


Spelling = Callable[[Tensor], AbstractContextManager[Any]]

#: Cheapest first.
_SPELLINGS: tuple[Spelling, ...] = (nullcontext, Respell, RespellWithBuffers)
_SLOW_OPERATOR = "There is a performance drop"


def draw_counter(count: int) -> Values:
    """A nameless entry, which counts the draws even where they hold no latent."""
    return {"": torch.zeros(count, device="cpu")}


def count_draws(values: Values) -> int:
    return len(next(iter(values.values())))


def stack(draws: list[Values]) -> Values:
    return {name: torch.stack([draw[name] for draw in draws]) for name in draws[0]}


def concatenate(chunks: list[Values]) -> Values:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}


def collect(chunks: Iterable[Values], count: int) -> Values:
    """Concatenate chunks as they come, in half of the memory that ``concatenate`` takes.

    :param count: How many draws the chunks hold in all.
    """
    whole, start = dict[str, Tensor](), 0
    for chunk in chunks:
        for name, x in chunk.items():
            if name not in whole:
                whole[name] = x.new_empty((count, *x.shape[1:]))
            whole[name][start : start + len(x)] = x
        start += count_draws(chunk) if chunk else 0
    return whole


def pick(tensors: Values, index: int | slice | list[int] | Tensor) -> Values:
    return {name: tensor[index] for name, tensor in tensors.items()}


class Vectorized:
    """Maps over the first dimension with ``vmap``, or in a loop if that gives other results.

    The first call compares the two, so it should be made at values that are nothing special.

    :param fn: Runs the model at one draw, on one minibatch.
    :param if_failed: What a draw gives if the model raises there. Without it, the error is raised.
    """

    def __init__(
        self, fn: Callable[[Values, Rows], Values], if_failed: Values | None = None
    ) -> None:
        self.fn, self.if_failed = fn, if_failed
        #: Why it runs draw by draw; empty if it does not.
        self.loop_reason = ""
        #: Whether ``vmap`` loops over one operation, whose gradient is then slow at many draws.
        self.has_slow_operator = False
        self.repeatability = Repeatability()
        #: The last error that ``if_failed`` stood in for.
        self.error: Exception | None = None
        #: Of one run. It is counted only under a budget.
        self.cost = Cost()
        self._spelling: Spelling | None = None
        self._can_share_rows = True

    def __call__(self, values: Values, rows: Rows) -> Values:
        """Run the function at each draw.

        :param rows: For each plate, each draw's minibatch, or one that all draws share.
        """
        rows = {name: index.expand(count_draws(values), -1) for name, index in rows.items()}
        # Pyro's validation branches on values, which vmap forbids; see validity.py for ours.
        with poutine.block(), validation(False):
            if not (self._spelling or self.loop_reason):
                with torch.no_grad():
                    self._choose_path(values, rows)
            with own_random_state() if self.repeatability.reseeds else nullcontext():
                return self._run(values, rows)

    def _run(self, values: Values, rows: Rows) -> Values:
        rejection = ""
        if self._spelling and not self.loop_reason:
            try:
                return self._all_at_once(self._spelling, values, rows)
            except Exception as error:
                rejection = first_line(error)
        draws = [self._one(pick(values, i), pick(rows, i)) for i in range(count_draws(values))]
        # If a draw fails alone too, that draw may be to blame, and vmap gets another chance.
        if rejection and not any(draw is self.if_failed for draw in draws):
            self.loop_reason = rejection
        return stack(draws)

    def _choose_path(self, values: Values, rows: Rows) -> None:
        """Take the first spelling under which ``vmap`` gives what plain runs give."""
        plain: dict[int, Values] = {}
        for i in range(min(LIMITS.test_points, count_draws(values))):
            counter = Counter()
            counting = counter if active_budget() and not plain else nullcontext()
            with seeded(SEED), suppress(Exception), counting:  # the loop meets an error again
                plain[i] = self.fn(pick(values, i), pick(rows, i))
            self.cost = max(self.cost, counter.cost)
            spend(self.cost.plain())
        if not plain:
            return
        telling = max(plain, key=lambda i: all(x.isfinite().all() for x in plain[i].values()))
        rerun = partial(self._one, pick(values, telling), pick(rows, telling))
        self.repeatability = find_repeatability(rerun, plain[telling])
        self.loop_reason = self.repeatability.loop_reason
        if self.loop_reason:
            return
        # Noise comes out as in a plain run only in a batch of one.
        batches = [[i] for i in plain] if self.repeatability.varies else [list(plain)]
        for spelling in _SPELLINGS:
            try:
                ours = []
                for batch in batches:
                    with seeded(SEED):
                        chosen = pick(values, batch), pick(rows, batch)
                        ours.append(self._all_at_once(spelling, *chosen))
            except Exception as error:
                reason = first_line(error)
                continue
            reason = "its results at many draws at once differ from those of plain runs"
            if all(
                agree(result[place], plain[i][name])
                for name, result in concatenate(ours).items()
                for place, i in enumerate(plain)
            ):
                self._spelling = spelling
                return
        self.loop_reason = reason

    def _all_at_once(self, spelling: Spelling, values: Values, rows: Rows) -> Values:
        # What the model gathers by shared rows, it then gathers once and not for each draw.
        shared = {name: index[0] for name, index in rows.items() if index.stride(0) == 0}
        if shared and self._can_share_rows:
            own = {name: index for name, index in rows.items() if name not in shared}
            try:
                return self._map(spelling, values, own, shared)
            except RuntimeError:  # as when the model adds a latent in place to what it gathered
                self._can_share_rows = False
        return self._map(spelling, values, rows, {})

    def _map(self, spelling: Spelling, values: Values, rows: Rows, shared: Rows) -> Values:
        def respelled(values: Values, rows: Rows) -> Values:
            with spelling(next(iter(values.values()))):
                return self.fn(values, rows | shared)

        # Random numbers that are the same on every run must be the same at every draw.
        randomness = "different" if self.repeatability.varies else "same"
        is_trial = self._spelling is None
        spend(self.cost.at_once(count_draws(values)) * _share_of_a_gradient())
        with warnings.catch_warnings(record=is_trial) as seen:
            warnings.filterwarnings("always" if is_trial else "ignore", _SLOW_OPERATOR)
            found = torch.func.vmap(respelled, randomness=randomness)(values, rows)
        self.has_slow_operator |= any(_SLOW_OPERATOR in str(each.message) for each in seen or ())
        return found

    def _one(self, values: Values, rows: Rows) -> Values:
        spend(self.cost.plain() * _share_of_a_gradient())
        try:
            return self.fn(values, rows)
        except Exception as error:
            if self.if_failed is None:
                raise
            self.error = error
            return self.if_failed


def _share_of_a_gradient() -> float:
    """The backward pass takes about half of the time."""
    return 1.0 if torch.is_grad_enabled() else 0.5


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
