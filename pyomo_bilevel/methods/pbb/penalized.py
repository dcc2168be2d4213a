"""The penalized problem as a concave function of the multipliers that are branched on.

The duality gap h is bilinear only in the multipliers of rows that hold leader variables, and in
the weights of a multi-objective follower. These, with one more coordinate that homogenizes them,
are a `vertex`; a zero in that first coordinate puts the vertex at infinity. All other
multipliers stay exact in the bounding LP.
"""

from __future__ import annotations

import math

from ..._libraries import Array, ca, dense_linalg, np
from ...analysis import structure
from ...engines.effort import Effort
from ...engines.solution import Solution
from ...problem import linalg
from ...problem.program import Program
from ...reformulations.high_point import high_point
from ...running.polyhedra import Polyhedra
from ...tolerances import ACCURACY, CANCELLATION

LEAST_COST = 1e-3  # smaller costs are not scaled up, since they may be only rounding


class Penalized:
    """On the primal face `tight` and the dual face `unpriced`."""

    def __init__(
        self, polyhedra: Polyhedra, tight: Array, unpriced: Array, objective_weight: float
    ) -> None:
        self._polyhedra, self._tight, form = polyhedra, tight, polyhedra.form
        self.unpriced = unpriced
        problem, self._weight = polyhedra.problem, objective_weight
        self._is_linear = bool(structure.jointly_affine(problem, problem.leader)[0])
        self._program = polyhedra.primal_program(form.cost)
        polyhedra.restrict(self._program, tight)
        normals, pairs = linalg.dense(form.normals), polyhedra.pairs
        is_linking = np.delete(normals, form.chosen, axis=1).any(axis=1)
        is_branched = ~unpriced & (
            is_linking | self._has_unbounded_slack(normals, ~unpriced & ~is_linking)
        )
        is_exact = ~unpriced & ~is_branched
        # Each coordinate of a vertex stands for a direction in (multipliers, weights).
        identity = np.eye(pairs + len(form.least_weights))
        moving = np.concatenate([is_branched, form.most_weights > form.least_weights])
        negative = np.flatnonzero(is_branched & form.is_free)
        self.directions = np.vstack(
            [np.append(np.zeros(pairs), form.least_weights), identity[moving], -identity[negative]]
        )
        self.exact = np.flatnonzero(is_exact)
        matrix, sides = polyhedra.stationarity
        matrix = linalg.dense(matrix)
        self.columns = matrix @ self.directions.T
        self.columns[:, 0] -= sides
        self.exact_columns, self.exact_offsets = matrix[:, self.exact], form.offsets[self.exact]
        self.exact_lower = np.where(form.is_free[self.exact], -np.inf, 0.0)
        # h = vertex . (offsets + slopes z) + exact multipliers . exact_offsets. The exact rows'
        # share of the slope is projected on their span, which keeps it bounded along every ray.
        basis = (
            dense_linalg.orth(normals[self.exact][:, form.chosen].T)
            if len(self.exact)
            else np.zeros((len(form.chosen), 0))
        )
        self._offsets = self.directions[:, :pairs] @ form.offsets
        self._slopes = -self.directions[:, :pairs] @ normals
        self._slopes[:, form.chosen] += self.columns[: len(form.chosen)].T @ basis @ basis.T
        self._slopes[abs(self._slopes) < CANCELLATION] = 0.0

    def _has_unbounded_slack(self, normals: Array, candidates: Array) -> Array:
        problem, found = self._polyhedra.problem, np.zeros(len(normals), dtype=bool)
        is_open = ~np.isfinite(problem.upper - problem.lower)
        for k in np.flatnonzero(candidates & normals[:, is_open].any(axis=1)):
            found[k] = self._program.solve(normals[k]).status != "optimal"
        return found

    def value(self, vertex: Array, penalty: float) -> tuple[float, Array]:
        """phi_t at a vertex, without the exact multipliers' part, and its minimizer."""
        form, weight = self._polyhedra.form, vertex[0] * self._weight
        slope, offset = penalty * vertex @ self._slopes, penalty * vertex @ self._offsets
        if weight and not self._is_linear:
            found = self._concave_minimum(weight, slope, self._face(vertex))
            return found.bound + offset, found.point
        self._polyhedra.restrict(self._program, self._face(vertex))
        self._program.row_upper[-1] = np.inf
        return self._minimum(weight * form.cost + slope, weight * form.constant + offset)

    def least_gap(self, vertex: Array, cutoff: float) -> float:
        """The least h at a vertex, over the points that would beat the cutoff."""
        self._polyhedra.restrict(self._program, self._face(vertex))
        is_cut = self._is_linear and self._weight
        self._program.row_upper[-1] = cutoff - self._polyhedra.form.constant if is_cut else np.inf
        return self._minimum(vertex @ self._slopes, vertex @ self._offsets)[0]

    def _face(self, vertex: Array) -> Array:
        """Multipliers that draw on a vertex are positive where it is, so those rows are tight."""
        polyhedra = self._polyhedra
        return self._tight | polyhedra.support((vertex @ self.directions)[: polyhedra.pairs])

    def _minimum(self, cost: Array, offset: float) -> tuple[float, Array]:
        size = max(abs(cost).max(), LEAST_COST)
        found = self._program.lower_bound(cost / size)
        return (
            -math.inf if found.status == "failed" else size * found.objective + offset
        ), found.point

    def objective(self, point: Array) -> float:
        return self._weight * self._polyhedra.problem.objective(point)

    def best_on(self, tight: Array) -> Solution:
        """The leader's best point on a face."""
        tight = tight | self._tight
        if not self._is_linear:
            return self._concave_minimum(1.0, np.zeros(self._slopes.shape[1]), tight)
        return self._polyhedra.relax(tight)

    def _concave_minimum(self, weight: float, slope: Array, tight: Array) -> Solution:
        polyhedra, problem = self._polyhedra, self._polyhedra.problem

        def build() -> Program:
            program, cost = high_point(problem).with_parameters(
                "cost", 0.0, range(problem.size + 1)
            )
            return program.changed(
                objective=cost[0] * program.objective + ca.dot(cost[1:], program.variables)
            )

        face = polyhedra.primal
        polyhedra.restrict(face, tight)
        size = max(weight, abs(slope).max())
        program = (
            problem.memo("concave vertex", build)
            .following(problem)
            .setting("cost", np.append(weight, slope) / size)
        )
        program = program.at(
            lower=face.lower, upper=face.upper, equality=face.row_lower == face.row_upper
        )
        if (face.lower > face.upper).any():
            return Solution("infeasible")
        found = polyhedra.engines.spatial(program, Effort(absolute_gap=ACCURACY))
        polyhedra.engines.clock.check()
        return found._replace(objective=size * found.objective, bound=size * found.bound)
