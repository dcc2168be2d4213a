"""The command pyomo-bilevel, which solves an MPS + AUX file."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo.core import value
from pyomo.opt import SolverFactory

from .._errors import BilevelError
from .._version import __version__
from ..engines.silence import say
from ..modeling.files.reading import read_mps
from .solvers import METHODS

BAD_INPUT, UNPROVED, NO_POINT, INTERRUPTED = 2, 3, 6, 130
_CODES = {"optimal": 0, "infeasible": 4, "unbounded": 5, "userInterrupt": INTERRUPTED}
_EPILOG = (
    "exit codes: 0 optimal, 2 bad input, 3 a verified point without a proof, 4 infeasible, "
    "5 unbounded, 6 no point, 130 interrupted"
)


def _option(text: str) -> tuple[str, str]:
    name, equals, setting = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not '{text}'")
    return name.strip(), setting.strip()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pyomo-bilevel", description="Solve a bilevel problem in MPS + AUX format.", epilog=_EPILOG
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="an MPS file, gzipped or not")
    add("--aux", metavar="FILE", help="its AUX file; by default the .aux or .txt beside it")
    add("--solver", default="bilevel", choices=[method.name for method in METHODS])
    add("--time-limit", "--timelimit", metavar="SECONDS", help="stop with the best point so far")
    add(
        *("-o", "--option"),
        metavar="NAME=VALUE",
        type=_option,
        action="append",
        default=[],
        help="an option of the solver, such as relative_gap=0.01; may be repeated",
    )
    add("--json", metavar="FILE", type=Path, help="save the status and the solution")
    add("-q", "--quiet", action="store_true", help="show no progress")
    add("--version", action="version", version=__version__)
    return parser


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _report(model: Any, results: Any) -> dict[str, Any]:
    solver, bounds = results.solver, results.problem
    bound = bounds.lower_bound if model.objective.is_minimizing() else bounds.upper_bound
    has_point = solver.verified
    return {
        "status": str(solver.termination_condition),
        "objective": value(model.objective) if has_point else None,
        "bound": _finite(bound),
        "seconds": round(solver.wallclock_time, 3),
        "message": solver.message,
        "verified": has_point,
        "x": model.x.extract_values() if has_point else None,
        "y": model.lower.y.extract_values() if has_point else None,
    }


def _solve(arguments: argparse.Namespace) -> int:
    target = arguments.json
    if target is not None and (target.is_dir() or not target.parent.is_dir()):
        raise ValueError(f"--json cannot write '{target}'. Name a file in a folder that exists.")
    model = read_mps(arguments.file, arguments.aux)
    options = {"tee": not arguments.quiet, "timelimit": arguments.time_limit}
    options |= dict(arguments.option) | {"load_solutions": True}
    report = _report(model, SolverFactory(arguments.solver).solve(model, options=options))
    for name in ("status", "objective", "bound", "seconds"):
        entry = report[name]
        say(f"{name + ':':11}{f'{entry:.10g}' if isinstance(entry, float) else entry or 'none'}")
    if target is not None:
        target.write_text(json.dumps(report, indent=1) + "\n", encoding="utf-8")
    return _CODES.get(report["status"], UNPROVED if report["verified"] else NO_POINT)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        return _solve(_parser().parse_args(arguments))
    except (BilevelError, ValueError, OSError) as error:
        print(f"pyomo-bilevel: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
