"""Solve the independent parts of a problem one by one, such as the hours of a day.

The leader's rows that join parts are left out at first. That relaxes the problem, so the parts'
bounds add up to a bound. Parts are merged only where their solutions break such a row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from .._libraries import Array, np
from ..analysis.parts import problem_parts
from ..engines.clock import OutOfTime
from ..problem.bilevel import Problem
from ..problem.bilinear import LEADER, Bilinear
from ..problem.scaling import scaled
from ..problem.terms import ONE
from ..reformulations.reductions.pieces import part_of
from ..running import gaps
from ..running.run import Findings
from ..running.workers import Task, perform
from .points.scout import Scout, conditions_of, holds, is_tiny
from .route import Route, RouteRun, follow

LEAST_SIZE = 12  # followers' variables in a part; smaller ones are solved together
LEAST_JOINED_SIZE = 100  # followers' variables in all, for it to be worth leaving rows out
LARGEST_SHARE = 0.75  # of those in one part; beyond it, leaving rows out gains nothing
JOINED_SHARE = 0.6  # of the time, while the parts are only a relaxation
JOINED_SECONDS = 60.0  # the same, without a time limit


@dataclass
class _Part:
    variables: Array  # masks
    rows: Array
    point: Array | None = None
    bound: float = -math.inf
    is_finished: bool = False
    seconds: float = 0.0  # that it was last given


def _joining_rows(model: Bilinear) -> Array:
    """The leader's rows that reach into several of the parts that the other rows leave."""
    rows, is_leaders = model.rows, model.row_owner == LEADER
    labels = problem_parts(model.with_rows(~is_leaders))[0]
    least, most = np.full(rows.count, model.size), np.full(rows.count, -1)
    for factor in (rows.left, rows.right):
        np.minimum.at(least, rows.row[factor != ONE], labels[factor[factor != ONE]])
        np.maximum.at(most, rows.row[factor != ONE], labels[factor[factor != ONE]])
    return is_leaders & (least < most)


def _parts(model: Bilinear, is_left_out: Array) -> list[_Part]:
    labels, row_labels = problem_parts(model.with_rows(~is_left_out))
    sizes = np.bincount(labels[model.is_followers])
    # A small part joins the small ones before it, until they are large enough together.
    is_small = sizes < LEAST_SIZE
    batches = np.where(
        is_small, -1 - ((sizes * is_small).cumsum() - sizes) // LEAST_SIZE, np.arange(len(sizes))
    )
    row_batches = np.full(model.rows.count, len(sizes))
    row_batches[~is_left_out] = batches[row_labels]
    return [_Part(batches[labels] == batch, row_batches == batch) for batch in np.unique(batches)]


def _first_left_out(model: Bilinear) -> Array:
    if model.is_followers.sum() < LEAST_JOINED_SIZE:
        return np.zeros(model.rows.count, dtype=bool)
    return _joining_rows(model)


class _Search:
    def __init__(self, run: RouteRun, routes: Sequence[Route]) -> None:
        self._run, self._scout, self._routes = run, Scout(run), routes
        self._model, self._clock = self._scout.model, run.engines.clock
        self._is_left_out = _first_left_out(self._model)
        self._parts = _parts(self._model, self._is_left_out)
        seconds = 0.95 * self._clock.remaining
        if self._is_left_out.any():
            seconds = JOINED_SHARE * seconds if seconds < math.inf else JOINED_SECONDS
        self._end = self._clock.elapsed + seconds
        self._gaps = self._scout.absolute_gap, run.gaps[1]
        self._has_told = False  # how a part is solved

    def solve(self) -> bool:
        run, scout, count = self._run, self._scout, self._is_left_out.sum()
        run.step(
            f"Split the model into {len(self._parts)} independent parts"
            + (
                f", leaving out {count} of the leader's rows until they are broken."
                if count
                else "."
            )
        )
        scout.find_first_point(climbs=False)
        is_strict = False
        while len(self._parts) > 1 and not run.is_settled and self._advance():
            if (joined := self._whole()) is None:
                continue
            is_broken = self._is_left_out & ~holds(self._model.rows, self._model.equality, joined)
            if is_broken.any():
                self._merge(is_broken)
            elif not (run.is_settled or is_strict) and all(
                part.is_finished for part in self._parts
            ):
                # Parts of both signs can cancel, and their relative gaps are then too wide.
                absolute = self._gaps[0] if scout.point is None else scout.best - scout.cutoff
                is_strict, self._gaps = True, (absolute, 0.0)
                for part in self._parts:
                    part.is_finished, part.seconds = False, 0.0
        if not run.is_settled and (joined := self._whole()) is not None:
            scout.follow(joined)
        is_open = not all(part.is_finished for part in self._parts)
        has_other_routes = self._is_left_out.any() or len(self._parts) == 1
        if is_open and not (has_other_routes or run.is_settled):
            raise OutOfTime
        return run.found.is_cut_short

    def _advance(self) -> bool:
        """Share the time among the open parts. False if none would get much more than before."""
        waiting = [part for part in self._parts if not part.is_finished]
        seconds = (self._end - self._clock.elapsed) / max(len(waiting), 1)
        if not (waiting := [part for part in waiting if seconds > 1.5 * part.seconds]):
            return False
        tasks = [self._task(part, seconds) for part in waiting]
        try:
            perform(
                self._run, tasks, lambda k, found: self._take(waiting[k], tasks[k].problem, found)
            )
        finally:
            constant = self._model.objective.constant[0]
            self._scout.raise_bound(sum(part.bound for part in self._parts) + constant)
            with self._clock.despite_stop():
                self._scout.offer(self._joined())
        self._run.record_bounds(parts=len(self._parts))
        return True

    def _task(self, part: _Part, seconds: float) -> Task:
        model, part.seconds = part_of(self._model, part.variables, part.rows), seconds
        if part.point is not None:
            model.start[:] = part.point
        absolute, relative = self._gaps[0] / (2 * len(self._parts)), self._gaps[1] / 2
        options = replace(
            self._run.options, absolute_gap=absolute, relative_gap=relative, tee=False, logfile=None
        )
        return Task(
            partial(follow, routes=self._routes), scaled(model.as_problem()), options, seconds
        )

    def _take(self, part: _Part, problem: Problem, found: Findings) -> None:
        run = self._run
        if found.incumbent is not None:
            part.point = found.incumbent.point
        best = math.inf if found.incumbent is None else found.incumbent.objective
        part.bound = max(part.bound, problem.reported(min(found.bound, best)))
        part.is_finished = not found.is_stopped
        if found.is_cut_short:
            run.cut_short()
        if found.proof == "infeasible":
            run.raise_bound(math.inf)
        if not self._has_told:
            self._has_told = True
            for step in found.route:
                run.step(f"In a part: {step[0].lower()}{step[1:]}")

    def _whole(self) -> Array | None:
        """The parts' points, once each has one."""
        return None if any(part.point is None for part in self._parts) else self._joined()

    def _joined(self) -> Array | None:
        """The parts' points, and the incumbent's values where a part has none."""
        base = self._scout.point
        if base is None and any(part.point is None for part in self._parts):
            return None
        point = self._model.start.copy() if base is None else base
        for part in self._parts:
            if part.point is not None:
                point[part.variables] = part.point
        return point

    def _merge(self, is_broken: Array) -> None:
        old = self._parts
        self._is_left_out = self._is_left_out & ~is_broken
        self._parts = _parts(self._model, self._is_left_out)
        known = {(part.variables.tobytes(), part.rows.tobytes()): part for part in old}
        for k, part in enumerate(self._parts):
            self._parts[k] = known.get((part.variables.tobytes(), part.rows.tobytes()), part)
        self._run.step("Merged the parts that broke one of those rows.")


def _accepts(problem: Problem) -> bool:
    if is_tiny(problem) or (conditions := conditions_of(problem)) is None:
        return False
    model = conditions.model
    count = model.is_followers.sum()
    if model.costs.count < 2 or count <= LEAST_SIZE or not model.is_linking.any():
        return False
    parts = _parts(model, is_left_out := _first_left_out(model))
    largest = max((part.variables & model.is_followers).sum() for part in parts)
    return len(parts) > 1 and not (is_left_out.any() and largest > LARGEST_SHARE * count)


def _solve(routes: Sequence[Route], run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=True)
    return _Search(run, routes).solve()


def route(routes: Sequence[Route]) -> Route:
    """Each part follows `routes`."""
    return Route(_accepts, partial(_solve, routes))
