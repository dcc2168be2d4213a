"""Send a problem to another process. Its expressions travel together, so they share symbols."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

from .._libraries import ca
from .bilevel import Problem

_FIELDS = ("objectives", "rows", "constants", "domains", "lost")  # a level's expressions


@dataclass(frozen=True)
class Parcel:
    """A problem without its expressions, and those expressions as text."""

    shell: Problem
    text: str

    @classmethod
    def of(cls, problem: Problem) -> Parcel:
        outputs = [problem.long_sums, *problem.moving_bounds.values()]
        levels, blanks = [], dict.fromkeys(_FIELDS, cast(Any, None))
        for level in problem.levels:
            outputs += [
                *(getattr(level, name) for name in _FIELDS),
                *(link.factors for link in level.duals),
            ]
            duals = tuple(link._replace(factors=None) for link in level.duals)
            levels.append(replace(level, **blanks, duals=duals))
        shell = replace(
            problem,
            variables=None,
            parameters=None,
            long_sums=None,
            moving_bounds=dict.fromkeys(problem.moving_bounds),
            leader=levels[0],
            followers=tuple(levels[1:]),
            cache={},
        )
        return cls(shell, ca.Function("parcel", problem.inputs, outputs).serialize())

    def open(self) -> Problem:
        """A problem that shares nothing with the one that was packed."""
        function = ca.Function.deserialize(self.text)
        variables, parameters = function.sx_in()
        outputs = iter(function.call([variables, parameters]))
        long_sums = next(outputs)
        moving_bounds = {key: next(outputs) for key in self.shell.moving_bounds}
        levels = [
            replace(
                level,
                **{name: next(outputs) for name in _FIELDS},
                duals=tuple(link._replace(factors=next(outputs)) for link in level.duals),
            )
            for level in self.shell.levels
        ]
        return replace(
            self.shell,
            variables=variables,
            parameters=parameters,
            long_sums=long_sums,
            moving_bounds=moving_bounds,
            leader=levels[0],
            followers=tuple(levels[1:]),
            cache={},
        )
