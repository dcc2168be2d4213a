"""Tests of what an LP solver claims, on the data as they were given to it.

The LP is: minimize cost . z with lows <= (matrix z, z) <= highs. For any multipliers m of the
rows, cost . z = (-m) . (matrix z) + (cost + matrix' m) . z. Taking each term at its lowest within
`lows` and `highs` bounds the objective, whoever computed m and however badly.
"""

from __future__ import annotations

import math
from functools import cached_property

from .._libraries import Array, Matrix, np, sparse
from ..problem import linalg
from ..tolerances import ACCURACY, CANCELLATION, CERTIFICATE
from .solution import Solution

DENSE_ENTRIES = 20_000  # up to here a dense product is quicker than a sparse one


def residues(matrix: Matrix) -> Array:
    """How far each row may be off although its terms are zero. A right side such as
    0.3 - 0.1 - 0.2 is itself what rounding left of other terms."""
    least = np.full(matrix.shape[0], np.inf)
    if linalg.is_dense(matrix):
        least = np.where(matrix != 0, abs(matrix), np.inf).min(axis=1, initial=np.inf)
    else:
        entries = sparse.coo_array(matrix)
        np.minimum.at(least, entries.row, np.where(entries.data != 0, abs(entries.data), np.inf))
    return CERTIFICATE * np.where(np.isfinite(least), least, 1.0)


class Certifier:
    def __init__(self, matrix: Matrix) -> None:
        is_small = matrix.shape[0] * matrix.shape[1] <= DENSE_ENTRIES
        self._matrix = linalg.dense(matrix) if is_small else sparse.csr_array(matrix)
        self._transposed, self._rows = self._matrix.T, matrix.shape[0]

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self._matrix)

    @cached_property
    def _transposed_magnitudes(self) -> Matrix:
        return self._magnitudes.T

    @cached_property
    def _row_sums(self) -> Array:
        return self._magnitudes @ np.ones(self._matrix.shape[1])

    @cached_property
    def _floors(self) -> Array:
        return residues(self._matrix)

    def certified(self, found: Solution, cost: Array, lows: Array, highs: Array) -> Solution | None:
        """The solution if its certificate holds. An optimal one then has its `bound`.

        The multipliers of an infeasible one are scaled so that they prove 1 <= 0.
        """
        if found.status == "infeasible" and found.multipliers is not None:
            for multipliers in (found.multipliers, -found.multipliers):
                bound, size, _, multipliers = self._dual_bound(0 * cost, multipliers, lows, highs)
                if bound > CERTIFICATE * size + abs(multipliers) @ self._floors:
                    return Solution("infeasible", multipliers=multipliers / bound, bound=math.inf)
        if found.status not in ("optimal", "unbounded") or found.point is None:
            return None
        point = np.minimum(np.maximum(found.point, lows[self._rows :]), highs[self._rows :])
        if not self._is_feasible(point, lows, highs):
            return None
        if found.status == "unbounded":
            is_ray = found.ray is not None and self.is_ray(found.ray, cost, lows, highs)
            return found._replace(point=point) if is_ray else None
        objective = float(cost @ point)
        bound, size, slopes, multipliers = self._dual_bound(cost, found.dual, lows, highs)
        if (
            not abs(objective - bound)
            <= CERTIFICATE * (size + slopes @ abs(point)) + abs(multipliers) @ self._floors
        ):
            return None
        return Solution("optimal", point, objective, multipliers, min(bound, objective))

    def _is_feasible(self, point: Array, lows: Array, highs: Array) -> bool:
        activity, rows = self._matrix @ point, self._rows
        excess = np.maximum(lows[:rows] - activity, activity - highs[:rows])
        if (excess <= self._floors).all():
            return True
        allowed = self._magnitudes @ (ACCURACY * abs(point) + CERTIFICATE * (point != 0))
        return bool((excess <= allowed + self._floors).all())

    def has_plain_bound(self, found: Solution, cost: Array, lows: Array, highs: Array) -> bool:
        """A quick test with no allowance for rounding, which bounded variables usually pass."""
        prices = np.concatenate((-found.dual, cost + self._transposed @ found.dual))
        bound = prices @ np.where(prices > 0, lows, np.where(prices, highs, 0.0))
        return bool(bound >= found.objective - CERTIFICATE * abs(found.objective))

    def _dual_bound(
        self, cost: Array, multipliers: Array, lows: Array, highs: Array
    ) -> tuple[float, float, Array, Array]:
        """The bound, the size of its terms and of each reduced cost's, and the multipliers used."""
        rows, weights = self._rows, abs(multipliers) * self._row_sums
        is_usable = np.isfinite(np.where(multipliers > 0, highs[:rows], lows[:rows]))
        kept = multipliers * (is_usable & (weights > CANCELLATION * weights.max(initial=0.0)))
        for candidate in (kept, multipliers * is_usable):  # without what looks like noise, or with
            reduced = cost + self._transposed @ candidate
            slopes = abs(cost) + self._transposed_magnitudes @ abs(candidate)
            prices = np.concatenate([-candidate, reduced * (abs(reduced) > CERTIFICATE * slopes)])
            ends = np.where(prices > 0, lows, np.where(prices < 0, highs, 0.0))
            if (bound := float(prices @ ends)) > -math.inf:
                return bound, float(abs(prices) @ abs(ends)), slopes, candidate
        return -math.inf, 0.0, slopes, multipliers

    def is_ray(self, ray: Array, cost: Array, lows: Array, highs: Array) -> bool:
        rows = self._rows
        ray = np.where(np.isfinite(np.where(ray > 0, highs[rows:], lows[rows:])), 0.0, ray)
        rates = self._matrix @ ray
        rates = rates * (abs(rates) > CERTIFICATE * (self._magnitudes @ abs(ray)))
        is_blocked = (rates != 0) & np.isfinite(np.where(rates > 0, highs[:rows], lows[:rows]))
        return bool(not is_blocked.any() and cost @ ray < -CERTIFICATE * abs(cost) @ abs(ray))
