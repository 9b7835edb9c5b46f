"""The local coordinates of a copula guide."""

import math

import torch
from torch import Tensor

from ..guides import AutoCopula

_FACTOR_REACH = 30.0
_BASE_GAIN = 30.0
_MAX_LEAP = 0.5  # standard deviations


class GuideCoordinates:
    """A guide's parameters, whitened by the guide's own covariance.

    That covariance is ``D D + B B'`` with factors ``B = D W``, or ``B B'`` with triangular
    ``B = D (I + W)`` if it is dense. The location and ``B`` move by a square root of it times the
    step, which is close to a natural gradient: neither units nor correlation slow it down.
    """

    floor = 1.0

    def __init__(self, guide: AutoCopula, pairs: int) -> None:
        self.guide = guide
        self.leaves: list[Tensor] = list(guide._parameters.values())
        self._dense = guide.rank == "full"
        self._has_factor = guide.rank != 0
        # Noise in a factor's entries adds up over the latents, to a spurious correlation.
        self._factor_rate = min(1.0, _FACTOR_REACH / math.sqrt(guide.latent_dim))
        #: The highest rate worth trying. With more columns than draws, noise outweighs signal.
        self.max_rate = pairs / guide.latent_dim if self._dense else math.inf
        if isinstance(guide.rank, int) and guide.rank:
            self._factor_rate = min(self._factor_rate, pairs / (3 * guide.rank))

    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        self._posterior = posterior = self.guide.get_posterior()
        correlation = posterior.base.correlation
        self._shape_unit = correlation.precision_diagonal().rsqrt()
        response: Tensor | float = 1.0
        if posterior.margin.parameters:
            response, throw = self._shape_effects()
            self._shape_unit = self._shape_unit / (1 + throw)
        loc, margin, *rest = gradients
        columns = (loc * posterior.scale).unsqueeze(0)
        log_scale = margin[0]
        if self._has_factor:
            factor = rest.pop(0)
            log_scale = log_scale - (factor * self.guide.factor).sum(-1)  # at fixed B
            factor = factor / self.guide.factor_unit
            factor = factor + log_scale.diag() if self._dense else factor
            columns = torch.cat([columns, factor.mT * correlation.row_norms])
        columns = correlation.root_transposed(columns)
        if self._dense:
            log_scale = columns[1:].diagonal().clone()
            columns[1:] = columns[1:].triu(1)
        # Tail weights and slants start where the ELBO is nearly flat in them, so they get a push.
        base = [gradient * (_BASE_GAIN / self.guide.base_parameter_unit) for gradient in rest]
        return [columns, log_scale / 2, margin[1:] * self._shape_unit / response, *base]

    def move(self, steps: list[Tensor]) -> None:
        columns, log_scale, shape, *base = steps
        guide, correlation = self.guide, self._posterior.base.correlation
        log_scale = log_scale / 2
        own, columns = columns / correlation.row_norms, correlation.root(columns)
        if self._has_factor and not self._dense:
            # Many small steps can line up with the factors, and add up to a leap that grows them
            # further. Unlike a dense matrix, factors cannot narrow a stiff direction to end that.
            shared = columns - own
            leap = correlation.solve(shared)[1]
            leap[1:] = leap[1:].sum() * self._factor_rate**2
            columns = own.addcdiv_(shared, (leap.sqrt().unsqueeze(-1) / _MAX_LEAP).clamp(min=1))
        guide.loc.addcmul_(columns[0], self._posterior.scale)
        if self._has_factor:
            if self._dense:
                guide.factor.mul_(log_scale.exp())  # a column of B scales as a whole
            guide.factor.add_(
                (columns[1:] * correlation.row_norms).mT,
                alpha=self._factor_rate / guide.factor_unit,
            )
            guide.factor.div_(log_scale.exp().unsqueeze(-1))
            if not self._dense:  # beyond this, rounding swallows a latent's own noise
                limit = 0.01 / torch.finfo(guide.factor.dtype).eps
                guide.factor.clamp_(-limit, limit)
        guide.margin[0] += log_scale
        guide.margin[1:] += shape * self._shape_unit
        for i, step in enumerate(base, -len(base)):
            self.leaves[i].add_(step / self.guide.base_parameter_unit)

    def _shape_effects(self) -> tuple[Tensor, Tensor | float]:
        """What a unit step in a raw shape does: how far its parameter moves, and its margin."""
        posterior = self._posterior
        with torch.enable_grad():
            raw = self.guide.margin[1:].detach().requires_grad_()
            margin = posterior.margin.from_unconstrained(*raw)
            total = torch.stack(margin.parameters).sum()
            response = torch.autograd.grad(total, raw, retain_graph=True)[0].clamp(min=1e-3)
            if self.guide.standardize:
                return response, 0.0
            # The paper's form bends about zero, which throws a far margin sideways.
            median, log_slope, _ = margin.evaluate(posterior.loc)
            (shift,) = torch.autograd.grad(median.sum(), raw)
        return response, shift.abs() / (log_slope.exp() * posterior.scale)

    def state(self) -> list[Tensor]:
        loc, margin, *rest = (leaf.clone() for leaf in self.leaves)
        margin[0].exp_()
        if self._has_factor:
            rest[0] *= margin[0].unsqueeze(-1)
        return [loc, margin, *rest]

    def load(self, state: list[Tensor]) -> None:
        for leaf, value in zip(self.leaves, state, strict=True):
            leaf.copy_(value)
        if self._has_factor:
            self.guide.factor.div_(self.guide.margin[0].unsqueeze(-1))
        self.guide.margin[0].log_()
