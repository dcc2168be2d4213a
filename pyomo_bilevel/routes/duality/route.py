"""The routes that solve the single-level program of a problem with linear followers."""

from __future__ import annotations

import math
from functools import partial

from ..._libraries import np
from ...analysis.bounds import multiplier_bounds
from ...analysis.networks import Networks
from ...engines import ranges
from ...engines.clock import OutOfTime
from ...engines.effort import Effort
from ...engines.external_mixed import refusal
from ...engines.solution import Solution
from ...problem.bilevel import Problem
from ...problem.conditions import Conditions
from ...problem.mixed import Milp
from ...reformulations.single_level import SingleLevel, Style, Written, opposed
from ...running import gaps
from ..points.scout import Scout, conditions_of, is_tiny
from ..route import Route, RouteRun
from .neighbourhoods import Neighbourhoods

SECONDS = 60.0  # for a model with products, when neither timelimit nor proof_time is given
FIRST_SECONDS, FIRST_SHARE = 5.0, 0.25  # for the first search: seconds, or a share of the time
BRIEF_SECONDS, BRIEF_SHARE = 15.0, 0.5  # whichever is shorter
GROWTH = 3  # of each search over the one before
NEIGHBOURHOOD_SECONDS = 1.0
MOST_FAILURES = 12  # neighbourhoods in a row without a better point
GUESS = 10.0  # times the largest multiplier or price in sight
SMALL = 200  # variables; such a model's remaining products get a second chance on another route


def _usable(remaining: float, first_point: float) -> float:
    """Taking a point from the last search costs about as much as finding the first one did."""
    return max(0.98 * remaining - 2 * first_point, 0.75 * remaining)


class _Search:
    def __init__(self, run: RouteRun, is_brief: bool) -> None:
        """A brief search takes a share of the time, and leaves the rest to the next route."""
        self._is_brief = is_brief
        self._run, self._scout, self._clock = run, Scout(run), run.engines.clock
        self._single = SingleLevel(self._scout.conditions, run.engines.linear)
        self._climbs = not self._single.opposition.is_opposed.all()
        began = self._clock.elapsed
        self._scout.find_first_point(self._climbs)
        self._limit = self._clock.elapsed + _usable(
            self._clock.remaining, self._clock.elapsed - began
        )
        self._end = min(self._limit, began + self._allowance())

    def _allowance(self) -> float:
        """Seconds for this route, apart from the time limit."""
        if self._is_brief:
            return min(BRIEF_SHARE * self._clock.remaining, BRIEF_SECONDS)
        if self._scout.model.is_linear:
            return math.inf
        seconds = self._run.options.proof_time
        if seconds is None:
            return SECONDS if self._run.options.timelimit is None else math.inf
        return seconds

    @property
    def _remaining(self) -> float:
        return self._end - self._clock.elapsed

    def solve(self) -> bool:
        """From the lightest form to the surest. False if other routes should try too."""
        run, takes_pairs = self._run, self._run.engines.takes_pairs
        style = Style(prefers_pairs=takes_pairs)
        written = self._written(style)
        while self._finish(written, style) and not run.is_settled:
            if written.lacks_primal:
                style = style._replace(keeps_primal=True)
                run.step("That relaxation left a gap, so the followers' constraints were put back.")
            elif written.lacks_pairs and takes_pairs:
                style = style._replace(always_pairs=True)
                run.step("That form left a gap, so every follower got complementarity.")
            else:
                return False
            written = self._written(style)
        if not (run.is_settled or run.found.is_cut_short) and self._end >= self._limit:
            raise OutOfTime
        if not (run.is_settled or run.found.is_cut_short or self._is_brief):
            run.note(
                "The time for a proof ran out; a longer timelimit or proof_time gives it more."
            )
        return run.found.is_cut_short or not self._is_brief

    def _written(self, style: Style) -> Written:
        engines, written = self._run.engines, self._single.written(style)
        if len(written.milp.pairs) and not (engines.takes_pairs or len(written.milp.products)):
            self._single.tighten(written.lacks_bound)
            written = self._single.written(style)
            if len(written.milp.pairs):
                raise refusal(engines.mip_name, f"'{self._single.first_unbounded(written)}'")
        elif written.lacks_pairs and ranges.is_small_and_awkward(
            written.milp, self._scout.conditions.count
        ):
            # An equation for the duality gap holds only to rounding, which is too coarse here.
            written = self._single.written(style._replace(always_pairs=True))
        for remark in written.remarks:
            self._run.step(remark)
        return written

    def _finish(self, written: Written, style: Style) -> bool:
        """Search the program in ever longer turns, with neighbourhoods between them.

        True if the search came to its end, or to the end of this route's part in it.
        """
        run, options = self._run, self._run.options
        seconds = min(FIRST_SECONDS, self._remaining / 3)
        if self._remaining < math.inf:
            seconds = max(seconds, FIRST_SHARE * self._remaining)
        nodes = -1 if options.max_iter is None else options.max_iter
        neighbourhoods = None
        while self._remaining > 0:
            turn = min(seconds, self._remaining) if nodes < 0 else self._remaining
            pause = self._clock.elapsed + turn / 2  # an earlier stop is for memory, or the user's
            found = self._search(written.milp, turn, nodes, is_bound=True)
            is_paused = found.status == "limit" and (nodes >= 0 or self._clock.elapsed >= pause)
            self._scout.raise_bound(found.bound)
            self._take(found, written)
            run.record_bounds()
            is_elsewhere = len(written.milp.products) and run.problem.size <= SMALL
            if not is_paused or run.is_settled or is_elsewhere:
                return True
            if nodes >= 0:
                if self._remaining > 0:
                    run.cut_short()
                return False
            if neighbourhoods is None:
                neighbourhoods = Neighbourhoods(self._scout, self._single.opposition.is_opposed)
                quick = self._first_guesses(written, style, turn / 2)
            self._improve(neighbourhoods, quick, turn)
            if run.is_settled:
                return True
            seconds *= GROWTH
        return False

    def _search(
        self, milp: Milp, seconds: float, nodes: int = -1, is_bound: bool = False
    ) -> Solution:
        run, scout = self._run, self._scout
        effort = Effort(
            cutoff=(scout.cutoff + scout.best) / 2,
            absolute_gap=scout.absolute_gap / 4,
            relative_gap=run.gaps[1] / 4,
            nodes=nodes,
            seconds=min(seconds, self._remaining),
            overtime=max(self._remaining - seconds, 0.0) if is_bound else 0.0,
            watch=scout.watch if is_bound and run.is_watched else None,
        )
        return run.engines.mixed(milp, effort)

    def _take(self, found: Solution, written: Written, climbs: bool = False) -> None:
        """A solver's point leans on its tolerances, so only the face that it lies on is taken."""
        scout, clock = self._scout, self._clock
        if found.point is None:
            return
        point = scout.rounded(found.point[: scout.conditions.size])
        target = (
            found.objective + scout.absolute_gap / 4 + self._run.gaps[1] / 4 * abs(found.objective)
        )
        with clock.despite_stop():
            faces = [] if written.lacks_primal else [scout.faces.active, scout.faces.priced]
            for face in faces:
                if scout.best > target:
                    scout.offer(
                        scout.faces.climb(point, face(point), climbs or found.status == "limit")
                    )
            if scout.best > target:
                scout.follow(point, self._climbs)

    def _first_guesses(self, written: Written, style: Style, seconds: float) -> Written:
        """Try the other starts, and a guessed M. Returns the quickest program for points."""
        scout, conditions, model = self._scout, self._scout.conditions, self._scout.model
        end = self._clock.elapsed + min(seconds, self._remaining) / 2
        for choice in scout.choices() if self._climbs else ():
            if self._clock.elapsed > end:
                break
            scout.follow(choice)
        if not (written.lacks_bound.any() and (written.lacks_pairs or scout.point is None)):
            return written
        seen = abs(model.prices.at(model.start)).max()
        if (
            scout.point is not None
            and not model.is_game
            and (known := scout.responses.at(scout.point)) is not None
        ):
            seen = max(seen, abs(known[conditions.multipliers]).max(initial=0.0))
        guessed = self._single.written(style._replace(guess=GUESS * seen, prefers_pairs=False))
        self._run.step(
            f"Looked for points, not for a bound, with a guessed M of {GUESS * seen:.3g}."
        )
        self._take(self._search(guessed.milp, 2 * seconds), guessed, climbs=True)
        return guessed

    def _improve(self, neighbourhoods: Neighbourhoods, written: Written, seconds: float) -> None:
        """For about as long as the last search took; to the end if a longer one would not fit."""
        run, scout, failures = self._run, self._scout, 0
        end = self._clock.elapsed + seconds
        while scout.point is not None and not (neighbourhoods.is_exhausted or run.is_settled):
            is_done = failures >= MOST_FAILURES or self._clock.elapsed > end
            if self._remaining <= 0 or (is_done and self._remaining > 1.5 * seconds):
                return
            run.step("Searched neighbourhoods of the best point.")
            before = scout.cutoff
            found = self._search(
                neighbourhoods.around(written.milp, scout.point), NEIGHBOURHOOD_SECONDS
            )
            self._take(found, written, climbs=True)
            neighbourhoods.adapt(found.status != "limit", has_improved := scout.best < before)
            failures = 0 if has_improved else failures + 1
            if has_improved:
                run.record_bounds()
                end = max(end, self._clock.elapsed + seconds / 2)


def _solve(run: RouteRun, is_brief: bool = False) -> bool:
    gaps.apply_gaps(run, is_linear=True)
    return _Search(run, is_brief).solve()


def _has_linear_followers(problem: Problem) -> bool:
    return conditions_of(problem) is not None


def _linear_conditions(problem: Problem) -> Conditions | None:
    """Those of a continuous linear model that is not tiny."""
    conditions = None if is_tiny(problem) else conditions_of(problem)
    is_taken = (
        conditions is not None and conditions.model.is_linear and not conditions.model.integer.any()
    )
    return conditions if is_taken else None


def _is_linear_min_max(problem: Problem) -> bool:
    if (conditions := _linear_conditions(problem)) is None:
        return False
    model, (least, most) = conditions.model, multiplier_bounds(Networks(conditions), None)
    box = np.append(model.lower, least), np.append(model.upper, most)
    return bool(opposed(conditions, *box).is_opposed.all())


def _is_linear_network(problem: Problem) -> bool:
    conditions = _linear_conditions(problem)
    return conditions is not None and bool(Networks(conditions).is_network.all())


LINEAR_MIN_MAX = Route(_is_linear_min_max, _solve)
LINEAR_NETWORK = Route(_is_linear_network, partial(_solve, is_brief=True))
ROUTE = Route(_has_linear_followers, _solve)
