"""A linear program that is changed and solved again and again."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

from .._libraries import Array, Matrix, np
from ..problem.linalg import largest
from ..tolerances import CERTIFICATE
from .certificates import Certifier
from .clock import Clock
from .solution import Solution

HUGE = 1e30


class LinearProgram(ABC):
    """Minimize cost . z with row_lower <= matrix z <= row_upper and lower <= z <= upper.

    Change the attributes, in place or not, between calls of `solve`; `matrix` only by assignment.
    """

    is_exact = False  # its answers need no certificate
    fallbacks: Sequence[Callable[..., LinearProgram]] = ()  # for when a certificate fails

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
        self._checked: Matrix | None = None
        self._certifier: Certifier | None = None

    def solve(self, cost: Array) -> Solution:
        """'optimal', 'infeasible' and 'unbounded' are said only with a certificate that holds."""
        return self._run(cost, self._certified)

    def lower_bound(self, cost: Array) -> Solution:
        """As `solve`, but only the bound is certain: not the point, and not 'unbounded'."""
        return self._run(cost, partial(self._certified, is_bound=True))

    def estimate(self, cost: Array) -> Solution:
        """The engine's word, untested. It is for heuristics and for what the caller tests."""
        return self._run(cost, self._solve)

    def _run(self, cost: Array, method: Callable[[Array, Array, Array], Solution]) -> Solution:
        self.clock.check()
        if self._checked is not self.matrix:
            if not largest(self.matrix) < HUGE:
                return Solution("failed")
            self._checked, self._certifier = self.matrix, None
        lows = np.concatenate([self.row_lower, self.lower])
        highs = np.concatenate([self.row_upper, self.upper])
        if not (lows <= highs).all():
            if (lows - highs > CERTIFICATE * (1 + abs(lows) + abs(highs))).any():
                return Solution("infeasible", bound=math.inf)
            lows = np.minimum(lows, highs)
        if not np.concatenate((abs(cost), lows, -highs)).max() < HUGE:
            return Solution("failed")
        return method(cost, lows, highs)

    def _certified(
        self, cost: Array, lows: Array, highs: Array, is_bound: bool = False
    ) -> Solution:
        certifier = self._certifier = self._certifier or Certifier(self.matrix)
        answer = self._solve(cost, lows, highs)
        if is_bound and answer.status == "unbounded":
            return answer
        if (
            is_bound
            and answer.status == "optimal"
            and certifier.has_plain_bound(answer, cost, lows, highs)
        ):
            return answer
        if found := certifier.certified(answer, cost, lows, highs):
            return found
        for make in self.fallbacks:
            other = make(
                self.matrix, self.row_lower, self.row_upper, self.lower, self.upper, self.clock
            )
            answer = other._solve(cost, lows, highs)
            if other.is_exact and answer.status != "failed":
                return answer
            if found := certifier.certified(answer, cost, lows, highs):
                return found
        return Solution("failed")

    def basis(self) -> bytes | None:
        """Where the last solve ended, if the engine can tell."""
        return None

    def restore(self, basis: bytes | None) -> None:
        """Start the next solve from an earlier basis."""
        return None

    @abstractmethod
    def _solve(self, cost: Array, lows: Array, highs: Array) -> Solution:
        """Solve with data known to be valid; `lows` and `highs` hold the rows, then the columns."""
