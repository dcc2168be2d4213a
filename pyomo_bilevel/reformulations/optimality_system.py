"""The Fischer-Burmeister system (2.16) and (4.9) of Fliege, Tin and Zemkoho."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._libraries import SX, Array, ca, np
from ..problem.bilevel import Problem
from ..problem.program import Program
from ..problem.symbols import column, gradient, inner, pick
from .complementarity import fischer_burmeister_function
from .high_point import high_point


class System(NamedTuple):
    """`residuals` vanish at a solution. The program holds the unknowns and the parameters."""

    program: Program
    residuals: SX
    labels: list[Any]
    priced: SX  # for each multiplier, the row that it prices
    is_free: Array  # and whether that row is an equality


def optimality_system(problem: Problem, penalty: float, smoothing: float) -> System:
    """In the paper's letters: `penalty` is lambda, `smoothing` is mu, `leader_multiplier` holds
    v (on the leader's rows) and u (on the follower's), and `multiplier` is w."""
    program, price = high_point(problem).with_parameters("penalty", penalty)
    program, mu = program.with_parameters("smoothing", smoothing)
    upper_lagrangian, lower_gradients, lower_labels = problem.leader.objectives, [], []
    conditions: list[tuple[SX, SX, Array, list[Any]]] = []

    def multipliers(name: str, rows: SX, equality: Array, labels: Any) -> SX:
        nonlocal program
        program, symbols = program.with_variables(name, labels, start=np.where(equality, 0.0, 0.01))
        conditions.append((symbols, rows, equality, [(name, *label) for label in labels]))
        return symbols

    for level in problem.levels:
        rows, equality, sources = problem.constraints(level)
        upper_lagrangian += inner(multipliers("leader_multiplier", rows, equality, sources), rows)
        if level is not problem.leader:
            priced = inner(multipliers("multiplier", rows, equality, sources), rows)
            upper_lagrangian -= price * priced
            lower_gradients.append(gradient(level.objectives + priced, problem.own(level)))
            lower_labels += [("follower_stationarity", problem.names[k]) for k in level.variables]
    residuals = [gradient(upper_lagrangian, problem.variables), *lower_gradients]
    labels: list[Any] = [("leader_stationarity", name) for name in problem.names] + lower_labels
    for symbols, rows, equality, names in conditions:
        free = ~equality
        residuals.append(fischer_burmeister_function(pick(symbols, free), -pick(rows, free), mu))
        labels += [name for name, keep in zip(names, free) if keep]
        if len(names) and names[0][0] == "leader_multiplier":  # each equality is stated once
            residuals.append(pick(rows, equality))
            labels += [("equality", name[1]) for name, keep in zip(names, equality) if keep]
    priced = column(condition[1] for condition in conditions)
    is_free = np.concatenate([condition[2] for condition in conditions])
    return System(program, column(residuals), labels, priced, is_free)


def as_equations(system: System) -> Program:
    return system.program.with_rows("system", system.residuals, system.labels, equality=True)


def as_least_squares(system: System) -> Program:
    """There are more equations than unknowns, which most solvers take only in this form."""
    return system.program.changed(objective=ca.sumsqr(system.residuals))
