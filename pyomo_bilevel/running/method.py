"""How a method describes itself to the driver."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from ..problem.bilevel import Problem

if TYPE_CHECKING:
    from .run import Run


class Option(NamedTuple):
    name: str
    default: Any
    validate: Callable[[Any], Any]  # returns the value to use, or raises ValueError
    doc: str


class Method(NamedTuple):
    name: str
    summary: str
    require: Callable[[Problem, str], None]  # raises UnsupportedModelError
    solve: Callable[[Run], None]
    options: tuple[Option, ...]  # its own; `tol` and `max_iter` among them
    takes_pessimism: bool = False


def _as_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        raise ValueError("expected a number")
    return float(value)


def finite_number(value: Any) -> float:
    if not math.isfinite(number := _as_number(value)):
        raise ValueError("expected a finite number")
    return number


def positive(value: Any) -> float:
    if not (number := finite_number(value)) > 0:
        raise ValueError("expected a positive number")
    return number


def nonnegative(value: Any) -> float:
    if not (number := _as_number(value)) >= 0:
        raise ValueError("expected a number that is zero or more")
    return number


def whole(least: int) -> Callable[[Any], int]:
    def validate(value: Any) -> int:
        if not (number := finite_number(value)).is_integer() or number < least:
            raise ValueError(f"expected a whole number that is {least} or more")
        return int(number)

    return validate


def boolean(value: Any) -> bool:
    known = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    if str(value).lower() not in known:
        raise ValueError("expected True or False")
    return known[str(value).lower()]


def one_of(*choices: str) -> Callable[[Any], str]:
    def validate(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"expected one of {', '.join(map(repr, choices))}")
        return value

    return validate


def tolerance(default: float | None, doc: str) -> Option:
    return Option("tol", default, positive, doc)


def iteration_limit(default: int | None, doc: str) -> Option:
    return Option("max_iter", default, whole(0), doc)
