"""Solve a problem with kinks as the smooth one that has a variable for each."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from ..engines.clock import OutOfTime
from ..reformulations.reductions.kinks import without_kinks
from ..running import gaps
from ..running.run import Record, Run
from .route import Route, RouteRun, follow


def _solve(routes: Sequence[Route], run: RouteRun) -> bool:
    problem, smooth, clock = run.problem, without_kinks(run.problem), run.engines.clock
    assert smooth is not None
    smooth.facts["spread"] = gaps.spread(problem)
    ratio = problem.weights(problem.leader)[0] / smooth.weights(smooth.leader)[0]
    run.step(f"Gave each of {smooth.size - problem.size} kink(s) a variable and linear limits.")

    def listen(entry: Record | str) -> None:
        if isinstance(entry, str):
            run.step(entry)
        else:
            point = None if entry["point"] is None else entry["point"][: problem.size]
            run.add_record({**entry, "point": point})
            run.watch(ratio * inner.best, ratio * inner.found.bound)

    inner = Run(smooth, run.engines, run.options, listen)
    try:
        follow(inner, routes)
    finally:
        with suppress(OutOfTime), clock.despite_stop():
            inner.make_exact()
        run.take_over(inner, ratio)
    return True


def route(routes: Sequence[Route]) -> Route:
    """The smooth problem follows `routes`."""
    return Route(lambda problem: without_kinks(problem) is not None, partial(_solve, routes))
