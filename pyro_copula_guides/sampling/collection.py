"""The draws of chains whose tuning no longer changes."""

import torch
from torch import Tensor

from ..model.sites import Values
from .chains import Chains, Tuning
from .spaces import standard_log_density
from .statistics import bias_of
from .verdict import Divergences

#: The gradients are averaged over at least this many independent stretches of the chains.
_MIN_STRETCHES = 32


class Collection:
    """Keeps evenly spaced draws however long the chains run, and at most twice ``length``."""

    def __init__(self, chains: Chains, tuning: Tuning, length: int) -> None:
        self.chains, self.tuning, self.length = chains, tuning, length
        self.transitions, self._thinning, self._diverged = 0, 1, 0
        self._kept: list[Values] = []
        self._diverging = torch.zeros_like(chains.state.log_density, dtype=torch.bool)
        self._scores: list[Tensor] = []
        self._latent_before_divergences = torch.zeros_like(chains.state.latent[0])

    def extend_to(self, transitions: int) -> None:
        chains = self.chains
        stretch = max(1, (transitions - self.transitions) * chains.count // _MIN_STRETCHES)
        for step in range(transitions - self.transitions):
            before = chains.state.latent
            stats, _ = chains.advance(self.tuning)
            if count := int(stats["diverging"].sum()):
                self._diverged += count
                self._latent_before_divergences += before[stats["diverging"]].sum(0)
                self._diverging = self._diverging | stats["diverging"]
            if step % stretch == 0 and len(self._scores) * chains.count < _MIN_STRETCHES:
                self._scores.append(torch.zeros_like(chains.state.gradient))
            self._scores[step // stretch % len(self._scores)] += chains.state.gradient
            self.transitions += 1
            if self.transitions % self._thinning == 0:
                self.keep(stats)

    def keep(self, stats: Values) -> None:
        """Add the chains' present state."""
        position, log_density, _, latent = self.chains.state
        log_weight = log_density + self.chains.metric.log_det() - standard_log_density(position)
        own = {"latent": latent, "log_weight": log_weight, "diverging": self._diverging}
        self._kept.append(stats | own)
        self._diverging = torch.zeros_like(self._diverging)
        if len(self._kept) == 2 * self.length:
            pairs = zip(self._kept[::2], self._kept[1::2], strict=True)
            self._kept = [b | {"diverging": a["diverging"] | b["diverging"]} for a, b in pairs]
            self._thinning *= 2

    def draws(self) -> Values:
        """Of shape (draws, chains, ...): ``latent``, ``log_weight`` and ArviZ's statistics."""
        if not self._kept:
            self.keep({})
        count = min(self.length, len(self._kept))
        chosen = [self._kept[(i + 1) * len(self._kept) // count - 1] for i in range(count)]
        return {name: torch.stack([each[name] for each in chosen]) for name in chosen[0]}

    def divergences(self, latent: Tensor) -> Divergences:
        """:param latent: What ``draws`` gave."""
        if not self._diverged:
            return Divergences()
        scores = torch.cat(self._scores) * len(self._scores) / self.transitions
        some = latent[:: max(1, len(latent) // 16)].flatten(0, 1)
        gaps = (self._latent_before_divergences / self._diverged - some.mean(0)) / some.std(0)
        share = self._diverged / (self.transitions * self.chains.count)
        return Divergences(share, float(bias_of(scores).max()), int(gaps.abs().argmax()))
