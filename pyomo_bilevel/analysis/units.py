"""The natural size of each variable, read from how the functions use it.

Terms that are added are usually of one size, the argument of exp or sin is usually near one, and
a variable is usually of the size of its bounds. In logarithms each of these is a linear equation,
and their least-squares solution estimates every variable's size. Bounds count least, since users
often give loose ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._libraries import Array, np, sparse
from ..problem.bilevel import Problem
from ..problem.scaling import slopes
from ..problem.symbols import column
from ..problem.tape import Tape
from . import structure

AFFINE_WEIGHT, CURVED_WEIGHT, BOUND_WEIGHT, PRIOR_WEIGHT = 1.0, 0.5, 0.2, 0.01
NARROW, WIDE = 0.05, 1e3  # variables between these sizes keep the user's unit
WIDEST = 1e7  # the ratio between one function's slopes from which it is named as a suspect


class _Size(NamedTuple):
    """The logarithm of a magnitude is `logs` . (the variables' logarithms, 1)."""

    logs: Array
    is_affine: bool


def natural_units(problem: Problem) -> Array:
    """Powers of two; one for integers, and wherever the user's unit will do."""
    size, reach = problem.size, np.maximum(abs(problem.lower), abs(problem.upper))
    units = np.where((reach > 0) & (reach < NARROW), reach, 1.0)
    is_wide = reach > WIDE
    if np.isfinite(reach[is_wide]).any() or (is_wide.any() and structure.first_nonlinear(problem)):
        tape = problem.memo(
            "tape",
            lambda: Tape(problem.inputs, column(level.functions for level in problem.levels)),
        )
        numbers = [
            *(abs(a) for operation, a, _ in tape.steps if operation == "const" and a),
            *abs(problem.values[problem.values != 0]),
        ]
        if max(numbers) > WIDE or min(numbers) < 1 / WIDE or np.isfinite(reach[is_wide]).any():
            estimate = np.minimum(2.0 ** _log_sizes(problem, tape)[:size], reach)
            units = np.where(estimate > WIDE, estimate, units)
    return np.where(problem.integer, 1.0, 2.0 ** np.log2(units).round())


def _log_sizes(problem: Problem, tape: Tape) -> Array:
    basis = np.eye(problem.size + 1)
    equations = list(PRIOR_WEIGHT * basis[:-1])
    for k, bounds in enumerate(zip(problem.lower.tolist(), problem.upper.tolist())):
        logs = [math.log2(abs(bound)) for bound in bounds if 0 < abs(bound) < math.inf]
        equations += [BOUND_WEIGHT * (basis[k] - log * basis[-1]) for log in logs]
        if problem.integer[k] and not logs:
            equations.append(basis[k])

    def size_of(value: _Size | float) -> _Size:
        if isinstance(value, _Size):
            return value
        return _Size(
            math.log2(abs(value) if 0 < abs(value) < math.inf else 1.0) * basis[-1], is_affine=True
        )

    def combine(operation: str, first: _Size | float, second: _Size | float | None = None) -> _Size:
        a = size_of(first)
        if operation in ("neg", "fabs") or (operation in ("add", "sub") and second == 0):
            return a
        if second is None:
            if operation == "sqrt":
                return _Size(a.logs / 2, is_affine=False)
            if operation != "log":
                equations.append(CURVED_WEIGHT * a.logs)
            return _Size(0 * a.logs, is_affine=False)
        b, is_scaling = (
            size_of(second),
            not (isinstance(first, _Size) and isinstance(second, _Size)),
        )
        is_affine = a.is_affine and b.is_affine
        if operation in ("mul", "div"):
            return _Size(
                a.logs + (b.logs if operation == "mul" else -b.logs), is_affine and is_scaling
            )
        if operation == "pow":
            return _Size(a.logs * (0.0 if isinstance(second, _Size) else second), is_affine=False)
        if first == 0 or second == 0:
            return b if first == 0 else a
        equations.append((AFFINE_WEIGHT if is_affine else CURVED_WEIGHT) * (a.logs - b.logs))
        return _Size((a.logs + b.logs) / 2, is_affine)

    tape.run([[_Size(row, is_affine=True) for row in basis[:-1]], problem.values.tolist()], combine)
    matrix = np.array(equations)
    return np.linalg.lstsq(matrix[:, :-1], -matrix[:, -1], rcond=None)[0]


def widest_function(problem: Problem) -> str | None:
    """A sentence on the function whose slopes span the most digits, if they span too many."""
    worst, sentence = WIDEST, None
    for level in problem.levels:
        entries = sparse.coo_array(slopes(problem, level, problem.start))
        is_used = np.isfinite(entries.data) & (entries.data != 0)
        row, variable, size = entries.row[is_used], entries.col[is_used], abs(entries.data[is_used])
        least = np.full(entries.shape[0], np.inf)
        np.minimum.at(least, row, size)
        if len(row) and (ratios := size / least[row]).max() > worst:
            k, worst = ratios.argmax(), ratios.max()
            sentence = (
                f"In '{level.function_name(int(row[k]))}', the slope in "
                f"'{problem.names[variable[k]]}' "
                f"is {worst:.0e} times the least one, which may be more than floating point can "
                "decide; other units, or a smaller penalty, may help."
            )
    return sentence
