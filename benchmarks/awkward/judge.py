"""Solve one disguised model, and compare every claim with its exact answer."""

import math
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_bilevel import verify

from .disguise import Disguise
from .kinds import KINDS

TOLERANCE = 1e-3  # times 1 + |optimum|, in the small numbers; ten times the widest default gap
SECONDS = 5


class Outcome(NamedTuple):
    verdict: str  # 'proved', 'unproved' or 'false'
    detail: str


def written(kind, seed, is_plain=False):
    """The same seed gives the same problem, plain or not."""
    disguise = Disguise(np.random.default_rng([seed, 1]), is_plain)
    return disguise, KINDS[kind](disguise, np.random.default_rng([seed, 2]))


def judge(kind, seed, **options):
    disguise, answer = written(kind, seed)
    solver, truth = answer.solvers[seed % 3 // 2], answer.optimum
    results = pyo.SolverFactory(solver).solve(disguise.model, timelimit=SECONDS, **options)
    status, bound = str(results.solver.termination_condition), disguise.small_bound(results)
    value = pyo.value(answer.objective) if results.solver.verified else math.inf
    slack = TOLERANCE * (1 + abs(truth)) if truth < math.inf else 0.0
    faults = {
        "a point beats the optimum": value < truth - slack,
        "the bound cuts off the optimum": bound > truth + slack,
        "the point is not optimal": status == "optimal" and value > truth + slack,
        "there is an optimum": status == "unbounded"
        or (status == "infeasible" and truth < math.inf),
    }
    doubts = [] if status in ("optimal", "infeasible") else ["no proof"]
    for points, is_right in (answer.right, True), (answer.wrong, False):
        for point in points:
            disguise.assign(answer.variables, point)
            if (check := verify(disguise.model)).ok and not is_right:
                faults["verify accepts a wrong point"] = check.follower_check != "multistart"
            elif not check.ok and is_right:
                doubts.append(f"verify rejects a right point ({check})")
    found = [fault for fault, is_there in faults.items() if is_there]
    figures = f"{solver} says {status} {value:.6g}, bound {bound:.6g}; the truth is {truth:.6g}"
    detail = f"{'; '.join(found + doubts)}: {figures}; {' '.join(sorted(disguise.kinds))}"
    return Outcome("false" if found else "unproved" if doubts else "proved", detail)
