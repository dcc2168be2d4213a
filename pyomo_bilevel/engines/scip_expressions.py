"""Build SCIP expressions from the operations of a tape."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._libraries import scip
from ..analysis.intervals import EVERYTHING, Interval, enclose

DEEPEST = 40  # PySCIPOpt recurses over expressions, so a deeper one gets a variable
LARGEST = 2000  # and so does one whose tree, with shared parts repeated, is larger


class Untranslatable(Exception):
    """SCIP has no exact form for an operation; the argument is its name."""


class _Term(NamedTuple):
    """A sum, kept as a list so that long ones take linear time."""

    parts: list[tuple[float, Any]]
    length: int  # how many of `parts` are this term's; a longer sum may share the list
    constant: float
    depth: int
    size: int
    range: Interval = EVERYTHING


class Translator:
    def __init__(self, model: Any, guards_poles: bool) -> None:
        self._model, self._guards_poles = model, guards_poles
        self._named: dict[int, tuple[_Term, _Term]] = {}  # sums that have a variable, by id

    @staticmethod
    def leaf(expression: Any, depth: int = 0, size: int = 1) -> _Term:
        return _Term([(1.0, expression)], 1, 0.0, depth, size)

    def expression(self, term: _Term | float) -> Any:
        if not isinstance(term, _Term):
            if not math.isfinite(term):
                raise Untranslatable("a number that is not finite")
            return term
        parts = term.parts[: term.length]
        if len(parts) == 1 and parts[0][0] == 1 and not term.constant:
            return parts[0][1]
        constant = self.expression(term.constant)
        plain = [self.expression(c) * e for c, e in parts if not isinstance(e, scip.scip.GenExpr)]
        total = scip.quicksum(plain) + constant
        curved = [self.expression(c) * e for c, e in parts if isinstance(e, scip.scip.GenExpr)]
        while len(curved) > 1:  # in halves: each addition copies its arguments
            curved = [sum(curved[k + 1 : k + 2], curved[k]) for k in range(0, len(curved), 2)]
        return total if not curved else curved[0] + total if plain or constant else curved[0]

    def apply(self, operation: str, *arguments: Any) -> _Term | float:
        result = self._apply(operation, *arguments)
        if not isinstance(result, _Term):
            return result
        return result._replace(
            range=enclose(operation, *(getattr(a, "range", a) for a in arguments))
        )

    def _apply(self, operation: str, a: Any, b: Any = None) -> _Term | float:
        if operation == "sub":
            operation, b = "add", _scaled(-1.0, b)
        if operation in ("add", "mul") and not isinstance(a, _Term):
            a, b = b, a
        if operation == "add":
            return _sum(a, b)
        if operation == "neg":
            return _scaled(-1.0, a)
        if operation in ("mul", "div") and not isinstance(b, _Term):
            return _scaled(b if operation == "mul" else 1 / b if b else math.nan, a)
        if operation == "if_else_zero" and not isinstance(a, _Term):
            return b if a else 0.0
        if operation == "div" and self._guards_poles and b.range[0] <= 0 <= b.range[1]:
            # Near a pole SCIP's bounds on a quotient can be wrong; those on a product are not.
            top, bottom = self._general(a), self._general(b)
            signs = enclose("div", getattr(a, "range", a), b.range)
            ends = (0.0 if signs[0] >= 0 else None), (0.0 if signs[1] <= 0 else None)
            return self.leaf(self._solving(lambda quotient: quotient * bottom - top, *ends))
        if (
            operation == "pow"
            and isinstance(a, _Term)
            and a.length > 1
            and id(a) not in self._named
        ):
            # SCIP would multiply the power of a sum out, and lose its sign and its convexity.
            low, high = (end if abs(end) < 1e9 else None for end in a.range)
            self._named[id(a)] = (
                a,
                self.leaf(self._solving(lambda v: v - self.expression(a), low, high)),
            )
        a, b = (self._named.get(id(term), (None, term))[1] for term in (a, b))
        terms = [term for term in (a, b) if isinstance(term, _Term)]
        depth, size = 2 + max(t.depth for t in terms), 1 + sum(t.size for t in terms)
        result = self._curved(
            operation, *(self._general(term) for term in (a, b) if term is not None)
        )
        if depth > DEEPEST or size > LARGEST:
            return self.leaf(self._solving(lambda variable: variable - result))
        return self.leaf(result, depth, size)

    def _general(self, term: _Term | float) -> Any:
        """As a tree, which PySCIPOpt does not multiply out."""
        expression = self.expression(term)
        return scip.scip.buildGenExprObj(expression) if isinstance(term, _Term) else expression

    def _solving(self, equation: Any, low: float | None = None, high: float | None = None) -> Any:
        variable = self._model.addVar(lb=low, ub=high)
        self._model.addCons(equation(variable) == 0)
        return variable

    def _curved(self, operation: str, a: Any, b: Any = None) -> Any:
        exp, log, sqrt, sin, cos = scip.exp, scip.log, scip.sqrt, scip.sin, scip.cos
        half = math.pi / 2
        forms = {
            "mul": lambda: a * b,
            "div": lambda: a / b,
            "pow": lambda: self._power(a, b),
            "fabs": lambda: abs(a),
            "fmax": lambda: (a + b + abs(a - b)) * 0.5,
            "fmin": lambda: (a + b - abs(a - b)) * 0.5,
            "tan": lambda: sin(a) / cos(a),
            "sinh": lambda: (exp(a) - exp(-a)) * 0.5,
            "cosh": lambda: (exp(a) + exp(-a)) * 0.5,
            "tanh": lambda: 1 - 2 / (exp(2 * a) + 1),
            "asinh": lambda: log(a + sqrt(a**2 + 1)),
            "acosh": lambda: log(a + sqrt(a**2 - 1)),
            "atanh": lambda: (log(1 + a) - log(1 - a)) * 0.5,
            "asin": lambda: self._solving(lambda angle: sin(angle) - a, -half, half),
            "acos": lambda: self._solving(lambda angle: cos(angle) - a, 0.0, math.pi),
            "atan": lambda: self._solving(lambda angle: sin(angle) - a * cos(angle), -half, half),
        }
        if operation in ("exp", "log", "sqrt", "sin", "cos"):
            return getattr(scip, operation)(a)
        if operation not in forms:
            raise Untranslatable(operation if operation in ("floor", "ceil") else "Expr_if")
        return forms[operation]()

    @staticmethod
    def _power(base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            return base**exponent
        if isinstance(base, float) and base > 0:
            return scip.exp(math.log(base) * exponent)
        # exp(b log a) would drop the points with a <= 0, at which a**b can be defined.
        raise Untranslatable("a power with a variable in both base and exponent")


def _scaled(factor: float, term: _Term | float) -> _Term | float:
    if not isinstance(term, _Term):
        return factor * term
    if not factor:
        return 0.0
    parts = [(factor * c, expression) for c, expression in term.parts[: term.length]]
    return term._replace(parts=parts, constant=factor * term.constant)


def _sum(a: _Term, b: _Term | float) -> _Term:
    if not isinstance(b, _Term):
        return a._replace(constant=a.constant + b)
    if a.length < b.length:
        a, b = b, a
    parts = a.parts if len(a.parts) == a.length else a.parts[: a.length]
    parts += b.parts[: b.length]
    if len(parts) > LARGEST and a.length < 2 * b.length:  # sums of shared sums must not double
        merged: dict[int, tuple[float, Any]] = {}
        for c, expression in parts:
            merged[id(expression)] = c + merged.get(id(expression), (0.0,))[0], expression
        parts = list(merged.values())
    return _Term(parts, len(parts), a.constant + b.constant, max(a.depth, b.depth), a.size + b.size)
