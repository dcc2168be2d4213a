"""A follower's responses: kept warm, and remembered by the values of its tenders."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._libraries import Array, np
from ...engines.effort import Effort
from ...engines.glpk_mixed import GlpkMilp
from ...engines.solution import Solution, Status
from ...engines.toolbox import Engines
from ...problem.mixed import Milp
from ...tolerances import ACCURACY
from .follower import Follower

QUICK_MS = 50  # GLPK gets about as long as HiGHS needs for a modest program
GUESS_MS = 5
MOST_REMEMBERED = 2e7  # numbers


class Answer(NamedTuple):
    """'limit' means a feasible response that may not be the best. 'infeasible' is trusted."""

    status: Status
    response: Array | None = None
    value: float = math.inf


class Responder:
    def __init__(self, follower: Follower, engines: Engines) -> None:
        self._follower, self._engines = follower, engines
        matrix = follower.matrix
        # A row with one of the follower's variables is a bound, which GLPK handles faster.
        self._is_bound = np.diff(matrix.indptr) == 1
        bounds = matrix[self._is_bound]
        self._bounded, self._factors = bounds.indices, bounds.data
        self._is_equality = follower.equality[~self._is_bound]
        is_both = follower.equality[self._is_bound]
        self._caps, self._floors = (self._factors > 0) | is_both, (self._factors < 0) | is_both
        self._rows = matrix[~self._is_bound]
        self._program = GlpkMilp(self._rows, follower.integer, engines.clock)
        self._answers: dict[bytes, Answer] = {}

    def _key(self, choice: Array) -> bytes:
        follower = self._follower
        return (choice + 0.0 if follower.slopes.nnz else follower.tenders @ choice + 0.0).tobytes()

    def answer(self, choice: Array, enough: float = -math.inf) -> Answer:
        """The best response, or any below `enough` if the best is hard to find."""
        follower, key = self._follower, self._key(choice)
        known = self._answers.get(key)
        if known is not None and (known.status != "limit" or known.value < enough):
            return known
        cost, sides = follower.prices_at(choice), follower.sides - follower.reads @ choice
        answer = known or Answer("failed")
        if known is None and self._engines.mip_name is None:
            answer = self.guess(cost, sides, QUICK_MS)
        if answer.status != "optimal" and not answer.value < enough:
            answer = self._surely(cost, sides)
        if len(self._answers) * (len(choice) + len(follower.own)) > MOST_REMEMBERED:
            self._answers.clear()
        self._answers[key] = answer
        return answer

    def guess(self, cost: Array, sides: Array, milliseconds: int = GUESS_MS) -> Answer:
        """By GLPK alone, for any prices and right sides."""
        self._pose(sides)
        return self._tested(self._program.search(cost, milliseconds), cost, sides)

    def _surely(self, cost: Array, sides: Array) -> Answer:
        self._pose(sides)
        program, none = self._program, np.zeros((0, 3), dtype=int)
        if (program.lower > program.upper).any():
            return Answer("infeasible")
        milp = Milp(
            *(cost, 0.0, self._rows, program.row_lower, program.row_upper),
            *(program.lower, program.upper, self._follower.integer, none[:, :2], none),
        )
        found = self._engines.mixed(milp, Effort(feasibility=ACCURACY))
        self._engines.clock.check()
        if found.status in ("infeasible", "unbounded"):
            return Answer(found.status)
        return self._tested(found, cost, sides)

    def _pose(self, sides: Array) -> None:
        follower, program = self._follower, self._program
        program.row_upper = sides[~self._is_bound]
        program.row_lower = np.where(self._is_equality, program.row_upper, -np.inf)
        lower, upper = follower.lower, follower.upper
        if len(self._bounded):
            lower, upper, limits = lower.copy(), upper.copy(), sides[self._is_bound] / self._factors
            np.minimum.at(upper, self._bounded[self._caps], limits[self._caps])
            np.maximum.at(lower, self._bounded[self._floors], limits[self._floors])
            lower = np.where(follower.integer, np.ceil(lower - ACCURACY), lower)
            upper = np.where(follower.integer, np.floor(upper + ACCURACY), upper)
            lower = np.where(lower - upper <= ACCURACY, np.minimum(lower, upper), lower)
        program.lower, program.upper = lower, upper

    def _tested(self, found: Solution, cost: Array, sides: Array) -> Answer:
        """A cut is valid if its response is feasible, so that is tested here."""
        if found.point is None:
            return Answer("failed")
        follower = self._follower
        response = np.where(follower.integer, found.point.round(), found.point)
        response = response.clip(follower.lower, follower.upper)
        if not follower.admits(response, sides):
            return Answer("failed")
        status: Status = "optimal" if found.status == "optimal" else "limit"
        return Answer(status, response, float(cost @ response))
