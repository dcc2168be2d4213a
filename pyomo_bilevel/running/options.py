"""The options that every solver has, and their validation."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from .method import Option, boolean, nonnegative, whole


def _pyomo_solver(value: Any) -> Any:
    if not (isinstance(value, str) or (hasattr(value, "solve") and hasattr(value, "available"))):
        raise ValueError("expected a solver's name or a Pyomo solver object")
    return value


def _executor(value: Any) -> Any:
    if hasattr(value, "get_executor"):  # a Dask client
        return value.get_executor(pure=False)
    if not hasattr(value, "submit"):
        raise ValueError("expected a concurrent.futures.Executor")
    return value


def _no_file(value: Any) -> None:
    raise ValueError("these solvers write no solution file; use results.write(filename=...)")


def _patterns(value: Any) -> tuple[str, ...]:
    try:
        return tuple(
            re.compile(name).pattern for name in ([value] if isinstance(value, str) else value)
        )
    except re.error as error:
        raise ValueError(f"expected names or regular expressions ({error})") from None


COMMON = (
    Option("tee", False, boolean, "Print the iterations."),
    Option("logfile", None, os.fspath, "A file for what `tee` would print."),
    Option("solnfile", None, _no_file, "Only `None`; `results.write` saves a solution."),
    Option("suffixes", (), _patterns, 'With `["dual"]`, the results hold the followers\' duals.'),
    Option("timelimit", None, nonnegative, "Seconds for the whole solve, checking included."),
    Option("load_solutions", True, boolean, "Load the verified point into the model."),
    Option("polish", True, boolean, "Repair and polish a last point that is not a sound answer."),
    Option("starts", 1, whole(1), "Start points for a local method; the first is the model's."),
    Option("seed", 0, whole(0), "Seed for all sampling."),
    Option(
        "executor",
        None,
        _executor,
        "A `concurrent.futures.Executor` for starts, independent parts and convex followers.",
    ),
    Option("nlp_solver", None, _pyomo_solver, "A Pyomo solver, or its name, in place of Ipopt."),
    Option("lp_solver", None, _pyomo_solver, "A Pyomo solver, or its name, in place of GLPK."),
    Option(
        "mip_solver",
        None,
        _pyomo_solver,
        "A Pyomo solver, or its name, for the mixed-integer linear subproblems.",
    ),
)


def validated(who: str, options: tuple[Option, ...], given: Mapping[str, Any]) -> SimpleNamespace:
    """Every option's value. None stands for the default."""
    known = {option.name: option for option in options}
    values = {name: option.default for name, option in known.items()}
    for name, value in given.items():
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean '{close[0]}'?" if close else f"It has: {', '.join(known)}."
            raise ValueError(f"{who} has no option '{name}'. {hint}")
        try:
            values[name] = known[name].default if value is None else known[name].validate(value)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"Bad value {value!r} for the option '{name}' of {who}: {error}."
            ) from None
    return SimpleNamespace(**values)
