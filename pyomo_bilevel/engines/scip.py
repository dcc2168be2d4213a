"""Global solves with SCIP: spatial branching, integers, and pairs as SOS1 constraints."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

from .._libraries import Array, np, scip, sparse
from ..analysis.convexity import affine_mask
from ..problem.evaluation import Compiled, compiled_jacobian
from ..problem.program import Program
from ..problem.symbols import column, pick
from ..problem.tape import Tape
from .clock import Clock
from .effort import Effort
from .scip_expressions import Translator, Untranslatable
from .silence import silenced
from .solution import Solution, Status

INFINITY = 1e15  # SCIP's numbers mean little beyond this
MEMORY_MB = 4000

_STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "unbounded",
}


class _Split:
    """The objective, the rows and the slacks: the affine ones in bulk, the others on a tape."""

    def __init__(self, program: Program) -> None:
        functions = column([program.objective, program.rows, program.slacks])
        self.affine = affine_mask(functions, program.variables, program.has_jumps)
        affine = pick(functions, self.affine)
        self.matrix = compiled_jacobian(program.inputs, affine, program.variables)
        self.offsets = Compiled(program.inputs, [affine])
        self.tape = Tape(program.inputs, pick(functions, ~self.affine))


def solve(program: Program, clock: Clock, effort: Effort) -> Solution:
    """Raises Untranslatable for a function that SCIP cannot hold."""
    return search(lambda model: _load(model, program, clock, effort), clock, effort)


def search(
    load: Callable[[Any], tuple[list[Any], float]], clock: Clock, effort: Effort
) -> Solution:
    """`load` fills a model, and returns its variables and the floor under its objective."""
    clock.check()
    model = _empty_model()
    try:
        with silenced():
            variables, floor = load(model)
            _configure(model, effort, min(effort.seconds, clock.remaining))
            if effort.watch is None:
                model.optimize()
            else:
                _optimize_watched(model, effort.watch)
    except Untranslatable:
        raise
    except Exception:  # SCIP reports numerical trouble with a plain Exception
        clock.check()
        return Solution("failed")
    if model.getStatus() == "userinterrupt":
        clock.interrupted = True
    return _solution(model, variables, floor, effort)


def _optimize_watched(model: Any, watch: Callable[[float, float], None]) -> None:
    """Without the interpreter's lock, so that another thread can print what `watch` hears."""

    def listen(model: Any, _: Any) -> None:
        best, bound = model.getPrimalbound(), model.getDualbound()
        watch(best if model.getNSols() else math.inf, bound if bound > -INFINITY else -math.inf)

    events = scip.SCIP_EVENTTYPE
    model.attachEventHandlerCallback(listen, [events.NODESOLVED, events.LPSOLVED])
    model.optimizeNogil()


def _empty_model() -> Any:
    model = scip.Model()  # never reused: PySCIPOpt keeps a freed problem's variables by address
    model.hideOutput()
    model.setHeuristics(scip.SCIP_PARAMSETTING.FAST)
    model.setParams(
        {
            "limits/memory": MEMORY_MB,
            "misc/catchctrlc": threading.current_thread() is threading.main_thread(),
            # It would start Ipopt hundreds of times. Points come from the local methods instead.
            "heuristics/multistart/freq": -1,
            "heuristics/subnlp/freq": -1,
            "heuristics/mpec/freq": -1,
            "nlp/disable": True,
        }
    )
    return model


def _configure(model: Any, effort: Effort, seconds: float) -> None:
    model.setParams(
        {
            "limits/time": min(max(seconds, 0.0), 1e20),
            "limits/totalnodes": effort.nodes,
            "limits/absgap": effort.absolute_gap,
            "limits/gap": effort.relative_gap,
            "numerics/feastol": effort.feasibility,
        }
    )
    if effort.cutoff < INFINITY:
        model.setObjlimit(effort.cutoff)


def add_variables(model: Any, lower: Array, upper: Array, integer: Array) -> list[Any]:
    return [
        model.addVar(
            vtype="I" if is_integer else "C",
            lb=low if low > -math.inf else None,
            ub=high if high < math.inf else None,
        )
        for low, high, is_integer in zip(lower.tolist(), upper.tolist(), integer.tolist())
    ]


def _load(model: Any, program: Program, clock: Clock, effort: Effort) -> tuple[list[Any], float]:
    """Returns the variables, and the floor that the objective was given."""
    translator = Translator(model, effort.guards_poles)
    variables = add_variables(model, program.lower, program.upper, program.integer)
    objective, *functions = _functions(translator, program, variables, clock.check)
    floor = -math.inf
    if isinstance(objective, scip.scip.GenExpr) or _can_fall_for_ever(objective):
        # With an unbounded LP under SOS1 constraints, SCIP has been seen to report a false
        # optimum. So it minimizes max(objective, floor), and reaching the floor proves nothing.
        sizes = [abs(program.evaluate(program.start)[0]), abs(effort.cutoff), 1e3]
        floor = -1e3 * max(size for size in sizes if size < INFINITY / 1e3)
        level = model.addVar(lb=floor)
        model.addCons(objective - level <= 0)
        objective = level
    model.setObjective(objective)
    for row, is_equality in zip(functions, program.equality):
        model.addCons(row == 0 if is_equality else row <= 0)
    for position, slack in zip(program.paired, functions[len(program.equality) :]):
        stand_in = model.addVar(lb=0.0)
        model.addCons(slack - stand_in == 0)
        model.addConsSOS1([variables[position], stand_in])
    return variables, floor


def _can_fall_for_ever(objective: Any) -> bool:
    return any(
        abs(term[0].getLbOriginal() if coefficient > 0 else term[0].getUbOriginal()) > INFINITY
        for term, coefficient in objective.terms.items()
        if coefficient and len(term)
    )


def _functions(
    translator: Translator, program: Program, variables: list[Any], check: Callable[[], None]
) -> list[Any]:
    split: _Split = program.memo("scip", lambda: _Split(program))
    origin = np.zeros(program.size)
    matrix = sparse.csr_array(split.matrix(origin, program.values))
    (offsets,) = split.offsets(origin, program.values)
    if not (abs(np.concatenate([matrix.data, offsets])) < 1e19).all():
        raise Untranslatable("a number of 1e19 or more")
    terms = [scip.scip.Term(variable) for variable in variables]
    indices, data, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    affine = (
        scip.Expr(
            {terms[k]: c for k, c in zip(indices[a:b], data[a:b])} | {scip.scip.Term(): offset}
        )
        for a, b, offset in zip(ends, ends[1:], offsets.tolist())
    )
    check()
    leaves = [
        translator.leaf(v)._replace(range=r)
        for v, r in zip(variables, zip(program.lower.tolist(), program.upper.tolist()))
    ]
    outputs = split.tape.run([leaves, program.values.tolist()], translator.apply)
    curved = (
        scip.Expr() + e if type(e) is float else e for e in map(translator.expression, outputs)
    )
    check()
    return [next(affine if is_affine else curved) for is_affine in split.affine]


def _solution(model: Any, variables: list[Any], floor: float, effort: Effort) -> Solution:
    status = _STATUSES.get(model.getStatus(), "limit")
    point: Array = None
    objective = math.inf
    if model.getNSols() and status != "infeasible":
        best = model.getBestSol()
        point = np.array([model.getSolVal(best, variable) for variable in variables])
        objective = model.getSolObjVal(best)
    bound = min(model.getDualbound(), effort.cutoff) if status != "infeasible" else effort.cutoff
    if status == "unbounded" or bound < max(0.999 * floor, -INFINITY):
        status, bound = ("unbounded" if status == "optimal" else status), -math.inf
    return Solution(status, point, objective, bound=bound)
