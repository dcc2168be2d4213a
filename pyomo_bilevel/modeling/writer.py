"""Write a Program as Pyomo components."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.core as pyo

from .._libraries import SX, Array
from ..problem.bilevel import Label
from ..problem.program import Group, Program
from ..problem.symbols import column, pick
from ..problem.tape import UNARY_FUNCTIONS, Tape
from . import signs
from .reformulation import PAIRS_ADVICE, PairsGuard

SIDES = "By constraint or variable, and its side: 'lower' is >=, 'upper' is <=, 'equal' is ==."


def _indicator(test: Any) -> Any:
    return pyo.Expr_if(test, 1, 0)


def _when(indicator: Any, then: Any, otherwise: Any = 0.0) -> Any:
    """Choose by an indicator, through the indicator's own test if it has one."""
    if isinstance(indicator, pyo.expr.Expr_ifExpression):
        test, *branches = indicator.args
        if all(type(branch) is int for branch in branches):
            return pyo.Expr_if(test, *(then if branch else otherwise for branch in branches))
    return pyo.Expr_if(indicator == 0, otherwise, then)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(pyo, name) for name in UNARY_FUNCTIONS if name != "fabs"},
    "div": operator.truediv,
    "pow": lambda a, b: a ** (int(b) if type(b) is float and b.is_integer() else b),
    "fabs": abs,
    "fmax": lambda a, b: (a + b + abs(a - b)) / 2,
    "fmin": lambda a, b: (a + b - abs(a - b)) / 2,
    "sign": lambda a: _indicator(a >= 0) - _indicator(a <= 0),
    "lt": lambda a, b: _indicator(a < b),
    "le": lambda a, b: _indicator(a <= b),
    "eq": lambda a, b: _indicator(a == b),
    "ne": lambda a, b: pyo.Expr_if(a == b, 0, 1),
    "not": lambda a: _when(a, 0, 1),
    "and": operator.mul,
    "or": lambda a, b: a + b - a * b,
    "if_else_zero": _when,
}


def _apply(name: str, *parts: Any) -> Any:
    if name in signs.OPERATIONS:
        return signs.OPERATIONS[name](*parts)
    return _OPERATIONS[name](*map(signs.plain, parts))


def expressions(
    program: Program, outputs: SX, variables: Sequence[Any], parameters: Sequence[Any]
) -> list[Any]:
    """Pyomo expressions for `outputs`, over what stands for the program's symbols."""
    if not outputs.numel():
        return []
    tape = Tape(program.inputs, outputs)
    return [signs.plain(output) for output in tape.run([variables, parameters], _apply)]


def relation(row: Any, is_equality: bool) -> Any:
    """A row as the expression of a Constraint, even when it is a number."""
    if type(row) is float and (row == 0 if is_equality else row <= 0):
        return pyo.Constraint.Skip
    if type(row) is float:
        return pyo.Constraint.Infeasible
    return row == 0 if is_equality else row <= 0


def set_numbers(variable: Any, program: Program, position: int) -> None:
    lower, upper = float(program.lower[position]), float(program.upper[position])
    whole = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers
    variable.domain = whole if program.integer[position] else pyo.Reals
    variable.bounds = (lower if lower > -math.inf else None, upper if upper < math.inf else None)
    variable.set_value(float(program.start[position]), skip_validation=True)


class BlockWriter:
    """Adds a program's groups to a block, each as a component of the group's name.

    `variables` and `parameters` start as the components that already exist for the program's
    first symbols, and grow as groups are written.
    """

    def __init__(
        self, program: Program, block: Any, variables: Sequence[Any], parameters: Sequence[Any]
    ) -> None:
        self.program, self.block = program, block
        self.variables = [*variables, *[None] * (program.size - len(variables))]
        self.parameters = [*parameters, *[None] * (len(program.values) - len(parameters))]
        self._sided = {  # the labels that name a side
            tuple(label)
            for group in program.groups
            for label in group.labels
            if isinstance(label, Label)
        }
        for name, labels, positions in self._merged("parameters"):
            values = dict(zip(labels, program.values[positions].tolist()))
            component = self.add(
                name, pyo.Param, labels, initialize=values, mutable=True, within=pyo.Reals
            )
            for label, position in zip(labels, positions):
                self.parameters[position] = component[label]
        for name, labels, positions in self._merged("variables"):
            component = self.add(name, pyo.Var, labels)
            for label, position in zip(labels, positions):
                self.variables[position] = component[label]
                set_numbers(component[label], program, position)
        groups = self._merged("rows")
        rows = iter(self.translate(column(pick(program.rows, group[2]) for group in groups)))
        for name, labels, positions in groups:
            component = self.add(name, pyo.Constraint, labels)
            for label, position, row in zip(labels, positions, rows):
                component[label] = relation(row, program.equality[position])

    def translate(self, outputs: SX) -> list[Any]:
        return expressions(self.program, outputs, self.variables, self.parameters)

    def add(self, name: str, kind: Any, labels: Sequence[Any], **keywords: Any) -> Any:
        indexes = []
        if len(labels) and labels[0] in self._sided:
            keywords["doc"] = SIDES
        if list(labels) != [None]:
            indexes.append(pyo.Set(initialize=list(labels), dimen=None))
            self.block.add_component(f"{name}_index", indexes[0])
        self.block.add_component(name, kind(*indexes, **keywords))
        return self.block.component(name)

    def _merged(self, kind: str) -> list[tuple[str, list[Any], Array]]:
        """The groups of one kind, with those of the same name joined."""
        by_name: dict[str, list[Group]] = {}
        for group in self.program.groups:
            if group.kind == kind:
                by_name.setdefault(group.name, []).append(group)
        return [
            (
                name,
                [_plain(label) for group in groups for label in group.labels],
                self.program.positions(name),
            )
            for name, groups in by_name.items()
        ]

    def _pairs(self) -> tuple[list[Any], list[Any], list[Any]]:
        labels = [_plain(label) for label in self.program.without_pairs()[1]]
        paired = [self.variables[position] for position in self.program.paired]
        return labels, paired, self.translate(self.program.slacks)

    def write_pairs_as_mpec(self) -> None:
        from pyomo.mpec import Complementarity, complements

        labels, paired, slacks = self._pairs()
        component = self.add("complementarity", Complementarity, labels)
        for label, variable, slack in zip(labels, paired, slacks):
            component.add(label, complements(variable >= 0, slack >= 0))
        unset = pyo.Param(mutable=True, within=pyo.Reals)
        self.block.add_component(PAIRS_ADVICE, unset)
        self.block.complementarity_guard = PairsGuard(expr=paired[0] >= unset)

    def write_pairs_as_sos1(self) -> None:
        labels, paired, slacks = self._pairs()
        stand_ins = self.add("slack", pyo.Var, labels, domain=pyo.NonNegativeReals)
        definitions = self.add("slack_definition", pyo.Constraint, labels)
        sets = {}
        for label, variable, slack in zip(labels, paired, slacks):
            definitions[label] = stand_ins[label] == slack
            sets[label] = [variable, stand_ins[label]], [1, 2]
        component = self.add("complementarity", pyo.SOSConstraint, labels, rule=_skip, sos=1)
        for label, (variables, weights) in sets.items():
            component.add(label, variables, weights)


def _skip(*arguments: Any) -> Any:
    return pyo.SOSConstraint.Skip


def _plain(label: Any) -> Any:
    return tuple(label) if isinstance(label, tuple) else label
