"""Rule 1: where a simplex is divided. Each answer is a convex combination of its vertices."""

from __future__ import annotations

from ..._libraries import Array, np
from ...tolerances import ACCURACY, NOISE, PRECISION


def radial(weights: Array | None) -> Array | None:
    """At the bounding LP's solution; None if that is a vertex, or missing."""
    if weights is None:
        return None
    weights = np.where(weights > ACCURACY * weights.max(), weights, 0.0)
    is_inside = weights.any() and weights.max() < (1 - NOISE) * weights.sum()
    return weights / weights.sum() if is_inside else None


def bisection(vertices: Array) -> Array | None:
    """At the middle of a longest edge; None when the simplex is too small to divide."""
    lengths = ((vertices[:, None] - vertices[None, :]) ** 2).sum(axis=2)
    if not lengths.max() > PRECISION**2:
        return None
    halves = np.zeros(len(vertices))
    halves[list(np.unravel_index(lengths.argmax(), lengths.shape))] = 0.5
    return halves
