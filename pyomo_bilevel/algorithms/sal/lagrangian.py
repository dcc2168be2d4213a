"""The augmented Lagrangian (3.1) of the combined program, and the two ways to minimize it."""

from __future__ import annotations

from functools import cached_property

from ..._libraries import SX, Array, ca, np
from ...engines.toolbox import Engines
from ...problem.bilevel import Level, Problem
from ...problem.evaluation import Compiled
from ...problem.program import Program
from ...problem.symbols import gradient, inner, pick
from ...reformulations.kkt import kkt
from .entropy import Share
from .wells import MOST_WELLS

ABSENT = 1e6  # the offset of a slot that holds no well


class AugmentedLagrangian:
    """Over the problem's variables and the followers' multipliers.

    The smoothed value function enters through its wells, which are parameters: it has the true
    value and gradient at the point where they were found, and stays close nearby.
    """

    def __init__(self, problem: Problem, smoothed: tuple[Level, ...]) -> None:
        conditions = kkt(problem)
        products = pick(conditions.variables, conditions.paired) * conditions.slacks
        program = conditions.without_pairs()[0].with_rows("complementarity", products)
        program, rho = program.with_parameters("rho", 1.0)
        for k, follower in enumerate(smoothed):
            program, value = _with_smoothed_value(program, problem, follower, f"wells {k}", rho)
            program = program.with_rows("value_function", follower.objectives - value)
        self.equality = program.equality
        program, self._multipliers = program.with_parameters("multipliers", 0.0, range(len(self.equality)))
        self.program, self._penalty = program.with_parameters("penalty", 1.0)

    @cached_property
    def _value_and_gradient(self) -> Compiled:
        program, multipliers, penalty = self.program, self._multipliers, self._penalty
        floors = ca.DM(np.where(self.equality, -np.inf, 0.0))
        shifted = ca.fmax(multipliers + penalty * program.rows, floors)
        value = program.objective + (ca.sumsqr(shifted) - ca.sumsqr(multipliers)) / (2 * penalty)
        return Compiled(program.inputs, [value, gradient(value, program.variables)])

    def value_and_gradient(self, program: Program, point: Array) -> tuple[float, Array]:
        value, slope = self._value_and_gradient(point, program.values)
        return float(value[0]), slope

    @cached_property
    def _elastic(self) -> Program:
        """The same function without its max(0, .): each row may be broken by a priced amount."""
        program, excess = self.program.with_variables("excess", range(len(self.equality)))
        price = inner(self._multipliers, excess) + self._penalty / 2 * ca.sumsqr(excess)
        return program.changed(objective=program.objective + price, rows=program.rows - excess)

    def minimize_by_ipopt(self, program: Program, point: Array, engines: Engines) -> Array:
        elastic, rows = self._elastic, np.nan_to_num(program.evaluate(point)[1])
        free = np.full(len(rows), np.inf)
        found = engines.local(
            elastic.at(
                lower=np.concatenate([program.lower, -free]),
                upper=np.concatenate([program.upper, free]),
                start=np.concatenate([point, np.where(self.equality, rows, rows.clip(0))]),
                values=program.values,
            ),
            iterations=100,
        )
        return point if found.point is None or found.status == "unbounded" else found.point[: len(point)]

    def minimize_by_projected_gradient(
        self, program: Program, point: Array, engines: Engines, accuracy: float
    ) -> Array:
        """Step 1 of Algorithm 3.1. Each Armijo search starts from the Barzilai-Borwein length."""
        value, slope = self.value_and_gradient(program, point)
        length = 1.0
        for iteration in range(5000):
            if not iteration % 50:
                engines.clock.check()
            for _ in range(200):
                trial = np.minimum(np.maximum(point - length * slope, program.lower), program.upper)
                trial_value, trial_slope = self.value_and_gradient(program, trial)
                move = trial - point
                if trial_value - value <= 1e-6 * slope @ move and np.isfinite(trial_slope).all():
                    break
                length *= 0.5
            else:
                break
            bend, distance = move @ (trial_slope - slope), move @ move
            point, value, slope = trial, trial_value, trial_slope
            if distance**0.5 <= accuracy * min(length, 1.0):
                break
            length = min(distance / bend, 1e3) if bend > 0 else 2 * length
        return point


def _with_smoothed_value(
    program: Program, problem: Problem, follower: Level, name: str, rho: SX
) -> tuple[Program, SX]:
    own, others = problem.own(follower), pick(problem.variables, problem.others(follower))
    ends = np.cumsum([0, own.numel(), len(follower.equality), others.numel(), 1]).tolist()
    terms = []
    for _ in range(MOST_WELLS):
        program, numbers = program.with_parameters(name, 0.0, range(ends[-1]))
        response, prices, drift, offset = ca.vertsplit(numbers, ends)
        # Where the constraints move with the leader, the Lagrangian gives a well's gradient.
        value = ca.substitute(follower.objectives + inner(prices, follower.rows), own, response)
        terms.append(value + inner(drift, others) + offset)
    stacked = ca.vcat(terms)
    least = ca.mmin(stacked)
    return program, least - ca.log(ca.sum1(ca.exp(rho * (least - stacked)))) / rho


def well_parameters(problem: Problem, follower: Level, point: Array, shares: list[Share]) -> Array:
    """The numbers for one follower's slots."""
    own, others = follower.variables, problem.others(follower)
    slots = [
        np.concatenate([
            well.point[own],
            well.multipliers,
            drift,
            [offset - drift @ point[others] - well.multipliers @ well.rows],
        ])
        for well, offset, drift in shares
    ]  # fmt: skip
    filler = slots[0] if slots else np.append(point[own], np.zeros(len(follower.equality) + len(others) + 1))
    filler = np.append(filler[:-1], filler[-1] + ABSENT)
    return np.concatenate(slots + [filler] * (MOST_WELLS - len(slots)))
