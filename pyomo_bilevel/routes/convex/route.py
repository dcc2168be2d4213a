"""The route for continuous convex followers that are independent of each other."""

from __future__ import annotations

import math

from ..._libraries import Array, np
from ...analysis import structure
from ...engines.clock import OutOfTime
from ...problem.bilevel import Problem
from ...problem.sampling import scatter
from ...reformulations.cones import in_convex_form
from ...running import gaps
from ..route import Route, RouteRun
from .descent import Descent
from .high_point import bound_cheaply, supporting_choice

SMALL = 30  # variables; up to here a global search is as a rule quicker than a descent
MOST_CONSTRAINED = 500  # variables and rows of a leader with rows; SLSQP is dense
FEW = 4  # linking variables, whose whole range is sampled
SAMPLES_EACH, DECADES, BEST_SAMPLES = 24, 4, 3
SAMPLING_SECONDS, SHARE = 10.0, 0.3  # of the time, for sampling and again for further starts
MORE_STARTS = 8
SECONDS = 60.0  # for all descents, without a time limit


def accepts(problem: Problem) -> bool:
    leader = problem.leader
    if problem.size <= SMALL or not len(leader.variables) or problem.integer.any():
        return False
    if len(leader.equality) and len(leader.equality) + len(leader.variables) > MOST_CONSTRAINED:
        return False
    if problem.has_jumps or structure.first_pareto(problem) or structure.dual_variables(problem):
        return False
    is_convex = all(in_convex_form(problem, follower) for follower in problem.followers)
    return is_convex and not structure.first_rivalry(problem)


def _samples(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Where a range begins near zero, every other sample is on a logarithmic scale."""
    own = problem.leader.variables
    lower, upper = problem.lower[own], problem.upper[own]
    samples = scatter(lower, upper, problem.start[own], count, rng)
    shares = scatter(np.zeros(len(own)), np.ones(len(own)), np.zeros(len(own)), count, rng)
    is_weight = np.isfinite(upper) & (lower >= 0) & (lower <= upper / 100)
    logarithmic = lower + (upper - lower) * 10 ** (-DECADES * shares)
    samples[1::2] = np.where(is_weight, logarithmic, samples)[1::2]
    return samples


def _best_samples(run: RouteRun, descent: Descent, samples: Array) -> list[Array]:
    clock, values = run.engines.clock, []
    end = clock.elapsed + min(SAMPLING_SECONDS, SHARE * clock.remaining)
    for sample in samples:
        if clock.elapsed < end:
            values.append(descent.value(sample))
    run.step(f"Sampled the range of the leader's {samples.shape[1]} variable(s).")
    return [samples[k] for k in np.argsort(values)[:BEST_SAMPLES] if values[k] < math.inf]


def _unless_warm(run: RouteRun, descent: Descent, starts: list[Array]) -> list[Array]:
    """Descend from the last start, the model's own, and return those that are still worth it.

    If it beats them from the outset and converges, it was as a rule an earlier answer.
    """
    *others, own = starts
    best_other = min(map(descent.value, others), default=math.inf)
    is_warm = descent.value(own) < best_other
    descent.descend(own)
    return [] if is_warm and run.found.ending == "converged" else others


def _descend(run: RouteRun, starts: list[Array]) -> None:
    """From the best samples, from the starts, and then from more while time is given for that."""
    problem, options, clock = run.problem, run.options, run.engines.clock
    descent, rng = Descent(run), np.random.default_rng(options.seed)
    more = options.starts - 1 if options.starts else MORE_STARTS * (options.timelimit is not None)
    try:
        with clock.limited(SECONDS if options.timelimit is None else math.inf):
            if (links := len(structure.linking_variables(problem))) <= FEW:
                samples = _samples(problem, SAMPLES_EACH * max(links, 1), rng)
                starts = _best_samples(run, descent, samples) + starts
            run.step("Descended on the leader's variables, with the followers solved at each step.")
            if links > FEW and not more:
                starts = _unless_warm(run, descent, starts)
            for start in starts:
                descent.descend(start)
            end = math.inf if options.starts else clock.elapsed + SHARE * clock.remaining
            for start in _samples(problem, more, rng) if more else ():
                if clock.elapsed < end:
                    descent.descend(start)
    except OutOfTime:
        clock.check()
        run.note(f"The descent was ended after {SECONDS:g} s; a timelimit gives it more.")
        descent.submit()


def _solve(run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=False)
    own = run.problem.leader.variables
    starts = [run.problem.start[own]]
    if (highest := bound_cheaply(run)) is not None:
        highest, is_supported = supporting_choice(run, highest)
        run.step("Looked for the leader's values that make that point's responses optimal.")
        if is_supported:
            run.keep(run.checker.check(highest), "converged")
        run.record_bounds(highest)
        starts.insert(0, highest[own])
    if not run.is_proved:
        _descend(run, starts)
    return run.is_proved


ROUTE = Route(accepts, _solve)
