"""The part of a tensor that a minibatch of latents touches."""

from typing import NamedTuple

from torch import Tensor


class Columns(NamedTuple):
    """Some entries along the last dimension; by default, all of them."""

    chosen: Tensor | None = None
    #: 1 for each real entry, and 0 for one that only pads the minibatch.
    real: Tensor | None = None
    #: The length of the whole dimension.
    total: int = 0

    def whole_like(self, part: Tensor) -> Tensor:
        """Zeros in the shape of the whole."""
        return part.new_zeros(part.shape if self.chosen is None else (*part.shape[:-1], self.total))

    def take(self, whole: Tensor) -> Tensor:
        return whole if self.chosen is None else whole.index_select(-1, self.chosen)

    def put(self, whole: Tensor, part: Tensor) -> None:
        """Write back what ``take`` gave, once it has been changed in place."""
        if self.chosen is not None and self.real is not None:
            # Padding repeats real entries, so it must add nothing to them.
            whole.index_add_(-1, self.chosen, (part - self.take(whole)) * self.real)

    def after(self, count: int) -> "Columns":
        """The same entries of a tensor that lacks the first ``count``, which are all chosen."""
        if self.chosen is None or self.real is None:
            return self
        return Columns(self.chosen[count:] - count, self.real[count:], self.total - count)
