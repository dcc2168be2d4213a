"""The responses of independent convex followers, kept warm, and derivatives through them."""

from __future__ import annotations

import threading
import uuid
from concurrent import futures
from typing import NamedTuple

from ..._libraries import Array, np
from ...analysis import structure
from ...analysis.hessians import mixed_hessian
from ...engines import quadratic
from ...engines.clock import Clock
from ...engines.solution import Solution
from ...engines.toolbox import Engines
from ...problem import linalg
from ...problem.bilevel import Level, Problem
from ...problem.scaling import slopes
from ...problem.transport import Parcel
from ...reformulations.follower import follower_program, joined
from ...tolerances import ACTIVE
from ..route import RouteRun
from .face import Face, Sensitivity

GROUP_SIZE = 40  # variables; smaller followers are solved together
MOST_GROUPS = 8
ITERATIONS = 500


class Response(NamedTuple):
    point: Array
    solutions: list[Solution]  # one for each group


def groups_of(problem: Problem) -> list[Level]:
    """The followers, joined into a few."""
    followers = problem.followers
    sizes = np.array([len(follower.variables) for follower in followers])
    places = (sizes.cumsum() - sizes) // max(GROUP_SIZE, -(-sizes.sum() // MOST_GROUPS))
    return [
        joined(problem, tuple(f for f, place in zip(followers, places) if place == group))
        for group in np.unique(places)
    ]


def as_quadratic(problem: Problem, group: Level, point: Array) -> quadratic.Quadratic:
    """A quadratic follower at the point's values of the other variables."""
    own, whole = group.variables, slopes(problem, group, point)
    rows, matrix = problem.evaluate(group, point)[1], whole[1:][:, own]
    hessian = mixed_hessian(problem, group, own)(point, problem.values, 0 * rows)[:, own]
    cost = linalg.dense(whole[:1][:, own])[0] - hessian @ point[own]
    box = problem.lower[own], problem.upper[own]
    return quadratic.Quadratic(
        hessian, cost, matrix, matrix @ point[own] - rows, group.equality, *box
    )


def solve_group(
    problem: Problem, group: Level, point: Array, warm: Solution | None, engines: Engines
) -> Solution:
    if len(group.variables) <= quadratic.LARGEST and structure.is_quadratic_program(problem, group):
        found = quadratic.solve(as_quadratic(problem, group, point), engines.clock)
        if found.status == "optimal":
            return found
    program = follower_program(problem, group, point)
    found = engines.local(program, warm, ITERATIONS, is_far=True)
    if warm is not None and found.status != "optimal":
        found = engines.local(program, None, ITERATIONS)
    return found


_opened = threading.local()  # a worker keeps its last problem, with all that it compiled for it


def _work(
    token: str, parcel: Parcel, k: int, point: Array, warm: Solution | None, seconds: float
) -> Solution:
    if getattr(_opened, "token", None) != token:
        problem = parcel.open()
        _opened.token, _opened.problem, _opened.groups = token, problem, groups_of(problem)
    with np.errstate(all="ignore"):
        return solve_group(_opened.problem, _opened.groups[k], point, warm, Engines(Clock(seconds)))


class Responses:
    def __init__(self, run: RouteRun) -> None:
        self._run, self._problem, self._groups = run, run.problem, groups_of(run.problem)
        self._last: Response | None = None
        self._parcel, self._token = None, uuid.uuid4().hex
        options = run.options
        if options.executor is not None and options.nlp_solver is None and len(self._groups) > 1:
            self._parcel = Parcel.of(run.problem)
            run.step(f"Solved the followers on the executor, in {len(self._groups)} groups.")
        self.has_ties = False  # the last derivatives met ties that the leader cares about

    def at(self, choice: Array) -> Response | None:
        """None if some follower has no response that could be found."""
        point, last = choice.copy(), self._last
        for group, old in zip(self._groups, last.solutions if last else ()):
            point[group.variables] = old.point
        warm: list[Solution | None] = [*last.solutions] if last else [None] * len(self._groups)
        solutions = self._remotely(point, warm) or [
            solve_group(self._problem, group, point, old, self._run.engines)
            for group, old in zip(self._groups, warm)
        ]
        if any(found.status != "optimal" for found in solutions):
            return None
        for group, found in zip(self._groups, solutions):
            point[group.variables] = found.point
        self._last = Response(self._problem.clip(point), solutions)
        return self._last

    def _remotely(self, point: Array, warm: list[Solution | None]) -> list[Solution] | None:
        if self._parcel is None or (executor := self._run.options.executor) is None:
            return None
        run, clock, pending = self._run, self._run.engines.clock, []
        try:
            for k, old in enumerate(warm):
                task = self._token, self._parcel, k, point, old, clock.remaining
                pending.append(executor.submit(_work, *task))
            while futures.wait(pending, timeout=0.05).not_done:
                clock.check()
            return [future.result() for future in pending]
        except Exception:  # whatever a worker or its executor raised
            clock.check()
            self._parcel = None
            run.note("The executor failed, so the followers were solved in this process.")
            return None
        finally:
            for future in pending:
                future.cancel()

    def total_slopes(self, response: Response) -> Array:
        """The slopes of the leader's functions in its own variables, as the responses follow.

        On its face a response keeps stationarity s(x, y, multipliers) = 0 and its tight rows
        g(x, y) = 0. So for a function F, the solution (u, v) of the face's system with the right
        side (dF/dy, 0) gives dF/dx - u . ds/dx - v . dg/dx: one solve, however many x there are.
        """
        problem, point, leaders = self._problem, response.point, self._problem.leader.variables
        partials = linalg.dense(slopes(problem, problem.leader, point))
        totals, self.has_ties = partials[:, leaders], False
        for group, found in zip(self._groups, response.solutions):
            own, rows = group.variables, problem.evaluate(group, point)[1]
            matrix = slopes(problem, group, point)[1:]
            mixed = mixed_hessian(problem, group, own)(point, problem.values, found.multipliers)
            box = problem.lower[own], problem.upper[own]
            face = Face.of(found, matrix[:, own], -rows, group.equality, box)
            system = Sensitivity(mixed[:, own], matrix[:, own], face)
            for k in np.flatnonzero(partials[:, own].any(axis=1)):
                u, v = system.solve(partials[k, own], 0 * rows)
                totals[k] -= (mixed.T @ u + matrix.T @ v)[leaders]
                self.has_ties |= system.miss > ACTIVE
        return totals
