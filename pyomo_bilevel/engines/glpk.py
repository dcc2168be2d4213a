"""Linear programs with GLPK in process. Each solve starts from the basis of the last.

GLPK aborts the process on an invalid argument, so only validated data reaches this file.
"""

from __future__ import annotations

import ctypes
import math
import threading
from typing import Any

from .._libraries import Array, Matrix, glpk, np, sparse
from ..problem.linalg import is_dense
from .linear import HUGE, LinearProgram
from .solution import Solution

SLICE_MS = 200  # GLPK returns this often, so that the clock and Ctrl-C are heard


class GlpkProgram(LinearProgram):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        glpk.glp_term_out(glpk.GLP_OFF)
        self._thread = threading.get_ident()
        self._lp = glpk.glp_create_prob()
        self._rows, columns = self.matrix.shape
        if self._rows:
            glpk.glp_add_rows(self._lp, self._rows)
        glpk.glp_add_cols(self._lp, columns)
        self._loaded: Matrix = None
        self._cost = np.zeros(columns)
        self._lows = self._highs = np.full(self._rows + columns, np.nan)
        self._settings = glpk.glp_smcp()
        glpk.glp_init_smcp(self._settings)
        self._settings.msg_lev = glpk.GLP_MSG_OFF
        self._settings.tm_lim = SLICE_MS
        self._settings.it_lim = 1000 + 20 * (self._rows + columns)

    def __del__(self) -> None:
        # GLPK's memory belongs to the thread that allocated it.
        if getattr(self, "_lp", None) is not None and self._thread == threading.get_ident():
            glpk.glp_delete_prob(self._lp)

    def _solve(self, cost: Array, lows: Array, highs: Array) -> Solution:
        same_cost = self._push(cost, lows, highs)
        status = self._simplex(glpk.GLP_DUALP if same_cost else glpk.GLP_PRIMAL, 1e-9)
        if status not in (glpk.GLP_OPT, glpk.GLP_NOFEAS, glpk.GLP_UNBND):
            status = self._simplex(glpk.GLP_PRIMAL, 1e-9)
        if status not in (glpk.GLP_OPT, glpk.GLP_NOFEAS, glpk.GLP_UNBND):
            glpk.glp_std_basis(self._lp)
            status = self._simplex(glpk.GLP_PRIMAL, 1e-7)
        if status == glpk.GLP_NOFEAS:
            return Solution("infeasible")
        if status not in (glpk.GLP_OPT, glpk.GLP_UNBND):
            return Solution("failed")
        point = np.array(glpk.get_col_primals(self._lp))
        if status == glpk.GLP_UNBND:
            return Solution("unbounded", point, -math.inf)
        multipliers = -np.array(glpk.get_row_duals(self._lp))
        return Solution("optimal", point, float(cost @ point), multipliers)

    def _simplex(self, method: int, tolerance: float) -> int | None:
        settings = self._settings
        settings.meth, settings.tol_bnd, settings.tol_dj = method, tolerance, tolerance
        settings.tm_lim, first = SLICE_MS, glpk.glp_get_it_cnt(self._lp)
        while (code := glpk.glp_simplex(self._lp, settings)) == glpk.GLP_ETMLIM:
            self.clock.check()
            if glpk.glp_get_it_cnt(self._lp) - first > settings.it_lim:
                break
        return None if code else glpk.glp_get_status(self._lp)

    def _push(self, cost: Array, lows: Array, highs: Array) -> bool:
        """Hand GLPK what has changed, and say whether the cost has not."""
        lp = self._lp
        if self._loaded is not self.matrix:
            self._load_matrix()
        for k in np.flatnonzero((lows != self._lows) | (highs != self._highs)).tolist():
            low, high = float(lows[k]), float(highs[k])
            if low > -HUGE:
                kind = glpk.GLP_FX if low == high else glpk.GLP_DB if high < HUGE else glpk.GLP_LO
            else:
                kind = glpk.GLP_UP if high < HUGE else glpk.GLP_FR
            if k < self._rows:
                glpk.glp_set_row_bnds(lp, k + 1, kind, low, high)
            else:
                glpk.glp_set_col_bnds(lp, k - self._rows + 1, kind, low, high)
        changed = np.flatnonzero(cost != self._cost)
        for k, coefficient in zip(changed.tolist(), cost[changed].tolist()):
            glpk.glp_set_obj_coef(lp, k + 1, float(coefficient))
        self._cost, self._lows, self._highs = cost.copy(), lows, highs
        return not len(changed)

    def _load_matrix(self) -> None:
        if is_dense(self.matrix):
            rows, columns = np.nonzero(self.matrix)
            values = self.matrix[rows, columns]
        else:
            triplets = sparse.coo_array(self.matrix)
            triplets.sum_duplicates()
            rows, columns, values = triplets.row, triplets.col, triplets.data
        kept = abs(values) > 1 / HUGE
        glpk.glp_load_matrix(
            self._lp,
            int(kept.sum()),
            _c_array(glpk.intArray, rows[kept] + 1, np.intc),
            _c_array(glpk.intArray, columns[kept] + 1, np.intc),
            _c_array(glpk.doubleArray, values[kept], np.double),
        )
        if self._loaded is None:
            glpk.glp_scale_prob(self._lp, glpk.GLP_SF_EQ | glpk.GLP_SF_2N)
        self._loaded = self.matrix


def _c_array(kind: Any, values: Array, dtype: Any) -> Any:
    """The values from position 1, as GLPK counts. swiglpk's own converters leak their memory."""
    padded = np.concatenate([[0], values]).astype(dtype)
    array = kind(len(padded))
    ctypes.memmove(int(array.this), padded.ctypes.data, padded.nbytes)
    return array
