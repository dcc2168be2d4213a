"""What a route is, and how a table of them is followed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..problem.bilevel import Problem
from ..running.options import GapOptions
from ..running.run import Run


@dataclass(frozen=True)
class RouteOptions(GapOptions):
    """What the routes read. The table's two solvers say which of it the user may set."""

    max_iter: int | None = None
    proof_time: float | None = math.inf

    @property
    def most_iterations(self) -> float:
        return math.inf if self.max_iter is None else self.max_iter


RouteRun = Run[RouteOptions]


class Route(NamedTuple):
    """One way to bound and search.

    `solve` returns False to leave an open problem to the next route that accepts it.
    """

    accepts: Callable[[Problem], bool]
    solve: Callable[[RouteRun], bool]


def follow(run: RouteRun, routes: Sequence[Route]) -> None:
    for route in routes:
        if route.accepts(run.problem) and (route.solve(run) or run.is_settled):
            return
