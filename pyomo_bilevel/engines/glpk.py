"""Linear programs with GLPK in process. Each solve starts from the basis of the last.

GLPK aborts the process on an invalid argument, so only validated data reaches this file.
"""

from __future__ import annotations

import ctypes
import math
import threading
from collections import deque
from functools import cache
from itertools import repeat
from typing import Any

from .._libraries import Array, Matrix, glpk, glpk_calls, np, sparse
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
        self._basis: bytes | None = None  # GLPK's current one, if it has been read
        self._next_basis: bytes | None = None
        self._cost = np.zeros(columns)
        self._lows = self._highs = np.full(self._rows + columns, np.nan)
        self._settings = glpk.glp_smcp()
        glpk.glp_init_smcp(self._settings)
        self._settings.msg_lev = glpk.GLP_MSG_OFF
        self._settings.it_lim = 1000 + 20 * (self._rows + columns)

    def __del__(self) -> None:
        # GLPK's memory belongs to the thread that allocated it.
        if getattr(self, "_lp", None) is not None and self._thread == threading.get_ident():
            glpk.glp_delete_prob(self._lp)

    def basis(self) -> bytes:
        if self._basis is None:
            lp, rows, columns = (
                repeat(self._lp),
                range(1, self._rows + 1),
                range(1, len(self._cost) + 1),
            )
            self._basis = bytes(map(glpk_calls.glp_get_row_stat, lp, rows)) + bytes(
                map(glpk_calls.glp_get_col_stat, lp, columns)
            )
        return self._basis

    def restore(self, basis: bytes | None) -> None:
        self._next_basis = basis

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
        if self._loaded is not self.matrix:
            self._load_matrix()
        moved = ((lows != self._lows) | (highs != self._highs)).nonzero()[0]
        if len(moved):
            low, high = lows[moved], highs[moved]
            kinds = _kinds()[(low > -HUGE) + 2 * (high < HUGE) + (low == high)]
            self._each(
                glpk_calls.glp_set_row_bnds, glpk_calls.glp_set_col_bnds, moved, kinds, low, high
            )
        if self._next_basis is not None:  # after the bounds, whose change can move a status
            wanted = np.frombuffer(self._next_basis, np.uint8)
            differs = (
                np.full(len(wanted), True)
                if self._basis is None
                else wanted != np.frombuffer(self._basis, np.uint8)
            )
            differs[moved] = True
            where = differs.nonzero()[0]
            self._each(
                glpk_calls.glp_set_row_stat, glpk_calls.glp_set_col_stat, where, wanted[where]
            )
        changed = (cost != self._cost).nonzero()[0]
        if len(changed):
            self._each(
                None, glpk_calls.glp_set_obj_coef, changed + self._rows, cost[changed].astype(float)
            )
        self._cost, self._lows, self._highs = cost.copy(), lows, highs
        self._basis = self._next_basis = None
        return not len(changed)

    def _each(self, for_row: Any, for_column: Any, positions: Array, *arguments: Array) -> None:
        """Call a setter at some sorted positions, which count the rows, then the columns."""
        split, lists = int(positions.searchsorted(self._rows)), [a.tolist() for a in arguments]
        rows, columns = (
            (positions[:split] + 1).tolist(),
            (positions[split:] + 1 - self._rows).tolist(),
        )
        deque(map(for_row, repeat(self._lp), rows, *lists), 0)
        deque(map(for_column, repeat(self._lp), columns, *(values[split:] for values in lists)), 0)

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
        else:  # the old basis may now be structurally singular, on which GLPK aborts
            glpk.glp_std_basis(self._lp)
        self._loaded = self.matrix


@cache
def _kinds() -> Array:
    """GLPK's kind of bounds, by (has lower) + 2 (has upper) + (they are equal)."""
    return np.array([glpk.GLP_FR, glpk.GLP_LO, glpk.GLP_UP, glpk.GLP_DB, glpk.GLP_FX])


def _c_array(kind: Any, values: Array, dtype: Any) -> Any:
    """The values from position 1, as GLPK counts. swiglpk's own converters leak their memory."""
    padded = np.concatenate([[0], values]).astype(dtype)
    array = kind(len(padded))
    ctypes.memmove(int(array.this), padded.ctypes.data, padded.nbytes)
    return array
