"""Rule 1: radial subdivision of a simplex, with a bisection every few levels."""

from __future__ import annotations

from ..._libraries import Array, np
from ...tolerances import ACCURACY, NOISE, PRECISION


def subdivision_weights(
    vertices: Array, weights: Array | None, depth: int, bisect_every: int
) -> Array | None:
    """The subdivision point as a convex combination of the rows of `vertices`.

    It is the bounding LP's solution, unless that is a vertex or a bisection is due. None when the
    simplex is too small to divide.
    """
    if weights is not None and (depth + 1) % bisect_every:
        weights = np.where(weights > ACCURACY * weights.max(), weights, 0.0)
        if weights.any() and weights.max() < (1 - NOISE) * weights.sum():
            return weights / weights.sum()
    lengths = ((vertices[:, None] - vertices[None, :]) ** 2).sum(axis=2)
    if not lengths.max() > PRECISION**2:
        return None
    halves = np.zeros(len(vertices))
    halves[list(np.unravel_index(lengths.argmax(), lengths.shape))] = 0.5
    return halves
