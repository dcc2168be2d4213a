"""Which intermediate values may pass SCIP's infinity, and whether that could cut off a point.

SCIP takes a value of 1e20 or more for infinite, and a point that needs one for infeasible. That
is harmless where a huge value makes the whole function huge. It is not where a later operation
brings it back down.
"""

from __future__ import annotations

import math

from ..analysis.intervals import Interval

HUGE = 1e15  # SCIP's numbers mean little beyond this
_EXPONENTIAL = ("exp", "sinh", "cosh")
_SHRINKING = (
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "atan",
    "asinh",
    "acosh",
    "tanh",
    "exp",
    "fmin",
    "fmax",
)


def may_overflow(operation: str, result: Interval, has_variable_exponent: bool) -> bool:
    """A polynomial in unbounded variables does not count: it needs values beyond ranges.FAR."""
    size = max(map(abs, result))
    return size > HUGE and (size < math.inf or operation in _EXPONENTIAL or has_variable_exponent)


def hides_overflow(operation: str, overflows: list[bool], ranges: list[Interval]) -> bool:
    """Whether an operation can give an ordinary value although an argument has overflowed."""
    if not any(overflows):
        return False
    if operation in _SHRINKING:
        return True
    if operation == "div":
        return overflows[1] or ranges[1][0] < ranges[1][1]
    if operation == "pow":
        return overflows[1] or ranges[1][0] < 1
    if operation == "mul":  # the other factor may be next to zero
        return any(
            is_over and max(map(abs, own)) < math.inf and other[0] <= 0 <= other[1]
            for is_over, own, other in zip(overflows, ranges, reversed(ranges))
        )
    if operation in ("add", "sub") and all(overflows):
        second = ranges[1] if operation == "add" else (-ranges[1][1], -ranges[1][0])
        return min(ranges[0][0], second[0]) < -HUGE and max(ranges[0][1], second[1]) > HUGE
    return False
