"""The loop of Algorithms 1 and 2, on one piece of the problem with a bounded objective.

`penalty` is the paper's t, and a simplex's `bound` its beta(S). Vertices are homogeneous, so a
simplex is a cone; see penalized.py. The abstract steps are in published.py and tuning.py.
"""

from __future__ import annotations

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._libraries import Array, np
from ...engines.solution import Solution
from ...problem.linalg import unit_vector
from ...running.run import Record, Run
from ...tolerances import ACCURACY, CANCELLATION, PRECISION
from .options import PbbOptions
from .penalized import Penalized
from .simplices import bisection, radial

MOST_OPEN = 200_000
MOST_DRAWN = 3  # vertices of a simplex that the history keeps


@dataclass(eq=False)
class Vertex:
    """Keeps its values, with the penalty and the cutoff for which they were computed."""

    position: Array
    value: float = math.nan  # phi_t
    penalty: float = math.nan
    gap: float = math.nan  # the least h
    cutoff: float = math.nan


class Probe(NamedTuple):
    """The penalized problem at the multipliers that minimize a simplex's envelope."""

    vertex: Vertex
    multipliers: Array
    point: Array | None  # x^S
    penalized: float  # alpha(S)


class Simplex(NamedTuple):
    bound: float
    order: int
    vertices: tuple[Vertex, ...]
    depth: int
    weights: Array | None = None  # of lambda^S
    probe: Probe | None = None

    @property
    def positions(self) -> Array:
        return np.array([vertex.position for vertex in self.vertices])


@dataclass
class Progress:
    """What the pieces of one solve share."""

    penalty: float
    is_fixed: bool  # the user gave the penalty
    iterations: int = 0
    penalized_best: float = math.inf  # alpha, which a fixed penalty may leave below the incumbent
    tried: set[bytes] = field(default_factory=set)


class Cones(ABC):
    def __init__(self, run: Run[PbbOptions], function: Penalized, progress: Progress) -> None:
        self._run, self.function, self._progress = run, function, progress
        size, exact = len(function.directions), len(function.exact)
        self._matrix = np.zeros((len(function.columns) + 1, size + exact))
        self._matrix[:-1, size:] = function.exact_columns
        sides = unit_vector(len(self._matrix), len(self._matrix) - 1)
        lower = np.append(np.zeros(size), function.exact_lower)
        self._envelope = run.engines.linear(self._matrix, sides, sides, lower, np.inf)
        self._orders = itertools.count()
        self._open: list[Simplex] = []
        self._last = Simplex(-math.inf, 0, tuple(map(Vertex, np.eye(size))), 0)
        self._middle: Vertex | None = None  # where the last simplex was divided
        self._settled = math.inf  # the least bound of a simplex that was closed
        self.examined = 0
        self.point: Array | None = None  # the last verified point found here

    @property
    def bound(self) -> float:
        return min([self._settled, *(simplex.bound for simplex in self._open[:1])])

    def step(self) -> bool:
        """Examine the simplex with the least bound. False once that is enough, or at a limit."""
        progress, limit = self._progress, self._run.options.max_iter
        if not self._open or self._is_finished():  # 1a
            return False
        if (limit is not None and progress.iterations >= limit) or len(self._open) > MOST_OPEN:
            self._run.cut_short()
            return False
        progress.iterations += 1
        self.examined += 1
        self._last, self._middle = heapq.heappop(self._open), None  # Step 2
        if (simplex := self._examine(self._last)) is None:
            return True
        if self._needs_more_penalty(simplex):  # 1b and 2b
            self._raise_penalty(simplex)
        else:
            self._admit(self._children(simplex))  # Steps 3 to 5
        return True

    @abstractmethod
    def _is_finished(self) -> bool:
        """Whether the least bound is enough."""

    @abstractmethod
    def _admit(self, simplices: list[Simplex]) -> None:
        """Open new simplices."""

    def _examine(self, simplex: Simplex) -> Simplex | None:
        """The chosen simplex with all that is known of it; None if that closes it."""
        return simplex

    @abstractmethod
    def _needs_more_penalty(self, simplex: Simplex) -> bool: ...

    @abstractmethod
    def _raise_penalty(self, simplex: Simplex) -> None:
        """And open the simplex again."""

    @abstractmethod
    def _is_bisection_due(self, simplex: Simplex) -> bool: ...

    def _bisection(self, positions: Array) -> Array | None:
        return bisection(positions)

    def _close(self, bound: float) -> None:
        self._settled = min(self._settled, bound)

    def _children(self, simplex: Simplex) -> list[Simplex]:
        """Step 3. Each has the subdivision point in place of one vertex, and the parent's bound."""
        positions = simplex.positions
        weights = None if self._is_bisection_due(simplex) else radial(simplex.weights)
        if weights is None and (weights := self._bisection(positions)) is None:
            self._close(simplex.bound)
            return []
        middle, probe = Vertex(weights @ positions), simplex.probe
        if probe and np.allclose(probe.vertex.position, middle.position, rtol=0, atol=PRECISION):
            middle = probe.vertex  # whose value is known
        self._middle, vertices = middle, simplex.vertices
        return [
            Simplex(
                simplex.bound,
                -next(self._orders),
                (*vertices[:k], middle, *vertices[k + 1 :]),
                simplex.depth + 1,
            )
            for k in np.flatnonzero(weights).tolist()
        ]

    def _minimize(
        self, simplex: Simplex, values: list[float], factor: float, *, section: bool = False
    ) -> Solution:
        """The least interpolation of `values` over the simplex's part of the dual polyhedron,
        with `factor` times the exact multipliers' share of h.

        With `section` the weights sum to one instead: bounded, and of the same sign.
        """
        positions, matrix, count = simplex.positions.T, self._matrix.copy(), len(values)
        matrix[:-1, :count] = self.function.columns @ positions
        matrix[-1, :count] = 1.0 if section else positions[0]
        matrix[abs(matrix) < CANCELLATION] = 0.0
        self._envelope.matrix = matrix
        is_empty = np.isposinf(values)
        self._envelope.upper[:count] = np.where(is_empty, 0.0, np.inf)
        cost = np.append(np.where(is_empty, 0.0, values), factor * self.function.exact_offsets)
        size = max(1.0, factor)
        found = self._envelope.lower_bound(cost / size)
        return found._replace(objective=found.objective * size)

    def _gaps(self, simplex: Simplex, cutoff: float) -> list[float]:
        """At each vertex, the least h among the points below the cutoff."""
        for vertex in simplex.vertices:
            if vertex.cutoff != cutoff:
                vertex.gap, vertex.cutoff = self.function.least_gap(vertex.position, cutoff), cutoff
        return [vertex.gap for vertex in simplex.vertices]

    def _least_gap(self, simplex: Simplex, gaps: list[float]) -> tuple[bool, Solution]:
        """Whether h stays positive on the simplex's part of the dual polyhedron, and where its
        envelope is least."""
        found = self._minimize(simplex, gaps, 1.0)
        if found.status == "unbounded":
            return False, self._minimize(simplex, gaps, 1.0, section=True)
        is_positive = found.status == "optimal" and found.objective > ACCURACY
        return is_positive or found.status == "infeasible", found

    def _bounding_lp(self, simplex: Simplex) -> Solution:
        """Step 5, once the vertices have their gaps."""
        penalty = self._progress.penalty
        for vertex in simplex.vertices:
            if not vertex.position[0]:  # at infinity only the gap is left
                vertex.value = penalty * vertex.gap
            elif vertex.penalty != penalty:
                vertex.value, vertex.penalty = (
                    self.function.value(vertex.position, penalty)[0],
                    penalty,
                )
        values = [
            vertex.value if vertex.gap < math.inf else math.inf for vertex in simplex.vertices
        ]
        return self._minimize(simplex, values, penalty)

    def _probe(self, simplex: Simplex, solution: Array) -> Probe:
        """`solution` is a point of the bounding LP."""
        function, penalty, count = self.function, self._progress.penalty, len(simplex.vertices)
        position, exact = solution[:count] @ simplex.positions, solution[count:]
        multipliers = function.multipliers(position)
        multipliers[function.exact] += exact
        vertex = Vertex(position / position.sum(), penalty=penalty)
        vertex.value, point = function.value(vertex.position, penalty)
        penalized = vertex.value * position.sum() + penalty * exact @ function.exact_offsets
        return Probe(vertex, multipliers, point, float(penalized))

    def summary(self) -> Record:
        """For the history: how many simplices are open, and with few multipliers the last one."""
        fields: Record = {"simplices": len(self._open)}
        if len(self._last.vertices) <= MOST_DRAWN:
            fields["simplex"] = self.function.in_users_units(self._last.positions).tolist()
            if self._middle is not None:
                fields["divided_at"] = self.function.in_users_units(self._middle.position).tolist()
        return fields
