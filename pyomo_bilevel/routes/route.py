"""What a route is, and how a table of them is followed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..problem.bilevel import Problem
from ..running.run import Run


class Route(NamedTuple):
    """One way to bound and search."""

    accepts: Callable[[Problem], bool]
    solve: Callable[[Run], None]
    is_final: bool = True  # otherwise, what it leaves open goes to the next route that accepts


def follow(run: Run, routes: Sequence[Route]) -> None:
    for route in routes:
        if route.accepts(run.problem):
            route.solve(run)
            if route.is_final or run.is_settled:
                return
