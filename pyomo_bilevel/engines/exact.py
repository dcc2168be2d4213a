"""GLPK's simplex method in rational arithmetic: the last word on a small, badly scaled LP."""

from __future__ import annotations

import math

from .._libraries import Array, glpk, np, sparse
from ..problem import linalg
from ..tolerances import CANCELLATION
from .certificates import residues
from .glpk import GlpkProgram
from .linear import LinearProgram
from .solution import Solution

MOST_ENTRIES = 3000  # beyond this it takes seconds
MILLISECONDS = 2000


def _whole_scale(values: Array) -> float:
    """A power of two that turns all the finite values into integers."""
    used = values[np.isfinite(values) & (values != 0)]
    return 2.0 ** max(0, 53 - int(np.frexp(used)[1].min(initial=53)))


class ExactProgram(LinearProgram):
    is_exact = True

    def _solve(self, cost: Array, lows: Array, highs: Array) -> Solution:
        if sparse.csr_array(self.matrix).nnz > MOST_ENTRIES or 0 in self.matrix.shape:
            return Solution("failed")
        found = self._attempt(cost, lows, highs)
        if found.status != "infeasible":
            return found
        # Decimals that add up exactly need not do so as binary numbers.
        room = CANCELLATION * (linalg.absolute(self.matrix) @ abs(found.primal)) + residues(
            self.matrix
        )
        room = np.append(room, np.zeros(len(cost)))
        found = self._attempt(cost, lows - room, highs + room)
        return found._replace(point=None) if found.status == "infeasible" else found

    def _attempt(self, cost: Array, lows: Array, highs: Array) -> Solution:
        """GLPK replaces a number that is no integer by a fraction within 1e-9 of it. So the matrix,
        the variables and the costs are each multiplied by a power of two that makes them whole."""
        matrix, rows = sparse.csr_array(self.matrix), self.matrix.shape[0]
        entries, costs = _whole_scale(matrix.data), _whole_scale(cost)
        unit = _whole_scale(np.append(lows, highs))
        if entries * unit * costs > 1e200:
            return Solution("failed")
        factors = np.where(np.arange(len(lows)) < rows, entries * unit, unit)
        program = GlpkProgram(matrix * entries, 0.0, 0.0, 0.0, 0.0, self.clock)
        status = program.solve_exactly(cost * costs, lows * factors, highs * factors, MILLISECONDS)
        if status == glpk.GLP_NOFEAS:
            return Solution("infeasible", program.point() / unit, bound=math.inf)
        if status not in (glpk.GLP_OPT, glpk.GLP_UNBND):
            return Solution("failed")
        point = np.clip(program.point() / unit, self.lower, self.upper)
        if status == glpk.GLP_UNBND:
            return Solution("unbounded", point, -math.inf)
        objective = float(cost @ point)
        multipliers = program.multipliers()
        assert multipliers is not None
        return Solution("optimal", point, objective, multipliers * entries / costs, objective)
