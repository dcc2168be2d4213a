"""Subproblems through any Pyomo solver, named by nlp_solver= or lp_solver=."""

from __future__ import annotations

import logging
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverFactory, SolverResults, SolverStatus

from .._errors import BilevelError, UnsupportedModelError
from .._libraries import Array, np, sparse
from .._threads import shared
from ..modeling.writer import expressions, set_numbers
from ..problem.program import Program
from ..problem.symbols import column
from ..tolerances import ACCURACY
from .clock import Clock
from .linear import LinearProgram
from .solution import Solution, Status

_HOW_TO_GET = {
    "ipopt": "Install it with 'idaes get-extensions' or 'conda install -c conda-forge ipopt'",
    "glpk": "Install glpsol with 'apt install glpk-utils' or 'conda install -c conda-forge glpk'",
    "highs": "Install it with 'pip install highspy'",
}
_STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxIterations": "limit",
    "maxTimeLimit": "limit",
}


def name_of(solver: Any) -> str:
    return solver if isinstance(solver, str) else getattr(solver, "name", type(solver).__name__)


def resolve(option: str, solver: Any) -> Any:
    """The Pyomo solver object for a name or an object; an error if it cannot run."""
    name = name_of(solver)
    with without_warnings():
        if isinstance(solver, str):
            solver = SolverFactory(name)
            if not solver.available(exception_flag=False) and (
                executable := _idaes_executable(name)
            ):
                solver = SolverFactory(name, executable=executable)
        if solver.available(exception_flag=False):
            return solver
    advice = _HOW_TO_GET.get(name.removeprefix("appsi_"), "Put its executable on the PATH")
    raise BilevelError(
        f"{option}='{name}' is not available. {advice}, or leave {option} out to use the "
        "solver that comes with pyomo_bilevel."
    )


def _idaes_executable(name: str) -> str | None:
    if "IDAES_DATA" in os.environ:
        folder = Path(os.environ["IDAES_DATA"])
    elif os.name == "nt":
        folder = Path(os.environ.get("LOCALAPPDATA", "")) / "idaes"
    else:
        folder = Path.home() / ".idaes"
    return shutil.which(name, path=str(folder / "bin"))


@shared
@contextmanager
def without_warnings() -> Iterator[None]:
    """A subproblem may well be infeasible, which Pyomo would log as a warning."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def call(option: str, solver: Any, model: Any, seconds: float, clock: Clock) -> tuple[Status, Any]:
    """The status and the results. A solution among them has been loaded into the model."""
    limit = {"timelimit": max(math.ceil(seconds), 1)} if seconds < math.inf else {}
    try:
        with without_warnings():
            results = solver.solve(model, load_solutions=False, **limit)
    except (ApplicationError, OSError, TimeoutError):
        clock.check()
        return "failed", SolverResults()
    except Exception as error:  # the writers raise many types
        clock.check()
        raise UnsupportedModelError(
            f"A subproblem could not be handed to {option}='{name_of(solver)}': "
            f"{str(error).strip()[:300]} Leave {option} out to use the solver that comes with "
            "pyomo_bilevel."
        ) from error
    status = _STATUSES.get(str(results.solver.termination_condition), "failed")
    if status in ("infeasible", "unbounded"):
        results.solution.clear()
    if len(results.solution):
        results.solver.status = SolverStatus.ok
        with without_warnings():
            model.solutions.load_from(results)
    return status, results


def _run(option: str, solver: Any, model: Any, start: Array, clock: Clock) -> Solution:
    """Solve a model with `z`, `rows` and `objective`."""
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    status, results = call(option, solver, model, clock.remaining, clock)
    clock.check()
    if not len(results.solution):
        return Solution("failed" if status == "optimal" else status)
    point = np.array(
        [s if v.value is None else v.value for v, s in zip(model.z.values(), start)], float
    )
    multipliers = np.zeros(len(model.rows.index_set()))
    for k, row in model.rows.items():
        multipliers[k] = -model.dual.get(row, 0.0)
    if not np.isfinite(np.concatenate([point, multipliers])).all():
        return Solution("failed")
    return Solution(status, point, multipliers=multipliers)


def solve_nonlinear(solver: Any, program: Program, clock: Clock) -> Solution:
    model = pyo.ConcreteModel()
    model.z = pyo.Var(range(program.size))
    for position, variable in model.z.items():
        set_numbers(variable, program, position)
    functions = column([program.objective, program.rows])
    objective, *rows = expressions(
        program, functions, list(model.z.values()), program.values.tolist()
    )
    model.objective = pyo.Objective(expr=objective)
    model.rows = pyo.Constraint(range(len(rows)))
    for k, (row, is_equality) in enumerate(zip(rows, program.equality)):
        if type(row) is not float:
            model.rows[k] = row == 0 if is_equality else row <= 0
        elif not (abs(row) if is_equality else row) <= ACCURACY:
            return Solution("infeasible")
    if type(objective) is float and not len(model.rows):
        found = Solution("optimal", program.start, multipliers=np.zeros(len(rows)))
    else:
        found = _run("nlp_solver", solver, model, program.start, clock)
    if found.point is None:
        return found
    point = np.clip(found.point, program.lower, program.upper)
    return found._replace(point=point, objective=program.evaluate(point)[0])


class ExternalProgram(LinearProgram):
    def __init__(self, solver: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._solver = solver

    def _solve(self, cost: Array, lows: Array, highs: Array) -> Solution:
        found = self._attempt(cost, lows, highs)
        if found.status == "optimal":
            return found._replace(objective=float(cost @ found.point))
        # Solvers blur 'infeasible' and 'unbounded', so an LP with an optimum settles each.
        ordinary = self._attempt(np.zeros(len(cost)), lows, highs, elastic=True)
        if ordinary.status != "optimal":
            return Solution("failed")
        if ordinary.objective > ACCURACY:
            return Solution("infeasible", multipliers=ordinary.multipliers)
        rows = len(self.row_lower)
        ray_lows, ray_highs = (np.where(np.isfinite(b), 0.0, b) for b in (lows, highs))
        ray_lows[rows:], ray_highs[rows:] = (
            np.clip(b[rows:], -1, 1) for b in (ray_lows, ray_highs)
        )
        ray = self._attempt(cost, ray_lows, ray_highs)
        if ray.status == "optimal":
            return Solution("unbounded", ordinary.point, -math.inf, ray=ray.point)
        return Solution("failed")

    def _attempt(self, cost: Array, lows: Array, highs: Array, elastic: bool = False) -> Solution:
        """With `elastic`, minimize the rows' total violation instead."""
        matrix = sparse.csr_array(self.matrix)
        rows, columns = matrix.shape
        bounds = [
            (low if low > -math.inf else None, high if high < math.inf else None)
            for low, high in zip(lows.tolist(), highs.tolist())
        ]
        model = pyo.ConcreteModel()
        model.z = pyo.Var(range(columns), bounds=lambda _, k: bounds[rows + k])
        model.excess = pyo.Var(range(rows + 1), (-1, 1), bounds=(0, None if elastic else 0))
        model.free = pyo.Var()
        model.rows = pyo.Constraint(range(rows))
        for k in range(rows):
            if bounds[k] != (None, None):
                part = slice(matrix.indptr[k], matrix.indptr[k + 1])
                terms = zip(matrix.data[part].tolist(), matrix.indices[part].tolist())
                body = (
                    sum(c * model.z[j] for c, j in terms) + model.excess[k, 1] - model.excess[k, -1]
                )
                low, high = bounds[k]
                model.rows[k] = body == low if low == high else (low, body, high)
        # Some solvers need a row, and one that is more than a bound.
        model.anchor = pyo.Constraint(expr=model.z[0] + model.excess[rows, 1] - model.free == 0)
        terms = zip(cost.tolist(), model.z.values())
        model.objective = pyo.Objective(
            expr=sum(c * v for c, v in terms) + sum(model.excess.values())
        )
        found = _run("lp_solver", self._solver, model, np.clip(0.0, lows, highs)[rows:], self.clock)
        return found._replace(objective=sum(v.value or 0.0 for v in model.excess.values()))
