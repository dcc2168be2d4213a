"""A follower's globally best response at a point, and how sure that is."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._errors import UnsupportedModelError
from .._libraries import Array, np
from ..analysis import structure
from ..engines import slsqp
from ..engines.effort import Effort
from ..engines.linear import LinearProgram
from ..engines.scip_expressions import Untranslatable
from ..engines.solution import Solution
from ..engines.toolbox import Engines, restricted
from ..problem import linalg
from ..problem.bilevel import Level, Problem, violations
from ..problem.program import Program
from ..problem.sampling import scatter
from ..problem.scaling import slopes
from ..reformulations.follower import follower_program
from ..reformulations.lifting import lifted
from .stationarity import State, inspect, sharpen

CERTAINTIES = ("convex", "global", "multistart")  # from the surest
SCIP_NODES, SCIP_SECONDS = 3000, 1.0  # for a continuous follower, before multistart takes over
SCIP_VARIABLES = 200
SAMPLES, STARTS = 256, 10


class Response(NamedTuple):
    """`best` is None when the follower has no feasible point, or none was found."""

    best: State | None
    certainty: str
    is_unbounded: bool = False


def linear_part(problem: Problem, follower: Level, point: Array) -> tuple[Array, Array, Array]:
    """For functions affine in the follower's variables: objective slopes, matrix and limits."""
    own, count = follower.variables, len(follower.senses)
    whole = slopes(problem, follower, point)[:, own]
    matrix = whole[count:]
    return (
        linalg.dense(whole[:count]),
        matrix,
        matrix @ point[own] - problem.evaluate(follower, point)[1],
    )


def _refined(program: LinearProgram, cost: Array) -> Solution:
    """Solve an LP, and then its optimal face for the costs that were too small to be seen."""
    least = abs(cost[cost != 0]).min(initial=math.inf)
    found = program.solve(cost / (size := abs(cost).max() or 1.0))
    while found.status == "optimal" and size > 1e6 * least:
        reduced = cost / size + program.matrix.T @ found.multipliers
        is_held, is_tight = abs(reduced) > 1e-6, abs(found.multipliers) > 1e-6
        program.lower[is_held] = program.upper[is_held] = found.point[is_held]
        program.row_lower[is_tight] = program.row_upper[is_tight]
        cost = size * (reduced * ~is_held - program.matrix.T @ (found.multipliers * ~is_tight))
        cost[abs(cost) < 1e-15 * size] = 0.0
        again = program.solve(cost / (size := 1e-6 * size))
        if again.status not in ("optimal", "unbounded"):
            break
        found = again
    return found


class Responder:
    """Solves followers: by LP, by a local solve if convex, by SCIP, or else by multistart."""

    def __init__(self, engines: Engines, seed: int) -> None:
        self._engines, self._seed = engines, seed

    def respond(
        self,
        problem: Problem,
        follower: Level,
        nearby: State,
        allowance: Array,
        tolerance: float,
        enough: float = -math.inf,
    ) -> Response:
        """`nearby` is the sharpened guess, and `allowance` how far the guess breaks each row.

        Where the leader's choice leaves the follower no exactly feasible point, the allowance
        still lets the guess be compared with its peers. Any response below `enough` will do.
        """
        search = _Search(self._engines, problem, follower, nearby, allowance)
        if structure.first_integer(problem, follower):
            return search.spatial(tolerance, is_only_way=True) or Response(None, "global")
        if structure.is_linear_program(problem, follower) and (found := search.linear()):
            return found
        if structure.is_convex_at(problem, follower, nearby.point) and (found := search.convex()):
            return found
        if len(follower.variables) <= SCIP_VARIABLES:
            glance = search.glance(np.random.default_rng(self._seed))
            if glance.best is not None and glance.best.value < enough:
                return glance
            if found := search.spatial(tolerance):
                return found
        return search.multistart(np.random.default_rng(self._seed))


class _Search:
    def __init__(
        self, engines: Engines, problem: Problem, follower: Level, nearby: State, allowance: Array
    ) -> None:
        self._engines, self._problem, self._follower = engines, problem, follower
        self._nearby, self._allowance = nearby, allowance
        self._best = nearby if self._is_feasible(nearby) else None

    def _is_feasible(self, state: State) -> bool:
        slack = abs(self._allowance) + 2e-9 * np.minimum(1 + state.reach, 100)
        excess = violations(state.rows, self._follower.equality)
        return math.isfinite(state.value) and bool((excess <= slack).all())

    def _program(self) -> Program:
        return follower_program(self._problem, self._follower, self._nearby.point, self._allowance)

    def _consider(self, response: Array) -> State | None:
        """Make a solver's point exact, and keep it if it is the best so far."""
        problem, follower, own = self._problem, self._follower, self._follower.variables
        point = self._nearby.point.copy()
        point[own] = np.where(problem.integer[own], response.round(), response)
        point[own] = problem.clip(point)[own]
        state = inspect(problem, follower, point)
        sharp = sharpen(problem, follower, state, self._engines.clock)
        # A point that leans on the solver's tolerance can look better than any that is feasible.
        leaning = 1e-3 if state.infeasibility(follower) > 1e-13 else 1e-12
        if self._is_feasible(sharp) and not sharp.value > state.value + leaning * (
            1 + abs(state.value)
        ):
            state = sharp
        if not self._is_feasible(state):
            return None
        if self._best is None or state.value < self._best.value:
            self._best = state
        return state

    def linear(self) -> Response | None:
        problem, follower, own = self._problem, self._follower, self._follower.variables
        (cost,), matrix, limits = linear_part(problem, follower, self._nearby.point)
        limits = limits + self._allowance
        program: LinearProgram = self._engines.linear(
            matrix,
            np.where(follower.equality, limits, -np.inf),
            limits,
            problem.lower[own],
            problem.upper[own],
        )
        found = _refined(program, cost)
        if found.status == "unbounded":
            return Response(self._best, "convex", is_unbounded=True)
        if found.status == "infeasible" and self._best is None:
            return Response(None, "convex")
        if found.status == "optimal" and self._consider(found.point):
            return Response(self._best, "convex")
        return None

    def convex(self) -> Response | None:
        if self._best is not None and self._best.error <= 1e-9:
            return Response(self._best, "convex")  # Newton's method was the local solve
        program = self._program()
        if structure.first_rough(self._problem, self._follower):
            found = restricted(self._engines.local(lifted(program, kinks=True)), program)
        else:
            found = self._engines.local(program)
        state = None if found.point is None else self._consider(found.point)
        if found.status == "unbounded" and state is not None:
            return Response(self._best, "convex", is_unbounded=True)
        if state is not None and (found.status == "optimal" or state.error <= 1e-9):
            return Response(self._best, "convex")
        return None

    def spatial(self, tolerance: float, is_only_way: bool = False) -> Response | None:
        cutoff = math.inf if self._best is None else self._best.value - tolerance / 2
        effort = Effort(cutoff, absolute_gap=max(tolerance / 4, 1e-9), feasibility=1e-9)
        if not is_only_way:
            effort = effort._replace(nodes=SCIP_NODES, seconds=SCIP_SECONDS)
        try:
            found = self._engines.spatial(self._program(), effort)
        except Untranslatable as error:
            if not is_only_way:
                return None
            raise UnsupportedModelError(
                f"The follower '{self._follower.name}' has integer variables and uses {error}, so "
                "no solver here can check its response. Write that part with binary variables."
            ) from None
        self._engines.clock.check()
        if found.point is not None:
            self._consider(found.point)
        if found.status == "infeasible":
            return Response(self._best, "global")
        if found.status == "unbounded" and is_only_way:
            return Response(self._best, "global", is_unbounded=True)
        if found.status == "optimal" and self._best is not None:
            leeway = 1e-7 if is_only_way else 1e-3  # for a point that leant on SCIP's tolerance
            if self._best.value <= found.objective + leeway * (1 + abs(found.objective)):
                return Response(self._best, "global")
        return None

    def _ranked_samples(
        self, program: Program, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        samples, merits = scatter(program.lower, program.upper, program.start, count, rng), []
        for sample in samples:
            self._engines.clock.check()
            value, rows = program.evaluate(sample)
            merits.append(
                value + 100 * violations(rows, program.equality).sum() if len(rows) else value
            )
        return samples, np.argsort(merits)

    def glance(self, rng: np.random.Generator) -> Response:
        """One quick descent from the best of a few samples. It refutes most wrong responses, and
        otherwise gives SCIP a value to beat."""
        program = self._program()
        if program.size + len(program.equality) <= slsqp.LARGEST:
            samples, ranked = self._ranked_samples(program, SAMPLES // 8, rng)
            found = slsqp.solve(program.at(start=samples[ranked[0]]), self._engines.clock, 30)
            if found.point is not None and (
                self._best is None or found.objective < self._best.value - 1e-9
            ):
                self._consider(found.point)
        return Response(self._best, "multistart")

    def multistart(self, rng: np.random.Generator) -> Response:
        program = self._program()
        samples, ranked = self._ranked_samples(program, SAMPLES, rng)
        self._consider(samples[ranked[0]])
        starts = [program.start, *samples[ranked[: STARTS // 2]], *samples[: STARTS // 2]]
        for start in starts if program.size <= SCIP_VARIABLES else starts[:3]:
            found = self._engines.nearby(program.at(start=start), iterations=100)
            if found.point is not None:
                self._consider(found.point)
        return Response(self._best, "multistart")
