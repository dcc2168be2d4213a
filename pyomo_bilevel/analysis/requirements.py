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


def require_one_follower(problem: Problem, who: str) -> None:
    for second in problem.followers[1:2]:
        raise UnsupportedModelError(
            f"{who} takes one follower, and '{second.name}' is a second. Put them in one "
            "LowerLevel with the sum of their objectives, or leave the variant out."
        )


def require_optimism(problem: Problem, who: str) -> None:
    for follower in structure.pessimists(problem)[:1]:
        raise UnsupportedModelError(
            f"{who} does not take the pessimistic ties of '{follower.name}'. "
            "Use the solver bilevel or bilevel_global."
        )


def require_clear_ties(problem: Problem, who: str) -> None:
    """The worst tie is defined for independent followers with one objective and no dual_of."""
    rivalry, duals = structure.first_rivalry(problem), structure.dual_variables(problem)
    pareto = structure.first_pareto(problem)
    faults = (
        rivalry and f"'{rivalry[0]}' reads '{rivalry[1]}' of another follower",
        duals and f"the leader uses the multiplier '{problem.names[duals[0]]}'",
        pareto and f"'{pareto}' has several objectives",
    )
    for fault in filter(None, faults):
        raise UnsupportedModelError(
            f"{who} cannot be used, because {fault}. Leave one of them out."
        )


def require_plain(problem: Problem, who: str) -> None:
    """Continuous variables, and independent followers with one objective and no dual_of."""
    require_continuous(problem, who)
    require_one_objective(problem, who)
    require_independent(problem, who)
    require_no_duals(problem, who)
