"""Linear models in which the followers read only a few variables: branch on those.

The followers' optimal value V is convex in them. So over a polytope, a cell, it lies below the
interpolation of its values at the corners, and that caps the followers' objective in an LP. A cell
is cut where two linear pieces of V meet. In a cell within one piece the cap is exact.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

from .._libraries import Array, np, sparse
from ..engines.solution import Solution
from ..problem.bilevel import Problem
from ..problem.linalg import unit_vector
from ..running import gaps
from ..running.pacing import is_power_of_two
from ..tolerances import CERTIFICATE
from .points.scout import Scout, conditions_of, is_tiny
from .route import Route, RouteRun

MOST_DIMENSIONS = 4
LEAST_CONSTRAINTS = 25  # for each dimension; with fewer, branching on them is quicker


class _Corner(NamedTuple):
    point: Array
    facets: frozenset[int]


class _Plane(NamedTuple):
    """value + slope . (x - point): below V, or else positive only where V is infinite."""

    point: Array
    value: float
    slope: Array
    is_feasible: bool

    def at(self, points: Array) -> Array:
        return self.value + (points - self.point) @ self.slope


class _Cell(NamedTuple):
    bound: float
    order: int
    corners: list[_Corner]


class _Search:
    def __init__(self, run: RouteRun) -> None:
        self._run, self._scout = run, Scout(run)
        model, conditions = self._scout.model, self._scout.conditions
        (self._read,) = model.is_linking.nonzero()
        self._offsets = conditions.offsets.take(conditions.is_row).matrix(model.size)[:, self._read]
        self._cost, self._prices = model.objective.slope(model.size), model.prices.constant
        self._matrix, self._limits = model.rows.matrix(model.size), -model.rows.constant
        self._row_lower = np.where(model.equality, self._limits, -np.inf)
        self._planes: dict[bytes, _Plane | None] = {}
        self._facets, self._orders = itertools.count(2 * len(self._read)), itertools.count(0, -1)
        self._open: list[_Cell] = []
        self._settled = math.inf

    def solve(self, most_cells: float) -> bool:
        run, scout = self._run, self._scout
        if (corners := self._box()) is None:
            return False
        run.step(f"Branched on the {len(self._read)} variable(s) that the followers read.")
        scout.find_first_point()
        self._open = [_Cell(-math.inf, 0, corners)]
        for cells in itertools.count():
            scout.raise_bound(min([self._settled, *(cell.bound for cell in self._open[:1])]))
            if not self._open or self._open[0].bound >= scout.cutoff or cells >= most_cells:
                break
            if is_power_of_two(cells):
                run.record_bounds(cells=cells)
            self._expand(heapq.heappop(self._open))
        if cells >= most_cells and not run.is_settled:
            run.cut_short()
        run.record_bounds(cells=cells)
        return run.found.is_cut_short

    def _box(self) -> list[_Corner] | None:
        """Around all feasible values of the variables that are read; None if there is none."""
        model = self._scout.model
        program = self._run.engines.linear(
            self._matrix, self._row_lower, self._limits, model.lower, model.upper
        )
        ends = np.array(
            [
                [sign * program.solve(sign * unit_vector(model.size, k)).bound for sign in (1, -1)]
                for k in self._read
            ]
        )
        if not np.isfinite(ends).all():
            return None
        axes = np.arange(len(ends))
        return [
            _Corner(ends[axes, sides], frozenset((2 * axes + sides).tolist()))
            for sides in itertools.product((0, 1), repeat=len(ends))
        ]

    def _plane(self, point: Array) -> _Plane | None:
        if (key := point.tobytes()) not in self._planes:
            self._planes[key] = self._new_plane(point)
        return self._planes[key]

    def _new_plane(self, point: Array) -> _Plane | None:
        responses, choice = self._scout.responses, self._scout.model.start.copy()
        choice[self._read] = point
        found = responses.solve(choice)
        if found.status == "optimal":
            return _Plane(point, found.objective, self._offsets.T @ found.dual, is_feasible=True)
        if found.status != "infeasible" or found.multipliers is None:
            return None
        return _Plane(point, 1.0, self._offsets.T @ found.multipliers, is_feasible=False)

    def _expand(self, cell: _Cell) -> None:
        scout, points = self._scout, np.array([corner.point for corner in cell.corners])
        planes = [plane for point in points if (plane := self._plane(point))]
        if len(planes) < len(points):
            return self._close(cell.bound)
        if (wall := next((plane for plane in planes if not plane.is_feasible), None)) is not None:
            return self._split(cell, wall.at(points), keeps_both=False)
        values = np.array([plane.value for plane in planes])
        found = self._relax(points, values)
        bound = max(cell.bound, found.bound + scout.model.objective.constant[0])
        if found.status != "optimal" or bound >= scout.cutoff:
            return self._close(bound)
        point, shares = np.split(found.primal, [scout.model.size])
        scout.follow(point)
        if (
            bound >= scout.cutoff
            or (here := self._plane(point[self._read])) is None
            or not here.is_feasible
        ):
            return self._close(bound)
        farthest = planes[int((shares * (values - here.at(points))).argmax())]
        self._split(
            cell._replace(bound=bound), farthest.at(points) - here.at(points), keeps_both=True
        )

    def _relax(self, points: Array, values: Array) -> Solution:
        """The last variables are the corners' shares in the leader's choice."""
        model, (count, dimensions) = self._scout.model, points.shape
        # Measured from the first corner, so that a small cell keeps its digits.
        left = np.vstack(
            [unit_vector(model.size, k) for k in self._read] + [self._prices, 0 * self._prices]
        )
        right = np.vstack([(points[0] - points).T, values[0] - values, np.ones(count)])
        sides = np.concatenate([points[0], [values[0], 1.0]])
        program = self._run.engines.linear(
            sparse.block_array(
                [[self._matrix, None], [sparse.csr_array(left), sparse.csr_array(right)]],
                format="csr",
            ),
            np.concatenate(
                [self._row_lower, np.where(np.arange(dimensions + 2) == dimensions, -np.inf, sides)]
            ),
            np.concatenate([self._limits, sides]),
            np.append(model.lower, np.zeros(count)),
            np.append(model.upper, np.ones(count)),
        )
        return program.solve(np.append(self._cost, np.zeros(count)))

    def _close(self, bound: float) -> None:
        self._settled = min(self._settled, bound)

    def _split(self, cell: _Cell, heights: Array, keeps_both: bool) -> None:
        """Cut a cell where an affine function, with these heights at the corners, is zero."""
        heights = heights * (abs(heights) > CERTIFICATE * abs(heights).max())
        is_above, is_below = heights > 0, heights < 0
        if not is_above.any() or (keeps_both and not is_below.any()):
            return self._close(cell.bound)
        facet, corners = frozenset([next(self._facets)]), cell.corners
        cut = [
            corners[k]._replace(facets=corners[k].facets | facet)
            for k in np.flatnonzero(heights == 0)
        ]
        for high, low in itertools.product(np.flatnonzero(is_above), np.flatnonzero(is_below)):
            shared = corners[high].facets & corners[low].facets
            if len(shared) >= len(self._read) - 1:  # they may span an edge
                share = heights[high] / (heights[high] - heights[low])
                point = corners[high].point + share * (corners[low].point - corners[high].point)
                cut.append(_Corner(point, shared | facet))
        for side in (is_below, is_above) if keeps_both else (is_below,):
            if kept := [*itertools.compress(corners, side), *cut]:
                heapq.heappush(self._open, _Cell(cell.bound, next(self._orders), kept))


def _accepts(problem: Problem) -> bool:
    if is_tiny(problem) or (conditions := conditions_of(problem)) is None:
        return False
    model, dimensions = conditions.model, conditions.model.is_linking.sum()
    return bool(
        model.is_linear
        and not (model.integer.any() or model.is_dual.any() or model.is_game)
        and 0 < dimensions <= MOST_DIMENSIONS
        and (~conditions.is_free).sum() >= LEAST_CONSTRAINTS * dimensions
    )


def _solve(run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=True)
    return _Search(run).solve(run.options.most_iterations)


ROUTE = Route(_accepts, _solve)
