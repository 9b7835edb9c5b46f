"""The display of progress, which also keeps the time limit."""

import math
import numbers
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

#: Of ``max_seconds``. The summary needs the rest.
_WORKING_SHARE = 0.85


class OutOfTime(KeyboardInterrupt):
    """Raised when ``max_seconds`` has run out.

    Every stage already keeps its best result at Ctrl-C, so the limit takes the same way out.
    """


class Progress(tqdm):
    """Shows a progress bar, and raises ``OutOfTime`` at the time limit."""

    def __init__(self, is_shown: bool, max_seconds: float | None) -> None:
        self._began, self._seconds = time.monotonic(), _checked(max_seconds)
        self._share = _WORKING_SHARE
        #: Whether the limit has stopped the work.
        self.is_out_of_time = False
        super().__init__(desc="inspect the model", unit=" steps", disable=not is_shown)

    def update(self, n: float = 1) -> None:
        super().update(n)
        elapsed = time.monotonic() - self._began
        if elapsed > self._share * self._seconds and not self.is_out_of_time:
            self.is_out_of_time = True
            raise OutOfTime
        if math.isfinite(self._seconds):
            self.set_postfix_str(f"at most {self._seconds - elapsed:.0f} s left", refresh=False)

    def why_stopped(self) -> str:
        """Say what stopped the work, after a ``KeyboardInterrupt``."""
        if self.is_out_of_time:
            return "It was stopped early by max_seconds. To go on, pass this result as resume."
        return "It was stopped early by Ctrl-C."

    def expect(self, steps: float) -> None:
        """Set a total, from which the display estimates the time that is left."""
        self.total = self.n + math.ceil(steps)

    def set_description(self, *args: Any, **kwargs: Any) -> None:
        self.total = None
        super().set_description(*args, **kwargs)

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Raises ``OutOfTime`` once this share of the time has gone, but leaves the rest usable."""
        self._share = share
        try:
            yield
        finally:
            self._share, self.is_out_of_time = _WORKING_SHARE, False


def _checked(seconds: float | None) -> float:
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and seconds > 0):
        raise ValueError(f"max_seconds must be a positive number or None, but got {seconds!r}.")
    return float(seconds)
