"""What Adam needs from a group of parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...families.columns import Columns

#: Tensors by the name of a parameter, or of a kind of step.
Named = dict[str, Tensor]


class Whitened(NamedTuple):
    """Gradients in local coordinates, and the way back from them."""

    gradients: Named
    #: Changes the parameters by a step with the same names and shapes.
    move: Callable[[Named], None]
    #: For the gradients that belong to a minibatch, which columns they are.
    columns: dict[str, Columns] = {}


class Stage(NamedTuple):
    """A part of a fit that begins once the part before it has stopped gaining."""

    release: Callable[[], None]
    #: Whether the globals are then fitted to importance-weighted draws.
    is_weighted: bool = False


class Preconditioner(ABC):
    """A group of parameters, seen from their current values. Use it under ``torch.no_grad()``.

    ``whiten`` and its ``move`` are recorded, so only ``tensors()`` may differ between their calls.
    """

    #: What the ELBO is differentiated in.
    leaves: Named
    #: Gradients smaller than this take proportionally smaller steps.
    floor = 1.0
    #: The highest rate worth trying.
    max_rate = math.inf

    @abstractmethod
    def whiten(self, gradients: Named) -> Whitened:
        """:param gradients: One for each of the leaves."""

    def tensors(self) -> list[Tensor]:
        """Everything that changes from step to step."""
        return list(self.leaves.values())

    def refresh(self) -> None:
        """Update whatever is too dear to work out at every step."""
        return

    def stages(self) -> list[Stage]:
        """The order in which to release the parameters that are still held."""
        return []

    def state(self) -> Named:
        """A copy of the parameters, in a form in which it is sound to average them."""
        return {name: leaf.clone() for name, leaf in self.leaves.items()}

    def load(self, state: Named) -> None:
        """The inverse of ``state``."""
        for name, leaf in self.leaves.items():
            leaf.copy_(state[name])


def averageable(tensors: Named) -> Named:
    """A copy of a copula's tensors that holds the covariance's root, not its logs and ratios."""
    state = {name: tensor.clone() for name, tensor in tensors.items()}
    scale = state["margin"][0].exp_()
    if "factor" in state:
        state["factor"] *= scale[: len(state["factor"]), None]
    return state


def load_averaged(tensors: Named, state: Named) -> None:
    """The inverse of ``averageable``."""
    for name, tensor in tensors.items():
        tensor.copy_(state[name])
    scale = tensors["margin"][0]
    if "factor" in tensors:
        tensors["factor"].div_(scale[: len(state["factor"]), None])
    scale.log_()
