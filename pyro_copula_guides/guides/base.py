"""What all of the guides share: their arguments, their draws in training and their summaries."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..arguments import check_callable, check_count, uncompiled, with_autograd
from ..devices import enclosing_parallel, without_autocast, working_dtype
from ..distributions import CopulaBase, CopulaDistribution
from ..distributions.copula import check_gradient
from ..families import Rank, check_rank
from ..fitting.calls import Call
from ..fitting.whitening import Named
from ..loops.starter import NOT_YET, WAITING, Setting
from ..loops.steps import StepSize
from ..loops.training import Training, loss_is_plain_elbo
from ..model.checks import check_same_ranges
from ..model.layout import Layout
from ..model.minibatches import RowLog
from ..model.prototype import init_or_typical, is_default_start, trace_prototype
from ..model.sites import Site, Values, model_signature, without_handlers
from ..numerics import chunk_sizes
from ..settings import LIMITS
from ..transforms import TRANSFORMS
from .plates import plates_by_name
from .replayed_draw import DrawRecordings, ReplayedPosterior
from .saving import StatefulGuide, restore_ranges

#: A run of the model costs about a quarter of a step, so this adds under 2% to those it concerns.
_CALLS_PER_RANGE_CHECK = 16
#: As in Pyro's guides.
_INIT_SCALE = 0.1
#: The most parameters of a guide whose draws under SVI are replayed.
_MAX_REPLAYED = 2**16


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

    _training_calls, _insists, _has_own_start = 0, False, False
    _training: Training | None = None
    #: With the addresses of the parameters for which they were made.
    _recordings: tuple[list[int], DrawRecordings] | None = None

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
        has_own_start = init_scale is not None or not is_default_start(init_loc_fn)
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
        self.cold_start_reason = "warm_start=False was given" if warm_start is False else NOT_YET
        self._insists, self._has_own_start = bool(warm_start), has_own_start
        self._init_scale = float(init_scale)
        self.rank = check_rank(rank)
        self.transform = transform
        self.gradient = gradient
        self.create_plates = create_plates

    def _set_up(self, prototype: poutine.Trace, rows: RowLog, args: Any, kwargs: Any) -> Layout:
        """Create the parameters for these sites."""
        raise NotImplementedError

    def _distribution(self, tensors: Named) -> Any:
        """The distribution at these values of the parameters."""
        raise NotImplementedError

    def _step_sizes(self, is_whole: bool) -> dict[str, StepSize]:
        """For each parameter, in the units of the present posterior."""
        raise NotImplementedError

    def _tensors(self) -> Named:
        """Inside a call, each is announced by a param statement, by which ``SVI`` finds it."""
        return {name: getattr(self, name) for name in self._parameters}

    @property
    def warm_started(self) -> bool:
        """Whether the guide has had a warm start. If not, ``cold_start_reason`` says why."""
        return not self.cold_start_reason

    def _owner(self) -> Any:
        """The list of guides that this one is part of, or else this one."""
        return self if self.master is None else self.master()

    def _on_new_values(self, reason: str) -> None:
        if self.cold_start_reason in WAITING:
            self.cold_start_reason = reason
        if self._training is not None:
            self._training.restart()

    def _leaves(self) -> Named:
        """The parameters, for ``fit`` to train."""
        self._on_new_values("it was already trained by fit")
        return dict(self._parameters)

    @uncompiled
    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        # The parameters must be trainable, even if the first call is a prediction.
        is_training = torch.is_grad_enabled()
        with with_autograd(args, kwargs) as arguments, torch.set_grad_enabled(is_training):
            self._meet_model(*arguments)

    def _meet_model(self, args: Any, kwargs: Any) -> None:
        run_model = partial(self.model, *args, **kwargs)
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
                check_same_ranges(partial(self.model, *args, **kwargs), self.prototype_trace)
            self._training_calls += 1

    def _created_plates(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if self.master is not None:
            return self.master().plates
        return plates_by_name(self.create_plates, *args, **kwargs)

    @uncompiled
    def _sample_vector(
        self, build: Callable[[], Any], args: Any, kwargs: Any, *, is_whole: bool = True
    ) -> Tensor:
        """:param is_whole: Whether ``build`` gives the distribution of all rows."""
        # While a guide is far too narrow, the path gradient is the noisier one.
        is_widening = self._training is not None and self._training.is_widening
        is_path = self.gradient == "path" and not is_widening and loss_is_plain_elbo()
        if is_path and is_whole and self._may_replay():
            posterior = self._replayed_posterior()
        else:
            posterior = build()
            posterior.gradient = "path" if is_path else "total"
        latent = pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})
        if latent.requires_grad or torch.jit.is_tracing():
            self._join_training(latent, Call(args, kwargs))
        return latent

    def _join_training(self, latent: Tensor, call: Call) -> None:
        """A call counts once a gradient comes back through it, unlike one that is only logged."""
        if self._training is None:
            self._training = Training.of(self._owner())
        self._training.add(self, self._step_sizes, self._parameters.values())
        if (starter := self._training.starter).is_waiting:
            setting = Setting(enclosing_parallel(), self._insists, torch.jit.is_tracing())
            if setting.is_compiled:
                starter.note(call, setting)
            else:
                latent.register_hook(lambda gradient: starter.note(call, setting))

    @uncompiled
    def _watch(self, values: Values) -> None:
        """Without data, a warm start has little to add to a start that the user has chosen."""
        is_wanted = self._insists or not self._has_own_start
        if is_wanted and self._training is not None and not torch.jit.is_tracing():
            self._training.starter.watch(values)

    def _may_replay(self) -> bool:
        """On a large guide, Python takes little of the time, and a recording much memory."""
        return (
            torch.is_grad_enabled()
            and not torch.jit.is_tracing()
            and type(self).get_posterior is CopulaGuide.get_posterior
            and sum(map(Tensor.numel, self._parameters.values())) <= _MAX_REPLAYED
        )

    def _replayed_posterior(self) -> ReplayedPosterior:
        self._sync_store(write=True)
        leaves = self._tensors()
        key = [leaf.data_ptr() for leaf in leaves.values()]
        if self._recordings is None or self._recordings[0] != key:
            self._recordings = key, DrawRecordings(self._distribution, leaves)
        return ReplayedPosterior(self._recordings[1])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_recordings": None, "_training": None}

    def get_posterior(self, *args: Any, **kwargs: Any) -> Any:
        """The distribution of the vector of unconstrained latents."""
        self._ensure_setup(*args, **kwargs)
        self._sync_store(write=bool(self._pyro_context.active))
        return self._distribution(self._tensors())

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
