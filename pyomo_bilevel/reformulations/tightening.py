"""Bounds on multipliers and slacks from LPs over a relaxation of the optimality conditions."""

from __future__ import annotations

from .._libraries import Array, np
from ..analysis.bounds import Box, LinearSolver
from ..problem.conditions import Conditions
from ..problem.linalg import unit_vector
from ..problem.mixed import Draft
from ..problem.terms import Terms


def tightened(conditions: Conditions, box: Box, wanted: Array, linear: LinearSolver) -> Box:
    """The box, with LPs tried on the variables under the mask `wanted`.

    The LP holds every row, stationarity, and the envelopes of a zero duality gap.
    """
    model, (lower, upper) = conditions.model, (box[0].copy(), box[1].copy())
    is_multiplier = np.arange(conditions.size) >= model.size
    for group in (wanted & ~is_multiplier, wanted & is_multiplier):  # the first tightens the second
        if not group.any():
            continue
        draft = Draft(lower, upper, np.zeros(conditions.size, dtype=bool))
        draft.add_rows(model.rows, model.equality, is_cut=True)
        for rows in (conditions.stationarity, conditions.dual_definitions, conditions.gaps):
            draft.add_rows(rows, equality=True, is_cut=True)
        milp = draft.finished(Terms.constants(np.zeros(1)))
        program = linear(milp.matrix, milp.row_lower, milp.row_upper, milp.lower, milp.upper)
        for sign, ends in (1.0, lower), (-1.0, upper):
            for k in np.flatnonzero(group & (np.isinf(ends) | (sign < 0))).tolist():
                program.upper = milp.upper.copy()
                program.upper[_opposite(conditions, k)] = 0.0
                cost = sign * unit_vector(len(milp.cost), k)
                if program.estimate(cost).status == "unbounded":
                    continue
                found = program.solve(cost)
                if found.status == "optimal":
                    ends[k] = np.clip(sign * found.bound, lower[k], upper[k])
                elif found.status == "infeasible":  # it is zero, or there is no solution at all
                    ends[k] = np.clip(0.0, lower[k], upper[k])
    return lower, np.maximum(lower, upper)


def _opposite(conditions: Conditions, position: int) -> Array:
    """For the multiplier of a bound, those on the variable's other side. It never needs both."""
    is_bound = conditions.is_bound[conditions.entry_row]
    multipliers = conditions.multipliers[conditions.entry_row]
    (entries,) = (is_bound & (multipliers == position)).nonzero()
    if not len(entries):
        return entries
    is_same = conditions.entry_variable == conditions.entry_variable[entries[0]]
    is_other_side = conditions.entry_weight * conditions.entry_weight[entries[0]] < 0
    return multipliers[is_bound & is_same & is_other_side]
