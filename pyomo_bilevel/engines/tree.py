"""Branch and bound on integers and pairs, with a certificate for every LP.

It has no presolve, no cuts and no tolerance for integers or zeros. So it is slow, and it is right
for numbers that are too awkward for SCIP and HiGHS.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

from .._libraries import Array, np
from ..problem.mixed import Milp
from .effort import Effort
from .linear import LinearProgram
from .solution import Solution

MOST_OPEN_ENTRIES = 5e7  # open nodes times their size, under 1 GB


class _Node(NamedTuple):
    bound: float
    order: int
    lower: Array
    upper: Array


def solve(milp: Milp, program: LinearProgram, effort: Effort) -> Solution:
    """`program` is the relaxation. Products are not enforced."""
    clock, orders = program.clock, itertools.count(-1, -1)
    deadline = clock.elapsed + min(effort.seconds, clock.remaining)
    waiting = [_Node(-math.inf, 0, milp.lower, milp.upper)]
    best, settled, cutoff = Solution("infeasible"), math.inf, effort.cutoff
    for nodes in itertools.count():
        if not waiting or waiting[0].bound >= cutoff:
            break
        is_full = len(waiting) * len(milp.cost) > MOST_OPEN_ENTRIES
        if nodes == effort.nodes or clock.elapsed >= deadline or is_full:
            return best._replace(status="limit", bound=min(settled, waiting[0].bound))
        if effort.watch is not None:
            effort.watch(best.objective, min(settled, waiting[0].bound))
        node = heapq.heappop(waiting)
        program.lower, program.upper = node.lower, node.upper
        found = program.solve(milp.cost)
        bound = node.bound if found.status == "failed" else found.bound + milp.constant
        if bound < cutoff and (boxes := _children(milp, node, found)):
            for box in boxes:
                heapq.heappush(waiting, _Node(bound, next(orders), *box))
            continue
        settled = min(settled, bound)
        if bound < cutoff and found.status == "optimal":
            best = Solution("optimal", found.point, found.objective + milp.constant)
            cutoff = bound - max(effort.absolute_gap, effort.relative_gap * abs(bound))
        elif bound == -math.inf:
            return best._replace(status="unbounded")
    return best._replace(bound=min([settled, *(node.bound for node in waiting[:1])]))


def _children(milp: Milp, node: _Node, found: Solution) -> list[tuple[Array, Array]]:
    """None are left if the solution is feasible, or if nothing can be branched on."""
    lower, upper = node.lower, node.upper
    if found.status == "optimal":
        point = found.primal
        fractions = np.where(milp.integer, abs(point - point.round()), 0.0)
        overlaps = point[milp.pairs].prod(axis=1)
    else:  # without a solution to cut off, anything that is undecided will do
        point = np.where(np.isfinite(upper - lower), lower + 0.5, 0.0)
        fractions = 1.0 * (milp.integer & (lower < upper) & np.isfinite(upper - lower))
        overlaps = 1.0 * (upper[milp.pairs] > 0).all(axis=1)
    is_variable = np.arange(len(lower))
    if fractions.any():
        is_chosen = is_variable == fractions.argmax()
        return [
            (lower, np.where(is_chosen, np.floor(point), upper)),
            (np.where(is_chosen, np.ceil(point), lower), upper),
        ]
    pair = milp.pairs[overlaps.argmax()] if overlaps.any() else ()
    return [(lower, np.where(is_variable == member, 0.0, upper)) for member in pair]
