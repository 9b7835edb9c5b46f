"""Sample each mode that matters, and mix the draws in proportion to the modes' evidence."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..guides import AutoStructuredCopula
from ..modes.rivals import COPIES, describe, find_rivals, has_reached
from ..modes.search import Mode, Search, plan_search
from ..modes.settings import SEARCH
from ..modes.wandering import outline, share_near
from ..refining.ladder import Round, sample
from ..refining.plan import Plan
from ..sampling.evidence import Evidence, estimate_evidence
from .guide_fit import GuideFit
from .prepared import Prepared
from .settings import INFER


class Sampled(NamedTuple):
    guide: AutoStructuredCopula
    last: Round
    evidence: Evidence


class AllModes:
    """Keeps what it has found so far, so that a caller can use it after Ctrl-C."""

    def __init__(self, prepared: Prepared, plan: Plan, bar: tqdm) -> None:
        self.prepared, self.plan, self.bar = prepared, plan, bar
        self.pairs = max(2, plan.num_chains // 2)
        self.first = GuideFit(prepared, self.pairs, bar)
        self.sampled: list[Sampled] = []
        self.problems: list[str] = []
        self.notes: list[str] = []
        self._search: Search | None = None

    def search(self, num_starts: int | None) -> None:
        """Place the first guide in the heaviest mode."""
        target = self.prepared.target
        starts, note = plan_search(target, num_starts)
        self.notes += [note] if note else []
        if starts > 1:
            self.bar.set_description("search for modes", refresh=False)
            # A batch of the chains' size shares their recording.
            if not (num_starts or note):
                starts = max(starts, self.pairs)
            self._search = search = Search(target, starts, self.bar.update)
            if start := search.best_start():
                self.first.place(start, search.density.layout)

    def sample(self) -> None:
        self._sample(self.first)
        if (search := self._search) is None:
            return
        points = self._points(self.sampled[0])
        for rival in find_rivals(search, points):
            if any(has_reached(self._points(each), rival.mode) for each in self.sampled):
                continue
            can_sample = len(self.sampled) < INFER.max_modes and not self.prepared.survey.parameters
            if not can_sample:
                self.problems.append(describe(rival, points, search.density.layout, remedy=False))
                break
            self._sample_rival(search, rival.mode)
        self.notes += [COPIES] * search.has_copies
        errors = [each.evidence.error for each in self.sampled]
        if (
            len(errors) > 1
            and self.shares().max() < 0.999
            and not max(errors) < INFER.max_evidence_error
        ):
            self.problems.append("The modes' shares of the mass are uncertain. Raise num_samples.")

    def shares(self) -> Tensor:
        evidences = [each.evidence.log_value for each in self.sampled]
        return torch.tensor(evidences, dtype=torch.float64, device="cpu").nan_to_num().softmax(0)

    def _sample_rival(self, search: Search, mode: Mode) -> None:
        fit = GuideFit(self.prepared, self.pairs, self.bar)
        fit.place(mode.fit, search.density.layout)
        self._sample(fit)
        *earlier, new = self.sampled
        points = self._points(new)
        # Chains that cross to an earlier mode stand for that one too.
        apart = [
            each
            for each in earlier
            if share_near(points, outline(self._points(each))) < SEARCH.reached_share
        ]
        has_left = len(apart) < len(earlier) and not has_reached(points, mode)
        self.sampled = earlier if has_left else [*apart, new]

    def _sample(self, fit: GuideFit) -> None:
        last = sample(fit.until_it_pays(self.plan))
        self.sampled.append(Sampled(fit.guide, last, Evidence(float("nan"), float("nan"))))
        if last.was_interrupted:
            raise KeyboardInterrupt
        evidence = estimate_evidence(last.chains, last.log_weight, last.verdict.effective_size)
        self.sampled[-1] = Sampled(fit.guide, last, evidence)

    def _points(self, sampled: Sampled) -> Tensor:
        """The guide and the search both lay the sites out in the model's order."""
        return sampled.last.latent.flatten(0, 1)


def mix(rounds: list[Round], shares: Tensor) -> Round:
    """Each draw comes from one of the rounds, as a chain that could jump would have made it."""
    if len(rounds) == 1:
        return rounds[0]
    length = min(len(each.latent) for each in rounds)
    count = length * rounds[0].chains.count
    levels = (torch.randperm(count, device="cpu").double() + 0.5) / count
    source = torch.searchsorted(shares.cumsum(0)[:-1], levels).reshape(length, -1)

    def chosen(tensors: list[Tensor]) -> Tensor:
        mixed = tensors[0][:length].clone()
        for index, tensor in enumerate(tensors[1:], 1):
            mixed[source == index] = tensor[:length][source == index]
        return mixed

    verdicts = [each.verdict for each in rounds]
    verdict = verdicts[0]._replace(
        r_hat=max(each.r_hat for each in verdicts),
        effective_size=min(each.effective_size for each in verdicts),
        problems=tuple(problem for each in verdicts for problem in each.problems),
    )
    stats = {name: chosen([each.stats[name] for each in rounds]) for name in rounds[0].stats}
    latent = chosen([each.latent for each in rounds])
    return rounds[0]._replace(latent=latent, stats=stats, verdict=verdict)
