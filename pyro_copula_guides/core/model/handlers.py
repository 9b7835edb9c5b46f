"""Handlers that give a model its latents, its parameters, and densities for unused entries."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.util import sum_rightmost
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn

from .minibatches import row_numbers
from .sites import Site, Values, is_latent, own_scale, unwrap
from .supports import bijection


class SetLatents(Messenger):
    """Gives each latent its value on the rows that this run shows, and leaves it marked as latent.

    :param values: With all rows of each plate in order, or with just the rows of this run.
    :param otherwise: Chooses for the other latents. It may leave one to the model by ``None``.
    :param check: Sees each site with its entry of ``values``, and returns what to use instead.
    """

    def __init__(
        self,
        values: Values | None = None,
        otherwise: Callable[[Site], Tensor | None] = lambda site: None,
        check: Callable[[Site, Tensor], Tensor | None] = lambda site, value: value,
    ) -> None:
        super().__init__()
        self.values, self.otherwise, self.check = values or {}, otherwise, check
        #: What each latent was given in the last run.
        self.given: Values = {}
        self._rows: dict[str, Tensor | None] = {}

    def _pyro_post_sample(self, msg: Site) -> None:
        if self.values and site_is_subsample(msg):
            self._rows[msg["name"]] = row_numbers(msg["value"], msg["fn"].size)

    def _pyro_sample(self, msg: Site) -> None:
        if not is_latent(msg):
            return
        value: Tensor | None = self.values.get(msg["name"])
        if value is not None:
            value = self.check(msg, self._on_these_rows(msg, value))
        elif msg["value"] is None:
            value = self.otherwise(msg)
        if value is not None:
            msg["value"] = self.given[msg["name"]] = value
            msg["done"] = True  # or it would be enumerated

    def _on_these_rows(self, site: Site, value: Tensor) -> Tensor:
        for frame in (frame for frame in site["cond_indep_stack"] if frame.vectorized):
            axis, rows = frame.dim - site["fn"].event_dim, self._rows.get(frame.name)
            if rows is not None and value.dim() >= -axis and value.shape[axis] == frame.full_size:
                value = value.index_select(axis, rows.to(value.device))
        return value


def if_it_fits(site: Site, value: Tensor) -> Tensor | None:
    """A ``check`` that leaves a site of another shape to the model."""
    return value if value.shape == site["fn"].batch_shape + site["fn"].event_shape else None


def first_of_support(site: Site) -> Tensor | None:
    """An ``otherwise`` for enumerated sites. Any value would serve, if it is always the same."""
    is_enumerated = site["infer"].get("enumerate") == "parallel"
    return site["fn"].enumerate_support()[0] if is_enumerated else None


def parameter_values(sites: Iterable[Site]) -> Values:
    """Copies of the constrained values, by the names of their ``pyro.param`` statements."""
    store, found = pyro.get_param_store(), {}
    for site in (site for site in sites if site["type"] == "param"):
        # A plate hands on only some rows of a parameter, so ask the store for the whole.
        value = store[site["name"]] if site["name"] in store else site["value"]
        found[site["name"]] = value.detach().clone()
    return found


class _UseParameters(Messenger):
    def __init__(self, values: Values) -> None:
        super().__init__()
        self.values = values
        self.replaced: dict[nn.Parameter, Tensor] = {}

    def _pyro_param(self, msg: Site) -> None:
        if (value := self.values.get(msg["name"])) is None:
            return
        msg["value"] = value
        # A module announces its parameter, but then reads it from itself.
        own = msg["args"][1] if len(msg["args"]) > 1 else None
        if isinstance(own, nn.Parameter):
            if own not in self.replaced:
                self.replaced[own], own.data = own.data, value.to(own.dtype)
            msg["value"] = own


@contextmanager
def with_parameters(model: Callable[..., Any], values: Values) -> Iterator[Callable[..., Any]]:
    """Gives the model at these values. The param store and its modules are left as they were."""
    handler = _UseParameters(values)
    try:
        yield handler(model) if values else model
    finally:
        for parameter, data in handler.replaced.items():
            parameter.data = data


class StandIns(Messenger):
    """Gives unused entries a density, which leaves the evidence as it is.

    :param unused: For each site, which entries they are.
    """

    def __init__(self, unused: Values) -> None:
        super().__init__()
        self.unused = unused

    def _pyro_sample(self, msg: Site) -> None:
        if not (is_latent(msg) and msg["name"] in self.unused):
            return
        (prior, used), unused = unwrap(msg), self.unused[msg["name"]]
        if prior.batch_shape[len(prior.batch_shape) - unused.dim() :] != unused.shape:
            return  # the model has been given other data
        extra = msg["fn"].event_dim - prior.event_dim
        used, scale = torch.as_tensor(used, device=unused.device), own_scale(msg)
        if isinstance(scale, Tensor):
            scale = scale.reshape(scale.shape + (1,) * extra)
        msg["fn"] = WithStandIn(prior, used, unused & ~used, scale).to_event(extra)
        msg["mask"] = None


class WithStandIn(TorchDistribution):
    """``prior`` where it is used, and a standard normal in unconstrained space where it is unused.

    :param scale: Of the site. It is undone for the normal.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, prior: Any, used: Tensor, unused: Tensor, scale: Tensor | float) -> None:
        self.prior, self.used, self.unused, self.site_scale = prior, used, unused, scale
        super().__init__(prior.batch_shape, prior.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.prior.support

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "WithStandIn":
        return WithStandIn(self.prior.expand(batch_shape), self.used, self.unused, self.site_scale)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.prior.sample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        transform = bijection(self.support)
        x, batch_dims = transform.inv(value), value.dim() - self.event_dim
        normal = -0.5 * (x.square() + math.log(2 * math.pi))
        log_det = transform.log_abs_det_jacobian(x, value)
        normal, log_det = (sum_rightmost(t, t.dim() - batch_dims) for t in (normal, log_det))
        stand_in = torch.where(self.unused, (normal - log_det) / self.site_scale, 0.0)
        return torch.where(self.used, self.prior.log_prob(value), stand_in)
