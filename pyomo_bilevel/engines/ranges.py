"""The range of numbers in which SCIP and HiGHS are trusted, and scaling into that range.

Their tolerances are absolute, near 1e-8. A row or an objective whose coefficients span too many
digits loses its small terms to them, and their presolve has then been seen to cut off optima.
"""

from __future__ import annotations

from typing import NamedTuple

from .._libraries import Array, np
from ..problem.mixed import Milp

PLAIN_ENTRIES = 1e-4, 1e4  # a program within the plain ranges is left as the user scaled it
PLAIN_SIDES = 1e-4, 1e5
TRUSTED_ENTRIES = 1e-5, 1e5
TRUSTED_SIDE = 1e7
TRUSTED_COST_SPREAD = 1e8
FAR = 1e8  # beyond this, a value in a nonlinear term means that SCIP ran into its infinity
FEW_CHOICES = 60  # integers and pairs that the certified tree can usually finish
PASSES = 8


def _magnitudes(*arrays: Array) -> Array:
    values = abs(np.concatenate(arrays))
    return values[(values > 0) & (values < np.inf)]


def _is_within(values: Array, least: float, most: float) -> bool:
    return bool(values.min(initial=least) >= least and values.max(initial=most) <= most)


def _sides(milp: Milp) -> Array:
    return _magnitudes(milp.row_upper, milp.lower, milp.upper)


def are_plain(entries: list[Array], sides: list[Array]) -> bool:
    return _is_within(_magnitudes(*entries), *PLAIN_ENTRIES) and _is_within(
        _magnitudes(*sides), *PLAIN_SIDES
    )


def is_plain(milp: Milp) -> bool:
    return are_plain([milp.matrix.data, milp.cost], [milp.row_upper, milp.lower, milp.upper])


def is_small_and_awkward(milp: Milp, pairs: int) -> bool:
    """Whether, with this many pairs, the program would go to the certified tree."""
    return milp.integer.sum() + pairs <= FEW_CHOICES and not (len(milp.products) or is_plain(milp))


def is_trusted(milp: Milp) -> bool:
    costs = _magnitudes(milp.cost)
    return (
        _is_within(_magnitudes(milp.matrix.data), *TRUSTED_ENTRIES)
        and _is_within(_sides(milp), 0.0, TRUSTED_SIDE)
        and costs.max(initial=0.0) <= TRUSTED_COST_SPREAD * costs.min(initial=np.inf)
    )


class Scaled(NamedTuple):
    milp: Milp
    units: Array  # the old variables over the new
    weight: float  # the new objective over the old


def equilibrated(milp: Milp, keeps_units: bool = False) -> Scaled:
    """By powers of two, so that no digit is lost. Integers and right sides anchor the units."""
    matrix = milp.matrix.tocoo()
    rows, columns = matrix.shape
    (sided,) = np.nonzero(milp.row_upper)
    row = np.concatenate([matrix.row, sided])
    column = np.concatenate([matrix.col, np.full(len(sided), columns)])
    logs = np.log2(abs(np.concatenate([matrix.data, milp.row_upper[sided]])))
    reach = np.maximum(abs(milp.lower), abs(milp.upper))
    has_reach = np.append((reach > 0) & (reach < np.inf), False)
    reach = np.where(has_reach, np.log2(np.append(reach, 1.0)), 0.0)
    row_counts = np.bincount(row, minlength=rows).clip(1)
    column_counts = (np.bincount(column, minlength=columns + 1) + has_reach).clip(1)
    is_anchor, units = np.append(milp.integer | keeps_units, True), np.zeros(columns + 1)
    for _ in range(PASSES):
        factors = -np.bincount(row, logs + units[column], rows) / row_counts
        units = (reach - np.bincount(column, logs + factors[row], columns + 1)) / column_counts
        units = np.where(is_anchor, 0.0, units).round()
        units[milp.products[:, 0]] = units[milp.products[:, 1:]].sum(axis=1)
    factors = (-np.bincount(row, logs + units[column], rows) / row_counts).round()
    units = 2.0 ** units[:-1]
    costs = _magnitudes(milp.cost * units)
    # The tolerance on reduced costs is absolute too, so the least cost should be one.
    least = max(costs.min(), costs.max() / TRUSTED_SIDE) if len(costs) else 1.0
    weight = 2.0 ** -round(np.log2(least))
    return Scaled(milp.rescaled(units, 2.0**factors, weight), units, float(weight))
