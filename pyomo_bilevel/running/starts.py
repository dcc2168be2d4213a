"""Run local methods from seeded starts, here or on an executor, with the same result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from time import time
from types import SimpleNamespace
from typing import NamedTuple

from .._errors import BilevelError
from .._libraries import Array, np
from ..engines.clock import Clock, OutOfTime
from ..engines.toolbox import Engines
from ..problem import linalg
from ..problem.bilevel import Problem
from ..problem.sampling import scatter
from ..problem.scaling import slopes
from ..problem.transport import Parcel
from .method import Method
from .run import Findings, Record, Run

Descent = Callable[[Run, Array], None]  # a local method: it submits what it finds from a start


class Attempt(NamedTuple):
    descend: Descent
    options: SimpleNamespace
    start: Array
    tags: Record  # added to each of its records
    ceiling: float = math.inf


def local_options(run: Run, method: Method) -> SimpleNamespace:
    """The run's common options, with another method's defaults for the rest."""
    own = {option.name: option.default for option in method.options}
    return SimpleNamespace(**{**vars(run.options), **own, "polish": True})


def start_points(problem: Problem, count: int, seed: int) -> list[Array]:
    """The model's own start, then scattered ones; each moved to where the functions are defined."""
    rng = np.random.default_rng(seed)
    others = (
        scatter(problem.lower, problem.upper, problem.start, count - 1, rng) if count > 1 else []
    )
    return [_defined(problem, point, rng) for point in (problem.start, *others)]


def _defined(problem: Problem, point: Array, rng: np.random.Generator) -> Array:
    trial = point
    for radius in np.repeat([1e-3, 1e-2, 0.1, 1.0, 3.0, 10.0], 8):
        if all(
            linalg.finite(*problem.evaluate(level, trial), slopes(problem, level, trial))
            for level in problem.levels
        ):
            return trial
        sizes = radius * (1 + abs(point)) * rng.random(problem.size)
        signs = (1.0, -1.0, rng.choice([-1.0, 1.0], problem.size))[rng.integers(3)]
        trial = problem.clip(point + signs * sizes)
    return point


def from_starts(descend: Descent) -> Callable[[Run], None]:
    """A solver that runs one local method from `starts` points."""

    def solve(run: Run) -> None:
        points = start_points(run.problem, run.options.starts, run.options.seed)
        tags = [{"start": k} if len(points) > 1 else {} for k in range(len(points))]
        run_attempts(run, [Attempt(descend, run.options, *pair) for pair in zip(points, tags)])

    return solve


def run_attempts(run: Run, attempts: Sequence[Attempt]) -> None:
    """Each attempt is a run of its own, and they are merged in order wherever they ran."""
    if run.options.executor is not None:
        attempts = _run_remotely(run, attempts)
    for attempt in attempts:

        def listen(record: Record | str, tags: Record = attempt.tags) -> None:
            if not isinstance(record, str):
                run.add_record({**tags, **record})

        separate = Run(run.problem, run.engines, attempt.options, listen)
        separate.ceiling = attempt.ceiling
        try:
            attempt.descend(separate, attempt.start)
        finally:
            run.absorb(separate.found)
            run.last_point = separate.last_point


def _work(parcel: Parcel, attempt: Attempt, deadline: float) -> Findings:
    options = attempt.options
    engines = Engines(Clock(deadline - time()), options.nlp_solver, options.lp_solver)
    run = Run(parcel.open(), engines, options)
    run.ceiling = attempt.ceiling
    with suppress(OutOfTime), np.errstate(all="ignore"):
        attempt.descend(run, attempt.start)
    return run.found


def _run_remotely(run: Run, attempts: Sequence[Attempt]) -> list[Attempt]:
    """Returns the attempts that still have to run, because the executor as a whole broke.

    One dead process breaks a process pool, and takes the other starts with it.
    """
    clock, parcel = run.engines.clock, Parcel.of(run.problem)
    pending: dict[futures.Future[Findings], Attempt] = {}
    orphans, lost = [], 0
    try:
        for attempt in attempts:
            options = SimpleNamespace(**{**vars(attempt.options), "executor": None})
            task = parcel, attempt._replace(options=options), time() + clock.remaining
            try:
                pending[run.options.executor.submit(_work, *task)] = attempt
            except RuntimeError:
                orphans.append(attempt)
        while futures.wait(pending, timeout=0.05).not_done:
            clock.check()
    finally:
        for future, attempt in pending.items():
            if not future.done():
                future.cancel()
            elif future.cancelled():
                lost += 1
            elif (error := future.exception()) is None:
                run.absorb(found := future.result())
                for record in found.history:
                    run.add_record({**attempt.tags, **record})
            elif isinstance(error, BilevelError):
                raise error
            elif isinstance(error, futures.BrokenExecutor):
                orphans.append(attempt)
            else:
                lost += 1
    clock.check()
    if lost:
        run.note(f"{lost} of {len(attempts)} starts failed on the executor and were left out.")
    if orphans:
        run.note(f"The executor broke, so {len(orphans)} starts ran in this process.")
    return orphans
