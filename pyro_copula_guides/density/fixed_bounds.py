"""Rewrite the latents whose bounds follow other latents onto fixed ranges."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import pyro
import torch
from pyro.distributions import Delta, TorchDistribution, constraints
from pyro.distributions.util import sum_rightmost
from pyro.infer.reparam.reparam import Reparam
from pyro.poutine.reparam_messenger import ReparamHandler, ReparamMessenger
from torch import Tensor

from ..core.model.checks import find_moving_bounds, find_unused_entries
from ..core.model.handlers import StandIns, WithStandIn
from ..core.model.prototype import first_trace, mark_as_default
from ..core.model.sites import Site, Values, nested, own_scale
from ..core.model.supports import bijection, core_support

SUFFIX = "_unit"


def with_fixed_bounds(model: Callable[..., Any]) -> Callable[..., Any]:
    """A handler for models in which a latent's bounds follow another, as in ``Uniform(0, 1 - a)``.

    Such a site ``b`` is drawn as ``b_unit``, which is its place between its bounds, from 0 to 1,
    or its distance from its only bound. The posterior is the same. The guide and ``refine`` draw
    ``b_unit``, and ``b`` keeps its name in ``Predictive`` and :func:`to_arviz`. Give the new
    model to the guide and to the tools alike::

        fixed = with_fixed_bounds(model)
        guide = AutoGaussianCopula(fixed)
        fit(fixed, guide, data)

    :param model: A Pyro model. Its first call finds the sites to rewrite.
    """
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r}.")
    return FixedBounds(model)


class FixedBounds(ReparamHandler):
    """A model whose moving bounds have been rewritten.

    :param stands_in_for_all: Whether unused entries get a density in every site, or only in
    those that are rewritten, where their width would otherwise count.
    """

    unused: Values = {}
    stands_in_for_all = False

    def __init__(self, model: Callable[..., Any], stands_in_for_all: bool = False) -> None:
        super().__init__(_Rewrite({}), model)
        #: The names of the rewritten sites, once the model has been called.
        self.moving: list[str] | None = None
        self.stands_in_for_all = stands_in_for_all

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.moving is None:
            self._inspect(partial(self.fn, *args, **kwargs))
        with self.msngr, StandIns(self.unused) if self.unused else nullcontext():
            return self.fn(*args, **kwargs)

    def _inspect(self, run_model: Callable[[], Any]) -> None:
        first = first_trace(run_model, any_value)
        self.moving = find_moving_bounds(run_model, first)
        self.msngr.config = dict.fromkeys(self.moving, _ToFixedRange())
        if self.moving or self.stands_in_for_all:
            unused = find_unused_entries(run_model, first).items()
            self.unused = {n: x for n, x in unused if self.stands_in_for_all or n in self.moving}


def any_value(site: Site) -> Tensor:
    transform = bijection(site["fn"].support)
    held = (x for fn in nested(site["fn"]) for x in vars(fn).values() if isinstance(x, Tensor))
    like = next((x for x in held if x.is_floating_point()), torch.zeros(()))
    return mark_as_default(transform(like.new_zeros(transform.inverse_shape(site["fn"].shape()))))


def _ends(support: Any) -> tuple[Any, Any]:
    core = core_support(support)
    return getattr(core, "lower_bound", None), getattr(core, "upper_bound", None)


class _OnFixedRange(TorchDistribution):
    """The distribution of ``(x - origin) / width``, where ``x`` is drawn from ``prior``."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, prior: Any, jacobian_weight: Tensor | float = 1.0) -> None:
        self.prior, self.jacobian_weight = prior, jacobian_weight
        self.low, self.high = _ends(prior.support)
        self.origin = self.high if self.low is None else self.low
        self.is_interval = self.low is not None and self.high is not None
        self.width = self.high - self.low if self.is_interval else -1.0 if self.low is None else 1.0
        super().__init__(prior.batch_shape, prior.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        each = constraints.unit_interval if self.is_interval else constraints.positive
        return constraints.independent(each, self.event_dim)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "_OnFixedRange":
        return _OnFixedRange(self.prior.expand(batch_shape), self.jacobian_weight)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.to_unit(self.prior.sample(torch.Size(sample_shape))).detach()

    def to_unit(self, value: Tensor) -> Tensor:
        return (value - self.origin) / self.width

    def from_unit(self, unit: Tensor) -> Tensor:
        value = self.origin + self.width * unit
        if not self.is_interval:
            return value
        # Rounding must not reach the upper end, where a uniform has no density.
        high = torch.as_tensor(self.high).to(value)
        return value.minimum(high - torch.finfo(value.dtype).eps * high.abs())

    def log_prob(self, unit: Tensor) -> Tensor:
        log_prob = self.prior.log_prob(self.from_unit(unit))
        if not self.is_interval:
            return log_prob
        log_width = (self.width + torch.zeros_like(unit)).log()
        return log_prob + self.jacobian_weight * sum_rightmost(log_width, self.event_dim)


class _ToFixedRange(Reparam):
    def apply(self, msg: Site) -> Site:
        if msg["is_observed"]:
            return msg
        fn, start = _OnFixedRange(msg["fn"]), msg["value"]
        given = None if start is None else fn.to_unit(start)
        unit = pyro.sample(msg["name"] + SUFFIX, fn, obs=given, infer={"is_observed": False})
        value = fn.from_unit(unit) if start is None or unit is not given else start
        point = Delta(value, event_dim=fn.event_dim).mask(False)
        return {"fn": point, "value": value, "is_observed": True}


class _Rewrite(ReparamMessenger):
    def _pyro_sample(self, msg: Site) -> None:
        if not isinstance(msg["fn"], _OnFixedRange):
            return super()._pyro_sample(msg)
        # A mask or a scale is meant for the prior, and must leave the change of variables alone.
        prior = msg["fn"].prior
        if msg["mask"] is not None and not any(isinstance(fn, WithStandIn) for fn in nested(prior)):
            prior = prior.mask(msg["mask"])
        msg["fn"], msg["mask"] = _OnFixedRange(prior, 1 / own_scale(msg)), None
