"""Exact rewritings with extra variables, which make a program smooth or sparse."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._libraries import SX, ca, np
from ..problem.convexity import affine_mask
from ..problem.curvature import Shape, combine, shape_of
from ..problem.evaluation import Compiled
from ..problem.program import Program
from ..problem.symbols import column, pick
from ..problem.tape import Tape, symbolic

LONG_SUM = 24  # a longer affine argument of a nonlinear function would fill the Hessian


class _Node(NamedTuple):
    lifted: SX  # over the new variables too
    original: SX
    shape: Shape
    length: int  # terms in it, while it is affine


def lifted(program: Program, kinks: bool) -> Program:
    """Give each long affine argument a variable and, with `kinks`, each abs, max and min.

    A kink's variable only bounds it from one side. That is exact in a convex program, where
    every function rises with such a term, so `kinks` is for programs shown to be convex.
    The new variables and rows come after the old ones.
    """
    functions = column([program.objective, program.rows])
    curved = np.flatnonzero(~affine_mask(functions, program.variables, program.has_jumps))
    if not len(curved):
        return program
    lifter = _Lifter(kinks)
    variables = [
        _Node(symbol, symbol, Shape((low, high), True), 1)
        for symbol, low, high in zip(
            program.variables.elements(), program.lower.tolist(), program.upper.tolist()
        )
    ]
    parameters = [
        _Node(symbol, symbol, shape_of(value), 0)
        for symbol, value in zip(program.parameters.elements(), program.values.tolist())
    ]
    outputs = Tape(program.inputs, pick(functions, curved)).run([variables, parameters], lifter.apply)
    if not lifter.symbols:
        return program
    functions = ca.SX(functions)
    functions[curved.tolist()] = column(_node(output).lifted for output in outputs)
    count = len(lifter.symbols)
    definitions = Compiled(program.inputs, [column(lifter.definitions)])
    result = program.changed(
        variables=column([program.variables, *lifter.symbols]),
        lower=np.concatenate([program.lower, np.full(count, -np.inf)]),
        upper=np.concatenate([program.upper, np.full(count, np.inf)]),
        integer=np.concatenate([program.integer, np.zeros(count, dtype=bool)]),
        objective=functions[0],
        rows=column([pick(functions, 1 + np.arange(len(program.equality))), *lifter.rows]),
        equality=np.concatenate([program.equality, lifter.equality]).astype(bool),
    )
    result.cache["definitions"] = definitions
    return lifted_like(result, program)


def lifted_like(result: Program, program: Program) -> Program:
    """A lifted program with the current numbers of the program that it came from."""
    if "definitions" not in result.cache:
        return program
    (extra,) = result.cache["definitions"](program.start, program.values)
    return result.at(
        lower=np.concatenate([program.lower, result.lower[program.size :]]),
        upper=np.concatenate([program.upper, result.upper[program.size :]]),
        start=np.concatenate([program.start, np.nan_to_num(extra)]),
        equality=np.concatenate([program.equality, result.equality[len(program.equality) :]]),
        values=program.values,
    )


def _node(value: _Node | float) -> _Node:
    return value if isinstance(value, _Node) else _Node(value, value, shape_of(value), 0)


class _Lifter:
    def __init__(self, kinks: bool) -> None:
        self._kinks = kinks
        self._named: dict[int, _Node] = {}
        self.symbols: list[SX] = []
        self.definitions: list[SX] = []
        self.rows: list[SX] = []
        self.equality: list[bool] = []

    def apply(self, operation: str, *arguments: Any) -> _Node:
        nodes = [_node(argument) for argument in arguments]
        shape = combine(operation, *(node.shape for node in nodes))
        original = symbolic(operation, *(node.original for node in nodes))
        is_sum = operation in ("add", "sub")
        if not (shape.affine or is_sum):
            nodes = [self._shortened(node) for node in nodes]
        if self._kinks and shape.varies and operation in ("fabs", "fmax", "fmin"):
            return _Node(self._kink(operation, nodes, original), original, shape, 0)
        same = all(node.lifted is node.original for node in nodes)
        result = original if same else symbolic(operation, *(node.lifted for node in nodes))
        return _Node(result, original, shape, sum(n.length for n in nodes) if shape.affine else 0)

    def _variable(self, definition: SX) -> SX:
        self.symbols.append(ca.SX.sym("lifted"))
        self.definitions.append(definition)
        return self.symbols[-1]

    def _shortened(self, node: _Node) -> _Node:
        if node.length <= LONG_SUM:
            return node
        key = node.original.element_hash()
        if key not in self._named:
            symbol = self._variable(node.original)
            self.rows.append(symbolic("sub", node.lifted, symbol))
            self.equality.append(True)
            self._named[key] = node._replace(lifted=symbol, length=1)
        return self._named[key]

    def _kink(self, operation: str, nodes: list[_Node], original: SX) -> SX:
        pieces = [node.lifted for node in nodes]
        if operation == "fabs":
            low, high = nodes[0].shape.range
            pieces.append(symbolic("neg", pieces[0]))
            if low >= 0 or high <= 0:
                return pieces[0 if low >= 0 else 1]
        symbol = self._variable(original)
        for piece in pieces:
            sides = (symbol, piece) if operation == "fmin" else (piece, symbol)
            self.rows.append(symbolic("sub", *sides))
            self.equality.append(False)
        return symbol
