"""The guide that is one copula distribution."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pyro import poutine
from torch import Tensor

from ..distributions import CopulaBase, CopulaDistribution, Correlation
from ..distributions.transport import CopulaTransport
from ..families.mixing import Mixing, Rank, mixing_for
from ..fitting.preconditioners.copula import CopulaParameters
from ..fitting.trainable import FlatTrainable, Trainable
from ..model.layout import Layout
from ..model.row_log import RowLog
from ..numerics import limit_log_scale
from ..transforms import TRANSFORMS
from .base import CopulaGuide
from .initialization import init_to_typical
from .rank import more_rank, resolve_rank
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
        init_scale: float = 0.1,
        rank: Rank | None = None,
        *,
        transform: str = "yeo_johnson",
        standardize: bool = True,
        gradient: Literal["path", "total"] = "path",
    ) -> None:
        if not isinstance(standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False, but got {standardize!r}.")
        super().__init__(model, init_loc_fn, init_scale, rank, transform, gradient)
        self.standardize = bool(standardize)

    def _base_parameters(self, loc: Tensor, noise_dim: int) -> dict[str, Tensor]:
        """The base's own parameters at the start."""
        return {}

    def _base(self, correlation: Correlation) -> CopulaBase:
        raise NotImplementedError

    @property
    def mixing(self) -> Mixing:
        assert self.rank is not None
        return mixing_for(self.rank, self.latent_dim)

    @property
    def factor_unit(self) -> float:
        """What ``factor`` is multiplied by before the correlation gets it."""
        return self.mixing.unit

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
        for name, site in prototype.nodes.items():
            if plates := rows.partial_plates(site):
                raise ValueError(
                    f"Latent site {name!r} is inside the subsampled plate {plates[0]!r}, but this "
                    "guide draws all of its latents at once. Use AutoStructuredCopula(model), or "
                    "give that site its own guide:\n"
                    "    guide = AutoGuideList(model)\n"
                    f"    guide.append(AutoGaussianCopula(poutine.block(model, hide=[{name!r}])))\n"
                    f"    guide.append(AutoNormal(poutine.block(model, expose=[{name!r}])))\n"
                    "If you pass the indices as subsample=..., also give either a create_plates "
                    "function that builds the plate from them."
                )
        layout = Layout(prototype)
        signature = self._signature_for({"sites": layout.outline()})
        start = layout.start()
        self._create_parameters(
            self._initial_parameters(start, signature["rank"]), signature, prototype
        )
        self.rank = signature["rank"]
        return layout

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

    def _posterior(self) -> CopulaDistribution:
        loc = self.loc
        correlation = self.mixing.correlation(loc, getattr(self, "factor", None))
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

    def coordinates(self, pairs: int, batch_sizes: dict[str, int]) -> Trainable:
        units = self.factor_unit, self.base_parameter_unit
        parameters = CopulaParameters(self._leaves(), self.get_posterior, *units)
        return FlatTrainable(parameters, self.mixing, self.draw, pairs)

    def suggestions(self, has_hierarchy: Callable[[], bool]) -> list[str]:
        if has_hierarchy():
            return ["Try AutoStructuredCopula: the model has a hierarchy or a chain."]
        return more_rank(self.mixing) + super().suggestions(has_hierarchy)

    def get_transform(self, *args: Any, **kwargs: Any) -> CopulaTransport:
        """The bijection through which ``NeuTraReparam`` samples."""
        return CopulaTransport(self.get_posterior(*args, **kwargs))
