"""The guide that both public classes share."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from pyro import poutine
from torch import Tensor, nn

from ..arguments import check_count
from ..distributions import (
    CopulaBase,
    CopulaDistribution,
    Correlation,
    DenseCorrelation,
    FactorCorrelation,
    IndependentCorrelation,
)
from ..distributions.copula import check_gradient
from ..distributions.transport import CopulaTransport
from ..model.layout import Layout
from ..model.prototype import trace_prototype
from ..numerics import max_exponent
from ..transforms import TRANSFORMS
from . import saving
from .initialization import init_to_typical
from .rank import Rank, check_rank, resolve_rank
from .stateful import StatefulGuide
from .summaries import draw_sites, site_quantiles

_DENSE_REACH = 4.0


def limit_log_scale(log_scale: Tensor) -> Tensor:
    """Keep a scale, its inverse and their gradients finite whatever the optimiser does."""
    limit = max_exponent(log_scale.dtype)
    return log_scale.clamp(-2 * limit, limit)


class AutoCopula(StatefulGuide):
    """A copula distribution over all of a model's latent sites, in unconstrained space.

    :param model: A Pyro model whose latent sites are continuous.
    :param init_loc_fn: A per-site initialisation function, as for Pyro's guides. It sets the
        starting median.
    :param init_scale: The starting scale of each unconstrained latent.
    :param rank: The number of factors in the correlation matrix; 0 for independent latents,
        ``"full"`` for any correlation, or ``None`` to choose from the number of latents.
    :param transform: The margins: ``"yeo_johnson"`` (skew), ``"g_and_h"`` (skew and heavy
        tails) or ``"identity"``.
    :param standardize: Apply location and scale after the transform, so that the family does
        not depend on units. ``False`` applies them before it, as the paper does.
    :param gradient: ``"path"`` for the estimator whose noise vanishes as the fit becomes exact,
        or ``"total"`` for the one that Pyro's guides use and ``RenyiELBO`` needs.
    """

    #: The base's name in saved states.
    base_name: ClassVar[str]

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any] = init_to_typical,
        init_scale: float = 0.1,
        rank: Rank | None = None,
        *,
        transform: str = "yeo_johnson",
        standardize: bool = True,
        gradient: Literal["path", "total"] = "path",
    ) -> None:
        for name, fn in [("model", model), ("init_loc_fn", init_loc_fn)]:
            if not callable(fn):
                raise TypeError(f"{name} must be callable, but got {fn!r}.")
        is_number = isinstance(init_scale, numbers.Real) and not isinstance(init_scale, bool)
        if not (is_number and 0 < init_scale < math.inf):
            raise ValueError(f"init_scale must be a positive number, but got {init_scale!r}.")
        if not isinstance(transform, str) or transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {list(TRANSFORMS)}, but got {transform!r}.")
        if not isinstance(standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False, but got {standardize!r}.")
        check_gradient(gradient)
        super().__init__(model, init_loc_fn)
        self._init_scale = float(init_scale)
        self.rank = check_rank(rank)
        self.transform = transform
        self.standardize = bool(standardize)
        self.gradient = gradient

    def _base_parameters(self, loc: Tensor, noise_dim: int) -> dict[str, Tensor]:
        """The base's own parameters at the start."""
        return {}

    @property
    def factor_unit(self) -> float:
        """What ``factor`` is multiplied by before the correlation gets it."""
        # Adam's jitter in a triangular matrix compounds row by row, which makes it singular.
        return min(1.0, _DENSE_REACH / self.latent_dim) if self.rank == "full" else 1.0

    @property
    def base_parameter_unit(self) -> float:
        """What the base's own parameters are multiplied by before the base gets them."""
        return 1.0

    def _base(self, correlation: Correlation) -> CopulaBase:
        raise NotImplementedError

    def _signature_for(self, sites: list[Any]) -> saving.Signature:
        latent_dim = sum(math.prod(shape) for _, shape, _ in sites)
        return {
            "base": self.base_name,
            "transform": self.transform,
            "standardize": self.standardize,
            "rank": resolve_rank(self.rank, latent_dim),
            "sites": sites,
        }

    def _initial_parameters(self, start: Tensor, rank: Rank) -> dict[str, Tensor]:
        size = len(start)
        kind = TRANSFORMS[self.transform]
        # One tensor holds the log scale and the shapes, as Pyro runs an optimiser for each tensor.
        margin = start.new_zeros(1 + len(kind.arg_constraints), size)
        margin[0] = math.log(self._init_scale)
        if not self.standardize:
            transform = kind.from_unconstrained(*margin[1:])
            start = transform.inv(start)
            margin[0] -= transform.evaluate(start).log_slope
        margin[0] = limit_log_scale(margin[0])
        tensors = {"loc": start, "margin": margin}
        if rank != 0:
            tensors["factor"] = start.new_zeros(size, size if rank == "full" else rank)
        return tensors | self._base_parameters(start, size + (0 if rank == "full" else rank))

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        run_model = partial(self.model, *args, **kwargs)
        inputs = [*args, *kwargs.values()]
        prototype = trace_prototype(run_model, self.init_loc_fn, inputs, self._requested_dtype)
        if self.master is not None:
            self.master()._check_prototype(prototype)
        layout = Layout(prototype)
        values = {name: site["value"] for name, site in prototype.nodes.items()}
        start = layout.pack(values).to(next(iter(values.values())).dtype)
        signature = self._signature_for([[s.name, list(s.shape), s.kind] for s in layout.sites])
        self._create_parameters(self._initial_parameters(start, signature["rank"]), signature)
        self.rank, self.latent_dim = signature["rank"], len(start)
        self._layout, self.prototype_trace = layout, prototype

    def _ensure_setup(self, *args: Any, **kwargs: Any) -> None:
        if self.prototype_trace is not None:
            return
        # Without arguments, a model with defaults would turn its observations into latents.
        model = poutine.unwrap(self.model)
        model = model.forward if isinstance(model, nn.Module) else model
        if not (args or kwargs) and inspect.signature(model).parameters:
            raise RuntimeError(
                f"{type(self).__name__} has not seen the model's latent sites yet. Call the guide "
                "once, as guide(*args, **kwargs), or pass the model's arguments to this method."
            )
        self._setup_prototype(*args, **kwargs)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site; takes the model's arguments."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        return self._layout.sample_sites(self.sample_latent(*args, **kwargs))

    def get_posterior(self, *args: Any, **kwargs: Any) -> CopulaDistribution:
        """The distribution of the vector of unconstrained latents."""
        self._ensure_setup(*args, **kwargs)
        self._sync_store(write=bool(self._pyro_context.active))
        loc = self.loc
        correlation: Correlation
        if self.rank == 0:
            correlation = IndependentCorrelation(loc)
        elif self.rank == "full":
            correlation = DenseCorrelation(self.factor * self.factor_unit)
        else:
            correlation = FactorCorrelation(self.factor)
        log_scale, *shape = self.margin.unbind()
        return CopulaDistribution(
            self._base(correlation),
            TRANSFORMS[self.transform].from_unconstrained(*shape),
            loc,
            limit_log_scale(log_scale).exp() * correlation.row_norms,
            standardize=self.standardize,
            gradient=self.gradient,
            validate_args=False,
        )

    def get_base_dist(self) -> CopulaBase:
        """The uncorrelated distribution that :meth:`get_transform` maps to the posterior."""
        return self.get_posterior().base.whitened()

    def get_transform(self, *args: Any, **kwargs: Any) -> CopulaTransport:
        """The bijection through which ``NeuTraReparam`` samples."""
        return CopulaTransport(self.get_posterior(*args, **kwargs))

    @property
    def plates(self) -> dict[str, Any]:
        return {plate.name: plate for plate in self._layout.plates.values()}

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[dict[str, Any], Tensor]]:
        for site, x in self._layout.unpack(latent, in_plates=True):
            yield self.prototype_trace.nodes[site.name], x

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each site's posterior median, as a copy.

        For a simplex, ordered or matrix site it is the image of the unconstrained median, so
        that it lies in the support. The model's arguments are needed only before the first call.
        """
        posterior = self.get_posterior(*args, **kwargs)
        half = posterior.loc.new_full((), 0.5)
        return self._layout.constrain(posterior.marginal_icdf(half))

    @torch.no_grad()
    def quantiles(
        self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Each site's marginal quantiles, of shape ``(len(quantiles), *site_shape)``.

        For a simplex, ordered or matrix site they come from a fixed set of draws.
        """
        posterior = self.get_posterior(*args, **kwargs)
        levels = torch.as_tensor(quantiles, dtype=torch.float64, device=posterior.loc.device)
        if levels.dim() > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"quantiles must be a list of numbers from 0 to 1, but got {quantiles}."
            )
        return site_quantiles(posterior, self._layout, levels.reshape(-1))

    @torch.no_grad()
    def sample_posterior(self, num_samples: int, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Constrained, detached draws of shape ``(num_samples, *site_shape)`` for each site."""
        check_count("num_samples", num_samples)
        posterior = self.get_posterior(*args, **kwargs)
        return draw_sites(posterior, self._layout, num_samples)
