"""Cuts that discretize the value-function constraint, after Mitsos, Lemonidis and Barton.

For any rule that maps the leader's choice to a response, the follower's objective is at most
the rule's, unless the rule's response is infeasible there. The rule here is a better response,
moved with the leader so that the constraints that hold it stay as they are.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._libraries import SX, Array, ca, np
from ...analysis import structure
from ...analysis.convexity import affine_mask
from ...analysis.intervals import Interval, enclose, may_be_undefined, span
from ...problem import linalg
from ...problem.bilevel import Level, Problem
from ...problem.evaluation import Compiled
from ...problem.program import Program
from ...problem.scaling import slopes
from ...problem.symbols import column, constants, pick, product
from ...problem.tape import Tape
from ...verification.stationarity import State, continuous, inspect

# A linear row of continuous variables counts as broken from this far on. It is the check's own
# feasibility tolerance; without it the search would stay on the boundary for ever.
MARGIN = 1e-6


class Cut(NamedTuple):
    """excess <= 0, or escapes[k] >= steps[k] + margins[k] for some k."""

    excess: SX
    escapes: SX
    steps: Array  # exact: no integer point breaks the row by less
    margins: Array
    depths: Array  # how far below zero each escape can be


def cut_for(problem: Problem, follower: Level, point: Array, better: Array) -> Cut | None:
    """None if the response may leave a function's domain as the leader moves. SCIP would take
    that domain for a constraint, and the cut would remove valid choices."""
    own, rules = problem.own(follower), [constants(better[follower.variables])]
    rows, weights = ca.SX(0, 1), np.zeros(0)
    if structure.moving_rows(problem, follower).any():
        rules.insert(0, _rule(problem, follower, point, inspect(problem, follower, better)))
        rows, equality, _ = problem.constraints(follower)
        weights = np.ones(len(equality))
        weights[: len(follower.equality)] = problem.weights(follower)[1:]
        rows, weights = column([rows, -pick(rows, equality)]), np.append(weights, weights[equality])
    for response in rules:
        value, escapes = ca.substitute([follower.objectives, rows], [own], [response])
        if _is_defined(problem, column([value, escapes])):
            return Cut(follower.objectives - value, *_possible(problem, escapes, weights))
    return None


def _is_defined(problem: Problem, expressions: SX) -> bool:
    doubts = []

    def apply(operation: str, *arguments: Interval | float) -> Interval:
        doubts.append(may_be_undefined(operation, *arguments))
        return enclose(operation, *arguments)

    box = list(zip(problem.lower.tolist(), problem.upper.tolist()))
    Tape(problem.inputs, expressions).run([box, problem.values.tolist()], apply)
    return not any(doubts)


def _rule(problem: Problem, follower: Level, point: Array, state: State) -> SX:
    """The better response as an affine function of the other variables."""
    own, others = follower.variables, problem.others(follower)
    if state.residual is None:
        return constants(state.point[own])
    free = continuous(problem, follower)[state.pressure == 0]
    held = np.flatnonzero(follower.equality | (state.multipliers > 0))
    is_curved = ~structure.jointly_affine(problem, follower)[1:] & ~follower.equality
    if is_curved.any():
        held = np.union1d(held, np.flatnonzero(is_curved & (state.rows > -1e-6)))
    jacobian = np.nan_to_num(
        linalg.dense(slopes(problem, follower, state.point)[1:][held]), posinf=0, neginf=0
    )
    inverse = np.linalg.pinv(jacobian[:, free], rcond=1e-8)
    base = state.point.copy()
    if is_curved[held].any():
        base = _inside(problem, follower, point, state, free, -inverse @ is_curved[held])
    sensitivity = np.zeros((problem.size, len(others)))
    sensitivity[free] = -inverse @ jacobian[:, others]
    sensitivity = np.where(abs(sensitivity[own]) > 1e-11, sensitivity[own], 0.0)
    offsets = constants(base[own] - sensitivity @ base[others])
    return offsets + product(sensitivity, pick(problem.variables, others))


def _inside(
    problem: Problem, follower: Level, point: Array, state: State, free: Array, inward: Array
) -> Array:
    """A response strictly inside the curved rows, so feasible nearby, with most of the gain."""
    ceiling = state.value + 0.3 * (problem.evaluate(follower, point)[0][0] - state.value)
    for length in 0.5 ** np.arange(2, 30):
        trial = state.point.copy()
        trial[free] += length * inward
        value, rows = problem.evaluate(follower, trial)
        is_feasible = (np.where(follower.equality, abs(rows), rows) <= 1e-9).all()
        if value[0] <= ceiling and is_feasible and (problem.clip(trial) == trial)[free].all():
            return trial
    return state.point


def _possible(problem: Problem, escapes: SX, weights: Array) -> tuple[SX, Array, Array, Array]:
    """The escapes that can be positive in the box, with their steps, margins and depths."""
    count = escapes.numel()
    steps, margins = np.zeros((2, count))
    if not count:
        return escapes, steps, margins, steps
    box = list(zip(problem.lower.tolist(), problem.upper.tolist()))
    ranges = np.array(
        [
            span(r)
            for r in Tape(problem.inputs, escapes).run([box, problem.values.tolist()], enclose)
        ]
    )
    function = Compiled(problem.inputs, [escapes], [ca.jacobian(escapes, problem.variables)])
    offsets, matrix = function(np.zeros(problem.size), problem.values)
    matrix = linalg.dense(matrix)
    is_affine, escapes = affine_mask(escapes, problem.variables, problem.has_jumps), ca.SX(escapes)
    for k in np.flatnonzero(is_affine).tolist():
        row = np.where(abs(matrix[k]) > 1e-10, matrix[k], 0.0)  # the rest is the rule's rounding
        used = row != 0
        ends = np.sort([row[used] * problem.lower[used], row[used] * problem.upper[used]], axis=0)
        ranges[k] = offsets[k] + ends.sum(axis=1)
        escapes[k] = product(row[None, :], problem.variables) + float(offsets[k])
        if problem.integer[used].all() and (
            spacing := _lattice(row[used] / weights[k]) * weights[k]
        ):
            steps[k] = spacing * ((offsets[k] / spacing - 1e-7) % 1 + 1e-7)
        else:
            margins[k] = MARGIN * (abs(row).max() + 0.03 * abs(offsets[k]))
    kept = ~(ranges[:, 1] <= 1e-9)
    return pick(escapes, kept), steps[kept], margins[kept], -ranges[kept, 0]


def _lattice(coefficients: Array) -> float:
    """The spacing of the values that these coefficients give on integers; zero if too fine."""
    for multiplier in (1, 2, 3, 4, 5, 6, 10, 12, 60, 100, 1000):
        scaled = coefficients * multiplier / abs(coefficients).min(initial=1.0)
        if len(scaled) and (abs(scaled - scaled.round()) < 1e-9).all() and abs(scaled).max() < 1e5:
            return float(np.gcd.reduce(scaled.round().astype(int)) * coefficients[0] / scaled[0])
    return 0.0


def with_cut(program: Program, cut: Cut, strictness: SX) -> Program:
    """`strictness` is a parameter: one for the margins, zero for none."""
    if not cut.escapes.numel():
        return program.with_rows("cut", cut.excess)
    count = cut.escapes.numel() + 1
    shortfalls = column(
        [cut.excess, constants(cut.steps) + strictness * constants(cut.margins) - cut.escapes]
    )
    most = np.append(
        np.inf,
        np.nan_to_num(cut.steps + cut.margins + cut.depths + 1e-6, nan=np.inf, posinf=np.inf).clip(
            0
        ),
    )
    positions = program.size + np.arange(count)
    program, chosen = program.with_variables("chosen", range(count), 0.0, 1.0, integer=True)
    program, slacks = program.with_variables(
        "shortfall", range(count), 0.0, np.where(most < 1e7, most, np.inf)
    )
    program = program.with_rows("cut", column([shortfalls - slacks, 1 - ca.sum1(chosen)]))
    return program.with_pairs(positions, slacks, range(count))


def leans_on_margin(problem: Problem, cut: Cut, point: Array) -> bool:
    """Whether a point satisfies a cut only by being just past an open boundary."""
    excess, escapes = Compiled(problem.inputs, [cut.excess, cut.escapes])(point, problem.values)
    return bool(
        cut.margins.any() and excess[0] > 1e-6 and (escapes <= 20 * cut.margins + 1e-9).all()
    )
