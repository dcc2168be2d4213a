"""Recognize ratios of affine functions, the objectives for which weak efficiency is linear."""

from __future__ import annotations

from .._libraries import SX, ca
from .convexity import affine_mask, depends_mask


def as_ratio(expression: SX, variables: SX, has_jumps: bool) -> tuple[SX, SX] | None:
    """An affine numerator and denominator with this ratio, if the expression is written so."""

    def is_affine(part: SX) -> bool:
        return bool(affine_mask(part, variables, has_jumps)[0])

    def is_constant(part: SX) -> bool:
        return not depends_mask(part, variables)[0]

    factor, offset = ca.SX(1.0), ca.SX(0.0)  # the whole is factor * expression + offset
    while not is_affine(expression):
        code = expression.op()
        parts = [expression.dep(k) for k in range(expression.n_dep())]
        if code == ca.OP_INV:
            code, parts = ca.OP_DIV, [ca.SX(1.0), parts[0]]
        if code == ca.OP_DIV and all(map(is_affine, parts)):
            return factor * parts[0] + offset * parts[1], parts[1]
        if code in (ca.OP_NEG, ca.OP_TWICE):
            factor, expression = factor * (-1 if code == ca.OP_NEG else 2), parts[0]
            continue
        if code not in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV):
            return None
        if code == ca.OP_SUB:
            code, parts = ca.OP_ADD, [parts[0], -parts[1]]
        if code != ca.OP_DIV and is_constant(parts[0]):
            parts.reverse()
        if not is_constant(parts[1]):
            return None
        expression = parts[0]
        if code == ca.OP_ADD:
            offset = offset + factor * parts[1]
        else:
            factor = factor * parts[1] if code == ca.OP_MUL else factor / parts[1]
    return factor * expression + offset, ca.SX(1.0)
