"""The engines of one solve, with its clock and any outside solvers."""

from __future__ import annotations

from typing import Any

from .._libraries import Array, Matrix
from ..problem.program import Program
from ..reformulations.lifting import lifted, lifted_like
from . import external, ipopt, scip, slsqp
from .clock import Clock
from .glpk import GlpkProgram
from .linear import LinearProgram
from .solution import Solution


class Engines:
    def __init__(self, clock: Clock, nlp_solver: Any = None, lp_solver: Any = None) -> None:
        self.clock = clock
        self._nlp = None if nlp_solver is None else external.resolve("nlp_solver", nlp_solver)
        self._lp = None if lp_solver is None else external.resolve("lp_solver", lp_solver)

    def local(
        self, program: Program, warm: Solution | None = None, iterations: int = 300
    ) -> Solution:
        """A local solve of a program without pairs; integrality is ignored."""
        self.clock.check()
        if (program.lower > program.upper).any():
            return Solution("infeasible")
        if self._nlp is not None:
            return external.solve_nonlinear(
                self._nlp, program.at(integer=program.integer & False), self.clock
            )
        if not program.long_sums.numel():
            return ipopt.solve(program, self.clock, warm, iterations)
        sparser = lifted_like(
            program.memo("sparser", lambda: lifted(program, kinks=False)), program
        )
        return restricted(ipopt.solve(sparser, self.clock, None, iterations), program)

    def nearby(self, program: Program, iterations: int) -> Solution:
        """A local solve from a point that is already close; it returns no multipliers."""
        is_small = program.size + len(program.equality) <= slsqp.LARGEST
        if is_small and self._nlp is None and (program.lower <= program.upper).all():
            found = slsqp.solve(program, self.clock, iterations)
            if found.status == "optimal":
                return found
        return self.local(program, iterations=iterations)

    def linear(
        self,
        matrix: Matrix,
        row_lower: Array | float,
        row_upper: Array | float,
        lower: Array | float,
        upper: Array | float,
    ) -> LinearProgram:
        arguments = (matrix, row_lower, row_upper, lower, upper, self.clock)
        if self._lp is None:
            return GlpkProgram(*arguments)
        return external.ExternalProgram(self._lp, *arguments)

    def spatial(self, program: Program, effort: scip.Effort) -> Solution:
        """A global solve. After a stop it still returns, so that its bound is not lost."""
        return scip.solve(program, self.clock, effort)


def restricted(found: Solution, program: Program) -> Solution:
    """A lifted program's solution, cut down to the program that it came from."""
    if found.point is None:
        return found
    point, multipliers = found.point[: program.size], found.multipliers[: len(program.equality)]
    return Solution(found.status, point, found.objective, multipliers)
