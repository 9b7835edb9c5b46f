"""The local coordinates of the structured guide."""

import math
from enum import IntEnum

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..coordinates.base import MAX_PAIRS, GuideCoordinates, Placement
from ..coordinates.columns import Columns
from ..coordinates.copula import CopulaParameters
from ..coordinates.hidden import HiddenUnits
from ..coordinates.regression import Whitening
from ..distributions import CopulaDistribution
from ..distributions.regression import LINKS, OFFSET, STRETCH
from ..model.sites import Values
from .rank import Mixing
from .structured_family import StructuredFamily

#: Funnels make noisy gradients, and with few latents more draws are nearly free.
_MAX_PAIRS, _LATENTS_TIMES_PAIRS = 64, 2**13
#: Enough draws of the globals to see a funnel's neck.
_GLOBAL_PROBES = 1024
#: Draws of all latents: as many as keep them to about this many numbers.
_MIN_PROBES, _MAX_PROBES, _PROBE_NUMBERS = 16, 128, 2**17
#: Noise in the weights adds up over the latents and pins the globals, so past this it is damped.
_MAX_UNDAMPED = 256
#: A pinned global makes more noise still, so rate times squared gradient is also held to this.
_MAX_JITTER = 3.0
#: In median deviations of the log weights: beyond the first they are tempered, or one draw would
#: take all, and a draw that lies the second below the median counts as far off.
_MAX_WEIGHT_SPREAD, _FAR_OFF = 3.0, 5.0
#: A block's local gradients: of its locations and factor, its log scales, and its shapes.
_PER_BLOCK = 3


class Stage(IntEnum):
    """How much of the regression is free to move."""

    FLAT = 0
    LINEAR = 1
    HIDDEN = 2


class StructuredCoordinates(GuideCoordinates):
    """The flat guides' coordinates for the copula, and whitened ones for the regression.

    The frame stays where the first stage of ``fit`` puts it. So a global's features follow its
    value, and when it moves, the latents that depend on it move along.

    :param batch_sizes: Of the subsampled plates that hold latents.
    """

    def __init__(
        self, family: StructuredFamily, whole: Values, pairs: int, batch_sizes: dict[str, int]
    ) -> None:
        self.family, self.whole, self.latent_dim = family, whole, family.size
        weights, totals = whole["weights"], family.layout.num_rows
        sizes = {plate: size for plate, size in batch_sizes.items() if plate in totals}
        wanted = min(_MAX_PAIRS, max(MAX_PAIRS, _LATENTS_TIMES_PAIRS // family.size))
        needed = min(MAX_PAIRS, math.ceil(len(weights) / 3)) if family.num_locals else 1
        self.pairs, self._is_subsampled = max(needed, min(pairs, wanted)), bool(sizes)
        self.patience = 3 if self._is_subsampled else 4
        self._batches = max((math.ceil(totals[n] / size) for n, size in sizes.items()), default=1)
        self._names = [name for name in whole if name not in ("loc", "log_unit")]
        self.select({plate: torch.arange(size) for plate, size in sizes.items()})

        size = len(self.now["shift"])
        count = family.mixing.size if "factor" in whole else family.num_globals
        # The correlated latents, and the others.
        kinds = [(family.mixing, slice(0, count)), (Mixing(0, size - count), slice(count, size))]
        self._kinds = [(mixing, part) for mixing, part in kinds if part.stop > part.start]
        self._blocks = [
            (mixing.coordinates(self._parameters(mixing, part), self.pairs), part)
            for mixing, part in self._kinds
        ]
        self.max_rate = min(block.max_rate for block, _ in self._blocks)
        self._whitening = Whitening(family.regression(self.now, self.batch), self._is_subsampled)
        self._hidden, self._units = HiddenUnits(whole["hidden"]), family.weight_units(weights)
        self._rates, self._power = torch.zeros_like(self._units), weights.new_zeros(())
        # Where there is a matrix, fit it first: the result then cannot trail the flat guide's.
        has_matrix = family.mixing.size > family.num_globals and "factor" in whole
        self._enter(Stage.FLAT if has_matrix and not weights.any() else Stage.LINEAR)
        if weights[1 + family.num_globals :].any():
            self._enter(Stage.HIDDEN)
        affordable = _PROBE_NUMBERS // size
        self._probes = self.noise(min(_MAX_PROBES, max(_MIN_PROBES, affordable)))
        leading = self._blocks[0][0]
        is_cheap = not self._is_subsampled and leading.latent_dim <= _GLOBAL_PROBES
        self._global_probes = leading.noise(_GLOBAL_PROBES if is_cheap else _MAX_PROBES)

    def select(self, rows: dict[str, Tensor]) -> None:
        own = {plate: rows[plate] for plate in self.family.layout.num_rows if plate in rows}
        self.batch = self.family.minibatch(self.whole["loc"], own)
        with torch.no_grad():
            #: The tensors, or copies of their parts for the selected rows.
            self.now = self.family.select(self.whole, self.batch)
        self.leaves = [self.now[name].requires_grad_() for name in self._names]

    def _parameters(self, mixing: Mixing, part: slice) -> CopulaParameters:
        shift, margin = (self.now[name][..., part] for name in ("shift", "margin"))
        factor = self.whole["factor"] if mixing.rank else None

        def build() -> CopulaDistribution:
            return self.family.copula(shift, margin, mixing.correlation(shift, factor))

        return CopulaParameters(shift, margin, factor, mixing.unit, [], 1.0, build, self.draw)

    def _enter(self, stage: Stage) -> None:
        self.stage, family = stage, self.family
        self._power.fill_(stage is Stage.HIDDEN)
        self._rates.zero_()
        if stage is not Stage.FLAT:
            damping = min(1.0, math.sqrt(_MAX_UNDAMPED / max(1, family.num_locals)))
            self._rates[1 : 1 + family.num_globals if stage is Stage.LINEAR else None] = damping
            # The copula moves the other constant terms.
            self._rates[0, OFFSET], self._rates[0, LINKS:] = damping, 1.0

    def widen(self) -> bool:
        if self._blocks[0][0].widen():
            return True
        last = Stage.HIDDEN if self.family.num_hidden else Stage.LINEAR
        if self.stage >= last or not self.family.num_locals:
            return False
        self._enter(Stage(self.stage + 1))
        if self.stage is Stage.HIDDEN:
            self._measure()
            self._hidden.place(self.whole["weights"][1 : 1 + self.family.num_globals, STRETCH])
        return True

    def refresh(self) -> None:
        if not self._is_subsampled:  # or each step measures its own rows
            self._measure()

    def _measure(self) -> None:
        family, now = self.family, self.now
        regression = family.regression(now, self.batch)
        leading = self._parameters(*self._kinds[0]).build()
        probes = leading.from_noise(self._global_probes)[:, : family.num_globals]
        self._hidden.measure(probes)
        self._whitening.measure_features(regression, probes)
        if len(regression.links.index):
            copula = family.copula(now["shift"], now["margin"], family.correlation(now))
            draws, _ = regression.forward(copula.from_noise(self._probes))
            self._whitening.measure_neighbours(regression, draws)

    def noise(self, count: int, *, mirror_factors: bool = False) -> Tensor:
        pieces = [block.noise(count, mirror_factors=mirror_factors) for block, _ in self._blocks]
        return torch.cat(pieces, dim=-1)

    def draw(self, noise: Tensor, gradient: str) -> tuple[Values, Tensor]:
        batch = self.batch
        self._posterior = self.family.distribution(self.now, batch, gradient)
        weight = None if batch.weight is None else batch.weight[batch.arrangement.inverse_order]
        return batch.layout.score(self._posterior, noise, weight)

    def reweigh(self, log_weights: Tensor) -> None:
        """In the last stage, fit the globals to the weighted draws, which match the posterior.

        The ELBO alone steers them away from wherever the other latents fit less well.
        """
        centred = log_weights - log_weights.median()
        spread = centred.abs().median()
        power = self._power * (_MAX_WEIGHT_SPREAD / spread).clamp(max=1)
        weights = (power * centred).softmax(0) * len(centred)
        # Draws that are far off keep their say, or nothing would hold a tail out of a funnel.
        self._posterior.weigh_globals(weights.masked_fill(centred < -_FAR_OFF * spread, 1.0))

    def placement(self) -> Placement:
        return Placement(self.whole["loc"], self.whole["log_unit"])

    def selected_placement(self) -> tuple[Placement, Tensor | None]:
        leaves = (self.now[name].requires_grad_() for name in ("loc", "log_unit"))
        return Placement(*leaves), self.batch.positions

    def spread(self) -> Tensor:
        _, arrangement = self.family.arranged({}, self.whole["loc"].device)
        log_scale = self.whole["margin"][0][arrangement.inverse_order]
        return (self.whole["log_unit"][0] + log_scale).exp()

    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        if self._is_subsampled:
            self._measure()
            for (block, _), kind in zip(self._blocks, self._kinds, strict=True):
                block.bind(self._parameters(*kind))
        count = self.family.num_globals
        named = dict(zip(self._names, gradients, strict=True))
        if self.batch.weight is not None:
            # A row's gradient is scaled up to stand for all rows, but is exact for the row itself.
            times = self.batch.weight
            for name, own in [("shift", times), ("margin", times), ("weights", times[count:])]:
                named[name] = named[name] / own
        self._stretch = pad(self._whitening.stretch, [count, 0], value=1.0)
        shift, local = named["shift"] * self._stretch, []
        for block, part in self._blocks:
            factor = [named["factor"]] if block.parameters.factor is not None else []
            local += block.localize([shift[part], named["margin"][:, part], *factor])
        self._scale = torch.cat([block.conditional_spread for block, _ in self._blocks])[count:]
        weights = self._whitening.localize(named["weights"] / self._units, self._scale)
        self._jitter = (weights.clamp(-1, 1).square() * (self._rates > 0))[1:].sum()
        return [*local, weights, self._hidden.localize(named["hidden"])]

    def columns(self, local: list[Tensor]) -> list[Columns]:
        whole = self.batch.columns
        *leading, (_, last) = self._blocks  # only the last block can hold rows
        blocks = [Columns()] * _PER_BLOCK * len(leading) + [whole.after(last.start)] * _PER_BLOCK
        return [*blocks, whole.after(self.family.num_globals), Columns()]

    def move(self, steps: list[Tensor]) -> None:
        *steps, weights, hidden = steps
        now, count, columns = self.now, self.family.num_globals, self.batch.columns
        # A shared latent moves at every minibatch, on a gradient with that much more noise.
        slow, pace = 1 / math.sqrt(self._batches), torch.ones_like(now["shift"])
        pace[: len(self.family.structure.shared.order)] = slow
        shift = now["shift"].clone()
        for i, (block, part) in enumerate(self._blocks):
            block.move([step * pace[part] for step in steps[_PER_BLOCK * i :][:_PER_BLOCK]])
        now["shift"].copy_(torch.lerp(shift, now["shift"], self._stretch))
        constant, others = self._rates[:1], self._rates[1:]
        rates = torch.cat([constant, others.minimum(_MAX_JITTER / (1 + self._jitter))])
        weights = self._whitening.restore(weights * rates * pace[count:], self._scale)
        now["weights"].addcdiv_(weights, self._units)
        self._hidden.move(slow * hidden)
        for name, own in [
            ("shift", columns),
            ("margin", columns),
            ("weights", columns.after(count)),
        ]:
            own.put(self.whole[name], now[name])

    def tensors(self) -> list[Tensor]:
        own = [self._hidden.moments, self._rates, self._power, *self._blocks[0][0].tensors()]
        return [*self.whole.values(), *self._whitening.tensors(), *own]

    def state(self) -> list[Tensor]:
        state = {name: tensor.clone() for name, tensor in self.whole.items()}
        if "factor" in state:  # as in the flat guides, the covariance's root is what is averaged
            scale = state["margin"][0, : len(state["factor"])].exp_()
            state["factor"] *= scale.unsqueeze(-1)
        return list(state.values())

    def load(self, state: list[Tensor]) -> None:
        for tensor, value in zip(self.whole.values(), state, strict=True):
            tensor.copy_(value)
        if "factor" in self.whole:
            scale = self.whole["margin"][0, : len(self.whole["factor"])]
            self.whole["factor"].div_(scale.unsqueeze(-1))
            scale.log_()
