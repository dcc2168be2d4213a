"""Seeded points in a box that may be unbounded."""

from __future__ import annotations

from .._libraries import Array, np


def scatter(
    lower: Array, upper: Array, centre: Array, count: int, rng: np.random.Generator
) -> Array:
    """A Latin hypercube, one point a row.

    Where a variable is unbounded or very wide, the points lie around `centre`, at distances
    from its own size to thirty times that.
    """
    size = len(centre)
    fractions = (rng.random((count, size)).argsort(axis=0) + rng.random((count, size))) / count
    reach = (1 + abs(centre)) * 30 ** rng.random((count, 1))
    is_wide = upper - lower > 1000 * (1 + abs(centre))
    low = np.where(is_wide, np.maximum(lower, centre - reach), lower)
    high = np.where(is_wide, np.minimum(upper, centre + reach), upper)
    return low + fractions * (high - low)
