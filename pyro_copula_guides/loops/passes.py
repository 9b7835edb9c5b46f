"""Gather one pass of the batches that a user's loop feeds."""

import math
from contextlib import suppress

from ..fitting.calls import Call, Reader, are_equal, arrays_in
from ..fitting.joining import JOINING, Batches, Joined, NotJoinableError
from ..util.limits import LIMITS


class Pass:
    """Collects one pass over the batches.

    It is whole once the shares of the data that its calls claim add up to 1.

    A pass may drop its last rows, and rows that are drawn at random make up no pass at all.
    """

    def __init__(self, reader: Reader) -> None:
        self.batches = Batches(reader)
        #: How many batches it took to count the data once, and their distinct rows.
        self._length, self._distinct = 0, 0
        self._is_resampled, self._repeats = False, 0
        self._last: Call | None = None
        self._was_joined = False

    def add(self, call: Call) -> bool:
        """Whether there is no need to wait for more."""
        batches, is_repeated = self.batches, self._is_repeated(call)
        self._last = call
        if is_repeated:
            self._repeats += 1
            # Without a plate, a scale on data that stay the same is a true weight.
            if len(batches) == 1 and batches.readings[0].plate is None:
                batches.readings[0] = batches.readings[0]._replace(share=1.0)
                return True
            return self._repeats > JOINING.repeats
        batches.add(call)
        self._repeats = 0
        if not self._length and batches.share > 1 - LIMITS.rounding:
            is_past_the_end = len(batches) > 1 and batches.share > 1 + LIMITS.rounding
            self._length = len(batches) - is_past_the_end
        return batches.numbers > JOINING.max_numbers or self._is_enough()

    @property
    def has_more_to_come(self) -> bool:
        """Whether it is only a part of a pass whose end is worth waiting for."""
        batches = self.batches
        is_part = len(batches) >= JOINING.max_batches and not (self._length or self._repeats)
        is_near = len(batches) <= JOINING.max_awaited * batches.share
        return is_part and is_near and batches.numbers <= JOINING.max_numbers * batches.share

    def joined(self, affordable: int, affordable_in_turn: int) -> Joined:
        """All of the pass as one call, or an even selection if that is all that can be afforded.

        :param affordable: How many batches may be joined, unless more are needed for a good part.
        :param affordable_in_turn: The same, if the model must run on each by itself.
        """
        self._was_joined = True
        batches, count = self._at_most(affordable)
        with suppress(NotJoinableError):
            is_whole = batches is self.batches
            return batches.joined(count, each_row_once=is_whole and self._has_distinct_rows())
        if batches.differ_in_single_values():
            with suppress(NotJoinableError):
                return batches.stacked(count)
        batches, count = self._at_most(affordable_in_turn)
        return batches.in_turn(count)

    def _at_most(self, wanted: int) -> tuple[Batches, int]:
        batches, count = self.batches, self._length or len(self.batches)
        if wanted < count and batches.is_a_good_part(batches.share * wanted / len(batches)):
            batches, count = batches.spread_out(wanted), wanted
        if count > 1 and batches.reader.leaves():  # which have moved since each batch was read
            batches.read_again({})
        return batches, count

    def _has_distinct_rows(self) -> bool:
        """Whether the rows were drawn at random and nearly all differ, so each counts once."""
        if not self._is_resampled:
            return False
        keys, share = self.batches.row_keys(), self.batches.share
        return len(keys.unique()) > JOINING.min_distinct * -math.expm1(-share) * len(keys) / share

    def _is_repeated(self, call: Call) -> bool:
        """Whether it has the very objects of the last call, unchanged.

        Equal values alone prove nothing, as batches of rare events are often all alike.
        """
        if self._last is None or not call.is_same(self._last):
            return False
        arrays = arrays_in(call)
        is_unchanged = all(map(are_equal, arrays, arrays_in(self.batches.calls[-1])))
        return is_unchanged and (bool(arrays) or not (call.args or call.kwargs))

    def _is_enough(self) -> bool:
        batches, count, first = self.batches, len(self.batches), self.batches.readings[0]
        if not self._length:
            is_due = count >= JOINING.max_batches and not self._was_joined
            return is_due and batches.is_a_good_part(batches.share)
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
