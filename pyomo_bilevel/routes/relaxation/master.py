"""The relaxation that gives the lower bound, solved by SCIP and tightened by cuts."""

from __future__ import annotations

import math

from ..._libraries import SX, Array, np
from ...analysis import structure
from ...engines.effort import Effort
from ...engines.ranges import FAR
from ...engines.scip_expressions import Untranslatable
from ...engines.solution import Solution
from ...problem.bilevel import Level, Problem
from ...problem.program import Program
from ...reformulations.high_point import high_point
from ...reformulations.kkt import with_conditions
from ...running.run import Run
from ...verification.check import Verdict
from ...verification.polish import can_polish, polish
from .cuts import Cut, cut_for, leans_on_margin, with_cut

FIRST_NODES = 2000


def _conditions(problem: Problem, follower: Level) -> str | None:
    """Which first-order conditions every optimal response is known to satisfy."""
    if follower.pareto:
        return "kkt"
    if problem.integer[follower.variables].all() or structure.first_rough(problem, follower):
        return None
    is_curved = ~structure.analysis(problem, follower).affine[1:]
    if follower.duals or not is_curved.any():  # dual_of asks for a multiplier to exist
        return "kkt"
    return None if (is_curved & follower.equality).any() else "fritz john"


def _first_master(problem: Problem, kinds: tuple[str | None, ...]) -> tuple[Program, SX]:
    program = high_point(problem)
    for follower, kind in zip(problem.followers, kinds):
        if kind:
            program = with_conditions(program, problem, follower, fritz_john=kind != "kkt")
    return program.with_parameters("strictness", 1.0)


class Master:
    def __init__(self, run: Run) -> None:
        self._run, problem = run, run.problem
        kinds = tuple(_conditions(problem, follower) for follower in problem.followers)
        program, self._strictness = problem.memo(
            ("master", kinds), lambda: _first_master(problem, kinds)
        )
        self._program = program.following(problem)
        run.step("Bounded the problem by a relaxation in SCIP, with cuts from better responses.")
        self._cuts: list[Cut] = []
        self._seen: list[Array] = []
        self._nodes = FIRST_NODES
        self._is_linear = structure.first_nonlinear(problem) is None
        self.rounds = 0
        self.is_finished = False
        self.is_unbounded = False  # the last relaxation was

    def advance(
        self, rounds: float, seconds: float = math.inf, most_nodes: float = math.inf
    ) -> None:
        """Alternate between the relaxation and cuts, until a proof, a dead end or a limit."""
        run, deadline = self._run, self._run.engines.clock.elapsed + seconds
        while not (self.is_finished or run.is_proved):
            remaining = deadline - run.engines.clock.elapsed
            if self.rounds >= rounds or remaining <= 0:
                return
            self.rounds += 1
            try:
                found = self._solve(remaining, min(self._nodes, most_nodes))
            except Untranslatable:
                if not self._cuts:
                    raise
                found = Solution("failed")  # the fault is a cut's, from a runaway response
            if found.status == "infeasible":
                run.found.proof = "infeasible" if run.found.incumbent is None else None
                self.is_finished = True
            run.raise_bound(found.bound)
            best, is_cut = run.best, False
            if found.point is not None and not run.is_proved:
                is_cut = self._use(found.point[: run.problem.size])
            run.record_bounds(None if found.point is None else found.point, cuts=len(self._cuts))
            if found.status == "limit" and not is_cut:
                if self._nodes >= most_nodes:
                    return
                self._nodes *= 10
            elif not is_cut and run.best >= best:
                self.is_finished = True
        self._conclude()

    def _solve(self, seconds: float, nodes: float) -> Solution:
        run, program = self._run, self._program
        gaps = run.gaps[0] / 4, run.gaps[1] / 4
        effort = Effort(
            run.cutoff,
            *gaps,
            1e-8 if self._is_linear else 1e-7,
            int(min(nodes, 1e15)),
            seconds,
            True,
            run.watch if run.options.tee else None,
        )
        found = run.engines.spatial(program, effort)
        if found.status == "failed":
            found = run.engines.spatial(program, effort._replace(feasibility=1e-6))
        is_open = ~np.isfinite(program.upper - program.lower)[: run.problem.size]
        is_far = found.point is not None and (abs(found.point[: len(is_open)][is_open]) > FAR).any()
        self.is_unbounded = found.status == "unbounded"
        if not (self.is_unbounded or is_far):
            return found
        # A box gives a point to cut or to keep, but never a bound.
        size = len(is_open)
        reach = np.append(1e3 * (1 + abs(run.problem.start)), np.full(program.size - size, np.inf))
        boxed = program.at(
            lower=np.maximum(program.lower, -reach), upper=np.minimum(program.upper, reach)
        )
        return Solution(
            "unbounded", run.engines.spatial(boxed, effort._replace(cutoff=math.inf)).point
        )

    def _use(self, point: Array) -> bool:
        """Take incumbents from a solution of the relaxation, and say whether it was cut off."""
        run, problem = self._run, self._run.problem
        if any(np.allclose(point, seen, rtol=1e-9, atol=1e-9) for seen in self._seen[-5:]):
            return False
        self._seen.append(point)
        before = run.found.incumbent
        verdict = run.offer(point)
        if not self._is_linear and can_polish(problem):
            improved = run.found.incumbent if run.found.incumbent is not before else None
            if start := improved or (verdict if self.rounds & (self.rounds - 1) == 0 else None):
                for polished in polish(run.checker, start, run.best + 1e-6 * (1 + abs(run.best))):
                    run.keep(polished, prefer=True)
        return not verdict.ok and not run.is_proved and self._cut(verdict)

    def _cut(self, verdict: Verdict) -> bool:
        run, problem, count = self._run, self._run.problem, len(self._cuts)
        for follower in problem.followers:
            if follower.pareto:
                continue
            best = run.checker.best_response(follower, verdict.point).best
            if best is None or np.allclose(best.point, verdict.point, rtol=1e-7, atol=1e-7):
                continue
            if cut := cut_for(problem, follower, verdict.point, best.point):
                self._cuts.append(cut)
                self._program = with_cut(self._program, cut, self._strictness)
        return len(self._cuts) > count

    def _conclude(self) -> None:
        """Where the incumbent leans on a margin, the bound comes from the closure of the set."""
        run, incumbent = self._run, self._run.found.incumbent
        if incumbent is None or not any(
            leans_on_margin(run.problem, c, incumbent.point) for c in self._cuts
        ):
            return
        run.note(
            "The optimum may not be attained: the point lies just past a boundary on which the "
            "follower has a better response."
        )
        effort = Effort(run.cutoff, run.gaps[0] / 4, run.gaps[1] / 4, 1e-8, self._nodes)
        closure = run.engines.spatial(self._program.setting("strictness", 0.0), effort)
        if closure.bound >= run.best - 1e-3 * (1 + abs(run.best)):
            run.found.bound = min(run.found.bound, closure.bound)
        self.is_finished = True
