"""How much of a log density is rounding, and a handler that runs a model in float64."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..model.sites import UNAVAILABLE, Site, validation, with_tensors
from .target import ModelTarget

_POINTS_ON_A_LINE = 24


class Rounding(NamedTuple):
    """In nats."""

    #: What changes from point to point, and upsets the chains.
    noise: float
    #: What is the same everywhere, as in the factorials of large counts, and upsets the evidence.
    bias: float


def measure_rounding(target: ModelTarget, point: Tensor, spread: Tensor) -> Rounding:
    """Near an unconstrained point, whose latents have about these standard deviations."""
    direction = spread * torch.randn_like(spread) / math.sqrt(len(spread))
    way = torch.linspace(-0.25, 0.25, _POINTS_ON_A_LINE, device=point.device).to(point)
    heights = target.log_density(point + way.unsqueeze(-1) * direction)
    # Fourth differences hold nothing of a smooth density, and their median nothing of its jumps.
    noise = float(heights.diff(n=4).nan_to_num(0.0, 0.0, 0.0).abs().median()) * 1.5 / math.sqrt(70)
    bias = 0.0
    with suppress(Exception), validation(False):
        nodes = target.run(target.constrain(point))[0].nodes.values()
        bias = abs(sum(_error_of(site) for site in nodes if site.get("is_observed")))
    return Rounding(noise, bias)


def _error_of(site: Site) -> float:
    with suppress(*UNAVAILABLE):  # a distribution that holds its tensors in some other way
        exact = with_tensors(site["fn"], Tensor.double).log_prob(_widened(site["value"]))
        errors = (exact - site["unscaled_log_prob"]).nan_to_num(0.0, 0.0, 0.0)
        return float(scale_and_mask(errors, site["scale"], site["mask"]).sum())
    return 0.0


def _widened(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.dtype == torch.float32 else tensor


class _Widen(TorchFunctionMode):
    """Reaches the data that a model holds in a closure or a module too."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__
        is_access = name in ("__get__", "__set__", "__setitem__", "__hash__", "__len__")
        is_in_place = (name.endswith("_") and not name.endswith("__")) or name in _AUGMENTED
        kept = 1 if is_access or is_in_place else 0
        others, kwargs = tree_map_only(Tensor, _widened, (args[kept:], kwargs or {}))
        return func(*args[:kept], *others, **kwargs)


_AUGMENTED = ("__iadd__", "__isub__", "__imul__", "__itruediv__")


class _WidenSites(Messenger):
    def _pyro_sample(self, msg: Site) -> None:
        if isinstance(msg["value"], Tensor):
            msg["value"] = _widened(msg["value"])


def in_float64(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a model with each float32 tensor widened wherever it is used."""
    with _WidenSites(), _Widen():
        return model(*args, **kwargs)
