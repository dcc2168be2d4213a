"""Local solves of small programs with SciPy's SLSQP, in a fraction of Ipopt's set-up time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .._libraries import Array, ca, np, optimize
from .._threads import is_only_thread
from ..problem import linalg
from ..problem.bilevel import violations
from ..problem.evaluation import Compiled
from ..problem.program import Program
from ..problem.symbols import column
from ..tolerances import ACCURACY, PRECISION, STANDSTILL
from .clock import Clock
from .solution import Solution

LARGEST = 120  # variables and rows together


class _AtRest(Exception):
    """SLSQP is searching in rounding errors, which it would do until its iteration limit."""


@contextmanager
def without_clipping_warnings() -> Iterator[None]:
    """SLSQP warns when it steps past a bound by rounding. The filters belong to the whole
    process, so they are left alone while other threads run."""
    with ExitStack() as stack:
        if is_only_thread():
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
        yield


def solve(program: Program, clock: Clock, iterations: int) -> Solution:
    def build() -> Compiled:
        functions = column([program.objective, program.rows])
        return Compiled(program.inputs, [functions], [ca.jacobian(functions, program.variables)])

    function, point = (
        program.memo("slsqp", build),
        np.clip(program.start, program.lower, program.upper),
    )
    free = np.flatnonzero(program.lower < program.upper)
    known: dict[bytes, tuple[Array, Array]] = {}
    resting = 0

    def at(values: Array) -> tuple[Array, Array]:
        nonlocal resting
        if (key := values.tobytes()) not in known:
            clock.check()
            has_moved = (abs(values - point[free]) > STANDSTILL * (1 + abs(values))).any()
            resting = 0 if has_moved else resting + 1
            point[free] = values
            if resting > 3:
                raise _AtRest
            functions, jacobian = function(point, program.values)
            known.clear()
            known[key] = functions, linalg.dense(jacobian).take(free, axis=1)  # SLSQP needs C order
        return known[key]

    def constraint(kind: str, mask: Array) -> dict[str, Any]:
        rows = 1 + np.flatnonzero(mask)
        return {"type": kind, "fun": lambda v: -at(v)[0][rows], "jac": lambda v: -at(v)[1][rows]}

    succeeded = True
    if len(free):
        kinds = (("eq", program.equality), ("ineq", ~program.equality))
        with without_clipping_warnings(), suppress(_AtRest):
            found = optimize.minimize(
                lambda v: at(v)[0][0],
                point[free],
                jac=lambda v: at(v)[1][0],
                method="SLSQP",
                bounds=optimize.Bounds(program.lower[free], program.upper[free]),
                constraints=[constraint(kind, mask) for kind, mask in kinds if mask.any()],
                options={"ftol": PRECISION, "maxiter": iterations},
            )
            point[free], succeeded = found.x, found.success
    point = np.clip(point, program.lower, program.upper)
    if not np.isfinite(point).all():
        return Solution("failed")
    functions = function(point, program.values)[0]
    is_solved = (
        succeeded and violations(functions[1:], program.equality).max(initial=0.0) <= ACCURACY
    )
    return Solution("optimal" if is_solved else "failed", point, float(functions[0]))
