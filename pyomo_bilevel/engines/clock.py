"""The time limit and Ctrl-C, as every loop and every engine sees them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

GRACE = 0.5  # seconds after a stop in which a last point may still be verified


class OutOfTime(Exception):
    """The time limit has passed."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._started = time.perf_counter()
        self._deadline = math.inf if limit is None else self._started + limit
        # Set on Ctrl-C, because a library may swallow the KeyboardInterrupt itself.
        self.interrupted = False
        self.is_in_library = False  # Ctrl-C then waits for the library to return

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def remaining(self) -> float:
        return self._deadline - time.perf_counter()

    def check(self) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        if self.remaining <= 0:
            raise OutOfTime

    def allow(self, seconds: float) -> None:
        """Grant a last stretch of time after a stop."""
        self._deadline, self.interrupted = time.perf_counter() + seconds, False

    @contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        """Bring the deadline forward for a while."""
        deadline = self._deadline
        self._deadline = min(deadline, time.perf_counter() + seconds)
        try:
            yield
        finally:
            self._deadline = deadline

    @contextmanager
    def despite_stop(self) -> Iterator[None]:
        """Keep what a stopped search found: put the stop off for a moment."""
        deadline, interrupted = self._deadline, self.interrupted
        self.allow(max(self.remaining, GRACE))
        try:
            yield
        finally:
            self._deadline, self.interrupted = deadline, interrupted or self.interrupted
