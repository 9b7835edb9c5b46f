"""What all of the guides share, and the interface through which the tools use them."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from ..arguments import check_count
from ..distributions import CopulaBase
from ..distributions.copula import check_gradient
from ..families.mixing import Rank
from ..model.checks import SameRanges
from ..model.layout import Layout
from ..model.prototype import trace_prototype
from ..model.ranges import restore_ranges
from ..model.row_log import RowLog
from ..model.sites import Site, Values, without_handlers
from ..numerics import seeded
from ..transforms import TRANSFORMS
from .losses import loss_needs_total_gradient
from .rank import check_rank
from .stateful import StatefulGuide
from .summaries import draw_sites, site_quantiles

#: A run of the model costs about a quarter of a step, so this adds under 2% to those it concerns.
_CALLS_PER_RANGE_CHECK = 16


class CopulaGuide(StatefulGuide):
    """One distribution over all of a model's latent sites, in unconstrained space.

    :param model: A Pyro model whose latent sites are continuous.
    :param init_loc_fn: A per-site initialisation function, as for Pyro's guides. It sets the
        starting median.
    :param init_scale: The starting scale of each unconstrained latent.
    :param rank: The number of factors in the correlation matrix; 0 for independent latents,
        ``"full"`` for any correlation, or ``None`` to choose from the model.
    :param transform: The marginals: ``"yeo_johnson"`` (skew), ``"g_and_h"`` (skew and heavy
        tails) or ``"identity"``.
    :param gradient: ``"path"`` for the estimator whose noise vanishes as the fit becomes exact,
        or ``"total"`` for the one that Pyro's guides use. Pyro's losses that need the second,
        such as ``RenyiELBO``, always get it.
    """

    _training_calls = 0

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any],
        init_scale: float,
        rank: Rank | None,
        transform: str,
        gradient: Literal["path", "total"],
    ) -> None:
        for name, fn in [("model", model), ("init_loc_fn", init_loc_fn)]:
            if not callable(fn):
                raise TypeError(f"{name} must be callable, but got {fn!r}.")
        is_number = isinstance(init_scale, numbers.Real) and not isinstance(init_scale, bool)
        if not (is_number and 0 < init_scale < math.inf):
            raise ValueError(f"init_scale must be a positive number, but got {init_scale!r}.")
        if not isinstance(transform, str) or transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {list(TRANSFORMS)}, but got {transform!r}.")
        check_gradient(gradient)
        super().__init__(model, init_loc_fn)
        self._init_scale = float(init_scale)
        self.rank = check_rank(rank)
        self.transform = transform
        self.gradient = gradient

    def _set_up(self, prototype: poutine.Trace, rows: RowLog, args: Any, kwargs: Any) -> Layout:
        """Create the parameters for these sites."""
        raise NotImplementedError

    def _posterior(self) -> Any:
        """The distribution at the parameters' present values."""
        raise NotImplementedError

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        run_model = partial(self.model, *args, **kwargs)
        inputs = [*args, *kwargs.values()]
        saved = {} if self._resumes_another_guide() else self._saved_signature() or {}
        names = [name for name, *_ in saved.get("sites", [])]
        trace, rows = trace_prototype(
            run_model, self.init_loc_fn, inputs, self._requested_dtype, names
        )
        restore_ranges(trace, (self._saved_signature() or {}).get("ranges", {}))
        if self.master is not None:
            self.master()._check_prototype(trace)
        self._layout = self._set_up(trace, rows, args, kwargs)
        self.latent_dim, self.prototype_trace = sum(self._layout.sizes), trace

    def _ensure_setup(self, *args: Any, **kwargs: Any) -> None:
        if self.prototype_trace is not None:
            return
        # Without arguments, a model with defaults would turn its observations into latents.
        model = without_handlers(self.model)
        model = model.forward if isinstance(model, nn.Module) else model
        bound = model.keywords if isinstance(model, partial) else {}
        if not (args or kwargs) and inspect.signature(model).parameters.keys() - bound.keys():
            raise RuntimeError(
                f"{type(self).__name__} has not seen the model's latent sites yet. Call the guide "
                "once, as guide(*args, **kwargs), or pass the model's arguments to this method."
            )
        self._setup_prototype(*args, **kwargs)

    def _prepare_call(self, *args: Any, **kwargs: Any) -> None:
        """Set up, or now and then make sure that new data have not moved a latent's bounds."""
        if self.prototype_trace is None:
            is_fresh = self._saved_signature() is None
            self._setup_prototype(*args, **kwargs)
            if is_fresh:
                return
        # Predictions rightly keep the bounds that the guide was trained with.
        is_training = torch.is_grad_enabled() and not torch.jit.is_tracing()
        if self._layout.may_follow_data and is_training and self.model is not None:
            if not self._training_calls % _CALLS_PER_RANGE_CHECK:
                with seeded(0), poutine.block(), SameRanges(self.prototype_trace):
                    self.model(*args, **kwargs)
            self._training_calls += 1

    def _sample_sites(self, *args: Any, **kwargs: Any) -> Values:
        return self._layout.sample_sites(self.sample_latent(*args, **kwargs))

    def _sample_vector(self, posterior: Any) -> Tensor:
        if loss_needs_total_gradient():
            posterior.gradient = "total"
        return pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})

    def get_posterior(self, *args: Any, **kwargs: Any) -> Any:
        """The distribution of the vector of unconstrained latents."""
        self._ensure_setup(*args, **kwargs)
        self._sync_store(write=bool(self._pyro_context.active))
        return self._posterior()

    def suggestions(self, has_hierarchy: Callable[[], bool]) -> list[str]:
        is_heavy = self.transform == "g_and_h"
        return [] if is_heavy else ["Try transform='g_and_h', for heavier tails."]

    def get_base_dist(self) -> CopulaBase:
        """The uncorrelated distribution that :meth:`get_transform` maps to the posterior."""
        return self.get_posterior().base.whitened()

    def __getattr__(self, name: str) -> Any:
        # Not properties: a module replaces the message of an AttributeError from one of those.
        if name in ("scale", "cov_factor") and vars(self).get("prototype_trace") is not None:
            return self._low_rank_attribute(name)
        return super().__getattr__(name)

    def _low_rank_attribute(self, name: str) -> Any:
        """What scripts for ``AutoLowRankMultivariateNormal`` read as ``name``."""
        raise AttributeError(
            f"{type(self).__name__} has no {name}, as it is not built on one Gaussian. Use "
            "get_posterior().stddev, or the covariance of get_posterior().sample([n])."
        )

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        posterior = self.get_posterior(*args, **kwargs)
        return posterior.mean, posterior.stddev

    @property
    def plates(self) -> dict[str, Any]:
        return {plate.name: plate for plate in self._layout.plates.values()}

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[Site, Tensor]]:
        for site, x in self._layout.unpack(latent, in_plates=True):
            yield self.prototype_trace.nodes[site.name], x

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each site's posterior median, as a copy.

        For a simplex, ordered or matrix site it is the image of the unconstrained median, so
        that it lies in the support. The model's arguments are needed only before the first call.
        """
        posterior = self.get_posterior(*args, **kwargs)
        half = self.loc.new_full((), 0.5)
        return self._layout.constrain(posterior.marginal_icdf(half))

    @torch.no_grad()
    def quantiles(
        self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Each site's marginal quantiles, of shape ``(len(quantiles), *site_shape)``.

        For a simplex, ordered or matrix site, and for the structured guide's latents other than
        its globals, they come from a fixed set of draws.
        """
        posterior = self.get_posterior(*args, **kwargs)
        levels = torch.as_tensor(quantiles, dtype=torch.float64, device=self.loc.device)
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
