"""What ``refine`` returns."""

from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from ..diagnostics.margins import worst_margins
from ..draws import Draws

_Result = TypeVar("_Result", bound="RefineResult")


@dataclass(frozen=True, repr=False, eq=False)
class RefineResult(Draws):
    """What :func:`refine` returns. Print it for the verdict and the guide's worst marginals.

    It also has the fields and methods of :class:`Draws`.
    """

    #: Whether R-hat, the effective sample size and the divergences all pass.
    converged: bool
    #: The largest nested R-hat and the smallest effective sample size of any marginal.
    r_hat: float
    effective_sample_size: float
    #: How many of the transitions behind the draws diverged, those between kept draws included.
    divergences: int
    #: For each site, how far each of the guide's own marginals is from the draws, in their
    #: standard deviations. Sampling noise alone gives a few hundredths.
    guide_error: dict[str, Tensor]
    num_chains: int
    #: For each draw, its transition's statistics under ArviZ's names.
    sample_stats: dict[str, Tensor]
    #: What keeps it from being converged.
    problems: tuple[str, ...]
    #: Whether the model's operations were recorded and replayed. If not, the next field says why.
    recorded: bool = False
    unrecorded_reason: str = ""
    #: What the search for other modes could not do, and whether it found relabelled copies.
    notes: tuple[str, ...] = ()
    #: How far that search went, and what it cannot rule out.
    search: str = ""

    def with_findings(
        self: _Result, problems: tuple[str, ...], notes: tuple[str, ...], search: str = ""
    ) -> _Result:
        """A copy that also has these problems and notes."""
        problems, notes, search = (
            self.problems + problems,
            self.notes + notes,
            search or self.search,
        )
        return replace(self, converged=not problems, problems=problems, notes=notes, search=search)

    def _remarks(self) -> list[str]:
        return [f"- {line}" for line in (*self.problems, *self.notes, self.search) if line]

    def _chains(self) -> int | None:
        return self.num_chains

    def __repr__(self) -> str:
        return "\n".join(self._verdict())

    def _verdict(self) -> list[str]:
        count = len(next(iter(self.samples.values())))
        lines = [
            f"draws        {count} from {self.num_chains} chains",
            f"R-hat        {self.r_hat:.3f}",
            f"ESS          {self.effective_sample_size:.0f}",
            f"divergences  {self.divergences}",
            f"The guide's worst marginals, in sd: {worst_margins(self.guide_error)}",
            "Converged." if self.converged else "Not converged.",
        ]
        return lines + self._remarks()
