"""What an engine returns."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

from .._libraries import Array

Status = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]


class Solution(NamedTuple):
    """'optimal' and 'infeasible' are local findings when they come from an NLP solver."""

    status: Status
    point: Array | None = None
    objective: float = math.inf
    multipliers: Array | None = None  # of the rows: objective + multipliers . rows is stationary
    bound: float = -math.inf  # a lower bound, from an LP or a tree search
    bound_multipliers: Array | None = None
    remark: str = ""  # for the user: why no bound is given
    ray: Array | None = None  # of an unbounded LP

    @property
    def primal(self) -> Array:
        """The point, where the status promises one."""
        assert self.point is not None, self.status
        return self.point

    @property
    def dual(self) -> Array:
        """The rows' multipliers, where the status and the engine promise them."""
        assert self.multipliers is not None, self.status
        return self.multipliers
