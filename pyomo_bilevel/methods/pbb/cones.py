"""Algorithms 1 and 2 on one piece of the problem on which the leader's objective is bounded.

`penalty` is the paper's t, a node's `bound` its beta(S), and the deletion test its gamma(S).
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._libraries import Array, np
from ...engines.solution import Solution
from ...running.polyhedra import Polyhedra
from ...running.run import Run
from ...tolerances import ACCURACY, CANCELLATION, PRECISION
from .penalized import Penalized
from .simplices import subdivision_weights

LARGEST_PENALTY = 1e9
MOST_OPEN = 200_000


@dataclass(eq=False)
class Vertex:
    """Keeps its values, with the penalty and the cutoff for which they were computed."""

    position: Array
    value: tuple[float, float] = (math.nan, math.nan)
    gap: tuple[float, float] = (math.nan, math.nan)


class Simplex(NamedTuple):
    bound: float
    order: int
    vertices: tuple[Vertex, ...]
    depth: int


@dataclass
class Progress:
    """What the pieces of one solve share."""

    penalty: float
    is_fixed: bool  # the user gave the penalty
    iterations: int = 0
    penalized_best: float = math.inf  # alpha, which a fixed penalty may leave below the incumbent
    tried: set[bytes] = field(default_factory=set)


class Cones:
    def __init__(
        self,
        run: Run,
        polyhedra: Polyhedra,
        function: Penalized,
        progress: Progress,
        cutoff: Callable[[], float],
    ) -> None:
        self._cutoff = cutoff
        self._run, self._polyhedra, self.function, self._progress = (
            run,
            polyhedra,
            function,
            progress,
        )
        size, exact = len(function.directions), len(function.exact)
        self._matrix = np.zeros((len(function.columns) + 1, size + exact))
        self._matrix[:-1, size:] = function.exact_columns
        sides = np.eye(1, len(self._matrix), len(self._matrix) - 1)[0]
        lower = np.append(np.zeros(size), function.exact_lower)
        self._envelope = run.engines.linear(self._matrix, sides, sides, lower, np.inf)
        self._orders = itertools.count()
        self._open = [Simplex(-math.inf, 0, tuple(map(Vertex, np.eye(size))), 0)]
        self._last, self._settled = self._open[0], math.inf
        self.examined = 0
        self.point: Array = None  # the last verified point found here

    @property
    def bound(self) -> float:
        return min([self._settled, *(simplex.bound for simplex in self._open[:1])])

    def step(self) -> bool:
        """Examine the simplex with the least bound. False once that is enough, or at a limit."""
        progress, limit = self._progress, self._run.options.max_iter
        if not self._open or self._open[0].bound >= self._target():
            return False
        if (limit is not None and progress.iterations >= limit) or len(self._open) > MOST_OPEN:
            self._run.found.is_cut_short = True
            return False
        progress.iterations += 1
        self.examined += 1
        self._last = heapq.heappop(self._open)
        self._divide(self._last)
        return True

    def summary(self) -> dict[str, object]:
        """For the history: how many simplices are open, and with few multipliers the last one."""
        fields: dict[str, object] = {"simplices": len(self._open)}
        if len(self._last.vertices) <= 3:
            fields["simplex"] = [vertex.position.tolist() for vertex in self._last.vertices]
        return fields

    def _target(self) -> float:
        best, gaps = self._progress.penalized_best, self._run.gaps
        return min(
            self._cutoff(), best - max(gaps[0], gaps[1] * abs(best)) if best < math.inf else best
        )

    def _minimize(
        self, simplex: Simplex, values: list[float], factor: float, section: bool
    ) -> Solution:
        """The convex envelope's minimum over the simplex's part of the dual polyhedron.

        With `section` the weights sum to one instead: bounded, and of the same sign."""
        positions = np.array([vertex.position for vertex in simplex.vertices]).T
        matrix = self._matrix.copy()
        matrix[:-1, : len(values)] = self.function.columns @ positions
        matrix[-1, : len(values)] = 1.0 if section else positions[0]
        matrix[abs(matrix) < CANCELLATION] = 0.0
        self._envelope.matrix = matrix
        is_empty = np.isposinf(values)
        self._envelope.upper[: len(values)] = np.where(is_empty, 0.0, np.inf)
        cost = np.append(np.where(is_empty, 0.0, values), factor * self.function.exact_offsets)
        size = max(1.0, factor)
        found = self._envelope.lower_bound(cost / size)
        return found._replace(objective=found.objective * size)

    def _is_deleted(self, simplex: Simplex) -> tuple[bool, Solution]:
        """Step 4: no multipliers in the simplex close the gap at a point below the cutoff."""
        cutoff = self._cutoff()
        for vertex in simplex.vertices:
            if vertex.gap[0] != cutoff:
                vertex.gap = cutoff, self.function.least_gap(vertex.position, cutoff)
        gaps = [vertex.gap[1] for vertex in simplex.vertices]
        found = self._minimize(simplex, gaps, 1.0, section=False)
        if found.status == "unbounded":
            return False, self._minimize(simplex, gaps, 1.0, section=True)
        return found.status == "infeasible" or (
            found.status == "optimal" and found.objective > ACCURACY
        ), found

    def _bounded(self, simplex: Simplex) -> Solution:
        """Step 5."""
        penalty = self._progress.penalty
        for vertex in simplex.vertices:
            if not vertex.position[0]:  # at infinity only the gap is left
                vertex.value = math.nan, penalty * vertex.gap[1]
            elif vertex.value[0] != penalty:
                vertex.value = penalty, self.function.value(vertex.position, penalty)[0]
        return self._minimize(
            simplex,
            [v.value[1] if v.gap[1] < math.inf else math.inf for v in simplex.vertices],
            penalty,
            section=False,
        )

    def _divide(self, simplex: Simplex) -> None:
        is_deleted, section = self._is_deleted(simplex)
        if is_deleted:
            self._settled = min(self._settled, self._cutoff())
            return
        found, count = self._bounded(simplex), len(simplex.vertices)
        if found.status == "infeasible":
            return
        bound = max(simplex.bound, found.objective) if found.status == "optimal" else simplex.bound
        positions = np.array([vertex.position for vertex in simplex.vertices])
        middle = None
        if found.status != "optimal" and section.point is not None:
            self._try_near(section.point[:count] @ positions)
        elif bound < self._target() and found.status == "optimal":
            middle, has_grown = self._explore(found, positions, bound)
            if has_grown:
                return heapq.heappush(self._open, simplex._replace(bound=bound))
        source = found if found.status == "optimal" else section
        weights = None if source.point is None else source.point[:count]
        if bound < self._target():
            weights = subdivision_weights(
                positions, weights, simplex.depth, self._run.options.bisect_every
            )
        if bound >= self._target() or weights is None:
            self._settled = min(self._settled, bound)
            return
        position = weights @ positions
        if middle is None or not np.allclose(middle.position, position, rtol=0, atol=PRECISION):
            middle = Vertex(position)
        for k in np.flatnonzero(weights):  # Step 3
            vertices = (*simplex.vertices[:k], middle, *simplex.vertices[k + 1 :])
            heapq.heappush(
                self._open, Simplex(bound, -next(self._orders), vertices, simplex.depth + 1)
            )

    def _explore(self, found: Solution, positions: Array, bound: float) -> tuple[Vertex, bool]:
        """Upper bounds from the envelope's minimizer, and steps 1b and 2b on the penalty."""
        function, progress, count = self.function, self._progress, len(positions)
        position, exact = found.point[:count] @ positions, found.point[count:]
        multipliers = (position @ function.directions)[: self._polyhedra.pairs]
        multipliers[function.exact] += exact
        middle = Vertex(position / position.sum())
        value, point = function.value(middle.position, progress.penalty)
        middle.value = progress.penalty, value
        self._try_face(multipliers)
        if point is None:
            return middle, False
        penalized = value * position.sum() + progress.penalty * exact @ function.exact_offsets
        if penalized >= self._cutoff():
            return middle, False
        self._try_responding(point)
        if progress.is_fixed:
            progress.penalized_best = min(progress.penalized_best, penalized)
            return middle, False
        gap_price = penalized - function.objective(point)
        is_too_small = penalized < self._cutoff() and (
            self._cutoff() < math.inf or gap_price > penalized - bound
        )
        if is_too_small and progress.penalty < LARGEST_PENALTY:
            progress.penalty *= 2
            return middle, True
        return middle, False

    def _try_near(self, position: Array) -> None:
        point = self.function.value(position + np.eye(1, len(position))[0], self._progress.penalty)[
            1
        ]
        if point is not None:
            self._try_responding(point)

    def _try_responding(self, point: Array) -> None:
        """Try the multipliers of the follower's true response to a point."""
        polyhedra = self._polyhedra
        priced = polyhedra.price(polyhedra.slacks(point), self.function.unpriced)
        if priced.status == "optimal":
            self._try_face(priced.point)

    def _try_face(self, multipliers: Array) -> None:
        """Every point that is complementary to some multipliers is an optimal response."""
        support, tried = self._polyhedra.support(multipliers), self._progress.tried
        if (key := support.tobytes()) in tried:
            return
        tried.add(key)
        found = self.function.best_on(support)
        if found.point is None or self.function.objective(found.point) >= self._cutoff():
            return
        if self._run.offer(found.point, mend=self._run.options.polish).ok:
            self.point = found.point
