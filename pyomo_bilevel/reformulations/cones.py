"""Second-order cones that were written with squares, as the convex rows that they are.

With u and v of one sign, a row  sum(c a^2) + k - d u v <= 0  is no convex function, but it holds
exactly where  sqrt(sum(c a^2) + k + d (u - v)^2 / 4) - sqrt(d) |u + v| / 2 <= 0  does.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from .._libraries import SX, ca, np
from ..analysis import structure
from ..analysis.convexity import affine_mask
from ..analysis.intervals import box_ranges
from ..problem.bilevel import Level, Problem
from ..problem.symbols import column, pick
from ..problem.tape import Tape, symbolic


class _Product(NamedTuple):
    weight: float
    left: SX
    right: SX


class _Sum(NamedTuple):
    """An expression; and if it is a constant plus some products, those."""

    whole: SX
    products: tuple[_Product, ...] | None = None
    constant: float = 0.0

    def times(self, factor: float, whole: SX) -> _Sum:
        if self.products is None:
            return _Sum(whole)
        products = tuple(p._replace(weight=factor * p.weight) for p in self.products)
        return _Sum(whole, products, factor * self.constant)


def _apply(operation: str, *arguments: Any) -> _Sum:
    a, b = (_Sum(ca.SX(x), (), x) if type(x) is float else x for x in (arguments[0], arguments[-1]))
    whole = symbolic(operation, *(part.whole for part in (a, b)[: len(arguments)]))
    if operation == "neg":
        return a.times(-1.0, whole)
    if operation in ("add", "sub"):
        b = b.times(1.0 if operation == "add" else -1.0, b.whole)
        if a.products is not None and b.products is not None:
            return _Sum(whole, a.products + b.products, a.constant + b.constant)
    elif operation == "mul":
        if a.products == () or b.products == ():
            return b.times(a.constant, whole) if a.products == () else a.times(b.constant, whole)
        return _Sum(whole, (_Product(1.0, a.whole, b.whole),))
    elif operation == "div" and b.products == () and b.constant:
        return a.times(1 / b.constant, whole)
    elif operation == "pow" and b.products == () and b.constant == 2:
        return _Sum(whole, (_Product(1.0, a.whole, a.whole),))
    return _Sum(whole)


def _as_cone(problem: Problem, follower: Level, row: _Sum | float) -> SX | None:
    if not isinstance(row, _Sum) or not row.products or row.constant < 0:
        return None
    squares = [p for p in row.products if p.weight > 0 and ca.is_equal(p.left, p.right)]
    others = [p for p in row.products if not (p.weight > 0 and ca.is_equal(p.left, p.right))]
    factors = column(factor for p in row.products for factor in (p.left, p.right))
    if len(others) != 1 or not affine_mask(factors, problem.own(follower), problem.has_jumps).all():
        return None
    weight, u, v = others[0]
    low, high = box_ranges(problem, column([u, v])).T
    is_positive, is_negative = (low >= 0).all(), (high <= 0).all()
    if weight >= 0 or not (is_positive or is_negative):
        return None
    sign = 1.0 if is_positive else -1.0
    total = sum((p.weight * p.left**2 for p in squares), ca.SX(row.constant))
    return ca.sqrt(total - weight * ((u - v) / 2) ** 2) - sign * np.sqrt(-weight) * (u + v) / 2


def in_convex_form(problem: Problem, follower: Level) -> Level | None:
    """The follower itself if it is provably convex, or else with its cones rewritten if that
    makes it so. The rewritten rows have other multipliers."""
    if structure.first_nonconvex(problem, follower) is None:
        return follower
    if (key := ("in convex form", follower)) not in problem.facts:
        problem.facts[key] = _rewritten(problem, follower)
    return problem.facts[key]


def _rewritten(problem: Problem, follower: Level) -> Level | None:
    is_curved = ~structure.analysis(problem, follower).affine[len(follower.senses) :]
    if not is_curved.any() or (is_curved & follower.equality).any() or follower.pareto:
        return None
    leaves = [_Sum(z) for z in problem.variables.elements()]
    tape = Tape(problem.inputs, pick(follower.rows, is_curved))
    rows, has_cone = ca.SX(follower.rows), False
    for k, row in zip(
        np.flatnonzero(is_curved), tape.run([leaves, problem.values.tolist()], _apply)
    ):
        if (cone := _as_cone(problem, follower, row)) is not None:
            rows[int(k)], has_cone = cone, True
    level = replace(follower, rows=rows)
    return level if has_cone and structure.first_nonconvex(problem, level) is None else None
