"""What all of the guides share: their arguments, their draws in training and their summaries."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Protocol

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from ...util.arguments import check_callable, check_count, check_memory, uncompiled, with_autograd
from ...util.devices import without_autocast, working_dtype
from ...util.limits import LIMITS
from ...util.numerics import chunk_sizes
from ...util.work import Cost
from ..distributions.base import CopulaBase
from ..distributions.copula import CopulaDistribution, check_gradient
from ..model.checks import check_same_ranges
from ..model.layout import Layout
from ..model.minibatches import RowLog
from ..model.prototype import init_or_typical, is_default_start, trace_prototype
from ..model.sites import Site, model_signature, uncached, without_handlers
from ..transforms import TRANSFORMS
from .losses import loss_is_plain_elbo
from .mixing import Rank, Tensors, check_rank
from .plates import plates_by_name
from .saving import StatefulGuide, restore_ranges
from .state import TrainingState

#: A run of the model costs about a quarter of a step, so this adds under 2% to those it concerns.
_CALLS_PER_RANGE_CHECK = 16
#: As in Pyro's guides.
_INIT_SCALE = 0.1
#: In a step of SVI, with the optimiser's share.
_CALLS_PER_SITE, _USES_PER_PARAMETER = 10, 12


class Observer(Protocol):
    """Follows a guide's training. The guide knows nothing else of loops and optimisers."""

    @property
    def is_widening(self) -> bool:
        """Whether the guide is still growing from its start. The path gradient is noisier then."""

    def on_draw(self, latent: Tensor, args: Any, kwargs: Any) -> None:
        """Take note of a draw of the guide through which a gradient may come back."""

    def quick_posterior(self, leaves: Tensors) -> Any:
        """Give a quicker equal of the guide's distribution for the path gradient, or ``None``."""

    def on_new_values(self) -> None:
        """Take note that the parameters have been made or given values, but not by an optimiser."""


class CopulaGuide(StatefulGuide):
    """One distribution over all of a model's latent sites, in unconstrained space.

    :param model: A Pyro model whose latent sites are continuous.
    :param init_loc_fn: A per-site initialisation function, as for Pyro's guides. It sets the
        starting median, and so the mode. A site for which it returns ``None`` gets the default.
    :param init_scale: The starting scale of each unconstrained latent; by default 0.1.
    :param rank: The number of factors in the correlation matrix; 0 for independent latents,
        ``"full"`` for any correlation, or ``None`` to choose from the model.
    :param transform: The marginals: ``"yeo_johnson"`` (skew), ``"g_and_h"`` (skew and heavy
        tails) or ``"identity"``.
    :param gradient: ``"path"`` for the estimator whose noise vanishes as the fit becomes exact,
        or ``"total"`` for the one that Pyro's guides use. Any loss but Pyro's own plain ELBOs
        gets the second, and so does a guide that is still widening from its plain start.
    :param create_plates: As in Pyro's ``AutoNormal``: takes the model's arguments and returns the
        plates whose rows the caller picks. The flat guides need all rows of a plate that holds
        latents, in any order.
    :param warm_start: Whether a short ``fit`` runs in the optimiser's first step, or after one pass
        if you feed the guide batches. It does unless this is ``False``. Afterwards
        ``warm_started`` says whether it did, and ``cold_start_reason`` why not.
    """

    #: Makes each guide's observer. The package sets it when it is imported.
    make_observer: ClassVar[Callable[["CopulaGuide"], Observer] | None] = None
    observer: Observer | None = None
    #: Counted seconds, as ``work.py`` has them, that the guide spent on finding its structure.
    set_up_cost = 0.0
    #: How many calls of torch's functions a step of SVI spends on the guide, besides its sites.
    _calls_per_step = 110
    _training_calls = 0

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any],
        init_scale: float | None,
        rank: Rank | None,
        transform: str,
        gradient: Literal["path", "total"],
        warm_start: bool | None = None,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        init_scale = _INIT_SCALE if init_scale is None else init_scale
        check_callable(model=model, init_loc_fn=init_loc_fn)
        is_number = isinstance(init_scale, numbers.Real) and not isinstance(init_scale, bool)
        if not (is_number and 0 < init_scale < math.inf):
            raise ValueError(f"init_scale must be a positive number, but got {init_scale!r}.")
        if not isinstance(transform, str) or transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {list(TRANSFORMS)}, but got {transform!r}.")
        if create_plates is not None:
            check_callable(create_plates=create_plates)
        check_gradient(gradient)
        if not (warm_start is None or isinstance(warm_start, bool)):
            raise ValueError(f"warm_start must be None, True or False, but got {warm_start!r}.")
        super().__init__(model, init_loc_fn)
        self.warm_start = warm_start
        #: Whether the user has left the start to us, so that a search may move it.
        self.has_default_start = is_default_start(init_loc_fn)
        self._init_scale = float(init_scale)
        self.rank = check_rank(rank)
        self.transform = transform
        self.gradient = gradient
        self.create_plates = create_plates

    def _set_up(self, prototype: poutine.Trace, rows: RowLog, args: Any, kwargs: Any) -> Layout:
        """Create the parameters for these sites."""
        raise NotImplementedError

    def distribution(self, tensors: Tensors) -> Any:
        """The distribution at these values of the parameters."""
        raise NotImplementedError

    def initial_tensors(self) -> Tensors:
        """The values at which the parameters start."""
        raise NotImplementedError

    def tensors(self) -> Tensors:
        """The parameters by name. Unlike ``guide.loc``, it makes no param statement."""
        return dict(self._parameters)

    def _tensors(self) -> Tensors:
        """Give the parameters. Inside a call, a param statement announces each to ``SVI``."""
        return {name: getattr(self, name) for name in self._parameters}

    def _has_own_parameters(self) -> bool:
        """Say whether the parameters are its own, which they are not under ``torch.func``."""
        return all(isinstance(tensor, nn.Parameter) for tensor in self._parameters.values())

    @property
    def training_state(self) -> TrainingState:
        """Whether the guide is "untrained", "waiting", "warm" or "trained". It is saved with it."""
        return self._state_and_reason()[0]

    @property
    def warm_started(self) -> bool:
        """Whether the guide has had a warm start. If not, ``cold_start_reason`` says why."""
        return self.training_state is TrainingState.WARM

    @property
    def cold_start_reason(self) -> str:
        """Why the guide has had no warm start, or an empty string if it has had one."""
        state, reason = self._state_and_reason()
        if state is not TrainingState.WARM and self.warm_start is False:
            return "warm_start=False was given"
        if state is TrainingState.UNTRAINED:
            return "it has had no training call that an optimiser's step followed"
        return reason

    def note_training(self, state: TrainingState, reason: str = "") -> None:
        """Record what a trainer has done, and why that was no warm start if it was none."""
        self._set_state(state, reason)

    def note_new_values(self) -> None:
        """Tell the observer that something other than an optimiser has moved the parameters."""
        self._on_new_values()

    def _on_new_values(self) -> None:
        if self.observer is None and CopulaGuide.make_observer is not None:
            self.observer = CopulaGuide.make_observer(self)
        if self.observer is not None:
            self.observer.on_new_values()

    @property
    def step_cost(self) -> Cost:
        """The cost that the guide adds to a step of SVI, roughly."""
        numbers = sum(parameter.numel() for parameter in self._parameters.values())
        calls = self._calls_per_step + _CALLS_PER_SITE * len(self._layout.sites)
        return Cost(calls, _USES_PER_PARAMETER * numbers)

    @property
    def owner(self) -> Any:
        """The list of guides that this one is part of, or else this one."""
        return self if self.master is None else self.master()

    def model_on(self, model: Callable[..., Any], args: Any, kwargs: Any) -> Callable[[], Any]:
        """The model with its arguments bound, for runs of it within a call of this guide."""
        return partial(uncached(model, self._pyro_context), *args, **kwargs)

    @uncompiled
    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        # The parameters must be trainable, even if the first call is a prediction.
        is_training = torch.is_grad_enabled()
        with with_autograd(args, kwargs) as arguments, torch.set_grad_enabled(is_training):
            self._meet_model(*arguments)

    def _meet_model(self, args: Any, kwargs: Any) -> None:
        run_model = self.model_on(self.model, args, kwargs)
        inputs = [*args, *kwargs.values()]
        saved = {} if self._resumes_another_guide() else self._saved_signature() or {}
        names = [name for name, *_ in saved.get("sites", [])]
        start = partial(init_or_typical, self.init_loc_fn)
        trace, rows = trace_prototype(run_model, start, inputs, self._requested_dtype, names)
        restore_ranges(trace, (self._saved_signature() or {}).get("ranges", {}))
        if self.master is not None:
            self.master()._check_prototype(trace)
        with without_autocast():
            self._layout = self._set_up(trace, rows, args, kwargs)
        self.latent_dim, self.prototype_trace = sum(self._layout.sizes), trace

    def _ensure_setup(self, *args: Any, **kwargs: Any) -> None:
        if self.prototype_trace is not None:
            return
        # Without arguments, a model with defaults would turn its observations into latents.
        model = without_handlers(self.model)
        bound = model.keywords if isinstance(model, partial) else {}
        if not (args or kwargs) and model_signature(model).parameters.keys() - bound.keys():
            raise RuntimeError(
                f"{type(self).__name__} has not seen the model's latent sites yet. Call the guide "
                "once, as guide(*args, **kwargs), or pass the model's arguments to this method."
            )
        self._setup_prototype(*args, **kwargs)

    @uncompiled
    def _prepare_call(self, *args: Any, **kwargs: Any) -> None:
        is_fresh = self.prototype_trace is None and self._saved_signature() is None
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        if not is_fresh:
            self._check_ranges(args, kwargs)

    def _check_ranges(self, args: Any, kwargs: Any) -> None:
        """Now and then, make sure that new data have not moved a latent's bounds."""
        # Predictions rightly keep the bounds that the guide was trained with.
        is_training = torch.is_grad_enabled() and not torch.jit.is_tracing()
        if self._layout.may_follow_data and is_training and self.model is not None:
            if not self._training_calls % _CALLS_PER_RANGE_CHECK:
                check_same_ranges(self.model_on(self.model, args, kwargs), self.prototype_trace)
            self._training_calls += 1

    def _created_plates(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if self.master is not None:
            return self.master().plates
        return plates_by_name(self.create_plates, *args, **kwargs)

    @uncompiled
    def _sample_vector(
        self, build: Callable[[], Any], args: Any, kwargs: Any, *, is_whole: bool = True
    ) -> Tensor:
        """Make the one sample statement for the vector of latents.

        :param is_whole: Whether ``build`` gives the distribution of all rows.
        """
        is_widening = self.observer is not None and self.observer.is_widening
        is_path = self.gradient == "path" and not is_widening and loss_is_plain_elbo()
        posterior = None
        if is_path and is_whole and self.observer is not None and self._may_replay():
            self._sync_store(write=True)
            posterior = self.observer.quick_posterior(self._tensors())
        if posterior is None:
            posterior = build()
            posterior.gradient = "path" if is_path else "total"
        latent = pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})
        is_training = latent.requires_grad or torch.jit.is_tracing()
        if is_training and self.observer is not None and self._has_own_parameters():
            self.observer.on_draw(latent, args, kwargs)
        return latent

    def _may_replay(self) -> bool:
        """Say whether a draw is the plain function of the guide's own parameters."""
        return (
            torch.is_grad_enabled()
            and not torch.jit.is_tracing()
            and self._has_own_parameters()
            and type(self).get_posterior is CopulaGuide.get_posterior
        )

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"observer": None}

    def get_posterior(self, *args: Any, **kwargs: Any) -> Any:
        """The distribution of the vector of unconstrained latents."""
        self._ensure_setup(*args, **kwargs)
        self._sync_store(write=bool(self._pyro_context.active))
        return self.distribution(self._tensors())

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
    @without_autocast()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each site's posterior median, as a copy.

        For a simplex, ordered or matrix site it is the image of the unconstrained median, so
        that it lies in the support. The model's arguments are needed only before the first call.
        """
        posterior = self.get_posterior(*args, **kwargs)
        half = self._parameters["loc"].new_full((), 0.5)
        return self._layout.constrain(posterior.marginal_icdf(half))

    @torch.no_grad()
    @without_autocast()
    def quantiles(
        self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Each site's marginal quantiles, of shape ``(len(quantiles), *site_shape)``.

        For a simplex, ordered or matrix site, and for the structured guide's latents other than
        its globals, they come from a fixed set of draws.
        """
        posterior = self.get_posterior(*args, **kwargs)
        device = self._parameters["loc"].device
        levels = torch.as_tensor(quantiles, dtype=working_dtype(device), device=device)
        if levels.dim() > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"quantiles must be a list of numbers from 0 to 1, but got {quantiles}."
            )
        return site_quantiles(posterior, self._layout, levels.reshape(-1))

    @torch.no_grad()
    @without_autocast()
    def sample_posterior(self, num_samples: int, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Constrained, detached draws of shape ``(num_samples, *site_shape)`` for each site."""
        check_count("num_samples", num_samples)
        posterior = self.get_posterior(*args, **kwargs)
        check_memory(num_samples, self.latent_dim)
        return draw_sites(posterior, self._layout, num_samples)


#: Their quantiles are then within about a hundredth of a standard deviation.
_JOINT_QUANTILE_DRAWS = 20_000


def draw_sites(
    posterior: CopulaDistribution,
    layout: Layout,
    num_samples: int,
    names: list[str] | None = None,
    generator: torch.Generator | None = None,
) -> dict[str, Tensor]:
    """Constrained draws of the named sites, or of all."""
    draws: dict[str, Tensor] = {}
    start = 0
    for size in chunk_sizes(num_samples, posterior.base.noise_dim):
        latent = posterior.from_noise(posterior.noise([size], generator))
        for site, x in layout.unpack(latent):
            if names is None or site.name in names:
                value = site.constrain(x)
                if not start:
                    draws[site.name] = value.new_empty((num_samples, *value.shape[1:]))
                draws[site.name][start : start + size] = value
        start += size
    return draws


def site_quantiles(
    posterior: CopulaDistribution, layout: Layout, levels: Tensor
) -> dict[str, Tensor]:
    """Exact where a site's bijection is elementwise, and from seeded draws where it is not."""
    quantiles = layout.constrain(posterior.marginal_icdf(levels.unsqueeze(-1)))
    # The bijection to a support with only an upper bound is decreasing.
    if decreasing := [site.name for site in layout.sites if site.kind == "upper"]:
        mirrored = layout.constrain(posterior.marginal_icdf(1 - levels.unsqueeze(-1)))
        quantiles |= {name: mirrored[name] for name in decreasing}
    if joint := [site.name for site in layout.sites if site.kind == "joint"]:
        affordable = LIMITS.numbers_held // posterior.base.noise_dim
        count = min(_JOINT_QUANTILE_DRAWS, max(LIMITS.many_points, affordable))
        generator = torch.Generator(levels.device).manual_seed(0)
        ranks = (levels * (count - 1)).round().long()
        for name, draws in draw_sites(posterior, layout, count, joint, generator).items():
            quantiles[name] = draws.sort(dim=0).values[ranks]
    return quantiles
