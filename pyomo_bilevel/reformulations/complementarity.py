"""Ways to write a program's complementarity pairs as ordinary rows."""

from __future__ import annotations

from .._libraries import SX, Array, ca
from ..problem.program import Program
from ..problem.symbols import pick


def fischer_burmeister_function(a: SX, b: SX, smoothing: SX) -> SX:
    """Zero exactly when a and b are nonnegative and their product is `smoothing`."""
    return ca.sqrt(a**2 + b**2 + 2 * smoothing) - a - b


def fischer_burmeister(program: Program, smoothing: float) -> Program:
    plain, labels = program.without_pairs()
    plain, parameter = plain.with_parameters("smoothing", smoothing)
    paired = pick(program.variables, program.paired)
    rows = fischer_burmeister_function(paired, program.slacks, parameter)
    return plain.with_rows("complementarity", rows, labels, equality=True)


def relaxed(program: Program, relaxation: float) -> Program:
    """Each product is at most `relaxation` (Scholtes' relaxation)."""
    plain, labels = program.without_pairs()
    plain, parameter = plain.with_parameters("relaxation", relaxation)
    products = pick(program.variables, program.paired) * program.slacks
    return plain.with_rows("complementarity", products - parameter, labels)


def big_m(program: Program, multiplier_bounds: Array, slack_bounds: Array) -> Program:
    """A binary variable for each pair says whether its constraint is active."""
    plain, labels = program.without_pairs()
    plain, multiplier_m = plain.with_parameters("multiplier_bound", multiplier_bounds, labels)
    plain, slack_m = plain.with_parameters("slack_bound", slack_bounds, labels)
    plain, active = plain.with_variables("is_active", labels, 0.0, 1.0, integer=True)
    paired = pick(program.variables, program.paired)
    plain = plain.with_rows("multiplier_switch", paired - multiplier_m * active, labels)
    return plain.with_rows("slack_switch", program.slacks - slack_m * (1 - active), labels)
