"""The part of a tensor that a minibatch of latents touches."""

from typing import NamedTuple

from torch import Tensor


class Columns(NamedTuple):
    """Some entries along the last dimension; by default, all of them."""

    chosen: Tensor | None = None
    #: The length of the whole dimension.
    total: int = 0

    def zeros_for_all(self, part: Tensor) -> Tensor:
        """Zeros in the shape of the full tensor."""
        return part.new_zeros(part.shape if self.chosen is None else (*part.shape[:-1], self.total))

    def take(self, full: Tensor) -> Tensor:
        return full if self.chosen is None else full.index_select(-1, self.chosen)

    def put(self, full: Tensor, part: Tensor) -> None:
        """Write back what ``take`` gave, once it has been changed in place."""
        if self.chosen is not None:
            full.index_copy_(-1, self.chosen, part)

    def after(self, count: int) -> "Columns":
        """The same entries of a tensor that lacks the first ``count``, which are all chosen."""
        if self.chosen is None:
            return self
        return Columns(self.chosen[count:] - count, self.total - count)
