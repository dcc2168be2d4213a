"""How far each level set reaches above the level: the paper's eta."""

from __future__ import annotations

import math

from .descent import Reached

FIRST_SLACK, SLACK_DECAY = 1e-2, 1e-2
SMALL_SLACK, LEAST_SLACK = 1e-14, 1e-40


class Slacks:
    """As published: `unit` times the powers of a ratio, as far as rounding can tell them from 0."""

    def __init__(self, ratio: float, unit: float) -> None:
        self._ratio, self._slack = ratio, unit

    def at(self, reached: Reached) -> float:
        self._slack = max(self._slack, 2 * math.ulp(reached.level), LEAST_SLACK)
        return self._slack

    def shrink(self, reached: Reached) -> None:
        self._slack *= self._ratio

    def widen(self) -> bool:
        """After a first subproblem that failed. Whether it is worth another try."""
        return False


class LeapingSlacks(Slacks):
    """Tuning: straight to a small slack, once the level is as low as it goes."""

    def __init__(self) -> None:
        super().__init__(SLACK_DECAY, FIRST_SLACK)
        self._may_leap = True

    def at(self, reached: Reached) -> float:
        if reached.is_stationary and self._may_leap:
            self._slack = min(self._slack, SMALL_SLACK)
        return super().at(reached)

    def shrink(self, reached: Reached) -> None:
        self._slack *= self._ratio if reached.is_stationary else 0.5

    def widen(self) -> bool:
        could_leap, self._may_leap, self._slack = self._may_leap, False, FIRST_SLACK
        return could_leap
