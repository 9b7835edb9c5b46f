"""Tell when the batches that a caller picks have shown all of the data that they will."""

import math

import torch

from .calls import Call, Reader
from .containers import are_equal, arrays_in
from .joining import Batches, Joined
from .settings import JOINING


class Pass:
    """It goes by how much the model scales each batch up, and by whether rows come again.

    A pass may drop its last rows, and rows that are drawn at random make up no pass at all.
    """

    def __init__(self, reader: Reader) -> None:
        self.batches = Batches(reader)
        #: How many batches it took to count the data once, and their distinct rows.
        self._length, self._distinct = 0, 0
        self._is_resampled, self._repeats = False, 0

    def add(self, call: Call) -> bool:
        """Whether there is no need to wait for more."""
        batches = self.batches
        if batches and _has_same_data(call, batches.calls[-1]):
            self._repeats += 1
            # Without a plate, a scale on data that stay the same is a true weight.
            if len(batches) == 1 and batches.readings[0].plate is None:
                batches.readings[0] = batches.readings[0]._replace(share=1.0)
                return True
            return self._repeats > JOINING.repeats
        batches.add(call)
        self._repeats = 0
        if not self._length and batches.share > 1 - JOINING.rounding:
            is_past_the_end = len(batches) > 1 and batches.share > 1 + JOINING.rounding
            self._length = len(batches) - is_past_the_end
        return batches.numbers > JOINING.max_numbers or self._is_enough()

    def joined(self) -> Joined:
        """Each distinct row once, if the rows were drawn at random and nearly all differ."""
        batches, each_row_once = self.batches, False
        if self._is_resampled:
            keys = batches.row_keys()
            expected = -math.expm1(-batches.share) * len(keys) / batches.share
            each_row_once = len(keys.unique()) > JOINING.min_distinct * expected
        return batches.joined(self._length, each_row_once=each_row_once)

    def _is_enough(self) -> bool:
        batches, count, first = self.batches, len(self.batches), self.batches.readings[0]
        if not self._length:
            return count >= JOINING.max_batches and batches.is_a_good_part(batches.share)
        if first.share >= 1:
            return True
        if first.rows is not None:
            is_whole = len(batches.row_keys().unique()) == first.plate.full_size
            return is_whole or count >= JOINING.passes * self._length
        if not self._is_resampled:
            keys = batches.row_keys()
            before, self._distinct = self._distinct, len(keys.unique())
            # Rows that repeat may be the data's own. If the next batch has new ones, they are not.
            self._is_resampled = 0 < before < self._distinct
            if not self._is_resampled:
                return bool(before) or self._distinct == len(keys)
        return count >= min(JOINING.max_resampled, JOINING.passes * self._length)


def _has_same_data(first: Call, second: Call) -> bool:
    """Single numbers do not count, as they are steps, scales and the like."""
    ours, theirs = ([x for x in arrays_in(c) if torch.as_tensor(x).dim()] for c in (first, second))
    return len(ours) == len(theirs) and all(map(are_equal, ours, theirs))
