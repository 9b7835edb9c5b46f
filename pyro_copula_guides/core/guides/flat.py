"""The guides that are one copula distribution."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pyro import poutine
from torch import Tensor

from ...util.devices import seeded
from ...util.numerics import limit_log_scale
from ..distributions.base import CopulaBase, GaussianBase, SkewNormalBase
from ..distributions.copula import CopulaDistribution, CopulaTransport
from ..distributions.correlation import Correlation
from ..model.layout import Layout
from ..model.minibatches import RowLog
from ..model.prototype import init_to_typical
from ..model.sites import Values, is_subsampled
from ..transforms import TRANSFORMS
from .base import CopulaGuide
from .mixing import Mixing, Rank, Tensors, mixing_for, resolve_rank
from .plates import plates_by_name, subsampling_refused, whole_orders
from .saving import Signature


class AutoCopula(CopulaGuide):
    """The base of the guides that join their marginals by one correlation matrix.

    :param standardize: Apply location and scale after the transform, so that the family does
        not depend on units. ``False`` applies them before it, as the paper does.

    :class:`CopulaGuide` has the other arguments, and the methods.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any] = init_to_typical,
        init_scale: float | None = None,
        rank: Rank | None = None,
        *,
        transform: str = "yeo_johnson",
        standardize: bool = True,
        gradient: Literal["path", "total"] = "path",
        create_plates: Callable[..., Any] | None = None,
        warm_start: bool | None = None,
    ) -> None:
        if not isinstance(standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False, but got {standardize!r}.")
        super().__init__(
            model, init_loc_fn, init_scale, rank, transform, gradient, warm_start, create_plates
        )
        self.standardize = bool(standardize)

    def _base_parameters(self, loc: Tensor, noise_dim: int) -> dict[str, Tensor]:
        """The base's own parameters at the start."""
        return {}

    def _base(self, correlation: Correlation, tensors: Tensors) -> CopulaBase:
        """Build the base distribution.

        :param tensors: The values of all parameters, the base's own among them.
        """
        raise NotImplementedError

    @property
    def mixing(self) -> Mixing:
        assert self.rank is not None
        return mixing_for(self.rank, self.latent_dim)

    @property
    def base_parameter_unit(self) -> float:
        """What the base's own parameters are multiplied by before the base gets them."""
        return 1.0

    def _signature_for(self, saved: Signature) -> Signature:
        latent_dim = sum(math.prod(shape) for _, shape, _ in saved["sites"])
        return {
            "base": self.base_name,
            "transform": self.transform,
            "standardize": self.standardize,
            "rank": resolve_rank(self.rank, latent_dim),
            "sites": saved["sites"],
        }

    def _set_up(self, prototype: poutine.Trace, rows: RowLog, args: Any, kwargs: Any) -> Layout:
        with seeded(0), poutine.block():
            created = plates_by_name(self.owner.create_plates, *args, **kwargs)
        for name, site in prototype.nodes.items():
            for frame in site["cond_indep_stack"]:
                is_reordered = frame.name in rows.chosen_by_caller
                if is_subsampled(frame) or (is_reordered and frame.name not in created):
                    raise subsampling_refused(name, frame.name)
                if is_reordered:
                    Layout(prototype, [frame.name])  # refuses bounds that differ between the rows
        layout = Layout(prototype)
        orders = whole_orders(created, layout)
        for site in layout.sites:
            site.start = site.in_order(site.start, {n: x.argsort() for n, x in orders.items()})
            prototype.nodes[site.name]["value"] = site.start
        signature = self._signature_for({"sites": layout.outline()})
        start = layout.start()
        self._create_parameters(
            self._initial_parameters(start, signature["rank"]), signature, prototype
        )
        self.rank = signature["rank"]
        return layout

    def initial_tensors(self) -> Tensors:
        assert self.rank is not None
        return self._initial_parameters(self._layout.start(), self.rank)

    def _initial_parameters(self, start: Tensor, rank: Rank) -> dict[str, Tensor]:
        kind = TRANSFORMS[self.transform]
        # One tensor holds the log scale and the shapes, as Pyro runs an optimiser for each tensor.
        margin = start.new_zeros(1 + len(kind.arg_constraints), len(start))
        margin[0] = math.log(self._init_scale)
        if not self.standardize:
            transform = kind.from_unconstrained(*margin[1:])
            start = transform.inv(start)
            margin[0] -= transform.evaluate(start).log_slope
        margin[0] = limit_log_scale(margin[0])
        mixing = mixing_for(rank, len(start))
        factor = mixing.initial_factor(start)
        noise_dim = mixing.correlation(start, factor.get("factor")).noise_dim
        return {"loc": start, "margin": margin} | factor | self._base_parameters(start, noise_dim)

    def _sample_sites(self, *args: Any, **kwargs: Any) -> Values:
        orders = whole_orders(self._created_plates(*args, **kwargs), self._layout)
        return self._layout.sample_sites(self.sample_latent(*args, **kwargs), orders=orders)

    def distribution(self, tensors: Tensors) -> CopulaDistribution:
        loc = tensors["loc"]
        correlation = self.mixing.correlation(loc, tensors.get("factor"))
        log_scale, *shape = tensors["margin"].unbind()
        return CopulaDistribution(
            self._base(correlation, tensors),
            TRANSFORMS[self.transform].from_unconstrained(*shape),
            loc,
            limit_log_scale(log_scale).exp() * correlation.row_norms,
            standardize=self.standardize,
            gradient=self.gradient,
            validate_args=False,
        )

    def get_transform(self, *args: Any, **kwargs: Any) -> CopulaTransport:
        """The bijection through which ``NeuTraReparam`` samples."""
        return CopulaTransport(self.get_posterior(*args, **kwargs))


class AutoGaussianCopula(AutoCopula):
    """Skewed or heavy-tailed marginals, joined by a Gaussian copula.

    Use it wherever ``AutoLowRankMultivariateNormal`` would go::

        guide = AutoGaussianCopula(model)
        svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())

    ``scale`` and ``cov_factor`` can be read as on that guide. They give the covariance of the
    Gaussian that the marginals then bend, so they are exact at ``transform="identity"``.

    See :class:`~pyro_copula_guides.guides.AutoCopula` for the arguments.
    """

    base_name = "gaussian"

    def _base(self, correlation: Correlation, tensors: dict[str, Tensor]) -> GaussianBase:
        return GaussianBase(correlation, validate_args=False)

    def _low_rank_attribute(self, name: str) -> Any:
        self.get_posterior()  # raises before set-up, and reads a loaded param store
        scale = limit_log_scale(self.margin[0]).exp()
        pair = self.mixing.as_factors(scale, getattr(self, "factor", None))
        return dict(zip(("scale", "cov_factor"), pair, strict=True))[name]


#: The slant's unit is this over the root of the number of latents, and at most 1.
_SLANT_REACH = 10.0


class AutoSkewNormalCopula(AutoCopula):
    """A guide like :class:`AutoGaussianCopula`, whose dependence may be skewed in one direction.

    It starts as the Gaussian copula that it contains. See
    :class:`~pyro_copula_guides.guides.AutoCopula` for the arguments.
    """

    base_name = "skew_normal"

    def _base_parameters(self, loc: Tensor, noise_dim: int) -> dict[str, Tensor]:
        return {"slant": loc.new_zeros(noise_dim)}

    @property
    def base_parameter_unit(self) -> float:
        # Adam moves every entry at the same rate, so the length would otherwise grow with m.
        return min(1.0, _SLANT_REACH / math.sqrt(self.latent_dim))

    def _base(self, correlation: Correlation, tensors: dict[str, Tensor]) -> SkewNormalBase:
        slant = tensors["slant"] * self.base_parameter_unit
        return SkewNormalBase(correlation, slant, validate_args=False)
