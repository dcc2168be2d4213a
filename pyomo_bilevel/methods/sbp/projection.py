"""Projection onto the follower's feasible set."""

from __future__ import annotations

from collections.abc import Callable

from ..._libraries import Array, ca, np, optimize
from ...analysis.convexity import affine_mask
from ...engines.toolbox import Engines, restricted
from ...problem import linalg
from ...problem.bilevel import violations
from ...problem.evaluation import compiled_jacobian
from ...problem.linalg import unit_vector
from ...problem.program import Program
from ...reformulations.lifting import lifted, lifted_like
from ...tolerances import CERTIFICATE, PRECISION, SEARCH_ACCURACY

LEAST_DISTANCE_SIZE = 200


def projector(
    feasible: Program, engines: Engines, has_kinks: bool
) -> Callable[[Array], Array | None]:
    """In closed form for a box, by least squares for a small polyhedron, and otherwise by Ipopt."""

    def clip(point: Array) -> Array:
        return np.minimum(np.maximum(point, feasible.lower), feasible.upper)

    if not len(feasible.equality):
        return clip
    program, target = feasible.with_parameters("target", 0.0, range(feasible.size))
    program = program.changed(objective=ca.sumsqr(program.variables - target) / 2)
    smooth = lifted(program, kinks=True) if has_kinks else program
    is_polyhedron = affine_mask(feasible.rows, feasible.variables, feasible.has_jumps).all()
    quick = (
        _least_distance(feasible)
        if is_polyhedron and feasible.size <= LEAST_DISTANCE_SIZE
        else None
    )

    def misses(point: Array) -> float:
        return float(violations(feasible.evaluate(point)[1], feasible.equality).max())

    def project(point: Array) -> Array | None:
        if misses(clipped := clip(point)) <= 0:
            return clipped
        if (
            quick is not None
            and (nearest := quick(point)) is not None
            and misses(clip(nearest)) <= CERTIFICATE
        ):
            return clip(nearest)
        current = program.setting("target", point).at(start=clipped)
        found = restricted(engines.local(lifted_like(smooth, current)), current)
        return (
            found.point
            if found.point is not None and misses(found.point) <= SEARCH_ACCURACY
            else None
        )

    return project


def _least_distance(feasible: Program) -> Callable[[Array], Array | None]:
    """Lawson and Hanson's reduction of a projection to nonnegative least squares.

    The move d is the shortest with -normals d >= excess. Let r be the residual of the best fit of
    (0, ..., 0, 1) by nonnegative multiples of the columns (-normal, excess). Then
    d = -r[:-1] / r[-1], and r = 0 means that there is no such move.
    """
    origin, identity = np.zeros(feasible.size), np.eye(feasible.size)
    rows = linalg.dense(
        compiled_jacobian(feasible.inputs, feasible.rows, feasible.variables)(
            origin, feasible.values
        )
    )
    limits = -feasible.evaluate(origin)[1]
    normals = np.vstack([rows, -rows[feasible.equality], -identity, identity])
    limits = np.concatenate([limits, -limits[feasible.equality], -feasible.lower, feasible.upper])
    normals, limits = normals[np.isfinite(limits)], limits[np.isfinite(limits)]
    last = unit_vector(feasible.size + 1, feasible.size)

    def project(point: Array) -> Array | None:
        excess = normals @ point - limits
        scale = max(excess.max(), SEARCH_ACCURACY)
        system = np.vstack([-normals.T, excess / scale])
        try:
            residual = system @ optimize.nnls(system, last)[0] - last
        except (RuntimeError, ValueError):
            return None
        return point - scale * residual[:-1] / residual[-1] if residual[-1] < -PRECISION else None

    return project
