"""The posterior as a density over one vector, with its curvature and its rounding."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..compiler import Compiled
from ..core.model.layout import Layout
from ..core.model.prototype import outline_of
from ..core.model.sites import UNAVAILABLE, Site, Values, validation, with_tensors
from ..core.model.supports import bounds, has_bijection
from ..util.devices import precise
from ..util.limits import LIMITS
from .log_joint import LogJoint
from .vectorized import count_draws

#: A change of coordinates. For each row of points it gives the unconstrained latents, and the log
#: of the factor by which it changes their density.
Chart = Callable[[Tensor], tuple[Tensor, Tensor]]
_Self = TypeVar("_Self", bound="Target")


class Target:
    """Gives the log density at each row of a matrix, and its gradient.

    Where the model fails, the density is minus infinity. A gradient that is NaN counts as zero.
    """

    layout: Layout

    def __init__(self) -> None:
        self.chart: Chart | None = None
        #: Kept here for the Markov chains that run on it.
        self.mover: Any = None
        self._functions: dict[str, Callable[[Tensor], list[Tensor]]] = {}

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        log_density, gradient, _ = self.with_latents(points)
        return log_density, gradient

    def with_latents(self, points: Tensor) -> list[Tensor]:
        """The log density, its gradient, and the unconstrained latents at the points."""
        found = self.gradient_function(points)
        return found if self.chart else [*found, points]

    @property
    def gradient_function(self) -> Callable[[Tensor], list[Tensor]]:
        """What works out the gradients, which may be compiled."""
        return self._quick(self._with_gradient)

    def log_density(self, points: Tensor) -> Tensor:
        """Give the log density alone, in a third of a gradient's time."""
        gradient = self.gradient_function
        found = gradient.first_result(points) if isinstance(gradient, Compiled) else None
        return self._quick(self._without_gradient)(points)[0] if found is None else found

    def to_latents(self, points: Tensor) -> Tensor:
        """Finish what ``with_latents`` gave, where that takes a random choice."""
        return points

    def through(self: _Self, chart: Chart | None) -> _Self:
        """The same posterior in other coordinates, or in the latents' own if there is no chart."""
        if chart is self.chart:
            return self
        twin = copy.copy(self)
        twin.chart, twin.mover, twin._functions = chart, None, {}
        return twin

    def compile(self, fn: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
        """Make a quicker version of a function of points, if this kind of target has one."""
        return fn

    def _log_joint_at(self, values: Values, *, with_gradient: bool) -> Tensor:
        raise NotImplementedError

    def _quick(self, method: Callable[[Tensor], list[Tensor]]) -> Callable[[Tensor], list[Tensor]]:
        if method.__name__ not in self._functions:
            self._functions[method.__name__] = self.compile(method)
        return self._functions[method.__name__]

    def _evaluate(self, points: Tensor, *, with_gradient: bool) -> tuple[Tensor, Tensor]:
        latent, log_factor = self.chart(points) if self.chart else (points, 0.0)
        values, log_det = self.layout.constrain_with_log_det(latent)
        return self._log_joint_at(
            values, with_gradient=with_gradient
        ) + log_det + log_factor, latent

    @torch.no_grad()
    def _without_gradient(self, points: Tensor) -> list[Tensor]:
        return [_or_impossible(self._evaluate(points, with_gradient=False)[0])]

    @torch.enable_grad()
    def _with_gradient(self, points: Tensor) -> list[Tensor]:
        points = points.detach().requires_grad_()
        log_density, latent = self._evaluate(points, with_gradient=True)
        gradient = torch.zeros_like(points)
        if log_density.requires_grad:
            (gradient,) = torch.autograd.grad(log_density.sum(), points, materialize_grads=True)
        gradient = gradient.nan_to_num(0.0).clamp(-LIMITS.max_gradient, LIMITS.max_gradient)
        log_density = _or_impossible(log_density.detach())
        gradient = gradient.masked_fill(log_density.isneginf().unsqueeze(-1), 0.0)
        return [log_density, gradient, latent.detach()] if self.chart else [log_density, gradient]


def _or_impossible(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


class Curvature(NamedTuple):
    """The derivatives of a density, in units of some directions, and in float64."""

    #: Of the negative log density.
    hessian: Tensor
    #: Averaged over the points that were tried.
    gradient: Tensor
    #: How much the precision along each row's direction changes along each column's.
    change: Tensor


def curvature_along(target: Target, point: Tensor, directions: Tensor) -> Curvature:
    """Measure the curvature by central differences, one whole step along each direction."""
    up, down, middle = (
        precise(target(point + steps)[1] @ directions.mT)
        for steps in (directions, -directions, 0 * directions[:1])
    )
    hessian = (down - up + (down - up).mT) / 4
    return Curvature(hessian, (up + down).mean(0) / 2, up + down - 2 * middle)


class ModelTarget(LogJoint, Target):
    """The posterior on all of the data, and what is known of its model. Use it in a ``with``.

    :param layout: That of our own guide. For any other guide, the model's order is taken.
    """

    def __init__(self, *args: Any, layout: Layout | None = None, **options: Any) -> None:
        LogJoint.__init__(self, *args, **options)
        Target.__init__(self)
        self._given_layout = layout

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        if self._given_layout is not None:
            return self._given_layout
        drawn = {s["name"]: s for s in self.sites if s["name"] in self.example}
        return Layout(outline_of(drawn), self.latent_plates)

    def why_no_layout(self) -> str:
        """Why the latents cannot be laid out as one vector, which other guides do not need."""
        for site in (site for site in self.sites if site["name"] in self.example):
            support = site["fn"].support
            moves = any(getattr(bound, "requires_grad", False) for bound in bounds(support))
            if moves or not has_bijection(support):
                return f"site {site['name']!r} is not continuous on a fixed range"
        return ""

    def is_compiled(self) -> bool:
        """Compile the density if that can be done, and say whether it could."""
        if self.why_no_layout() or self.why_inexact() or self.full_size > LIMITS.numbers_held:
            return False
        points = self.layout.pack(self.test_points, [count_draws(self.test_points)])
        gradient = self.gradient_function
        return (
            isinstance(gradient, Compiled)
            and gradient.first_result(points.to(self.centre())) is not None
        )

    def centre(self) -> Tensor:
        """Give the unconstrained point at which the guide stood when the model was inspected."""
        if self._given_layout is None:
            return self.layout.start()
        return self.layout.pack(self.example).nan_to_num(0.0, 0.0, 0.0)

    def constrain(self, latent: Tensor) -> Values:
        return self._in_own_dtypes(self.layout.constrain(latent))

    def _in_own_dtypes(self, values: Values) -> Values:
        return {name: x.to(self.example[name].dtype) for name, x in values.items()}

    def _log_joint_at(self, values: Values, *, with_gradient: bool) -> Tensor:
        return self.of_all_data(self._in_own_dtypes(values), quick=with_gradient)


_POINTS_ON_A_LINE = 24
#: A point's nearest neighbours lie at these multiples of its rounding.
_NUDGES = range(-64, 65, 16)
#: In nats. Rounding of this size can make a peak where the posterior has none.
_LOST = 20.0


class Rounding(NamedTuple):
    """How much rounding changes a log density, in nats."""

    #: What changes from point to point, and upsets the chains.
    noise: float
    #: What is the same everywhere, as in the factorials of large counts, and upsets the evidence.
    bias: float


def rounding_noise(target: Target, point: Tensor, direction: Tensor) -> float:
    """Measure it along a line. The direction should be about one standard deviation long."""
    way = torch.linspace(-0.25, 0.25, _POINTS_ON_A_LINE, device=point.device).to(point)
    heights = target.log_density(point + way.unsqueeze(-1) * direction)
    # Fourth differences hold nothing of a smooth density, and their median nothing of its jumps.
    return float(heights.diff(n=4).nan_to_num(0.0, 0.0, 0.0).abs().median()) * 1.5 / math.sqrt(70)


def is_lost_to_rounding(target: Target, point: Tensor) -> bool:
    """Say whether the log density jumps about between the nearest neighbours of a point.

    At extreme scales, terms that should cancel can leave any number, as in a Kalman filter.
    """
    nudge = torch.finfo(point.dtype).eps * (1 + point.abs())
    heights = target.log_density(point + point.new_tensor(_NUDGES)[:, None] * nudge)
    # On a real peak, however sharp, third differences are small beside the whole range.
    roughness = heights.diff(n=3).abs().max()
    return bool(roughness > _LOST and roughness > (heights.max() - heights.min()) / 2)


def measure_rounding(target: ModelTarget, point: Tensor, spread: Tensor) -> Rounding:
    """Measure it near an unconstrained point, whose latents have about these spreads."""
    noise = rounding_noise(
        target, point, spread * torch.randn_like(spread) / math.sqrt(len(spread))
    )
    bias = 0.0
    # If the user's model raises at this point, the checks of the fit or the draws will say so.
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
