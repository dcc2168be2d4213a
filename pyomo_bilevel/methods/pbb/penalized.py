"""The penalized problem as a concave function of the multipliers that are branched on.

With slacks offsets - N z and multipliers mu, the duality gap is h = mu . (offsets - N z). Split mu
into the branched part b and the exact part e, whose rows hold only the followers' variables y.
Stationarity says N_e' e = -r, where r = N_b' b + (the weighted costs), over y. So

    h = b . (offsets_b - N_b z) + r . y + e . offsets_e.

The last term is linear in e, and goes to the bounding LP as it is. The rest is bilinear in b and
z, and is the paper's h when the exact rows are y >= 0.

A `vertex` holds a first coordinate s, then s b and s times the free part of the weights. h is
linear in it, and s = 0 puts it at infinity.
"""

from __future__ import annotations

import math
from enum import Enum
from functools import cached_property

from ..._libraries import Array, ca, dense_linalg, np
from ...analysis import structure
from ...engines.effort import Effort
from ...engines.solution import Solution
from ...problem import linalg
from ...problem.program import Program
from ...reformulations.high_point import high_point
from ...running.polyhedra import Polyhedra
from ...tolerances import ACCURACY, CANCELLATION
from .pieces import Piece

LEAST_COST = 1e-3  # smaller costs are not scaled up, since they may be only rounding


class Form(Enum):
    PUBLISHED = "Branches on the rows that hold leader variables."
    # Outside the dual polyhedron, h may fall without end along a ray of the primal one. It cannot
    # if r is projected on the span of the exact rows, and their slacks are bounded. Inside, r lies
    # in that span already.
    BOUNDED = "Also branches on rows with an unbounded slack, and projects r."
    ON_FACES = "As BOUNDED, and a vertex sees only the points at which its rows are tight."


class Penalized:
    def __init__(self, polyhedra: Polyhedra, piece: Piece, kind: Form) -> None:
        self.polyhedra, self._tight, self._kind = polyhedra, piece.tight, kind
        self.unpriced = unpriced = piece.unpriced
        self.has_objective = piece.growth is None  # with a ray, only the gap is minimized
        problem, form, self._weight = polyhedra.problem, polyhedra.form, float(self.has_objective)
        self._is_linear = bool(structure.jointly_affine(problem, problem.leader)[0])
        self._program = polyhedra.primal_program(form.cost)
        polyhedra.restrict(self._program, piece.tight)
        normals, pairs = linalg.dense(form.normals), polyhedra.pairs
        is_branched = ~unpriced & np.delete(normals, form.chosen, axis=1).any(axis=1)
        if kind is not Form.PUBLISHED:
            is_branched |= self._has_unbounded_slack(normals, ~unpriced & ~is_branched)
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
        self._offsets = self.directions[:, :pairs] @ form.offsets
        self._slopes = -self.directions[:, :pairs] @ normals
        remainders = self.columns[: len(form.chosen)].T  # r
        if kind is not Form.PUBLISHED:
            spanning = normals[self.exact][:, form.chosen].T
            basis = dense_linalg.orth(spanning) if len(self.exact) else spanning
            remainders = remainders @ basis @ basis.T
        self._slopes[:, form.chosen] += remainders
        self._slopes[abs(self._slopes) < CANCELLATION] = 0.0

    @cached_property
    def factors(self) -> Array:
        """For each coordinate of a vertex, the user's multiplier for a scaled one."""
        problem, form = self.polyhedra.problem, self.polyhedra.form
        units = np.ones(problem.size) if problem.units is None else problem.units
        of_rows, of_variables = [], np.ones(problem.size)
        for follower in problem.followers:
            weights = problem.weights(follower)
            of_rows.append(weights[len(follower.senses) :] / weights[0])
            of_variables[follower.variables] = 1 / (weights[0] * units[follower.variables])
        of_bounds = of_variables[form.pair_lows], of_variables[form.pair_highs]
        factors = np.concatenate([*of_rows, *of_bounds, np.ones(len(form.least_weights))])
        return np.append(1.0, abs(self.directions[1:]) @ factors)

    def in_users_units(self, positions: Array) -> Array:
        """Vertices, again with coordinates that sum to one."""
        converted = positions * self.factors
        return converted / converted.sum(axis=-1, keepdims=True)

    def multipliers(self, vertex: Array) -> Array:
        """Of all pairs, with zeros for the exact ones."""
        return (vertex @ self.directions)[: self.polyhedra.pairs]

    def _has_unbounded_slack(self, normals: Array, candidates: Array) -> Array:
        problem, found = self.polyhedra.problem, np.zeros(len(normals), dtype=bool)
        is_open = ~np.isfinite(problem.upper - problem.lower)
        for k in np.flatnonzero(candidates & normals[:, is_open].any(axis=1)):
            found[k] = self._program.solve(normals[k]).status != "optimal"
        return found

    def value(self, vertex: Array, penalty: float) -> tuple[float, Array | None]:
        """phi_t at a vertex, without the exact multipliers' part, and its minimizer."""
        form, weight = self.polyhedra.form, vertex[0] * self._weight
        slope, offset = penalty * vertex @ self._slopes, penalty * vertex @ self._offsets
        if weight and not self._is_linear:
            found = self._concave_minimum(weight, slope, self._face(vertex))
            return found.bound + offset, found.point
        self.polyhedra.restrict(self._program, self._face(vertex))
        self._program.row_upper[-1] = np.inf
        return self._minimum(weight * form.cost + slope, weight * form.constant + offset)

    def least_gap(self, vertex: Array, cutoff: float) -> float:
        """The least h at a vertex, over the points that would beat the cutoff."""
        self.polyhedra.restrict(self._program, self._face(vertex))
        is_cut = self._is_linear and self._weight
        self._program.row_upper[-1] = cutoff - self.polyhedra.form.constant if is_cut else np.inf
        return self._minimum(vertex @ self._slopes, vertex @ self._offsets)[0]

    def _face(self, vertex: Array) -> Array:
        """Multipliers that draw on a vertex are positive where it is, so those rows are tight."""
        if self._kind is not Form.ON_FACES:
            return self._tight
        return self._tight | self.polyhedra.support(self.multipliers(vertex))

    def _minimum(self, cost: Array, offset: float) -> tuple[float, Array | None]:
        size = max(abs(cost).max(), LEAST_COST)
        found = self._program.lower_bound(cost / size)
        if found.status == "failed":
            return -math.inf, None
        return size * found.objective + offset, found.point

    def objective(self, point: Array) -> float:
        return self._weight * self.polyhedra.problem.objective(point)

    def best_on(self, tight: Array) -> Solution:
        """The leader's best point on a face."""
        tight = tight | self._tight
        if not self._is_linear:
            return self._concave_minimum(1.0, np.zeros(self._slopes.shape[1]), tight)
        return self.polyhedra.relax(tight)

    def _concave_minimum(self, weight: float, slope: Array, tight: Array) -> Solution:
        polyhedra, problem = self.polyhedra, self.polyhedra.problem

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
