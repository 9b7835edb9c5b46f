"""The guides' default starting point."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Distribution

from ..model.prototype import mark_as_default
from ..model.sites import UNAVAILABLE, unwrap
from ..model.supports import bijection, bounds

_NUM_DRAWS = 15


def init_to_typical(site: dict[str, Any] | None = None) -> Any:
    """Start each latent near its prior's mode in unconstrained space.

    Of the unconstrained origin, the prior's mean and the median of a few draws, it takes the one
    with the highest unconstrained density. So ``Normal(0, 1000)`` starts at 0 and
    ``Gamma(0.001, 0.001)`` at 1, where a median of draws is far out, and improper priors work.
    Use it like Pyro's ``init_to_*`` functions.
    """
    if site is None:
        return init_to_typical
    prior = unwrap({"fn": site["fn"], "mask": None})[0]
    transform = bijection(prior.support)
    candidates = []
    for value in _typical_values(prior):
        with suppress(*UNAVAILABLE):
            candidates.append(transform.inv(value))
    shape = transform.inverse_shape(prior.batch_shape + prior.event_shape)
    like = next(iter(candidates + _tensors(prior)), None)
    best = torch.zeros(shape) if like is None else like.new_zeros(shape)

    def log_density(x: Tensor) -> Tensor:
        with suppress(*UNAVAILABLE):
            value = transform(x)
            log_det = transform.log_abs_det_jacobian(x, value)
            total = prior.log_prob(value) + sum_rightmost(log_det, log_det.dim() - batch_dims)
            return total.nan_to_num(-math.inf, -math.inf, -math.inf)
        return x.new_full(prior.batch_shape, -math.inf)

    batch_dims = len(prior.batch_shape)
    for candidate in candidates:
        better = log_density(candidate) > log_density(best)
        better = better.reshape(better.shape + (1,) * (best.dim() - batch_dims))
        best = torch.where(better, candidate, best)
    return mark_as_default(transform(best))


init_to_typical.is_default = True  # type: ignore[attr-defined]


def init_or_typical(init_loc_fn: Callable[[Any], Any], site: dict[str, Any]) -> Any:
    """The user's function may leave a site to the default, by returning ``None``."""
    value = init_loc_fn(site)
    return init_to_typical(site) if value is None else value


def _typical_values(prior: Distribution) -> Iterator[Tensor]:
    with suppress(*UNAVAILABLE):
        yield prior.mean
    with suppress(*UNAVAILABLE):
        yield prior.sample(torch.Size([_NUM_DRAWS])).median(dim=0).values


def _tensors(prior: Distribution) -> list[Tensor]:
    held = [*vars(prior).values(), *bounds(prior.support)]
    return [t for t in held if isinstance(t, Tensor) and t.is_floating_point()]
