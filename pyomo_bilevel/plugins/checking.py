"""verify and respond: the followers' side of a model, outside any solve."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from pyomo.common.collections import ComponentMap

from .._errors import BilevelError, ModelError
from .._libraries import Array, np
from ..analysis import structure
from ..engines.clock import Clock
from ..engines.toolbox import Engines
from ..modeling.reader import Reading, read
from ..problem.bilevel import Problem
from ..reformulations.reductions.preparation import Prepared, prepared
from ..verification.check import Checker, Verdict
from ..verification.repair import repair

_CHECKS = {
    "convex": "a convex solve",
    "global": "a global solve",
    "multistart": "a multistart search, which is no proof",
}


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. It is true when `ok` is, and prints as a short explanation."""

    ok: bool
    follower_gap: float  # how much a follower can gain, in its objective's units
    violation: float  # the largest violation of a bound, a constraint or integrality
    better_response: ComponentMap | None  # variable -> value, when a follower can do better
    follower_check: str  # 'convex', 'global' or 'multistart'
    _objections: tuple[str, ...] = field(default=(), repr=False)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.ok:
            return (
                f"Verified by {_CHECKS[self.follower_check]}: the follower's gap is "
                f"{self.follower_gap:.2g} and the largest violation is {self.violation:.2g}."
            )
        text = f"Not verified: {'; '.join(self._objections)}."
        if self.better_response:
            shown = [
                f"{v.name} = {value:.6g}" for v, value in list(self.better_response.items())[:5]
            ]
            more = ", ..." if len(self.better_response) > 5 else ""
            text += f" A better response is {', '.join(shown)}{more}."
        return text


def _prepared(problem: Problem, point: Array) -> Prepared:
    is_whole = (problem.clip(point.round()) == point)[problem.integer].all()
    return prepared(problem, has_whole_integers=is_whole)


def _checker(problem: Problem) -> Checker:
    return Checker(problem, Engines(Clock()), seed=0)


def _verification(reading: Reading, verdict: Verdict, units: Array) -> Verification:
    better = ComponentMap(
        (reading.variables[k], float(units[k] * point[k]))
        for follower, point in verdict.better.items()
        for k in follower.variables
    )
    return Verification(
        verdict.ok,
        float(verdict.gap),
        float(verdict.violation),
        better or None,
        verdict.certainty,
        tuple(verdict.objections),
    )


def verify(model: Any) -> Verification:
    """Check the values now in a model, transformed or not, by solving each follower again."""
    with np.errstate(all="ignore"):
        reading = read(model)
        point = reading.current_point()
        problem, units = _prepared(reading.problem, point)
        verdict = _checker(problem).check(point / units, thorough=True)
        return _verification(reading, verdict, units)


def responses(reading: Reading, point: Array) -> Verdict:
    """The verdict on the followers' optimal responses to the leader's values in `point`."""
    problem = reading.problem
    leaders = np.setdiff1d(problem.leader.variables, structure.dual_variables(problem))
    is_held, start = np.isin(np.arange(problem.size), leaders), problem.start.copy()
    start[leaders] = point[leaders]
    problem, units = _prepared(
        replace(problem, start=start), np.where(is_held, start, start.round())
    )
    held = replace(
        problem,
        lower=np.where(is_held, start / units, problem.lower),
        upper=np.where(is_held, start / units, problem.upper),
        integer=problem.integer & ~is_held,
    )
    verdict = repair(_checker(held), start / units)
    return replace(verdict, point=units * verdict.point)


def respond(model: Any) -> Verification:
    """Solve the followers at the leader's current values, and load their responses.

    Ties go to the leader. Returns `verify(model)`, which fails if the leader's own constraints
    reject the responses. If a follower has no optimal response, the model is left as it was.
    """
    with np.errstate(all="ignore"):
        reading = read(model)
        problem, point = reading.problem, reading.current_point()
        chosen = [
            *structure.dual_variables(problem),
            *(k for f in problem.followers for k in f.variables),
        ]
        for k in np.setdiff1d(np.flatnonzero(np.isnan(point)), chosen)[:1]:
            raise ModelError(
                f"The leader's variable '{problem.names[k]}' has no value. Give it one."
            )
        point = responses(reading, point).point
        problem, units = _prepared(problem, point)
        objections = _checker(problem).check_followers(point / units)
    if objections:
        raise BilevelError(
            f"No response was loaded: {'; '.join(objections)}. Change the leader's values or the "
            "follower's bounds; for followers that read each other's variables, use bilevel_kkt."
        )
    for k in chosen:
        reading.variables[k].set_value(float(point[k]), skip_validation=True)
    return verify(model)
