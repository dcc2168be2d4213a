"""Refusals shared by solvers and transformations. Each names the component and an alternative."""

from __future__ import annotations

from .._errors import UnsupportedModelError
from ..problem.bilevel import Level, Problem
from . import structure


def require_continuous(
    problem: Problem,
    who: str,
    *levels: Level,
    alternative: str = "Use the solver bilevel_global or bilevel.",
) -> None:
    if name := structure.first_integer(problem, *(levels or problem.levels)):
        raise UnsupportedModelError(
            f"{who} does not take the integer variable '{name}'. {alternative}"
        )


def require_independent(problem: Problem, who: str) -> None:
    if rivalry := structure.first_rivalry(problem):
        raise UnsupportedModelError(
            f"The follower '{rivalry[0]}' reads '{rivalry[1]}', which another follower chooses. "
            f"That is a Nash game, which {who} does not take. "
            "Use the solver bilevel or bilevel_kkt, or the transformation bilevel.kkt."
        )


def require_no_duals(problem: Problem, who: str) -> None:
    if used := structure.dual_variables(problem):
        raise UnsupportedModelError(
            f"{who} cannot carry the follower's multiplier '{problem.names[used[0]]}' (dual_of). "
            "Use the solver bilevel_kkt, bilevel_global or bilevel, or the transformation "
            "bilevel.kkt."
        )


def require_one_objective(
    problem: Problem, who: str, alternative: str = "Use the solver bilevel_pbb or bilevel."
) -> None:
    if name := structure.first_pareto(problem):
        raise UnsupportedModelError(
            f"{who} does not take the multi-objective follower '{name}' (pareto=). {alternative}"
        )


def require_plain(problem: Problem, who: str) -> None:
    """Continuous variables, and independent followers with one objective and no dual_of."""
    require_continuous(problem, who)
    require_one_objective(problem, who)
    require_independent(problem, who)
    require_no_duals(problem, who)
