"""A linear program that is changed and solved again and again."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._libraries import Array, Matrix, np
from ..problem.linalg import largest
from .clock import Clock
from .solution import Solution

HUGE = 1e30


class LinearProgram(ABC):
    """Minimize cost . z with row_lower <= matrix z <= row_upper and lower <= z <= upper.

    Change the attributes, in place or not, between calls of `solve`; `matrix` only by assignment.
    """

    def __init__(
        self,
        matrix: Matrix,
        row_lower: Array | float,
        row_upper: Array | float,
        lower: Array | float,
        upper: Array | float,
        clock: Clock,
    ) -> None:
        rows, columns = matrix.shape
        self.matrix, self.clock = matrix, clock
        self.row_lower, self.row_upper = (
            np.full(rows, row_lower, float),
            np.full(rows, row_upper, float),
        )
        self.lower, self.upper = np.full(columns, lower, float), np.full(columns, upper, float)
        self._checked: Matrix = None

    def solve(self, cost: Array) -> Solution:
        self.clock.check()
        if self._checked is not self.matrix:
            if not largest(self.matrix) < HUGE:
                return Solution("failed")
            self._checked = self.matrix
        lows = np.concatenate([self.row_lower, self.lower])
        highs = np.concatenate([self.row_upper, self.upper])
        if not (lows <= highs).all():
            return Solution("infeasible" if (lows > highs).any() else "failed")
        if not (abs(cost).max() < HUGE and lows.max() < HUGE and highs.min() > -HUGE):
            return Solution("failed")
        return self._solve(cost, lows, highs)

    def basis(self) -> bytes | None:
        """Where the last solve ended, if the engine can tell."""
        return None

    def restore(self, basis: bytes | None) -> None:
        """Start the next solve from an earlier basis."""
        return None

    @abstractmethod
    def _solve(self, cost: Array, lows: Array, highs: Array) -> Solution:
        """Solve with data known to be valid; `lows` and `highs` hold the rows, then the columns."""
