"""Sums whose signs are multiplied out, so that a written row reads as in a textbook."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any


class SignedSum:
    """Parts, each with a sign. A part is a number, a Pyomo expression or another such sum."""

    def __init__(self, *parts: tuple[int, Any]) -> None:
        self.parts = parts

    @cached_property
    def expression(self) -> Any:
        """What is added comes first, then what is subtracted, and a constant as late as it can."""
        added, subtracted, constant = list[Any](), list[Any](), 0.0
        waiting: list[tuple[int, Any]] = [(1, self)]
        while waiting:
            sign, part = waiting.pop()
            if isinstance(part, SignedSum):
                waiting += [(sign * inner, other) for inner, other in reversed(part.parts)]
            elif type(part) is float:
                constant += sign * part
            else:
                (added if sign > 0 else subtracted).append(part)
        if not added and (constant > 0 or not subtracted):
            added, constant = [constant], 0.0
        total = sum(added[1:], added[0]) if added else -subtracted.pop(0)
        for part in subtracted:
            total = total - part
        return total + constant if constant else total


def plain(value: Any) -> Any:
    return value.expression if isinstance(value, SignedSum) else value


def _sign_and_size(value: Any) -> tuple[int, Any]:
    sign = 1
    while isinstance(value, SignedSum) and len(value.parts) == 1:
        inner, value = value.parts[0]
        sign *= inner
    return (-sign, -value) if type(value) is float and value < 0 else (sign, plain(value))


def product(left: Any, right: Any) -> SignedSum:
    (first, left), (second, right) = _sign_and_size(left), _sign_and_size(right)
    return SignedSum((first * second, left * right))


OPERATIONS: dict[str, Callable[..., SignedSum]] = {
    "add": lambda left, right: SignedSum((1, left), (1, right)),
    "sub": lambda left, right: SignedSum((1, left), (-1, right)),
    "neg": lambda value: SignedSum((-1, value)),
    "mul": product,
}
