"""What an engine returns."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

from .._libraries import Array

Status = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]


class Solution(NamedTuple):
    """'optimal' and 'infeasible' are local findings when they come from an NLP solver."""

    status: Status
    point: Array = None
    objective: float = math.inf
    multipliers: Array = None  # of the rows: objective + multipliers . rows is stationary
    bound: float = -math.inf  # a lower bound, from an LP or a tree search
    bound_multipliers: Array = None
    remark: str = ""  # for the user: why no bound is given
    ray: Array = None  # of an unbounded LP

    @property
    def has_point(self) -> bool:
        return self.point is not None
