"""The modes that some draws have missed, and what a verdict says of them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import ModelTarget
from ..model.layout import Layout
from .mean_field import Normals, climb
from .polish import polish
from .search import Mode, Search, plan_search
from .settings import SEARCH
from .wandering import outline, share_near
from .weighing import valley_between

COPIES = (
    "The posterior has copies of this mode in which only labels or signs differ. They fit the "
    "data equally well, so they count as one answer."
)


class Rival(NamedTuple):
    mode: Mode
    #: Its share of the mass that it, the other rivals and the draws' own mode hold together.
    share: float


class Findings(NamedTuple):
    #: What fails a verdict, and what a verdict only mentions.
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def check_for_other_modes(
    target: ModelTarget,
    points: Tensor,
    num_starts: int | None,
    on_step: Callable[[], object] = lambda: None,
) -> Findings:
    """Search, and compare what is found with the draws of a guide or of chains."""
    starts, note = plan_search(target, num_starts)
    notes = [note] if note else []
    if starts == 1:
        return Findings((), tuple(notes))
    search = Search(target, starts, on_step)
    layout = search.density.layout
    problems = [describe(rival, points, layout) for rival in find_rivals(search, points)[:1]]
    return Findings(tuple(problems), (*notes, *[COPIES] * search.has_copies))


def has_reached(points: Tensor, mode: Mode) -> bool:
    """Whether unconstrained draws come near a mode in every marginal."""
    return share_near(points, mode.fit) >= SEARCH.reached_share


def find_rivals(search: Search, points: Tensor) -> list[Rival]:
    """The missed modes that would move a marginal of these unconstrained draws, heaviest first."""
    centre, spread = outline(points)
    apart = [
        mode
        for mode in search.modes
        if not has_reached(points, mode)
        and valley_between(
            search.density, Normals(centre, spread.minimum(mode.fit.scale)), mode.fit
        )
    ]
    if not apart:
        return []
    # The draws' own mode gets the same rough fit as the others, so that like is weighed with like.
    rough = climb(search.density, Normals(centre, spread / 2), None, SEARCH.steps // 2)
    own = Mode(polish(search.density, rough), search)
    others = [mode for mode in apart if not mode.is_copy_of(own)]
    search.has_copies |= len(others) < len(apart)
    is_rough = max(mode.evidence.error for mode in [own, *others]) > SEARCH.max_error
    # A rough evidence can be many nats off, so chains look at any mode that might matter.
    lowest = own.evidence.log_value - SEARCH.negligible / 2
    doubtful = [mode for mode in others if is_rough and mode.evidence.log_value > lowest]
    if doubtful:
        explored = [mode.explored for mode in doubtful[: SEARCH.max_explored]]
        explored += [
            mode
            for mode in doubtful[SEARCH.max_explored :]
            if mode.evidence.error <= SEARCH.max_error
        ]
        others = [mode for mode in explored if not has_reached(points, mode)]
        own = own.explored if others else own
    evidences = [mode.evidence.log_value for mode in [own, *others]]
    shares = torch.tensor(evidences, dtype=torch.float64, device="cpu").softmax(0)
    rivals = []
    for mode, share in zip(others, shares[1:].tolist(), strict=True):
        gap = (mode.fit.loc - centre).abs()
        variance = (1 - share) * (spread.square() + share * gap.square())
        # How far it would move each unconstrained marginal, in standard deviations.
        shifts = share * gap / (variance + share * mode.fit.scale.square()).sqrt()
        if shifts.max() > SEARCH.max_shift:
            rivals.append(Rival(mode, share))
    return sorted(rivals, key=lambda rival: -rival.share)


def describe(rival: Rival, points: Tensor, layout: Layout, remedy: bool = True) -> str:
    there, here = rival.mode.fit.loc[0], points.median(0).values
    name = layout.site_at(int(((there - here).abs() / points.std(0)).argmax())).name
    theirs, ours = (layout.constrain(x)[name] for x in (there, here))
    spread = layout.constrain(points)[name].std(0)
    index = torch.unravel_index(
        ((theirs - ours).abs() / spread).nan_to_num(0.0).argmax(), ours.shape
    )
    label = f"{name}{[int(i) for i in index] if ours.dim() else ''}"
    if rival.share > 0.99:
        mass, advice = "nearly all", " Call fit on a fresh guide, which starts in the best mode."
    else:
        mass, advice = f"about {rival.share:.0%}", " Call infer, which samples each mode."
    return (
        f"Another mode holds {mass} of the posterior's mass. There {label} is near "
        f"{theirs[index]:.3g}, but in these draws it is near {ours[index]:.3g}."
        + (advice if remedy else " Rule one out with the prior, or fit a guide in each.")
    )
