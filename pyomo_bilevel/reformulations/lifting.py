"""Exact rewritings with extra variables, which make a program smooth or sparse."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._libraries import SX, ca, np
from ..analysis.convexity import affine_mask, sum_ranges
from ..analysis.curvature import Shape, combine, shape_of
from ..problem.evaluation import Compiled
from ..problem.program import Program
from ..problem.skeleton import skeleton
from ..problem.symbols import column, pick
from ..problem.tape import Tape, symbolic


def lifted(program: Program, kinks: bool) -> Program:
    """Give each long sum inside a nonlinear function a variable, and with `kinks` each abs, max
    and min too. The new variables and rows come after the old ones.

    A kink's variable only bounds it from one side. That is exact in a convex program, where
    every function rises with such a term, so `kinks` is for programs shown to be convex.
    """
    functions = column([program.objective, program.rows])
    curved = np.flatnonzero(~affine_mask(functions, program.variables, program.has_jumps))
    outputs, symbols, sums = skeleton(pick(functions, curved), program.long_sums)
    rows, definitions, equalities = sums - symbols, sums, sums.numel()
    if kinks and len(curved):
        lifter = _KinkLifter()
        ranges = sum_ranges(sums, program.inputs, program.lower, program.upper, program.values)
        ranges = [*zip(program.lower.tolist(), program.upper.tolist()), *ranges]
        variables = column([program.variables, symbols])
        inputs = [
            [_Node(z, z, Shape(ends, True)) for z, ends in zip(variables.elements(), ranges)],
            [
                _Node(p, p, shape_of(v))
                for p, v in zip(program.parameters.elements(), program.values.tolist())
            ],
        ]
        tape = Tape([variables, program.parameters], outputs)
        outputs = column(ca.SX(_node(output).lifted) for output in tape.run(inputs, lifter.apply))
        originals = column(lifter.definitions)
        definitions = column(
            [sums, ca.substitute(originals, symbols, sums) if equalities else originals]
        )
        rows, symbols = column([rows, *lifter.rows]), column([symbols, *lifter.symbols])
    if not (count := symbols.numel()):
        return program
    functions = ca.SX(functions)
    functions[curved.tolist()] = outputs
    result = program.changed(
        variables=column([program.variables, symbols]),
        lower=np.concatenate([program.lower, np.full(count, -np.inf)]),
        upper=np.concatenate([program.upper, np.full(count, np.inf)]),
        integer=np.concatenate([program.integer, np.zeros(count, dtype=bool)]),
        objective=functions[0],
        rows=column([pick(functions, 1 + np.arange(len(program.equality))), rows]),
        equality=np.concatenate([program.equality, np.arange(rows.numel()) < equalities]),
        long_sums=ca.SX(0, 1),
    )
    result.cache["definitions"] = Compiled(program.inputs, [definitions])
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


class _Node(NamedTuple):
    lifted: SX  # over the kinks' variables
    original: SX
    shape: Shape


def _node(value: _Node | float) -> _Node:
    return value if isinstance(value, _Node) else _Node(value, value, shape_of(value))


class _KinkLifter:
    def __init__(self) -> None:
        self.symbols: list[SX] = []
        self.definitions: list[SX] = []
        self.rows: list[SX] = []

    def apply(self, operation: str, *arguments: Any) -> _Node:
        nodes = [_node(argument) for argument in arguments]
        shape = combine(operation, *(node.shape for node in nodes))
        original = symbolic(operation, *(node.original for node in nodes))
        if shape.varies and operation in ("fabs", "fmax", "fmin"):
            return _Node(self._kink(operation, nodes, original), original, shape)
        return _Node(symbolic(operation, *(node.lifted for node in nodes)), original, shape)

    def _kink(self, operation: str, nodes: list[_Node], original: SX) -> SX:
        pieces = [node.lifted for node in nodes]
        if operation == "fabs":
            low, high = nodes[0].shape.range
            pieces.append(symbolic("neg", pieces[0]))
            if low >= 0 or high <= 0:
                return pieces[0 if low >= 0 else 1]
        self.symbols.append(symbol := ca.SX.sym("kink"))
        self.definitions.append(original)
        for piece in pieces:
            self.rows.append(
                symbolic("sub", *((symbol, piece) if operation == "fmin" else (piece, symbol)))
            )
        return symbol
