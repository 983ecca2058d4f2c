"""The time that one step of a pilot may take. Searches ask, between their depths, whether they must stop."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A search stops while there is time for this many of its longest depths: one more, and then to hand in its route.
RESERVE = 4


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self.is_set = seconds < math.inf
        self.has_cut = False
        self._asked = time.perf_counter()
        self._end, self._longest = self._asked + seconds, 0.0

    def cuts(self) -> bool:
        """Whether the work that could follow must be left out. Ask only if there is some."""
        if not self.is_set:
            return False
        now = time.perf_counter()
        self._asked, self._longest = now, max(self._longest, now - self._asked)
        is_late = now + RESERVE * self._longest > self._end
        self.has_cut |= is_late
        return is_late

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """For work that may take only this share of the time that is left."""
        end, now = self._end, time.perf_counter()
        self._end = now + (end - now) * share
        try:
            yield
        finally:
            self._end = end

    def begin(self) -> None:
        """What came before a search says nothing of how long its depths take."""
        self._asked, self._longest = time.perf_counter(), 0.0


_NONE = Deadline()
_current = ContextVar("deadline", default=_NONE)


def deadline() -> Deadline:
    return _current.get()


@contextmanager
def within(seconds: float) -> Iterator[Deadline]:
    token = _current.set(Deadline(seconds))
    try:
        yield deadline()
    finally:
        _current.reset(token)
