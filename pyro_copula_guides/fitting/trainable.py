"""Each kind of guide as ``fit`` sees it: draws from given noise, and a preconditioner."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.distributions.base import SkewNormalBase
from ..core.guides.flat import AutoCopula
from ..core.model.layout import Layout
from ..core.model.minibatches import Plate, Rows, UseRows, first_rows
from ..core.model.sites import Values, is_latent, sample_sites, scaled_log_prob
from ..density.vectorized import Vectorized
from ..structured.family import StructuredFamily
from ..structured.guide import AutoStructuredCopula
from ..util.devices import precise
from .preconditioners import (
    PRECONDITIONERS,
    AdaptivePreconditioner,
    CopulaParameters,
    CopulaPreconditioner,
    Preconditioner,
    Selection,
    StructuredPreconditioner,
)
from .settings import FLAT_PAIRS
from .whitening import Named

#: A flat guide's shapes and slant trade off along valleys, which take longer strides and so more
#: pairs: up to the first number, within one part in the second of those that a step can afford.
_MOST_FLAT_PAIRS = 128
_FREE_SHARE = 4
#: Funnels make noisy gradients, so a structured guide takes up to this many pairs while they
#: are nearly free, which is while the pairs times the latents stay under the next number.
_STRUCTURED_PAIRS = 64
_LATENTS_TIMES_PAIRS = 2**13


class Placement(NamedTuple):
    """The tensors that say where a guide lies and how wide it is."""

    loc: Tensor
    #: Its first row holds the log scales.
    scales: Tensor


class Cut(NamedTuple):
    """A break in the autograd graph, at which each draw's gradient in the globals is weighted."""

    before: Tensor
    after: Tensor
    num_globals: int


class ScoredDraws(NamedTuple):
    """Holds some draws of a guide with their log density."""

    values: Values
    log_q: Tensor
    cut: Cut | None = None


class Trainable(ABC):
    """One part of a guide."""

    preconditioner: Preconditioner
    layout: Layout
    #: The number of unconstrained latents.
    latent_dim: int
    #: How many standard normals make one draw.
    noise_dim: int
    #: Whether its preconditioner's steps are those of Newton's method near the optimum.
    is_natural = True
    #: The pairs of draws that it wants in a step.
    pairs: int
    #: The number of windows without a gain after which the fit counts as settled.
    patience = 3
    #: The few latents for Newton's method, which it can correlate but has not correlated yet.
    for_newton: Tensor | None = None
    #: That method's result is tried only if it makes some latent at least this many times as wide.
    least_widening = 0.0
    #: Whether it has a slant that has yet to find its direction.
    has_short_slant = False
    #: The most steps of a warm start. They cost about as much as that many steps of SVI.
    warm_start_steps = 200
    #: It ends after this many windows without a gain.
    warm_start_patience = 1
    _like: Tensor
    _correlated: CopulaPreconditioner | None = None

    def noise(self, count: int, *, paired: bool = False) -> Tensor:
        """Draw standard normal noise.

        :param paired: Let the preconditioner arrange the draws to its advantage.
        """
        noise = self._like.new_empty(count, self.noise_dim).normal_()
        if paired and self._correlated:
            self._correlated.pair_up(noise)
        return noise

    def count_noise(self) -> int:
        """What ``noise_dim`` must be for the selected rows."""
        return self.noise_dim

    def select(self, rows: Rows) -> None:
        """Make the leaves and ``draw`` refer to these rows of the plates that hold latents."""
        return

    @abstractmethod
    def draw(self, noise: Tensor, gradient: str) -> ScoredDraws:
        """The sites' values for each row of noise, and an estimate of their log density."""

    @abstractmethod
    def placement(self) -> Placement:
        """What the first stage of ``fit`` moves."""

    def place(self, loc: Tensor, scale: Tensor) -> None:
        """Give an untrained guide these unconstrained locations and scales."""
        self.placement().loc.copy_(loc)
        self.placement().scales[0] = scale.log()

    def place_jointly(self, loc: Tensor, root: Tensor) -> None:
        """Take this location, and the covariance ``root root'`` for the latents ``for_newton``."""
        raise NotImplementedError

    def selected_placement(self) -> tuple[Placement, Tensor | None]:
        """The part of the placement that ``draw`` reads, and its indices unless it is all."""
        return self.placement(), None

    def other_placement(self) -> list[Tensor]:
        """Locations and scales in no known units, which the first stage moves too."""
        return []

    @abstractmethod
    def spread(self) -> Tensor:
        """Give roughly each latent's standard deviation, in the units of the placement."""

    def is_bounded(self) -> Tensor:
        """Which latents of the placement reach their support through a bijection."""
        return ~self.layout.real_latents()


class FlatTrainable(Trainable):
    """Lets ``fit`` train a flat guide."""

    def __init__(self, parameters: CopulaParameters, layout: Layout, pairs: int) -> None:
        self.parameters, self.layout, mixing = parameters, layout, parameters.mixing
        is_small = mixing.size <= mixing.max_for_newton and parameters.build().standardize
        if is_small and not parameters.tensors["factor"].any():
            self.for_newton = torch.arange(mixing.size, device=parameters.tensors["loc"].device)
        base, usual = parameters.build().base, min(pairs, FLAT_PAIRS)
        self.has_short_slant = isinstance(base, SkewNormalBase) and bool(base.slant.norm() < 1)
        free = min(pairs // _FREE_SHARE, _LATENTS_TIMES_PAIRS // mixing.size)
        self.latent_dim, self.pairs = mixing.size, max(usual, min(free, _MOST_FLAT_PAIRS))
        self.preconditioner = self._correlated = PRECONDITIONERS[type(mixing)](parameters, usual)
        self.preconditioner.stride = self.pairs / usual
        self._like, self.noise_dim = parameters.tensors["loc"], base.noise_dim

    def draw(self, noise: Tensor, gradient: str) -> ScoredDraws:
        posterior = self.parameters.build()
        posterior.gradient = gradient
        return ScoredDraws(*self.layout.score(posterior, posterior.draw(noise)))

    def place_jointly(self, loc: Tensor, root: Tensor) -> None:
        scale, factor = self.parameters.mixing.closest_to(precise(root))
        self.place(loc, scale.to(loc))
        self.parameters.tensors["factor"].copy_(factor)

    def placement(self) -> Placement:
        return Placement(self.parameters.tensors["loc"], self.parameters.tensors["margin"])

    def spread(self) -> Tensor:
        return self.parameters.build().scale


class StructuredTrainable(Trainable):
    """Lets ``fit`` train the structured guide."""

    # The ELBO hardly shows an error in the globals, which a lower rate still takes away.
    warm_start_steps, warm_start_patience = 600, 3
    # Its own stages learn a milder correlation in good time, and know more of funnels.
    least_widening = 30.0

    def __init__(
        self, family: StructuredFamily, leaves: Named, pairs: int, batch_sizes: dict[str, int]
    ) -> None:
        self.family, self.latent_dim, tensors = family, family.size, family.completed(leaves)
        self.layout, self.selection = family.layout, Selection(family, tensors, batch_sizes)
        free = max(FLAT_PAIRS, _LATENTS_TIMES_PAIRS // self.latent_dim)
        # With fewer draws than features, the regression's gradient is mostly noise.
        features = len(tensors["weights"]) if self.family.num_locals else 1
        needed = min(FLAT_PAIRS, math.ceil(features / 3))
        self.pairs = max(needed, min(pairs, free, _STRUCTURED_PAIRS))
        self.patience = 3 if self.selection.is_subsampled else 4
        self.preconditioner = StructuredPreconditioner(self.selection, self.pairs)
        self._correlated, self._like = self.preconditioner.copula, tensors["loc"]
        self.noise_dim = self.count_noise()
        is_small = 1 < family.mixing.size <= family.mixing.max_for_newton
        is_plain = not any(family.axes(self._like)) and not tensors["weights"].any()
        if is_small and is_plain and not tensors["factor"].any():
            self.for_newton = family.arranged({}, self._like.device)[1].order[: family.mixing.size]

    def count_noise(self) -> int:
        return self.selection.copula().base.noise_dim

    def select(self, rows: Rows) -> None:
        self.selection.select(rows)

    def draw(self, noise: Tensor, gradient: str) -> ScoredDraws:
        batch, cut = self.selection.batch, None
        posterior = self.selection.posterior(gradient)
        draw = posterior.copula.draw(noise)
        if gradient == "path":
            cut = Cut(draw.value, draw.value.detach().requires_grad_(), self.family.num_globals)
            draw = draw._replace(value=cut.after)
        weight = None if batch.weight is None else batch.weight[batch.arrangement.inverse_order]
        return ScoredDraws(*batch.layout.score(posterior, posterior.push(draw), weight), cut)

    def placement(self) -> Placement:
        return Placement(self.selection.all_rows["loc"], self.selection.all_rows["log_unit"])

    def place(self, loc: Tensor, scale: Tensor) -> None:
        axes = self.family.axes(loc)
        super().place(axes.inverse(loc), axes.spread_along(scale))

    def place_jointly(self, loc: Tensor, root: Tensor) -> None:
        scale, factor = self.family.mixing.closest_to(precise(root))
        tensors = self.selection.all_rows
        tensors["loc"].copy_(loc)
        tensors["log_unit"][0, self.for_newton] = scale.log().to(loc)
        tensors["factor"].copy_(factor)

    def selected_placement(self) -> tuple[Placement, Tensor | None]:
        tensors = self.selection.tensors
        return Placement(tensors["loc"], tensors["log_unit"]), self.selection.batch.positions

    def spread(self) -> Tensor:
        tensors = self.selection.all_rows
        _, arrangement = self.family.arranged({}, tensors["loc"].device)
        return (tensors["log_unit"][0] + tensors["margin"][0][arrangement.inverse_order]).exp()


@singledispatch
def trainable_for(guide: Any, pairs: int, batch_sizes: dict[str, int]) -> Trainable:
    """One of our guides, as ``fit`` moves it.

    :param pairs: How many pairs of draws a step can afford.
    :param batch_sizes: Of the subsampled plates that hold latents.
    """
    raise NotImplementedError


@trainable_for.register
def _(guide: AutoCopula, pairs: int, batch_sizes: dict[str, int]) -> Trainable:
    units = guide.mixing, guide.base_parameter_unit
    parameters = CopulaParameters(guide.tensors(), guide.get_posterior, *units)
    return FlatTrainable(parameters, guide.layout, pairs)


@trainable_for.register
def _(guide: AutoStructuredCopula, pairs: int, batch_sizes: dict[str, int]) -> Trainable:
    return StructuredTrainable(guide.family, guide.tensors(), pairs, batch_sizes)


class _GivenNoise(TorchFunctionMode):
    """Hands out pieces of a vector where torch's distributions would draw standard normals.

    The draws can then be mirrored, used again, run under ``vmap`` and recorded.
    """

    def __init__(self, noise: Tensor | None) -> None:
        super().__init__()
        self.noise, self.used = noise, 0

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if fn is not Tensor.normal_ or len(args) > 1 or kwargs:
            return fn(*args, **kwargs or {})
        start, self.used = self.used, self.used + args[0].numel()
        if self.noise is None:
            return args[0].zero_()
        return self.noise[start : self.used].reshape(args[0].shape).to(args[0].dtype)


class TracedTrainable(Trainable):
    """Lets ``fit`` train any guide with reparameterised draws, through its traces.

    :param call: The guide, with the model's arguments bound.
    :param plates: The plates whose rows ``fit`` chooses for all draws of a step.
    """

    is_natural = False

    def __init__(
        self,
        call: Callable[[], Any],
        parameters: dict[str, Tensor],
        plates: dict[str, Plate],
        pairs: int,
    ) -> None:
        self.preconditioner = AdaptivePreconditioner(parameters)
        self.call, self.pairs = call, min(pairs, FLAT_PAIRS)
        self.select(first_rows(plates))
        with poutine.block(), _GivenNoise(None) as counter:
            sites = self._trace()
        if fixed := [s["name"] for s in sites if is_latent(s) and not s["fn"].has_rsample]:
            raise ValueError(
                f"The guide's draws of {fixed} have no gradient. Enumerate those sites in the "
                "model and hide them from the guide, or train with SVI."
            )
        self._like = next(s["value"] for s in sites if is_latent(s)).new_empty(0)
        self.latent_dim = self.noise_dim = counter.used
        # Locations and scales are shaped like the sites. Any other matrix, as of a correlation or a
        # network, would overfit the first stage's few draws.
        rows = {site["value"].shape[1:] for site in sites}
        self._placed = [x for x in parameters.values() if x.dim() <= 1 or x.shape[1:] in rows]
        self._vectorized = Vectorized(self._one)

    def select(self, rows: Rows) -> None:
        self._rows = rows

    def _trace(self) -> list[dict[str, Any]]:
        with poutine.trace() as tracer, UseRows(self._rows):
            self.call()
        return sample_sites(tracer.trace)

    def _one(self, given: Values, rows: Rows) -> Values:
        with _GivenNoise(given["noise"]):
            sites = self._trace()
        drawn = [s for s in sites if is_latent(s) and not s["infer"].get("is_auxiliary")]
        log_q = torch.stack([scaled_log_prob(site).sum() for site in sites]).sum()
        return {site["name"]: site["value"] for site in drawn} | {"": log_q}

    def count_noise(self) -> int:
        with poutine.block(), _GivenNoise(None) as counter:
            self._trace()
        return counter.used

    def draw(self, noise: Tensor, gradient: str) -> ScoredDraws:
        values = self._vectorized({"noise": noise}, {})
        return ScoredDraws(values, values.pop(""))

    def placement(self) -> Placement:
        return Placement(
            self._like.clone().requires_grad_(), self._like[None].clone().requires_grad_()
        )

    def other_placement(self) -> list[Tensor]:
        return self._placed

    def spread(self) -> Tensor:
        return self._like

    def is_bounded(self) -> Tensor:
        return self._like.bool()
