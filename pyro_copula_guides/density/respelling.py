"""Other spellings of common operations that ``vmap`` rejects.

They slow every operation down, so each is used only for a model that needs it, and only once its
results have been compared with the plain model's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.distributions import DiscreteHMM
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..model.sites import Site, nested

_BUFFERS = {"zeros", "ones", "empty", "full", "eye", "clone", "tensor", "diag", "repeat"}


class _HiddenMarkov(DiscreteHMM):
    """Pyro's has the same density and gradient, from a kind of function that ``vmap`` rejects."""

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


def _respelled(fn: Any) -> Any:
    """A copy of a distribution that is or wraps a hidden Markov model, or else itself."""
    if not any(type(each) is DiscreteHMM for each in nested(fn)):
        return fn
    twin = object.__new__(_HiddenMarkov if type(fn) is DiscreteHMM else type(fn))
    for name, held in vars(fn).items():
        setattr(twin, name, _respelled(held) if isinstance(held, Distribution) else held)
    return twin


class _RespellSites(Messenger):
    def _pyro_sample(self, msg: Site) -> None:
        msg["fn"] = _respelled(msg["fn"])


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
_SPELLINGS: dict[Any, Callable[..., Any]] = {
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
        return _SPELLINGS.get(func, func)(*args, **kwargs)


class RespellWithBuffers(Respell):
    """Also gives each draw its own copy of a new tensor, so that the model can fill it in place."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        is_new = func.__name__.removeprefix("new_").removesuffix("_like") in _BUFFERS
        if is_new and result.is_floating_point():
            return self.draw.new_empty(result.shape, dtype=result.dtype).copy_(result)
        return result
