"""The best point of the tree. The check costs as much as many nodes, so it is put off."""

from __future__ import annotations

import math

from ..._libraries import Array
from ...tolerances import ACCURACY
from ..points.scout import Scout, holds

FIRST_CHECK = 0.5  # seconds; a search that ends sooner is checked once
PATIENCE = 10  # times the last check's duration must pass before the next
GAP_SHARE = 0.9  # the rest of the gap is kept back, so that the proof survives rounding


class Incumbents:
    def __init__(self, scout: Scout) -> None:
        self._scout, self._clock = scout, scout.run.engines.clock
        self._unchecked: list[Array] = []  # ever better
        self._next_check = self._clock.elapsed + min(FIRST_CHECK, self._clock.remaining / 4)
        self._check_seconds = 0.0
        self.best = scout.best

    @property
    def cutoff(self) -> float:
        if self.best == math.inf:
            return math.inf
        scout = self._scout
        return self.best - GAP_SHARE * max(scout.absolute_gap, scout.run.gaps[1] * abs(self.best))

    def propose(self, point: Array) -> None:
        """Take a point whose responses are believed optimal, if it is feasible and better."""
        model, value = self._scout.model, self._scout.value(point)
        is_better = value < self.best - ACCURACY * abs(value)
        if is_better and holds(model.rows, model.equality, point).all():
            self.best = value
            self._unchecked.append(point.copy())

    @property
    def is_due(self) -> bool:
        """The last check must begin early enough to end within the time limit."""
        is_late = self._clock.remaining < 2 * self._check_seconds
        return bool(self._unchecked) and (is_late or self._clock.elapsed >= self._next_check)

    def check(self) -> None:
        """A point that fails has only lowered the cutoff, so it can cost a proof but no truth."""
        began = self._clock.elapsed
        while self._unchecked and not self._scout.offer(self._unchecked[-1]):
            self._unchecked.pop()
        self._unchecked.clear()
        self._check_seconds = self._clock.elapsed - began
        self._next_check = self._clock.elapsed + PATIENCE * self._check_seconds
