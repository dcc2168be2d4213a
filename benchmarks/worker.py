"""Run one contender on the problems from standard input, and print a JSON line for each."""

import ast
import json
import logging
import sys
import time

import baselines
import pyomo.environ as pyo
from problems import build, linear


def ours(contender):
    """A solver's name, perhaps followed by options such as polish=False."""
    from pyomo_bilevel import LowerLevel

    name, *settings = contender.split()
    options = {key: ast.literal_eval(text) for key, text in (s.split("=") for s in settings)}

    def solve(problem, limit):
        m = build(problem, lambda _: LowerLevel())
        started = time.perf_counter()
        found = pyo.SolverFactory(name).solve(m, **{"timelimit": limit, **options}).solver
        claim = "proved" if str(found.termination_condition) == "optimal" else found.verified
        return m, time.perf_counter() - started, claim

    return solve


def main(name, limit):
    logging.disable(logging.CRITICAL)
    solve = ours(name) if name.startswith("bilevel") else getattr(baselines, name)
    for k, problem in enumerate([linear(2, 2, 2, 0), *json.load(sys.stdin)]):
        try:
            m, seconds, claim = solve(problem, limit)
            point = [variable.value for variable in (*m.x.values(), *m.lower.y.values())]
            row = {"seconds": seconds, "claim": claim, "point": point}
        except Exception:  # a contender may refuse a problem in any way
            row = {"seconds": None, "claim": False}
        if k:  # the first problem only loads the libraries
            print("RESULT", json.dumps(row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
