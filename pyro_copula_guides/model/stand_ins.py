"""Give a proper density to the masked entries of a latent that nothing uses."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.util import sum_rightmost
from pyro.poutine.messenger import Messenger
from torch import Tensor

from .sites import Site, Values, is_latent, own_scale, unwrap
from .supports import bijection


class StandIns(Messenger):
    """Those entries would have no density at all. What stands in leaves the evidence as it is.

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
