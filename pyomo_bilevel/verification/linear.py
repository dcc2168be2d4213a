"""The check of a follower that is an LP in its own variables, by the terms that are active."""

from __future__ import annotations

from typing import NamedTuple

from .._libraries import Array, Matrix, np
from ..engines.solution import Solution
from ..engines.toolbox import Engines
from ..problem import linalg
from ..problem.bilevel import Level, Problem, violations
from ..problem.scaling import slopes
from ..tolerances import CERTIFICATE
from .duals import link_matrix


class Tangent(NamedTuple):
    """A follower at a point: minimize cost . y with matrix y <= limits (or ==) and the bounds."""

    cost: Array
    matrix: Matrix
    limits: Array
    equality: Array
    lower: Array
    upper: Array
    response: Array
    excess: Array  # of each row over its limit, at the response
    sizes: Array  # the magnitude of each row's terms

    @classmethod
    def at(cls, problem: Problem, follower: Level, point: Array) -> Tangent:
        own, whole = follower.variables, slopes(problem, follower, point)
        rows, part = problem.evaluate(follower, point)[1], whole[:, own]
        matrix = part[1:]
        return cls(
            cost=linalg.dense(part[:1])[0],
            matrix=matrix,
            limits=matrix @ point[own] - rows,
            equality=follower.equality,
            lower=problem.lower[own],
            upper=problem.upper[own],
            response=point[own],
            excess=rows,
            sizes=term_sizes(whole, point)[1:],
        )

    def solve(self, engines: Engines) -> Solution:
        row_lower = np.where(self.equality, self.limits, -np.inf)
        program = engines.linear(self.matrix, row_lower, self.limits, self.lower, self.upper)
        size = abs(self.cost).max() or 1.0
        found = program.solve(self.cost / size)
        return (
            found
            if found.status != "optimal"
            else found._replace(multipliers=found.multipliers * size)
        )

    def gap(self, rival: Array) -> float:
        return float(self.cost @ (self.response - rival))

    def rounding(self, rival: Array, cost_sizes: Array) -> float:
        """How much of the gap to a rival the last digits of the costs and the responses explain."""
        spans = (abs(self.response) + abs(rival)) * (self.response != rival)
        return float(CERTIFICATE * cost_sizes @ spans)


def term_sizes(jacobian: Matrix, point: Array) -> Array:
    """The magnitude of each function's terms; a variable that is not zero counts as one or more."""
    return abs(jacobian) @ (abs(point) + (point != 0))


def is_exactly_feasible(problem: Problem, point: Array) -> bool:
    """Whether the bounds, the integers and the leader's rows hold but for rounding."""
    leader = problem.leader
    objective, rows = problem.evaluate(leader, point)
    if (problem.clip(np.where(problem.integer, point.round(), point)) != point).any():
        return False
    excess = violations(rows, leader.equality)
    return bool(np.isfinite(objective).all()) and bool(
        not excess.any()
        or (excess <= CERTIFICATE * term_sizes(slopes(problem, leader, point), point)[1:]).all()
    )


def exact_multipliers(
    problem: Problem, follower: Level, point: Array, engines: Engines
) -> Array | None:
    """The multipliers of the rows, if the response and its dual_of values are optimal but for
    rounding. None settles nothing: the point may still be within the check's tolerances."""
    tangent = Tangent.at(problem, follower, point)
    if not (
        linalg.finite(tangent.cost, tangent.matrix, tangent.limits)
        and np.isfinite(problem.evaluate(follower, point)[0]).all()
    ):
        return None
    if (violations(tangent.excess, tangent.equality) > CERTIFICATE * tangent.sizes).any():
        return None
    given, cost_sizes = np.zeros(len(tangent.limits)), abs(tangent.cost)
    if follower.duals:
        given, is_given = given_multipliers(problem, follower, point)
        is_slack = ~tangent.equality & (-tangent.excess > CERTIFICATE * tangent.sizes)
        if np.isnan(given).any() or given[is_slack].any():
            return None
        cost_sizes = cost_sizes + abs(tangent.matrix).T @ abs(given)
        tangent = priced(tangent, given, is_given)
    found = tangent.solve(engines)
    if found.status != "optimal" or tangent.gap(found.point) > tangent.rounding(
        found.point, cost_sizes
    ):
        return None
    return given + found.multipliers


def given_multipliers(problem: Problem, follower: Level, point: Array) -> tuple[Array, Array]:
    """The multipliers that the dual_of values stand for, and which rows they belong to.

    Of a range's two rows, a value goes to the one whose sign fits. It is NaN if none does.
    """
    links = link_matrix(problem, follower)
    link, row = links.nonzero()
    values = point[[entry.variable for entry in follower.duals]]
    prices = values[link] / links[link, row]
    prices = np.where(follower.equality[row], prices, prices.clip(0))
    given = np.zeros(len(follower.equality))
    given[row] = prices
    is_met = np.bincount(link, prices != 0, len(values)) >= (values != 0)
    return given if is_met.all() else given * np.nan, links.any(axis=0)


def priced(tangent: Tangent, given: Array, is_given: Array) -> Tangent:
    """The Lagrangian relaxation of some rows. Their multipliers are right exactly when the
    response is optimal for it too. A box around the response keeps it bounded."""
    reach = 1 + abs(tangent.response)
    return tangent._replace(
        cost=tangent.cost + tangent.matrix.T @ given,
        limits=np.where(is_given, np.inf, tangent.limits),
        equality=tangent.equality & ~is_given,
        lower=np.maximum(tangent.lower, tangent.response - reach),
        upper=np.minimum(tangent.upper, tangent.response + reach),
    )
