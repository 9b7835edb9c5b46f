"""Find a posterior's modes from many starts."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..density.target import ModelTarget
from ..numerics import without_subnormals
from ..sampling.evidence import Evidence
from .mean_field import Normals, climb, estimate, random_signs
from .polish import polish
from .settings import SEARCH
from .starts import spread_starts
from .symmetry import Symmetry, Traits
from .wandering import outline, share_near, wander
from .weighing import rough_evidence, valley_between

_ESTIMATES = 4


class Plan(NamedTuple):
    """The number of starts, and what a verdict must say of that. One start means no search."""

    starts: int
    note: str = ""


def plan_search(
    target: ModelTarget, num_starts: int | None, size: int = SEARCH.numbers_per_step
) -> Plan:
    """:param num_starts: The user's choice, if there is one."""
    survey, log_joint = target.survey, target.log_joint
    if num_starts == 1:
        return Plan(1, "The search for other modes was switched off.")
    affordable = size // (2 * survey.full_size)
    if log_joint.vectorized.loop_reason:  # each draw then costs its full price
        affordable = min(affordable, SEARCH.starts // 8)
    if not num_starts and affordable < SEARCH.starts // 8:
        return Plan(1, "The search for other modes was skipped for its cost; see num_starts.")
    if obstacle := target.why_no_layout() or log_joint.why_inexact():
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
    def evidence(self) -> Evidence:
        return rough_evidence(self.search.density, self.fit)

    @cached_property
    def explored(self) -> "Mode":
        """The mode as chains find it, if the rough fit is too poor to say where and how heavy."""
        if self.evidence.error <= SEARCH.max_error:
            return self
        points, evidence = wander(self.search.density, self.fit)
        has_stayed = share_near(points, self.fit) > 0.1
        found = Mode(
            self.fit if has_stayed else self.fit._replace(loc=outline(points).loc), self.search
        )
        found.evidence = evidence if points.shape[-1] <= SEARCH.max_dense else self.evidence
        return found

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
        self, density: ModelTarget, starts: int, on_step: Callable[[], object] = lambda: None
    ) -> None:
        self.density, self.symmetry, self._on_step = density, Symmetry(density), on_step
        #: The different answers, heaviest first. It is empty if the model fails at every start.
        self.modes: list[Mode] = []
        #: Whether some mode has a relabelled or mirrored copy.
        self.has_copies = False
        centre = density.centre()
        with without_subnormals():
            loc, units = spread_starts(density, centre, starts)
            ends = climb(self._counted, Normals(loc, units / 10), units, SEARCH.steps)
            ends = polish(self._counted, ends)
            self._default_end = ends.rows([0])
            self._keep_distinct(ends)
            if len(self.modes) > 1:
                self.modes.sort(key=lambda mode: -mode.evidence.log_value)

    def best_start(self) -> Normals | None:
        """A fit in the heaviest mode."""
        if not self.modes:
            return None
        # Within a mode the highest fit may lie far out in a tail, so the default start goes first.
        usual, best = Mode(self._default_end, self), self.modes[0]
        is_apart = valley_between(self.density, usual.fit, best.fit)
        if not is_apart and len(self.modes) == 1:
            own, highest = (
                estimate(self.density, m.fit, torch.zeros_like(m.fit.loc)).elbo
                for m in (usual, best)
            )
            return usual.fit if own > highest - SEARCH.negligible else best.fit
        lowest = best.evidence.log_value - SEARCH.negligible
        contenders = [mode for mode in [*self.modes, usual] if mode.evidence.log_value > lowest]
        if len(contenders) < 2:
            return best.fit
        explored: list[Mode] = []
        for mode in contenders[: SEARCH.max_explored]:
            if all(valley_between(self.density, mode.fit, each.fit) for each in explored):
                explored.append(mode.explored)
        return max(explored, key=lambda mode: mode.evidence.log_value).fit

    def _counted(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self._on_step()
        return self.density(points)

    def _keep_distinct(self, ends: Normals) -> None:
        noises = (random_signs(ends.loc[:1]) for _ in range(_ESTIMATES))
        elbos = torch.stack([estimate(self.density, ends, noise).elbo for noise in noises])
        elbos = elbos.median(0).values
        # The more latents, the further a rough fit can fall short of its mode's evidence.
        lowest = elbos.max() - SEARCH.negligible - 4 * math.sqrt(ends.loc.shape[-1])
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
