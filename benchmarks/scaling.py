"""How time and memory grow, and what a re-solve and the import cost."""

import gc
import resource
import statistics
import subprocess
import sys
import time

import numpy as np
import pyomo.environ as pyo
from problems import build, linear

from pyomo_bilevel import LowerLevel


def _timed(action, *arguments, **keywords):
    started = time.perf_counter()
    result = action(*arguments, **keywords)
    return time.perf_counter() - started, result


def _solve(m, name="bilevel", **options):
    return pyo.SolverFactory(name).solve(m, **options)


def _chain(size):
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=2, mutable=True)
    m.x = x = pyo.Var(range(size), bounds=(-5, 5), initialize=2)
    m.lower = LowerLevel()
    m.lower.y = y = pyo.Var(range(size), bounds=(0, 4), initialize=1)
    links = sum((y[i] - y[i + 1]) ** 2 for i in range(size - 1))
    m.lower.cost = pyo.Objective(expr=sum((y[i] - x[i]) ** 2 for i in x) + links)
    m.cost = pyo.Objective(expr=sum((x[i] - m.target) ** 2 + (y[i] - i % 3) ** 2 for i in x))
    return m


def transformation():
    transform = pyo.TransformationFactory("bilevel.kkt").apply_to
    transform(_chain(100))
    for size in (1000, 10_000):
        print(f"bilevel.kkt, {size} variables a level: {_timed(transform, _chain(size))[0]:.2f} s")


def local_methods():
    for name, size in (("bilevel_ebsa", 1000), ("bilevel_ebsa", 10_000), ("bilevel_gn", 1000)):
        seconds, results = _timed(_solve, _chain(size), name)
        status = results.solver.termination_condition
        print(f"{name}, {size} variables a level: {status} in {seconds:.1f} s")


def linking_rows():
    _solve(build(linear(2, 2, 2, 0), lambda _: LowerLevel()), "bilevel_pbb")
    print("| linking rows | proved of 5 | median s | longest s |\n|---|---|---|---|")
    for rows in (2, 4, 7, 10, 15, 20):
        models = [build(linear(40, 10, rows, seed), lambda _: LowerLevel()) for seed in range(5)]
        runs = [_timed(_solve, m, "bilevel_pbb", timelimit=10) for m in models]
        proved = sum(str(results.solver.termination_condition) == "optimal" for _, results in runs)
        seconds = [run[0] for run in runs]
        print(f"| {rows} | {proved} | {statistics.median(seconds):.2f} | {max(seconds):.2f} |")


def least_l1():
    from scipy.optimize import linprog

    rng = np.random.default_rng(0)
    matrix, right = rng.normal(size=(100, 500)), rng.normal(size=100)
    m = pyo.ConcreteModel()
    m.lower = LowerLevel()
    m.lower.y = y = pyo.Var(range(500))
    misses = (sum(c * v for c, v in zip(row, y.values())) - b for row, b in zip(matrix, right))
    m.lower.cost = pyo.Objective(expr=sum(miss**2 for miss in misses))
    m.cost = pyo.Objective(expr=sum(abs(v) for v in y.values()))
    seconds = _timed(_solve, m, "bilevel_sbp")[0]
    truth = linprog(np.ones(1000), A_eq=np.hstack([matrix, -matrix]), b_eq=right).x
    error = abs([v.value for v in y.values()] - truth[:500] + truth[500:]).max()
    print(f"least l1 norm, 100 by 500: {seconds:.1f} s, within {error:.1e} of the LP's solution")


def resolve():
    for name, size in (
        ("bilevel", 3),
        ("bilevel_kkt", 3),
        ("bilevel", 300),
        ("bilevel_kkt", 300),
        ("bilevel_ebsa", 300),
    ):
        _solve(_chain(3), name)
        pairs = []
        for _ in range(5):
            first = _timed(_solve, m := _chain(size), name)[0]
            m.target = 2.1
            pairs.append((first, _timed(_solve, m, name)[0]))
        first, again = map(statistics.median, zip(*pairs))
        print(
            f"{name}, {size} variables a level: {first:.3f} s, again {again:.3f} s "
            f"({again / first:.2f})"
        )


def import_time():
    code = (
        "import time, pyomo.environ; t = time.time(); import pyomo_bilevel; print(time.time() - t)"
    )
    runs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    print(f"import, after pyomo.environ: {statistics.median(runs):.3f} s")


def memory():
    names = ["bilevel", "bilevel_kkt", "bilevel_ebsa", "bilevel_pbb", "bilevel_global"]
    for count in range(1, 1001):
        is_linear = count % 5 > 2
        _solve(
            build(linear(3, 3, 3, count % 20), lambda _: LowerLevel()) if is_linear else _chain(2),
            names[count % 5],
        )
        if count in (100, 500, 1000):
            gc.collect()
            print(
                f"peak memory after {count} solves: "
                f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
            )


MEASURES = {
    f.__name__: f
    for f in (memory, import_time, resolve, transformation, local_methods, linking_rows, least_l1)
}
