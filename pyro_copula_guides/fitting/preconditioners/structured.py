"""For the structured guide: the flat guides' preconditioners, and a whitened regression."""

import math
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import seeded
from ...distributions.regression import LINKS, OFFSET, STRETCH
from ...families.columns import Columns
from ...families.mixing import Mixing
from ..selection import Selection
from ..settings import EFFORT, MOVES
from .base import Named, Preconditioner, Stage, Whitened, averageable, load_averaged
from .copula import PRECONDITIONERS, CopulaParameters, CopulaPreconditioner
from .regression import FollowingUnits, HiddenUnits, Whitening


class StructuredPreconditioner(Preconditioner):
    """Moves all but the frame, which stays where the first stage of ``fit`` puts it.

    So a global's features follow its value, and when it moves, its dependants move along.
    """

    def __init__(self, selection: Selection, pairs: int) -> None:
        self.selection, self.family, self._pairs = selection, selection.family, pairs
        family, weights = self.family, selection.all_rows["weights"]
        # The copula has two blocks: the latents that are correlated, and the others.
        self._split = family.mixing.size if "factor" in selection.all_rows else 0
        self.correlated = self._block(family.mixing, slice(self._split)) if self._split else None
        self.max_rate = self.correlated.max_rate if self.correlated else math.inf
        self._hidden = HiddenUnits(selection.all_rows["hidden"])
        following = family.following(selection.all_rows, selection.batch)
        self._following = FollowingUnits(following) if following else None
        self._rates = torch.zeros_like(family.weight_units(weights))
        # Where there is a matrix, fit it first: the result then cannot trail the flat guide's. But
        # a few factors cannot stand in for links, and would settle the globals in the wrong place.
        needs_links = family.structure.num_links and family.mixing.rank != "full"
        if self._split <= family.num_globals or needs_links or weights.any():
            self._release(1 + family.num_globals)
        #: By the number of latents in a batch, a whitening and the noise that measures it.
        self._by_size: dict[int, tuple[Whitening, Tensor]] = {}
        self._fit_to_selection()
        is_cheap = not selection.is_subsampled and self._split <= MOVES.probes
        leading = self._leading().parameters.build()
        self._global_probes = leading.noise([MOVES.probes if is_cheap else MOVES.probes // 8])

    @property
    def leaves(self) -> Named:  # type: ignore[override]
        return {n: x for n, x in self.selection.tensors.items() if n not in ("loc", "log_unit")}

    def _fit_to_selection(self) -> None:
        selection = self.selection
        if (size := len(selection.tensors["shift"])) not in self._by_size:
            count = min(MOVES.probes // 8, max(EFFORT.flat_pairs, EFFORT.numbers_per_step // size))
            # A later size gets the same noise in every process.
            with seeded(size) if self._by_size else nullcontext():
                probes = selection.copula().noise([count])
            self._by_size[size] = Whitening(selection.regression(), selection.is_subsampled), probes
        self._whitening, self._probes = self._by_size[size]

    def _block(self, mixing: Mixing, part: slice) -> CopulaPreconditioner:
        return PRECONDITIONERS[type(mixing)](self._parameters(mixing, part), self._pairs)

    def _parameters(self, mixing: Mixing, part: slice) -> CopulaParameters:
        now = self.selection.tensors
        shift, margin = now["shift"][part], now["margin"][:, part]
        factor = {"factor": now["factor"]} if mixing.rank else {}
        return CopulaParameters(
            {"loc": shift, "margin": margin} | factor,
            lambda: self.family.copula(shift, margin, mixing.correlation(shift, now.get("factor"))),
            mixing.unit,
        )

    def _leading(self) -> CopulaPreconditioner:
        """The block that holds the globals, on the selected rows."""
        if self.correlated is None:
            return self._block(Mixing(0, 0), slice(self.family.num_globals))
        # A minibatch has its own copies of the tensors, but the rates of the factors must last.
        own = self._parameters(self.family.mixing, slice(self._split))
        self.correlated.parameters, self.correlated.leaves = own, own.tensors
        return self.correlated

    def _release(self, num_features: int | None) -> None:
        self._rates[1:num_features] = 1.0
        # The copula moves the other constant terms.
        self._rates[0, OFFSET] = self._rates[0, LINKS:] = 1.0

    def _release_hidden(self) -> None:
        weights, linear = self.selection.all_rows["weights"], 1 + self.family.num_globals
        self._release(None)
        if not weights[linear:].any():
            self._measure()
            self._hidden.place(weights[1:linear, STRETCH])

    def stages(self) -> list[Stage]:
        stages = self.correlated.stages() if self.correlated else []
        if self.family.num_locals and not self._rates.any():
            stages.append(Stage(partial(self._release, 1 + self.family.num_globals)))
        return stages + [Stage(self._release_hidden, is_weighted=True)] * bool(
            self.family.num_hidden
        )

    def refresh(self) -> None:
        if not self.selection.is_subsampled:  # or each step measures its own rows
            self._measure()

    def _measure(self) -> None:
        self._fit_to_selection()
        regression, leading = self.selection.regression(), self._leading().parameters.build()
        probes = leading.draw(self._global_probes).value[:, : self.family.num_globals]
        self._hidden.measure(probes)
        self._whitening.measure_features(regression, probes)
        if len(regression.links.index) or self._following:
            draws, _ = regression.forward(self.selection.copula().draw(self._probes).value)
        if len(regression.links.index):
            self._whitening.measure_neighbours(regression, draws)
        if self._following:
            self._following.measure(draws)

    def whiten(self, gradients: Named) -> Whitened:
        selection, count = self.selection, self.family.num_globals
        if selection.is_subsampled:
            self._measure()
        gradients, columns = selection.unweighted(gradients), selection.batch.columns
        stretch = pad(self._whitening.stretch, [count, 0], value=1.0)
        blocks = [(self._leading(), slice(self._split), Columns())] if self._split else []
        if self._split < len(stretch):
            rest = slice(self._split, None)
            blocks.append((self._block(Mixing(0, 0), rest), rest, columns.after(self._split)))
        shift, moves = gradients["shift"] * stretch, []
        local: Named = {}
        places = {"weights": columns.after(count)}
        for index, (block, part, place) in enumerate(blocks):
            own = block.whiten(
                gradients | {"loc": shift[part], "margin": gradients["margin"][:, part]}
            )
            names = {name: f"{name} {index}" for name in own.gradients}
            local |= {names[name]: gradient for name, gradient in own.gradients.items()}
            places |= dict.fromkeys(names.values(), place)
            moves.append((own.move, names, part))
        copula, units = selection.copula(), self.family.weight_units(gradients["weights"])
        spread = (copula.scale * copula.base.correlation.precision_diagonal().rsqrt())[count:]
        local["weights"] = self._whitening.whiten(gradients["weights"] / units, spread)
        local["hidden"] = self._hidden.whiten(gradients["hidden"])
        if self._following:
            local["following"] = gradients["following"] * self._following.units
        jitter = (local["weights"].clamp(-1, 1).square() * (self._rates > 0))[1:].sum()

        def move(steps: Named) -> None:
            now, pace = selection.tensors, selection.pace()
            before = now["shift"].clone()
            for move_block, names, part in moves:
                move_block({name: steps[key] * pace[part] for name, key in names.items()})
            now["shift"].copy_(torch.lerp(before, now["shift"], stretch))
            damped = self._rates[1:].minimum(MOVES.max_jitter / (1 + jitter))
            step = steps["weights"] * torch.cat([self._rates[:1], damped]) * pace[count:]
            now["weights"].addcdiv_(self._whitening.restore(step, spread), units)
            self._hidden.move(steps["hidden"] * pace[0])
            if self._following:
                now["following"].addcmul_(steps["following"], self._following.units)
            selection.write_back()

        return Whitened(local, move, places)

    def tensors(self) -> list[Tensor]:
        own = [self._hidden.moments, self._rates, *self._whitening.tensors()]
        own += [self._following.units] if self._following else []
        own += self.correlated.tensors() if self.correlated else []
        return [*self.selection.all_rows.values(), *own]

    def state(self) -> Named:
        return averageable(self.selection.all_rows)

    def load(self, state: Named) -> None:
        load_averaged(self.selection.all_rows, state)
