"""Branch and bound on complementarity, for problems that are linear at both levels.

The primal and the dual polyhedron share no variable, so each has its own small warm-started LP.
A node branches on a clause: some constraints of which one must be tight, because together they
block a direction in which the follower improves. Every child therefore raises the bound.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

from ..._libraries import Array, np
from ...analysis import structure
from ...engines.solution import Solution
from ...problem.bilevel import Problem
from ...running import gaps
from ...running.polyhedra import Polyhedra
from ...tolerances import ACCURACY
from ..route import Route, RouteRun
from .pool import ClausePool

MOST_OPEN_ENTRIES = 2e8  # open nodes times their size, about 2 GB
CLIMB_EVERY = 25
CLAUSE_TRIALS = 3
CAP_RANGE = 1e4  # of the weights by which a clause is chosen
TIE_BREAK = 1e-3  # so that a pair whose child did not raise the bound still counts by its slack


class _Node(NamedTuple):
    bound: float
    order: int
    tight: Array
    unpriced: Array
    box: tuple[Array, Array] | None  # narrowed by branching on the leader's integers
    point: Array  # of the relaxation
    bases: tuple[bytes | None, bytes | None]  # to start the primal and the dual LP from


class Tree:
    def __init__(self, run: RouteRun) -> None:
        self._run, self._polyhedra = run, Polyhedra(run.problem, run.engines)
        self._orders = itertools.count(0, -1)
        self._open: list[_Node] = []
        self._settled = math.inf  # the least bound of a node that was closed
        self._nodes = 0
        self._clauses = ClausePool(self._polyhedra.pairs)
        # Pseudocosts: how much the bound has risen, and how much slack was removed for it.
        self._rises, self._removed = np.zeros((2, self._polyhedra.pairs))

    def search(self, most_nodes: float) -> None:
        run, reported = self._run, (math.inf, 0)
        none = np.zeros(self._polyhedra.pairs, dtype=bool)
        most_open = MOST_OPEN_ENTRIES / (100 + run.problem.size + len(none))
        self._push(
            self._relaxed(_Node(-math.inf, 0, none, none, None, run.problem.start, (None, None)))
        )
        while self._open and self._open[0].bound < run.cutoff and not run.found.proof:
            run.raise_bound(min(self._open[0].bound, self._settled))
            if run.best < reported[0] or self._nodes >= max(2 * reported[1], 1):
                reported = run.best, self._nodes
                run.record_bounds(nodes=self._nodes)
            if self._nodes >= most_nodes or len(self._open) > most_open:
                run.cut_short()
                return
            self._expand(heapq.heappop(self._open))
        if not run.found.proof:
            run.raise_bound(min([self._settled, *(node.bound for node in self._open[:1])]))
        run.record_bounds(nodes=self._nodes)

    def _push(self, node: _Node | None) -> None:
        if node is not None:
            heapq.heappush(self._open, node)

    def _close(self, bound: float) -> None:
        self._settled = min(self._settled, bound)

    def _relaxed(self, node: _Node) -> _Node | None:
        """The node with the solution of its own relaxation; None if that closes it."""
        found = self._polyhedra.relax(node.tight, node.box, node.bases[0])
        if found.status == "failed" or found.objective >= self._run.cutoff:
            self._close(node.bound if found.status == "failed" else found.objective)
            return None
        bases = self._polyhedra.primal.basis(), node.bases[1]
        return node._replace(
            bound=found.objective, order=next(self._orders), point=found.primal, bases=bases
        )

    def _expand(self, node: _Node) -> None:
        polyhedra = self._polyhedra
        self._nodes += 1
        if (implied := self._clauses.implied(node.unpriced)) is None:
            return
        slacks = polyhedra.slacks(node.point)
        is_cut_off = slacks[implied & ~node.tight].any()
        node = node._replace(tight=node.tight | implied)
        if is_cut_off:
            return self._push(self._relaxed(node))
        if node.bound == -math.inf:  # a response must stay optimal all along the ray
            if (growth := polyhedra.descent_ray(node.tight, node.box)) is None:
                relaxed = self._relaxed(node)
                return (
                    self._close(-math.inf)
                    if relaxed and relaxed.bound == -math.inf
                    else self._push(relaxed)
                )
            slacks = slacks + growth / (growth.max(initial=0.0) or 1.0)
        slacks[node.tight] = 0.0
        if self._nodes % CLIMB_EVERY == 1 and not self._run.problem.integer.any():
            self._climb(slacks, node.unpriced)
        if node.bound >= self._run.cutoff or not self._branch(node, slacks):
            self._settle(node)

    def _branch(self, node: _Node, slacks: Array) -> bool:
        """Try a few clauses, each chosen with what the last one's children taught, and branch on
        the best. False if there is none: the node's solution is then an optimal response."""
        unit = (self._rises.sum() + ACCURACY) / (
            self._removed.sum() + ACCURACY
        )  # rise for a unit of slack
        expected = slacks * (self._rises / unit + 1) / (self._removed + 1)
        unpriced, children = node.unpriced.copy(), dict[int, _Node]()
        best: tuple[float, list[int]] | None = None
        for _ in range(CLAUSE_TRIALS):
            caps = np.where(slacks > 0, 1 / expected.clip(1 / CAP_RANGE, CAP_RANGE), np.inf)
            clause = self._polyhedra.blocking(np.where(unpriced, 0.0, caps), node.bases[1])
            if clause is None or (clause & node.tight & ~unpriced).any():
                break
            self._clauses.add(clause)
            node = node._replace(bases=(node.bases[0], self._polyhedra.capped.basis()))
            untried = [k for k in np.flatnonzero(clause & ~unpriced).tolist() if k not in children]
            for pair in untried:
                tight = node.tight.copy()
                tight[pair] = True
                if (child := self._relaxed(node._replace(tight=tight))) is None:
                    unpriced[pair] = True
                    continue
                children[pair] = child
                if math.isfinite(rise := child.bound - node.bound):
                    self._rises[pair] += max(rise, 0.0)
                    self._removed[pair] += slacks[pair]
                    expected[pair] = rise / unit + TIE_BREAK * slacks[pair]
            members = np.flatnonzero(clause & ~unpriced)
            work = float(np.exp(-expected[members].clip(0) / 3).sum())
            if best is None or work < best[0]:
                best = work, members.tolist()
            if not untried or len(members) <= 1:
                break
        if best is None:
            return False
        # A later child also gets the earlier ones' multipliers at zero, so the weakest goes last.
        for pair in sorted(best[1], key=lambda k: -children[k].bound):
            self._push(children[pair]._replace(unpriced=unpriced.copy()))
            unpriced[pair] = True
        return True

    def _settle(self, node: _Node) -> None:
        """Branch on a fractional integer, or else take the node's solution."""
        run, point = self._run, node.point
        fractions = np.where(run.problem.integer, abs(point - point.round()), 0.0)
        if node.bound < run.cutoff and fractions.max() > ACCURACY:
            lower, upper = node.box or (run.problem.lower, run.problem.upper)
            is_chosen = np.arange(len(point)) == fractions.argmax()
            below, above = (
                np.where(is_chosen, np.floor(point), upper),
                np.where(is_chosen, np.ceil(point), lower),
            )
            for box in (lower, below), (above, upper):
                child = self._relaxed(node._replace(box=box))
                self._push(child and child._replace(order=-child.order))  # breadth first
            return
        if node.bound < run.cutoff and run.offer(point).ok and node.bound == -math.inf:
            growth = self._polyhedra.descent_ray(node.tight, node.box)
            if growth is not None:
                run.prove_unbounded(self._polyhedra.ray_from(point, growth))
        self._close(node.bound)

    def _climb(self, slacks: Array, unpriced: Array) -> None:
        """Alternate between multipliers for a point and the best point for those multipliers."""
        polyhedra, best = self._polyhedra, Solution("failed")
        priced = polyhedra.price(slacks, unpriced)
        for _ in range(20):
            if priced.status != "optimal":
                break
            found = polyhedra.relax(polyhedra.support(priced.primal))
            if found.status != "optimal" or found.objective >= best.objective - ACCURACY:
                break
            best = found
            # Among the multipliers of this point, avoid the rows that hold the leader back most.
            priced = polyhedra.price(
                polyhedra.resistance(found), polyhedra.slacks(found.primal) > 0
            )
        if best.objective < self._run.cutoff:
            self._run.offer(best.primal)


def has_exact_tree(problem: Problem) -> bool:
    """Linear, with continuous followers whose multipliers the leader does not use."""
    return not (
        structure.first_nonlinear(problem)
        or structure.first_integer(problem, *problem.followers)
        or structure.dual_variables(problem)
        or structure.first_rivalry(problem)
    )


def _solve(run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=True)
    run.step("Branched on the followers' constraints, with an LP for each level.")
    Tree(run).search(run.options.most_iterations)
    return run.found.is_cut_short


def _accepts(problem: Problem) -> bool:
    return has_exact_tree(problem) and not problem.integer.any()


ROUTE = Route(_accepts, _solve)
