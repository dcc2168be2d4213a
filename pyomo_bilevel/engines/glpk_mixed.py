"""Small mixed-integer programs that are solved thousands of times, with GLPK's own tree.

It needs a fraction of a millisecond where HiGHS and SCIP need ten to start. Its word is not
tested, so no claim may rest on it.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import repeat
from typing import Any

from .._libraries import Array, Matrix, glpk, glpk_calls, np
from ..tolerances import NOISE, STANDSTILL
from .clock import Clock
from .glpk import GlpkProgram
from .solution import Solution


class GlpkMilp(GlpkProgram):
    def __init__(self, matrix: Matrix, integer: Array, clock: Clock) -> None:
        super().__init__(matrix, -np.inf, np.inf, -np.inf, np.inf, clock)
        self._integer = integer
        for column in np.flatnonzero(integer).tolist():
            glpk.glp_set_col_kind(self._lp, column + 1, glpk.GLP_IV)
        self._tree = glpk.glp_iocp()
        glpk.glp_init_iocp(self._tree)
        self._tree.msg_lev = glpk.GLP_MSG_OFF
        self._tree.tol_int, self._tree.tol_obj = NOISE, STANDSTILL

    def _columns(self, read: Callable[[Any, int], float]) -> Array:
        return np.array(list(map(read, repeat(self._lp), range(1, len(self._integer) + 1))))

    def point(self) -> Array:
        """The relaxation's. With integer columns, swiglpk's own reader gives the tree's."""
        return self._columns(glpk_calls.glp_get_col_prim)

    def multipliers(self) -> None:
        return None

    def _farkas_ray(self) -> None:
        return None

    def search(self, cost: Array, milliseconds: int) -> Solution:
        """At the limit, the best point so far. The integers' bounds must be whole."""
        relaxed = self.estimate(cost)
        if relaxed.status != "optimal":
            return Solution(relaxed.status)
        point, is_finished = relaxed.primal, True
        if (abs(point - point.round())[self._integer] > STANDSTILL).any():
            self._tree.tm_lim = milliseconds
            is_finished = glpk.glp_intopt(self._lp, self._tree) == 0
            status = glpk.glp_mip_status(self._lp)
            if status not in (glpk.GLP_OPT, glpk.GLP_FEAS):
                return Solution("infeasible" if is_finished else "limit")
            point = self._columns(glpk_calls.glp_mip_col_val)
        point = np.where(self._integer, point.round(), point)
        return Solution("optimal" if is_finished else "limit", point, float(cost @ point))
