"""Find a posterior's modes from many starts."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..density.log_joint import LogJoint
from ..density.unconstrained import Unconstrained, why_no_layout
from .mean_field import Normals, climb, estimate, random_signs
from .polish import polish
from .settings import SEARCH
from .starts import spread_starts
from .symmetry import Symmetry, Traits
from .weighing import log_evidence, valley_between

_ESTIMATES = 4


class Plan(NamedTuple):
    """The number of starts, and what a verdict must say of that. One start means no search."""

    starts: int
    note: str = ""


def plan_search(log_joint: LogJoint, num_starts: int | None) -> Plan:
    """:param num_starts: The user's choice, if there is one."""
    survey = log_joint.survey
    if num_starts == 1:
        return Plan(1, "The search for other modes was switched off.")
    affordable = SEARCH.numbers_per_step // (2 * survey.full_size)
    if log_joint.vectorized.loop_reason:  # each draw then costs its full price
        affordable = min(affordable, SEARCH.starts // 8)
    if not num_starts and affordable < SEARCH.starts // 8:
        return Plan(1, "The search for other modes was skipped for its cost; see num_starts.")
    if obstacle := why_no_layout(survey) or log_joint.why_inexact():
        return Plan(1, f"The search for other modes was skipped, because {obstacle}.")
    if num_starts or affordable >= SEARCH.starts:
        return Plan(num_starts or SEARCH.starts)
    note = f"For its cost, the search for other modes was cut down to {affordable} starts."
    return Plan(affordable, f"{note} Set num_starts for more.")


def search_bar(is_shown: bool) -> tqdm:
    return tqdm(desc="search for modes", unit=" steps", leave=False, disable=not is_shown)


class Mode:
    """A rough fit to one mode, with what is dear to know of it worked out on demand."""

    def __init__(self, fit: Normals, search: "Search") -> None:
        self.fit, self.search = fit, search

    @cached_property
    def log_evidence(self) -> float:
        return log_evidence(self.search.density, self.fit)

    @cached_property
    def traits(self) -> Traits | None:
        try:
            return self.search.symmetry.traits(self.fit)
        except Exception:  # the model fails at some draws, so the mode counts as its own answer
            return None

    def is_copy_of(self, other: "Mode") -> bool:
        """Whether only labels or signs differ."""
        return bool(self.traits and other.traits and self.traits.match(other.traits))


class Search:
    """Runs the search. Build it under ``torch.no_grad()``.

    :param on_step: Called after each evaluation of the model.
    """

    def __init__(
        self, density: Unconstrained, starts: int, on_step: Callable[[], object] = lambda: None
    ) -> None:
        self.density, self.symmetry, self._on_step = density, Symmetry(density), on_step
        #: The different answers, heaviest first. It is empty if the model fails at every start.
        self.modes: list[Mode] = []
        #: Whether some mode has a relabelled or mirrored copy.
        self.has_copies = False
        loc, units = spread_starts(density, density.layout.start(), starts)
        ends = climb(self._counted, Normals(loc, units / 10), units, SEARCH.steps)
        ends = polish(self._counted, ends)
        #: Where the guides' own default start has led.
        self.default_end = ends.rows([0])
        self._keep_distinct(ends)
        if len(self.modes) > 1:
            self.modes.sort(key=lambda mode: -mode.log_evidence)

    def best_start(self) -> Normals | None:
        """A fit in the heaviest mode. Within one mode the highest may lie far out in a tail."""
        if not self.modes:
            return None
        best, noise = self.modes[0].fit, random_signs(self.default_end.loc)
        own, highest = (estimate(self.density, fit, noise).elbo for fit in (self.default_end, best))
        is_near = bool(own > highest - SEARCH.negligible)
        if is_near and not valley_between(self.density, self.default_end, best):
            return self.default_end
        return best

    def _counted(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self._on_step()
        return self.density(points)

    def _keep_distinct(self, ends: Normals) -> None:
        noises = (random_signs(ends.loc[:1]) for _ in range(_ESTIMATES))
        elbos = torch.stack([estimate(self.density, ends, noise).elbo for noise in noises])
        elbos = elbos.median(0).values
        # The more latents, the further a rough fit can fall short of its mode's evidence.
        lowest = elbos.max() - SEARCH.negligible - math.sqrt(ends.loc.shape[-1])
        peaks: list[Normals] = []
        for index in elbos.argsort(descending=True)[: int((elbos > lowest).sum())].tolist():
            end = ends.rows([index])
            if any(_is_near(end, peak) for peak in peaks):
                continue
            if all(valley_between(self.density, end, peak) for peak in peaks):
                peaks.append(end)
                mode = Mode(end, self)
                is_copy = any(map(mode.is_copy_of, self.modes))
                self.has_copies |= is_copy
                self.modes += [] if is_copy else [mode]


def _is_near(first: Normals, second: Normals) -> bool:
    return bool(((first.loc - second.loc).abs() < first.scale + second.scale).all())
