"""Bounds on slacks and multipliers that provably cut off no solution."""

from __future__ import annotations

import itertools
import math

from .._libraries import Array, np
from ..analysis import structure
from ..analysis.convexity import affine_mask
from ..analysis.intervals import enclose, span
from ..engines.toolbox import Engines
from ..problem import linalg
from ..problem.bilevel import Label, Problem
from ..problem.program import Program
from ..problem.symbols import column
from ..problem.tape import Tape
from .polyhedra import Polyhedra

MOST_BASES = 20_000


def _is_polyhedral(problem: Problem) -> bool:
    rows = column(level.rows for level in problem.levels)
    return bool(affine_mask(rows, problem.variables, problem.has_jumps).all())


def _pair_labels(problem: Problem, polyhedra: Polyhedra) -> list[Label]:
    form = polyhedra.form
    return [
        *(label for follower in problem.followers for label in follower.labels),
        *(Label(problem.names[k], "lower") for k in form.pair_lows),
        *(Label(problem.names[k], "upper") for k in form.pair_highs),
    ]


def slack_bounds(problem: Problem, conditions: Program, engines: Engines) -> Array:
    """The most that each pair's slack can be: by intervals, and by an LP if all rows are linear."""
    box = list(zip(conditions.lower.tolist(), conditions.upper.tolist()))
    ranges = Tape(conditions.inputs, conditions.slacks).run(
        [box, conditions.values.tolist()], enclose
    )
    bounds = np.array([span(found)[1] for found in ranges])
    if _is_polyhedral(problem):
        polyhedra, labels = Polyhedra(problem, engines), conditions.without_pairs()[1]
        places = {label: k for k, label in enumerate(_pair_labels(problem, polyhedra))}
        for k, place in enumerate(map(places.__getitem__, labels)):
            least = polyhedra.primal.solve(linalg.dense(polyhedra.form.normals[[place]])[0])
            if least.status in ("optimal", "infeasible"):
                bounds[k] = min(bounds[k], polyhedra.form.offsets[place] - least.objective)
    return bounds.clip(0)


def multiplier_bounds(problem: Problem, conditions: Program, engines: Engines) -> Array:
    """Infinite where no bound is known, which is everywhere unless the followers are linear."""
    labels = conditions.without_pairs()[1]
    is_linear = all(
        structure.jointly_affine(problem, follower).all() for follower in problem.followers
    )
    if not is_linear or structure.first_pareto(problem):
        return np.full(len(labels), math.inf)
    polyhedra = Polyhedra(problem, engines)
    everything = _pair_labels(problem, polyhedra)
    bounds = _by_duality(problem, polyhedra, everything)
    if not structure.dual_variables(problem):  # the leader may want a multiplier that is no vertex
        bounds = (
            np.minimum(bounds, _by_vertices(polyhedra))
            if np.isinf(bounds[~polyhedra.form.is_free]).any()
            else bounds
        )
    found = dict(zip(everything, bounds))
    return np.array([found[label] for label in labels])


def _by_duality(problem: Problem, polyhedra: Polyhedra, labels: list[Label]) -> Array:
    """The largest value of each multiplier among those that can close the duality gap."""
    form, (matrix, sides) = polyhedra.form, polyhedra.stationarity
    gap_row = np.zeros(matrix.shape[1])
    if _is_polyhedral(problem) and not form.is_free.any():
        # The gap is weights . objectives + multipliers . (offsets - leader's part), term by term.
        is_chosen = np.isin(np.arange(problem.size), form.chosen)
        terms = np.vstack(
            [-linalg.dense(form.normals) * ~is_chosen, linalg.dense(form.objectives) * is_chosen]
        )
        least = [polyhedra.primal.solve(term).objective if term.any() else 0.0 for term in terms]
        if np.isfinite(least).all():
            gap_row = np.append(form.offsets, np.zeros(len(form.least_weights))) + least
    lower, upper = polyhedra.dual_bounds(np.zeros(polyhedra.pairs, dtype=bool))
    program = polyhedra.engines.linear(
        linalg.stack([matrix, gap_row[None, :]]),
        np.append(sides, -np.inf),
        np.append(sides, 1e-9),
        lower,
        upper,
    )
    bounds, places = (
        np.full(polyhedra.pairs, math.inf),
        {label: k for k, label in enumerate(labels)},
    )
    for k, (name, side) in enumerate(labels):
        program.upper = upper.copy()
        if (
            opposite := places.get(Label(name, "lower" if side == "upper" else "upper"))
        ) is not None:
            program.upper[opposite] = 0.0  # the two sides of a range never both need a multiplier
        found = program.solve(-np.eye(1, len(lower), k)[0])
        if found.status in ("optimal", "infeasible"):
            bounds[k] = max(-found.objective, 0.0)
    return bounds


def _by_vertices(polyhedra: Polyhedra) -> Array:
    """Some optimal multipliers are always a basic solution, so the largest of those will do."""
    form = polyhedra.form
    normals, cost = (
        linalg.dense(form.normals)[:, form.chosen],
        linalg.dense(form.objectives)[:, form.chosen].sum(axis=0),
    )
    rank = int(np.linalg.matrix_rank(normals))
    if math.comb(len(normals), rank) > MOST_BASES:
        return np.full(len(normals), math.inf)
    bounds = np.zeros(len(normals))
    for basis in map(list, itertools.combinations(range(len(normals)), rank)):
        values, _, found_rank, _ = np.linalg.lstsq(normals[basis].T, -cost, rcond=1e-13)
        if found_rank == rank and (values[~form.is_free[basis]] >= -1e-9 * abs(values).max()).all():
            bounds[basis] = np.maximum(bounds[basis], values)
    return bounds
