"""Keep one wild draw from ruining parameters that a user's own optimiser trains."""

import math
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from .preconditioners.base import Named
from .settings import UNITS

#: Adam squares gradients, which float32 can do up to about 1e19.
_MAX_GRADIENT = 1e15
#: The parameters that can throw a draw far out. The others are too large for the extra work.
_CUT_BY_ENTRY = ("loc", "shift", "margin")
#: The ids of the parameters whose gradients pass as they are, for now.
_lifted: set[int] = set()


class Guard:
    """Zeroes each gradient that is not finite, and cuts down a guide's wildest ones.

    :param own: The guide's parameters.
    :param others: Those of the model, and of any other guides.
    """

    def __init__(self, own: Named, others: Iterable[Tensor]) -> None:
        #: How many backward passes have reached the guide.
        self.steps = 0
        #: If so, gradients that stay large are scaled down, as Adam would remember them for
        #: thousands of steps after the guide has caught up.
        self.is_in_posterior_units = False
        self._counted = next(iter(own), None)
        self._failures: deque[bool] = deque(maxlen=UNITS.watched_steps)
        #: A running median of each gradient's largest entry, and the mean size of each entry.
        self._usual: dict[str, float] = {}
        self._usual_entries: Named = {}
        # The model's parameters may outlive the guide, so the hooks must not keep it alive.
        check = partial(Guard._check, weakref.proxy(self))
        hooks = [leaf.register_hook(partial(check, name, id(leaf))) for name, leaf in own.items()]
        hooks += [leaf.register_hook(_finite_or_zero) for leaf in others]
        weakref.finalize(self, lambda: [hook.remove() for hook in hooks])

    def _check(self, name: str, leaf_id: int, gradient: Tensor | None) -> Tensor | None:
        if gradient is None or leaf_id in _lifted:
            return None
        size = float(torch.linalg.vector_norm(gradient.detach(), math.inf))
        if name == self._counted:
            self._count(has_failed=not math.isfinite(size))
        if not math.isfinite(size):
            return torch.zeros_like(gradient)
        first = UNITS.calm_gradient if self.is_in_posterior_units else _MAX_GRADIENT
        usual = self._usual.get(name, min(size, first))
        self._usual[name] = max(1e-3, usual * (1 + UNITS.tracking) ** (1 if size > usual else -1))
        kept = min(size, UNITS.outlier * (1 + usual))
        if self.is_in_posterior_units and usual > UNITS.calm_gradient:
            kept *= UNITS.calm_gradient / usual
        gradient = gradient * (kept / size) if kept < size else gradient
        return self._cut_each_entry(name, gradient, kept) if name in _CUT_BY_ENTRY else gradient

    def _cut_each_entry(self, name: str, gradient: Tensor, size: float) -> Tensor:
        """After one outlier in an entry, Adam would move it by up to thirty learning rates."""
        usual = self._usual_entries.get(name)
        if usual is None or (usual.dtype, usual.device) != (gradient.dtype, gradient.device):
            usual = self._usual_entries[name] = torch.full_like(gradient, size)
        floor = UNITS.calm_entry if self.is_in_posterior_units else UNITS.calm_gradient
        sizes = gradient.detach().abs().minimum((usual * UNITS.outlier).add_(floor))
        # A row outside the minibatch has no gradient, and keeps its usual size.
        usual.lerp_(sizes, sizes.sign().mul_(UNITS.tracking / 4))
        return gradient.clamp(-sizes, sizes)

    def _count(self, *, has_failed: bool) -> None:
        self.steps += 1
        self._failures.append(has_failed)
        if has_failed and 2 * sum(self._failures) > UNITS.watched_steps:
            self._failures.clear()
            raise ValueError(
                "The model's gradient was NaN or infinite at most of the guide's last draws. Those "
                "steps were skipped, so the parameters are intact. Check the model's constraints "
                "and priors, lower the learning rate, or try float64."
            )


@contextmanager
def unguarded(leaves: Iterable[Tensor]) -> Iterator[None]:
    """For gradients that are summed over batches, as cutting some would bias the sum."""
    ids = set(map(id, leaves))
    _lifted.update(ids)
    try:
        yield
    finally:
        _lifted.difference_update(ids)


def _finite_or_zero(gradient: Tensor | None) -> Tensor | None:
    if gradient is None or gradient.is_sparse or gradient.sum().isfinite():
        return None
    return torch.zeros_like(gradient)
