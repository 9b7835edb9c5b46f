"""Helpers for Pyro's packed tensors, whose dimensions have one-letter names."""

from typing import Any

from pyro import poutine
from pyro.ops import packed
from pyro.ops.einsum import torch_sample
from pyro.ops.einsum.util import Tensordot
from pyro.ops.rings import SampleRing
from torch import Tensor

from ..density import enumeration
from ..density.survey import InspectedModel
from ..model.minibatches import Rows
from ..model.sites import Values


def factors_at(inspected: InspectedModel, values: Values, rows: Rows) -> enumeration.Factors:
    return enumeration.factorize(inspected.conditioned(values, rows), inspected.plate_nesting)


def named(tensor: Tensor, dims: str) -> Tensor:
    """An alias with the names that ``pyro.ops`` reads."""
    tensor = tensor.view_as(tensor)
    tensor._pyro_dims = dims  # type: ignore[attr-defined]
    return tensor


def in_plates(tensor: Tensor, dims: str, trace: poutine.Trace, shape: Any) -> Tensor:
    """From the names of plates to their places in a site's batch shape."""
    spread = packed.unpack(named(tensor, dims), trace.symbol_to_dim)
    return spread.expand(shape)


def einsum(equation: str, *operands: Tensor) -> Tensor:
    """Pyro's sum with its way back for sampling, but with the value of our own exact one."""
    result = torch_sample.einsum(equation, *operands)
    return result.copy_(enumeration.einsum(equation, *operands))


tensordot, transpose = Tensordot(einsum), torch_sample.transpose


class ExactSampleRing(SampleRing):
    _backend = __name__  # where opt_einsum looks for the three functions above
