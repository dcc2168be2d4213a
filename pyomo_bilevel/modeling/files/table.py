"""A linear problem as an MPS file holds it, and the follower that an AUX file marks in it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

# MibS ignores OBJSENSE and an objective's constant. So files are written to minimize, with the
# constant as a fixed column, and these comments let the reader undo that.
LEADER_NEGATED = "* pyomo_bilevel: the leader's objective was negated from a maximization"
FOLLOWER_NEGATED = "* pyomo_bilevel: the follower's objective was negated from a maximization"
CONSTANT_COLUMN = "* pyomo_bilevel: the objective's constant is the cost of the fixed column"


@dataclass(slots=True)
class Column:
    name: str
    lower: float = 0.0
    upper: float = math.inf
    is_integer: bool = False


@dataclass(slots=True)
class Row:
    name: str
    lower: float = -math.inf
    upper: float = math.inf
    entries: dict[int, float] = field(default_factory=dict)  # by the column's position


@dataclass
class Objective:
    entries: dict[int, float] = field(default_factory=dict)
    sense: int = 1  # -1 to maximize
    constant: float = 0.0

    def negated(self) -> Objective:
        """It has the same optimal points."""
        return Objective({k: -c for k, c in self.entries.items()}, -self.sense, -self.constant)


@dataclass
class Table:
    name: str = ""
    columns: list[Column] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    free_rows: list[Row] = field(default_factory=list)  # the N rows after the first
    objective: Objective = field(default_factory=Objective)
    comments: list[str] = field(default_factory=list)  # only those of this package


@dataclass
class Marks:
    """The follower. Its objective has an entry for each of its columns."""

    objective: Objective
    rows: list[int]
