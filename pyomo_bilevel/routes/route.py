"""What a route is, and how a table of them is followed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..problem.bilevel import Problem
from ..running.run import Run


class Route(NamedTuple):
    """One way to bound and search.

    `solve` returns False to leave an open problem to the next route that accepts it.
    """

    accepts: Callable[[Problem], bool]
    solve: Callable[[Run], bool]


def follow(run: Run, routes: Sequence[Route]) -> None:
    for route in routes:
        if route.accepts(run.problem) and (route.solve(run) or run.is_settled):
            return
