"""Units for SCIP's variables and functions.

SCIP multiplies products and powers out, and loses tiny coefficients. A variable in the tens of
thousands brings one about with its cube. So the coefficients that SCIP would see are worked
out first, and where they are awkward each variable is measured by its bounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._libraries import Array, Sparse, np
from ..problem.program import Program
from ..problem.tape import Tape
from ..tolerances import CANCELLATION, CERTIFICATE

PLAIN = 1e-5, 1e6  # coefficients that need no scaling
WIDEST_SPREAD = 1e13  # within one function; beyond it SCIP's bound does not count
STEEPEST = 16.0  # no curved row is scaled up past this, or SCIP may fail to meet its tolerance
REACH = 8.0  # of a scaled variable
NARROW = 0.05  # a variable that stays below this is always scaled


class _Span(NamedTuple):
    """The least and the greatest magnitude of an expression's coefficients, and of its value."""

    least: float
    most: float
    size: float


def _combine(operation: str, a: _Span | float, b: _Span | float | None = None) -> _Span | float:
    spans = [part for part in (a, b) if isinstance(part, _Span)]
    if operation in ("add", "sub", "neg", "fabs", "fmax", "fmin"):
        size = sum(part.size if isinstance(part, _Span) else abs(part or 0.0) for part in (a, b))
        # A term that stays next to zero may safely be dropped.
        spans = [span for span in spans if span.size > CERTIFICATE * min(size, 1.0)] or spans
        return _Span(min(span.least for span in spans), max(span.most for span in spans), size)
    if operation == "mul" and (a == 0 or b == 0):
        return 0.0
    if operation == "div" and isinstance(b, _Span):
        return _combine("mul", a, _combine("reciprocal", b))
    if operation in ("mul", "div"):
        first, second = (
            part if isinstance(part, _Span) else (abs(part or 1.0),) * 3 for part in (a, b)
        )
        return _Span(*(p * q if operation == "mul" else p / q for p, q in zip(first, second)))
    if operation == "pow" and isinstance(a, _Span) and isinstance(b, float) and 0 < b <= 10:
        return _Span(*(end**b if end < 1e30 else math.inf for end in a))
    # Inside any other function the coefficients stay apart from those outside; the worse count.
    return _Span(min(1.0, *(span.least / PLAIN[0] ** 0.5 for span in spans)), 1.0, math.inf)


class Scaling(NamedTuple):
    units: Array  # of the variables
    factors: Array  # of the objective, the rows and the slacks
    too_wide: int | None  # a function that no scaling brings into range


def scaling(program: Program, is_affine: Array, matrix: Sparse, tape: Tape) -> Scaling:
    """`matrix` holds the affine functions by row, and `tape` the others."""
    reach = np.maximum(abs(program.lower), abs(program.upper))
    rows = np.flatnonzero(is_affine).repeat(np.diff(matrix.indptr))
    is_seen = abs(matrix.data) * reach[matrix.indices] > CANCELLATION
    is_seen &= (abs(matrix.data) > CANCELLATION) | np.isfinite(reach[matrix.indices])

    def spans(units: Array) -> tuple[Array, Array]:
        least, most = np.full(len(is_affine), math.inf), np.zeros(len(is_affine))
        entries = abs(matrix.data * units[matrix.indices])[is_seen]
        np.minimum.at(least, rows[is_seen], entries)
        np.maximum.at(most, rows[is_seen], entries)
        outputs = tape.run(
            [
                [_Span(u, u, r) for u, r in zip(units.tolist(), reach.tolist())],
                program.values.tolist(),
            ],
            _combine,
        )
        for k, span in zip(np.flatnonzero(~is_affine).tolist(), outputs):
            least[k], most[k] = span[:2] if isinstance(span, _Span) else (1.0, 1.0)
        return np.where(most > 0, least, 1.0), np.where(most > 0, most, 1.0)

    ones, is_scalable = np.ones(program.size), ~program.integer & (reach > 0) & np.isfinite(reach)
    least, most = spans(ones)
    has_small, is_narrow = (least < PLAIN[0]).any(), is_scalable & (reach < NARROW)
    if not (has_small or is_narrow.any() or (most > PLAIN[1]).any()):
        return Scaling(ones, np.ones(len(least)), None)
    is_scaled = is_scalable & (reach > REACH**2) & has_small | is_narrow
    units = np.where(is_scaled, 2.0 ** np.log2(reach / REACH).round(), 1.0)
    least, most = spans(units)
    (too_wide,) = (~(most <= WIDEST_SPREAD * least)).nonzero()
    middle = np.nan_to_num(np.log2(least * most) / 2, posinf=0.0, neginf=0.0)
    is_curved_row = ~is_affine & (np.arange(len(is_affine)) > 0)
    exponents = np.where(
        is_curved_row, np.minimum(-middle, np.log2(STEEPEST / most).clip(0)), -middle
    )
    return Scaling(units, 2.0 ** exponents.round(), int(too_wide[0]) if len(too_wide) else None)
