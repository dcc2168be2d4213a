"""A single-level program as frozen data, built up one named group at a time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar

from .._libraries import SX, Array, ca, np
from .bilevel import Problem
from .evaluation import Compiled
from .symbols import column

T = TypeVar("T")
Kind = Literal["variables", "rows", "parameters", "pairs"]


class Group(NamedTuple):
    """Variables, rows, parameters or pairs that a reformulation added under one name."""

    kind: Kind
    name: str
    labels: tuple[Any, ...]  # (None,) for a single unindexed entry
    positions: Array


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize `objective` subject to bounds, rows (<= 0 or == 0) and complementarity pairs.

    In pair k the variable `paired[k]` and the expression `slacks[k]` are both nonnegative, and
    one of them is zero. Programs made from one another by `at` share the engines' `cache`.
    """

    variables: SX
    lower: Array
    upper: Array
    integer: Array
    start: Array
    parameters: SX
    values: Array
    objective: SX
    rows: SX
    equality: Array
    has_jumps: bool
    long_sums: SX
    paired: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    slacks: SX = field(default_factory=lambda: ca.SX(0, 1))
    groups: tuple[Group, ...] = ()
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def inputs(self) -> list[SX]:
        return [self.variables, self.parameters]

    def memo(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self.cache:
            self.cache[key] = build()
        return self.cache[key]

    def evaluate(self, point: Array) -> tuple[float, Array]:
        function = self.memo("evaluate", lambda: Compiled(self.inputs, [self.objective, self.rows]))
        objective, rows = function(point, self.values)
        return float(objective[0]), rows

    def at(self, **numbers: Any) -> Program:
        """The same program with other `lower`, `upper`, `start` or `values`."""
        return replace(self, **numbers)

    def following(self, problem: Problem, start: Array | None = None) -> Program:
        """This reformulation of `problem` with the problem's current numbers."""

        def lead(new: Array, old: Array) -> Array:
            return np.concatenate([new, old[len(new) :]])

        return self.at(
            lower=lead(problem.lower, self.lower),
            upper=lead(problem.upper, self.upper),
            start=lead(problem.start if start is None else start, self.start),
            values=lead(problem.values, self.values),
        )

    def setting(self, name: str, values: Array | float) -> Program:
        """The same program with other values for one group of parameters."""
        updated = self.values.copy()
        updated[self.positions(name)] = values
        return self.at(values=updated)

    def positions(self, name: str) -> Array:
        found = [group.positions for group in self.groups if group.name == name]
        return np.concatenate([np.zeros(0, dtype=int), *found])

    def changed(self, **fields: Any) -> Program:
        """A program of another structure, which therefore starts with an empty cache."""
        return replace(self, cache={}, **fields)

    def _grouped(
        self, kind: Kind, name: str, labels: Sequence[Any], first: int
    ) -> tuple[Group, ...]:
        group = Group(kind, name, tuple(labels), first + np.arange(len(labels)))
        return (*self.groups, group) if len(labels) else self.groups

    def with_variables(
        self,
        name: str,
        labels: Sequence[Any],
        lower: Array | float = -float("inf"),
        upper: Array | float = float("inf"),
        start: Array | float = 0.0,
        integer: bool = False,
    ) -> tuple[Program, SX]:
        count = len(labels)
        symbols = ca.SX.sym(name, count)
        return self.changed(
            variables=column([self.variables, symbols]),
            lower=np.concatenate([self.lower, np.full(count, lower, dtype=float)]),
            upper=np.concatenate([self.upper, np.full(count, upper, dtype=float)]),
            start=np.concatenate([self.start, np.full(count, start, dtype=float)]),
            integer=np.concatenate([self.integer, np.full(count, integer)]),
            groups=self._grouped("variables", name, labels, self.size),
        ), symbols

    def with_parameters(
        self, name: str, values: Array | float, labels: Sequence[Any] = (None,)
    ) -> tuple[Program, SX]:
        symbols = ca.SX.sym(name, len(labels))
        return self.changed(
            parameters=column([self.parameters, symbols]),
            values=np.concatenate([self.values, np.full(len(labels), values, dtype=float)]),
            groups=self._grouped("parameters", name, labels, len(self.values)),
        ), symbols

    def with_rows(
        self,
        name: str,
        rows: SX,
        labels: Sequence[Any] | None = None,
        equality: Array | bool = False,
    ) -> Program:
        labels = range(rows.numel()) if labels is None else labels
        return self.changed(
            rows=column([self.rows, rows]),
            equality=np.concatenate([self.equality, np.full(len(labels), equality)]),
            groups=self._grouped("rows", name, labels, len(self.equality)),
        )

    def with_pairs(self, variables: Array, slacks: SX, labels: Sequence[Any]) -> Program:
        return self.changed(
            paired=np.concatenate([self.paired, variables]),
            slacks=column([self.slacks, slacks]),
            groups=self._grouped("pairs", "complementarity", labels, len(self.paired)),
        )

    def without_pairs(self) -> tuple[Program, list[Any]]:
        """The program with its pairs dropped, and the labels that they had."""
        labels = [label for g in self.groups if g.kind == "pairs" for label in g.labels]
        return self.changed(
            paired=np.zeros(0, dtype=int),
            slacks=ca.SX(0, 1),
            groups=tuple(group for group in self.groups if group.kind != "pairs"),
        ), labels
