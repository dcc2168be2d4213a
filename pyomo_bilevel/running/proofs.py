"""What stands behind 'infeasible' and 'unbounded'.

The certificate of infeasibility is a valid lower bound of infinity, and so enters a run like any
other bound. That of unboundedness is a `Ray`.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

from .._libraries import Array

Claim = Literal["infeasible", "unbounded"]


class Ray(NamedTuple):
    """A half-line of feasible points on which the leader gains without end."""

    origin: Array  # a verified point
    growth: Array  # of each of the followers' slacks, along a tested ray of the constraints
    multipliers: Array  # dual feasible, and zero wherever a slack is positive or grows
