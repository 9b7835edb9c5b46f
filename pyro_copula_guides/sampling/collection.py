"""The draws of chains whose tuning no longer changes."""

import torch
from torch import Tensor

from ..model.sites import Values
from .chains import Chains, Tuning
from .verdict import Obstacle


class Collection:
    """Keeps evenly spaced draws however long the chains run, and at most twice ``length``."""

    def __init__(self, chains: Chains, tuning: Tuning, length: int) -> None:
        self.chains, self.tuning, self.length = chains, tuning, length
        self.transitions, self._thinning = 0, 1
        self._kept: Values = {}
        self._count = 0
        self._divergences = torch.zeros_like(chains.state.log_density, dtype=torch.long)
        self._tries, self._failures = 0, 0
        self._sum_before_failures = torch.zeros_like(chains.state.latent[0])

    def extend_to(self, transitions: int) -> None:
        while self.transitions < transitions:
            before = self.chains.state.latent
            stats, _, _, is_shortest, blocked = self.chains.advance(self.tuning)
            self._divergences = self._divergences + stats["diverging"]
            self._tries += int(is_shortest.sum())
            self._failures += int(blocked.sum())
            self._sum_before_failures += before[blocked].sum(0)
            self.transitions += 1
            if self.transitions % self._thinning == 0:
                self.keep(stats)

    def keep(self, stats: Values) -> None:
        """Add the chains' present state."""
        state = self.chains.state
        own = {
            "latent": state.latent,
            "log_weight": self.chains.log_weights(state),
            "divergences": self._divergences,
        }
        for name, value in (stats | own).items():
            # Small tensors that are kept one by one pin the heap between a model's large ones.
            if name not in self._kept:
                self._kept[name] = value.new_empty(2 * self.length, *value.shape)
            self._kept[name][self._count] = value
        self._count += 1
        if self._count == 2 * self.length:
            for kept in self._kept.values():
                kept[: self.length] = kept[1::2].clone()
            self._count, self._thinning = self.length, 2 * self._thinning

    def draws(self) -> Values:
        """Of shape (draws, chains, ...): ``latent``, ``log_weight`` and ArviZ's statistics.

        ``divergences`` counts those of all transitions since the draw before.
        """
        if not self._kept:
            self.keep({})
        count = min(self.length, self._count)
        chosen = [(i + 1) * self._count // count - 1 for i in range(count)]
        found = {name: kept[chosen] for name, kept in self._kept.items()}
        found["divergences"][-1] = self._divergences
        found["divergences"] = found["divergences"].diff(dim=0, prepend=0 * self._divergences[None])
        return found | {"diverging": found["divergences"] > 0}

    def obstacle(self, latent: Tensor) -> Obstacle:
        """:param latent: What ``draws`` gave."""
        if not self._failures:
            return Obstacle()
        some = latent[:: max(1, len(latent) // 16)].flatten(0, 1)
        gaps = (self._sum_before_failures / self._failures - some.mean(0)) / some.std(0)
        return Obstacle(self._failures / self._tries, int(gaps.abs().argmax()))
