"""How ``fit`` moves each group of parameters: in their units, within limits, and in stages."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.distributions.copula import CopulaDistribution
from ..core.guides.mixing import DenseMixing, FactorMixing, Mixing
from ..core.model.minibatches import Rows
from ..structured.distribution import StructuredDistribution
from ..structured.family import Columns, StructuredFamily
from ..structured.regression import LINKS, OFFSET, STRETCH
from ..util.devices import seeded
from ..util.limits import LIMITS
from .settings import FLAT_PAIRS
from .whitening import Named, StructuredUnits, Units, copula_units, freedom_of, of_copula

#: For a parameter of unknown units. It suits a network's weights, and others outgrow it.
_FIRST_UNIT = 0.03
#: Such a unit grows by this share while its gradient keeps its sign, up to this share of the
#: parameter's size. A drift of a fifth of that shrinks it where the gradient is pure noise.
_UNIT_GROWTH = 0.1
#: Noise in a factor's entries adds up to a spurious correlation past this many latents.
_MAX_UNDAMPED_ROWS = 900
#: Many factors at once grow too slowly to show a gain, so each stage doubles their number.
_FIRST_FACTORS = 32
#: Noise in the regression's weights adds up over the latents and pins the globals, so the rate
#: times the squared gradient is held to this.
_MAX_JITTER = 3.0
#: Every latent's regression depends on the hidden units, so they move slowly.
_HIDDEN_RATE = 0.02
#: Where successive hidden units on one global bend, in its standard deviations. Without set knots,
#: a fit to a random walk ends twice as far off.
_KNOTS = (0.0, -1.5, 1.5, -0.75, 0.75, -2.25, 2.25, -3.0)
#: Each unit also depends this much on the other globals, or a long walk's step ends too narrow.
_HIDDEN_MIXING = 0.3


class Selection:
    """Holds the part of a guide's tensors that a minibatch uses.

    Without subsampled latents, ``tensors`` are the guide's own. With them, they are copies.

    :param batch_sizes: Of the subsampled plates that hold latents.
    """

    def __init__(
        self, family: StructuredFamily, all_rows: Named, batch_sizes: dict[str, int]
    ) -> None:
        self.family, self.all_rows, totals = family, all_rows, family.layout.num_rows
        sizes = {plate: size for plate, size in batch_sizes.items() if plate in totals}
        self.is_subsampled = bool(sizes)
        self._num_batches = max((math.ceil(totals[n] / sizes[n]) for n in sizes), default=1)
        self.select({plate: torch.arange(size) for plate, size in sizes.items()})

    def select(self, rows: Rows) -> None:
        own = {plate: rows[plate] for plate in self.family.layout.num_rows if plate in rows}
        self.batch = self.family.minibatch(self.all_rows["loc"], own)
        with torch.no_grad():
            selected = self.family.select(self.all_rows, self.batch)
        self.tensors = {name: tensor.requires_grad_() for name, tensor in selected.items()}

    def write_back(self) -> None:
        """Make changes to the selected rows last."""
        columns, count = self.batch.columns, self.family.num_globals
        for name, own in [
            ("shift", columns),
            ("margin", columns),
            ("weights", columns.after(count)),
        ]:
            own.put(self.all_rows[name], self.tensors[name])

    def copula(self) -> CopulaDistribution:
        now = self.tensors
        return self.family.copula(now["shift"], now["margin"], self.family.correlation(now))

    def posterior(self, gradient: str = "total") -> StructuredDistribution:
        return self.family.distribution(self.tensors, self.batch, gradient)

    def unweighted(self, gradients: Named) -> Named:
        """Undo the minibatch's scale in the gradients of its rows.

        A row's gradient is scaled up to stand for all rows, but is exact for the row itself.
        """
        if (times := self.batch.weight) is None:
            return gradients
        scaled = {"shift": times, "margin": times, "weights": times[self.family.num_globals :]}
        return gradients | {name: gradients[name] / own for name, own in scaled.items()}

    def pace(self) -> Tensor:
        """A shared latent moves at every minibatch, on a gradient with that much more noise."""
        pace = torch.ones_like(self.tensors["shift"])
        pace[: len(self.family.structure.shared.order)] = 1 / math.sqrt(self._num_batches)
        return pace


class Whitened(NamedTuple):
    """Gradients in local coordinates, and the way back from them."""

    gradients: Named
    #: Changes the parameters by a step with the same names and shapes.
    move: Callable[[Named], None]
    #: For the gradients that belong to a minibatch, which columns they are.
    columns: dict[str, Columns] = {}


class Stage(NamedTuple):
    """A part of a fit that begins once the part before it has stopped gaining."""

    release: Callable[[], None]
    #: Whether the globals are then fitted to importance-weighted draws.
    is_weighted: bool = False


class Preconditioner(ABC):
    """A group of parameters, seen from their current values. Use it under ``torch.no_grad()``.

    ``whiten`` and its ``move`` are recorded, so only ``tensors()`` may differ between their calls.
    """

    #: What the ELBO is differentiated in.
    leaves: Named
    #: Gradients smaller than this take proportionally smaller steps.
    floor = 1.0
    #: The highest rate worth trying.
    max_rate = math.inf
    #: How many times the rate a steady gradient moves it, once momentum has built up. With as many
    #: times the usual draws, that adds no noise.
    stride = 1.0

    @abstractmethod
    def whiten(self, gradients: Named) -> Whitened:
        """Put the gradients in the units of the posterior.

        :param gradients: One for each of the leaves.
        """

    def tensors(self) -> list[Tensor]:
        """Everything that changes from step to step."""
        return list(self.parameters().values())

    def refresh(self) -> None:
        """Update whatever is too dear to work out at every step."""
        return

    def stages(self) -> list[Stage]:
        """The order in which to release the parameters that are still held."""
        return []

    def parameters(self) -> Named:
        """Give all of the parameters, of which the leaves may be a minibatch."""
        return self.leaves

    def state(self) -> Named:
        return {name: tensor.clone() for name, tensor in self.parameters().items()}

    def load(self, state: Named) -> None:
        for name, tensor in self.parameters().items():
            tensor.copy_(state[name])


class AdaptivePreconditioner(Preconditioner):
    """Learns each entry's unit, which grows while its gradient keeps its sign, and else shrinks."""

    floor = 1e-12

    def __init__(self, leaves: Named) -> None:
        self.leaves = leaves
        self._units = {name: torch.full_like(x, _FIRST_UNIT) for name, x in leaves.items()}
        self._signs = {name: torch.zeros_like(x) for name, x in leaves.items()}

    def tensors(self) -> list[Tensor]:
        return [*self.leaves.values(), *self._units.values(), *self._signs.values()]

    def whiten(self, gradients: Named) -> Whitened:
        for name, leaf in self.leaves.items():
            # A row outside the minibatch has no gradient, and keeps what it has learned.
            unit, last, sign = self._units[name], self._signs[name], gradients[name].sign()
            unit.mul_((_UNIT_GROWTH * (last * sign - sign.abs() / 5)).exp())
            unit.clamp_(max=_UNIT_GROWTH * (1 + leaf.abs()))
            last.lerp_(sign, sign.abs())
        return Whitened(gradients, self._move)

    def _move(self, steps: Named) -> None:
        for name, leaf in self.leaves.items():
            leaf.addcmul_(self._units[name], steps[name])


class CopulaParameters(NamedTuple):
    """The tensors behind a copula distribution; docs/saving.md says what they mean."""

    #: ``loc``, ``margin``, perhaps ``factor``, and then the base's own.
    tensors: Named
    #: Builds the distribution from the tensors' present values.
    build: Callable[[], CopulaDistribution]
    mixing: Mixing
    #: What the base's tensors are multiplied by before the distribution gets them.
    base_unit: float = 1.0


class CopulaPreconditioner(Preconditioner):
    """The preconditioner for independent latents. Subclasses set the rates of a ``factor``.

    :param pairs: The number of pairs of draws behind each gradient.
    """

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        self._parameters, self.pairs, self.leaves = parameters, pairs, parameters.tensors
        #: Of each column of the factor.
        self.rates = self.leaves["loc"].new_zeros(
            self.leaves.get("factor", torch.empty(0)).shape[-1]
        )
        self.damping = min(1.0, math.sqrt(_MAX_UNDAMPED_ROWS / max(1, parameters.mixing.size)))

    def pair_up(self, noise: Tensor) -> None:
        """Arrange fresh noise, in place, so that the gradient from it is less noisy."""

    def whiten(self, gradients: Named) -> Whitened:
        copula = self._parameters.build()
        return self.whiten_at(self.leaves, copula, freedom_of(copula), gradients)

    def whiten_at(
        self,
        tensors: Named,
        copula: CopulaDistribution,
        freedom: Tensor,
        gradients: Named,
        stretch: Tensor | None = None,
    ) -> Whitened:
        """Whiten the gradients at the given distribution.

        :param stretch: How far a later map widens each latent.
        """
        _, _, mixing, base_unit = self._parameters
        by_factor = partial(gradients.get, "factor")
        units = copula_units(tensors, copula, mixing, by_factor, freedom, base_unit)
        # A new base's parameters have no known units.
        units |= {n: Units(freedom.new_full((), 1 / base_unit)) for n in tensors if n not in units}
        if stretch is not None:
            units["loc"].times(stretch)
        # A log scale's Fisher information is 2.
        units["margin"].times(freedom.new_tensor([[0.5], *[[1.0]] * (len(tensors["margin"]) - 1)]))
        local = {name: each.natural(each.whiten(gradients[name])) for name, each in units.items()}
        return Whitened(local, partial(self._move, tensors, units))

    def _move(self, tensors: Named, units: dict[str, Units], steps: Named) -> None:
        for name, each in units.items():
            each.move(tensors[name], steps[name] * self.rates if name == "factor" else steps[name])

    def tensors(self) -> list[Tensor]:
        return [*super().tensors(), self.rates]


class DensePreconditioner(CopulaPreconditioner):
    """Moves a copula with a full correlation matrix."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.rates.fill_(self.damping)
        self.max_rate = pairs / len(self.rates)  # with more columns than draws, noise wins


class FactorPreconditioner(CopulaPreconditioner):
    """Moves a copula with factors, which it sets free in stages."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self._release(max(_FIRST_FACTORS, int(self.leaves["factor"].any(0).sum())))

    def _release(self, count: int) -> None:
        # With more factors than draws, noise outweighs signal.
        rates = self.rates[:count]
        rates[rates == 0] = min(self.damping, self.pairs / (3 * len(rates)))

    def stages(self) -> list[Stage]:
        stages, count = [], int(self.rates.count_nonzero())
        while count < len(self.rates):
            count *= 2
            stages.append(Stage(partial(self._release, count)))
        return stages

    def pair_up(self, noise: Tensor) -> None:
        # Draws that differ in the factors' signs alone cancel the products of the factors' noise
        # with each latent's own, which swamp the factors' gradient on a stiff posterior.
        (size, rank), count = self.leaves["factor"].shape, len(noise)
        copies = noise[count - count // 2 :].copy_(noise[: count // 2])
        copies[:, size : size + rank].neg_()

    def _move(self, tensors: Named, units: dict[str, Units], steps: Named) -> None:
        super()._move(tensors, units, steps)
        limit = 0.01 / torch.finfo(self.rates.dtype).eps  # or rounding swallows the own noise
        tensors["factor"].clamp_(-limit, limit)


PRECONDITIONERS: dict[type[Mixing], type[CopulaPreconditioner]] = {
    Mixing: CopulaPreconditioner,
    FactorMixing: FactorPreconditioner,
    DenseMixing: DensePreconditioner,
}


class StructuredPreconditioner(Preconditioner):
    """Moves all but the frame, which stays where the first stage of ``fit`` puts it.

    So a global's features follow its value, and when it moves, its dependants move along.
    """

    def __init__(self, selection: Selection, pairs: int) -> None:
        self.selection, self.family = selection, selection.family
        family, weights = self.family, selection.all_rows["weights"]
        parameters = CopulaParameters(
            of_copula(selection.all_rows), selection.copula, family.mixing
        )
        self.copula = PRECONDITIONERS[type(family.mixing)](parameters, pairs)
        self.max_rate = self.copula.max_rate
        correlated = family.mixing.size if family.mixing.rank else 0
        self._rates = torch.zeros_like(family.weight_units(weights))
        # Where there is a matrix, fit it first: the result then cannot trail the flat guide's. But
        # a few factors cannot stand in for links, and would settle the globals in the wrong place.
        needs_links = family.structure.num_links and family.mixing.rank != "full"
        if correlated <= family.num_globals or needs_links or weights.any():
            self._release(1 + family.num_globals)
        #: By the number of latents in a batch, their units and the noise that measures them.
        self._by_size: dict[int, tuple[StructuredUnits, Tensor]] = {}
        self._fit_to_selection()
        is_cheap = not selection.is_subsampled and correlated <= LIMITS.max_hessian
        count = LIMITS.many_points if is_cheap else LIMITS.few_points
        self._noise_of_globals = self._leading().noise([count])

    @property
    def leaves(self) -> Named:  # type: ignore[override]
        return {n: x for n, x in self.selection.tensors.items() if n not in ("loc", "log_unit")}

    def _fit_to_selection(self) -> None:
        selection = self.selection
        if (size := len(selection.tensors["shift"])) not in self._by_size:
            count = min(LIMITS.few_points, max(FLAT_PAIRS, LIMITS.numbers_per_step // size))
            posterior = selection.posterior()
            # A later size gets the same noise in every process.
            with seeded(size) if self._by_size else nullcontext():
                noise = posterior.noise([count])
            units = StructuredUnits(self.family, posterior, selection.is_subsampled)
            self._by_size[size] = units, noise
        self._units, self._noise = self._by_size[size]

    def _leading(self) -> CopulaDistribution:
        """The copula of the globals, and of the latents that are correlated with them."""
        now, mixing = self.selection.tensors, self.family.mixing
        count = mixing.size if mixing.rank else self.family.num_globals
        shift, margin = now["shift"][:count], now["margin"][:, :count]
        return self.family.copula(shift, margin, mixing.correlation(shift, now.get("factor")))

    def _release(self, num_features: int | None) -> None:
        self._rates[1:num_features] = 1.0
        # The copula moves the other constant terms.
        self._rates[0, OFFSET] = self._rates[0, LINKS:] = 1.0

    def _release_hidden(self) -> None:
        """Bend fresh units across the globals that the other latents' spreads follow most."""
        weights, linear = self.selection.all_rows["weights"], 1 + self.family.num_globals
        self._release(None)
        if weights[linear:].any():
            return
        self._measure()
        hidden, units = self.selection.all_rows["hidden"], self._units.hidden
        pull = weights[1:linear, STRETCH].norm(dim=-1) * units.moments[1]
        counts, rows = torch.zeros_like(pull), _HIDDEN_MIXING * hidden.clamp(-1, 1)
        sharpness = _KNOTS[2]  # so that the nearest knots do not overlap
        for row in rows:
            chosen = int((pull / (1 + counts)).argmax())
            row[chosen], row[-1] = sharpness, -sharpness * _KNOTS[int(counts[chosen])]
            counts[chosen] += 1
        units.move(hidden.zero_(), rows)

    def stages(self) -> list[Stage]:
        stages = self.copula.stages()
        if self.family.num_locals and not self._rates.any():
            stages.append(Stage(partial(self._release, 1 + self.family.num_globals)))
        if self.family.num_hidden:
            stages.append(Stage(self._release_hidden, is_weighted=True))
        return stages

    def refresh(self) -> None:
        if not self.selection.is_subsampled:  # or each step measures its own rows
            self._measure()

    def _measure(self) -> None:
        self._fit_to_selection()
        draws = self._leading().draw(self._noise_of_globals).value[:, : self.family.num_globals]
        self._units.measure(self.selection.posterior(), draws, self._noise)

    def whiten(self, gradients: Named) -> Whitened:
        selection, count = self.selection, self.family.num_globals
        if selection.is_subsampled:
            self._measure()
        now, copula, gradients = (
            selection.tensors,
            selection.copula(),
            selection.unweighted(gradients),
        )
        freedom = freedom_of(copula)
        own = of_copula(now), copula, freedom, of_copula(gradients), self._units.stretch
        local, move_copula, _ = self.copula.whiten_at(*own)
        units = self._units.by_name(now, copula.scale * freedom)
        local |= {name: each.whiten(gradients[name]) for name, each in units.items()}
        jitter = (local["weights"].clamp(-1, 1).square() * (self._rates > 0))[1:].sum()

        def move(steps: Named) -> None:
            pace, damped = (
                selection.pace(),
                self._rates[1:].minimum(_MAX_JITTER / (1 + jitter)),
            )
            weights = torch.cat([self._rates[:1], damped]) * pace[count:]
            lengths = {"loc": pace, "margin": pace, "weights": weights}
            lengths["hidden"] = pace[0] * _HIDDEN_RATE
            steps = {name: step * lengths.get(name, pace[0]) for name, step in steps.items()}
            move_copula(steps)
            for name, each in units.items():
                each.move(now[name], steps[name])
            selection.write_back()

        columns = selection.batch.columns
        places = {"loc": columns, "margin": columns, "weights": columns.after(count)}
        return Whitened(local, move, places)

    def parameters(self) -> Named:
        return self.selection.all_rows

    def tensors(self) -> list[Tensor]:
        return [*super().tensors(), self._rates, self.copula.rates, *self._units.tensors()]
