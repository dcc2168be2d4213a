"""How a transformation writes complementarity."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..._errors import UnsupportedModelError
from ..._libraries import Array, np
from ...engines.clock import Clock
from ...engines.toolbox import Engines
from ...problem.bilevel import Problem
from ...problem.program import Program
from ...reformulations import complementarity
from ...running.big_m import big_ms
from ...running.declaration import Declared, nonnegative, one_of, option, positive
from ...tolerances import ACCURACY, PRECISION
from .base import Plan

KINDS = ("mpec", "fischer_burmeister", "relaxed", "sos1", "big_m")
Bounds = float | list[tuple[str, float]] | None
Warn = Callable[[str], None]


def _bounds(value: Any) -> Bounds:
    """One number, or (name, number) pairs from a mapping by component."""
    if isinstance(value, Mapping):
        return [(str(getattr(key, "name", key)), positive(bound)) for key, bound in value.items()]
    return positive(value)


def kind_option(default: str) -> Any:
    return option(default, one_of(*KINDS), ", ".join(f"`'{kind}'`" for kind in KINDS) + ".")


@dataclass(frozen=True)
class PairOptions(Declared):
    complementarity: str = kind_option("mpec")
    smoothing: float = option(
        1e-9, nonnegative, "For `'fischer_burmeister'`: each product's value; a mutable Param."
    )
    relaxation: float = option(
        1e-9, nonnegative, "For `'relaxed'`: each product's limit; a mutable Param."
    )
    big_m: Bounds = option(
        None, _bounds, "For `'big_m'`: a bound on multipliers and slacks, where none is derived."
    )


def encoded(plan: Plan, problem: Problem, options: PairOptions, warn: Warn) -> Plan:
    program, kind = plan.program, options.complementarity
    if kind == "fischer_burmeister":
        program = complementarity.fischer_burmeister(program, options.smoothing)
    elif kind == "relaxed":
        program = complementarity.relaxed(program, options.relaxation)
    elif kind == "big_m" and len(program.paired):
        program = complementarity.big_m(program, *_big_ms(problem, program, options.big_m, warn))
    return plan._replace(program=program, uses_mpec=kind == "mpec")


def _with_margin(bounds: Array) -> Array:
    """For rounding. A bound that is a short decimal but for its last digits is that decimal."""
    short = np.array([float(f"{bound:.6g}") for bound in bounds])
    return np.where(abs(short - bounds) <= PRECISION * bounds, short, bounds * (1 + ACCURACY))


def _big_ms(problem: Problem, program: Program, given: Bounds, warn: Warn) -> list[Array]:
    labels, engines = program.without_pairs()[1], Engines(Clock())
    fallback = np.full(len(labels), given if isinstance(given, float) else np.inf)
    for key, bound in given if isinstance(given, list) else ():
        matches = [name == key or name.startswith(f"{key}[") for name, _ in labels]
        if not any(matches):
            raise ValueError(f"The option 'big_m' names '{key}', which has no multiplier.")
        fallback[matches] = bound
    found, is_guessed = [], False
    for what, bounds in zip(("multiplier", "slack"), big_ms(problem, program, engines)):
        derived = _with_margin(bounds)
        is_guessed = is_guessed or bool(np.isinf(derived).any())
        found.append(np.where(np.isfinite(derived), derived, fallback))
        for k in np.flatnonzero(np.isinf(found[-1]))[:1]:
            raise UnsupportedModelError(
                f"No valid bound can be derived for the {what} of '{labels[k].name}', and a "
                "guess could cut off the optimum. Pass one that you know to be valid as "
                "big_m=, or use complementarity='sos1' or the solver bilevel_global."
            )
    if is_guessed:
        warn("It is exact only if the given big_m is valid, which cannot be checked.")
    if len(problem.values):
        warn(
            "The derived bounds hold for the current Param values; transform again after a change."
        )
    return found
