"""What one run of a model shows of the loop that trains it: its parameters, batches and cost."""

from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..core.guides.base import CopulaGuide
from ..core.model.sites import sample_sites
from ..density.inspection import stored_parameters
from ..fitting.calls import Call, Reader, leaves_behind, log_densities, steps_per_pass
from ..fitting.guide import members
from ..util.work import Cost, Counter

#: The most entries of a model's parameter that counts as small, if it is a vector and a matrix.
#: A larger matrix is taken for a network's, which a short fit on few draws would overfit.
_SMALL_VECTOR, _SMALL_MATRIX = 1024, 16
#: Parts of the names of torch's functions whose parameters make up a network.
_LAYERS = ("linear", "conv", "embedding", "_norm", "lstm", "gru", "rnn", "attention", "prelu")


class Survey(NamedTuple):
    """Holds what one run of a model has shown of its parameters, batches and cost."""

    #: The tensors that can be trained, apart from those of our own guides.
    leaves: list[Tensor] = []
    #: The ids of those that a ``pyro.param`` statement names, and of those that a warm start fits.
    announced: set[int] = set()
    small: set[int] = set()
    steps_per_pass: float = 1.0
    has_data: bool = False
    #: Of the model on one call, and of the guides that are not ours.
    cost: Cost = Cost()

    def fitted_among(self, trained: set[int]) -> list[Tensor]:
        return [leaf for leaf in self.leaves if id(leaf) in self.small and id(leaf) in trained]


class _Watcher(Counter):
    def __init__(self) -> None:
        super().__init__()
        self.weights: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(layer in func.__name__ for layer in _LAYERS):
            given = tree_leaves((args, kwargs))
            self.weights |= {id(each) for each in given if isinstance(each, nn.Parameter)}
        return super().__torch_function__(func, types, args, kwargs)


@torch.enable_grad()
def survey(guide: Any, reader: Reader, call: Call) -> Survey:
    """Run the model once, and any guides in the list that are not ours.

    :param call: The guide's own arguments.
    """
    ours = [part for part in members(guide) if isinstance(part, CopulaGuide)]
    reader = Reader(ours[0].model_on(reader.model, (), {}), reader.first, looks_past_annealing=True)
    others = [ours[0].model_on(part, *call) for part in members(guide) if part not in ours]
    for other in others:  # the first call sets a guide up, which is no part of a step's cost
        other()
    with _Watcher() as watcher:
        trace = reader.trace()
        of_model = leaves_behind(log_densities(sample_sites(trace)))
        traces = [poutine.trace(other).get_trace() for other in others]
        of_guides = [leaf for each in traces for leaf in _leaves_of_a_guide(each)]
    own = {id(parameter) for part in ours for parameter in part.parameters()}
    leaves = {id(leaf): leaf for leaf in of_model + of_guides if id(leaf) not in own}
    announced = {id(x) for each in (trace, *traces) for x in stored_parameters(each).values()}
    small = {id(leaf) for leaf in [*filter(_is_small, of_model), *of_guides]} - watcher.weights
    return Survey(
        list(leaves.values()),
        announced & leaves.keys(),
        small,
        steps_per_pass(sample_sites(trace)),
        reader.has_data(trace),
        watcher.cost,
    )


def _leaves_of_a_guide(trace: poutine.Trace) -> list[Tensor]:
    sites = sample_sites(trace)
    return leaves_behind([*log_densities(sites), *(site["value"] for site in sites)])


def _is_small(leaf: Tensor) -> bool:
    is_vector = sum(size > 1 for size in leaf.shape) <= 1
    return leaf.numel() <= (_SMALL_VECTOR if is_vector else _SMALL_MATRIX)
