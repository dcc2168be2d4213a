"""Points without derivatives: sample the leader's choices, and move the best one step by step.

It serves models with integers or pessimistic ties, to which no local method applies.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from ..._libraries import Array, np
from ...analysis import structure
from ...analysis.convexity import depends_mask
from ...problem.bilevel import violations
from ...problem.sampling import scatter
from ...problem.symbols import pick
from ...tolerances import FEASIBILITY, NOISE
from ...verification.completion import best_for_leader
from ...verification.repair import repair, with_responses
from ...verification.ties import with_worst_ties
from ..route import RouteRun

SECONDS, SHARE = 20.0, 0.5  # for the whole search: without a time limit, or as a share of it
SAMPLING_SHARE = 0.4  # of that
SAMPLES_EACH, MOST_SAMPLES = 16, 64
FIRST_STEP, LAST_STEP = 0.25, 1e-5  # as shares of a variable's range


class LeaderSearch:
    def __init__(self, run: RouteRun) -> None:
        self._run, self._problem, problem = run, run.problem, run.problem
        self._rng, self._clock = np.random.default_rng(run.options.seed), run.engines.clock
        self._links = structure.linking_variables(problem)
        self._rest = rest = np.setdiff1d(problem.leader.variables, self._links)
        if structure.pessimists(problem) and len(rest):
            # These change which tie is the worst, so they cannot be set after the responses.
            is_free = ~structure.mentioned(problem.leader.rows, pick(problem.variables, rest))
            self._links, self._rest = np.append(self._links, rest[is_free]), rest[~is_free]
        unset = pick(problem.variables, np.delete(np.arange(problem.size), self._links))
        self._is_early = ~depends_mask(problem.leader.rows, unset)  # rows on the choice alone
        incumbent = run.found.incumbent
        self._point = problem.start if incumbent is None else incumbent.point
        self._best, self._seen = run.best, set[bytes]()

    def search(self, share: float = SHARE) -> None:
        problem, links, clock = self._problem, self._links, self._clock
        if not len(links):
            return
        self._run.step("Sampled the leader's choices, and searched around the best.")
        seconds, began = share * clock.remaining, clock.elapsed
        seconds = seconds if seconds < math.inf else SECONDS
        box = problem.lower[links], problem.upper[links]
        count = min(SAMPLES_EACH * len(links), MOST_SAMPLES)
        samples = scatter(*box, self._point[links], count, self._rng)
        for choice in (self._point[links], *samples):
            if clock.elapsed < began + SAMPLING_SHARE * seconds and not self._run.is_settled:
                self._try(choice)
        step = FIRST_STEP
        while step >= LAST_STEP and self._best < math.inf:
            for choice in self._neighbours(step):
                if clock.elapsed > began + seconds or self._run.is_settled:
                    return
                if self._try(choice):
                    break
            else:
                step /= 2

    def _neighbours(self, step: float) -> Iterator[Array]:
        """One variable up or down; then one up and another down, as a budget may require."""
        problem, links = self._problem, self._links
        centre, widths = self._point[links], (problem.upper - problem.lower)[links]
        lengths = step * np.minimum(widths, 10 * (1 + abs(centre)))
        lengths = np.where(problem.integer[links], np.ceil(lengths), lengths)
        order = self._rng.permutation(len(links))
        for k, sign in itertools.product(order, (1, -1)):
            yield centre + sign * lengths * (np.arange(len(links)) == k)
        for up, down in itertools.permutations(order, 2) if self._is_early.any() else ():
            choice, length = centre.copy(), min(lengths[up], lengths[down])
            choice[up], choice[down] = choice[up] + length, choice[down] - length
            if (problem.clip(self._placed(choice))[links] == choice).all():
                yield choice

    def _placed(self, choice: Array) -> Array:
        point = self._point.copy()
        point[self._links] = choice
        return point

    def _try(self, choice: Array) -> bool:
        """Whether a choice is better than all before it."""
        problem, run, point = self._problem, self._run, self._placed(choice)
        point = problem.rounded(point)
        self._clock.check()
        key = point[self._links].tobytes()
        if key in self._seen or not self._keeps(point, self._is_early):
            return False
        self._seen.add(key)
        if (responded := with_responses(run.checker, point)[0]) is None:
            return False
        if structure.pessimists(problem):
            responded = with_worst_ties(problem, run.engines, responded)
        point = best_for_leader(problem, run.engines, responded, self._rest)
        value = problem.objective(point)
        if not (value < self._best - NOISE * abs(value) and self._keeps(point, slice(None))):
            return False
        if not (verdict := run.offer(point, mend=False)).ok:
            run.keep(verdict := repair(run.checker, point, is_quick=True))
        if not verdict.ok:
            return False
        self._point, self._best = point, value
        run.record_bounds(point)
        return True

    def _keeps(self, point: Array, rows: Array | slice) -> bool:
        leader = self._problem.leader
        excess = violations(self._problem.evaluate(leader, point)[1], leader.equality)
        return bool((excess[rows] <= FEASIBILITY).all())
