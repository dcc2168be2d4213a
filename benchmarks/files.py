"""Solve a folder of MPS + AUX files, beside MibS if its executable is given.

python benchmarks/files.py FOLDER --mibs PATH
"""

import argparse
import math
import multiprocessing
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyomo.environ as pyo

from pyomo_bilevel import ModelError, read_mps, write_mps

SHIFT = 1.0  # seconds added to each time in the geometric mean


def ours(path, limit):
    """Seconds, reading included, and the optimum if it was proved."""
    started = time.perf_counter()
    model = read_mps(path)
    results = pyo.SolverFactory("bilevel").solve(model, timelimit=limit)
    is_proved = str(results.solver.termination_condition) == "optimal"
    optimum = model.objective.sense * pyo.value(model.objective) if is_proved else None
    return time.perf_counter() - started, optimum


def mibs(executable, path, limit):
    """The files as they are, since MibS gains from the interdiction dialect. If it fails on
    them, it gets them as write_mps gives them."""
    stem = path.name.removesuffix(".gz").removesuffix(".mps")
    candidates = [path.with_name(stem + ending) for ending in (".aux", ".txt")]
    seconds, optimum = _run(executable, path, next(filter(Path.exists, candidates), ""), limit)
    if optimum is not None or seconds >= limit:
        return seconds, optimum
    with tempfile.TemporaryDirectory() as folder:
        write_mps(read_mps(path), mps := Path(folder, "instance.mps"))
        return _run(executable, mps, mps.with_suffix(".aux"), limit)


def _run(executable, mps, aux, limit):
    command = [executable, "-Alps_instance", mps, "-MibS_auxiliaryInfoFile", aux]
    started = time.perf_counter()
    try:
        log = subprocess.run(command, capture_output=True, timeout=limit).stdout
    except subprocess.TimeoutExpired:
        log = b""
    cost = re.search(rb"^Cost = (\S+)", log, re.M)
    is_proved = cost and b"Search completed" in log
    return time.perf_counter() - started, float(cost[1]) if is_proved else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mibs", type=lambda path: Path(path).resolve(), help="its executable")
    parser.add_argument("--time-limit", type=float, default=20)
    options = parser.parse_args()
    limit, rows, disagreements = options.time_limit, [], 0
    names = ["bilevel", "MibS"][: 1 + bool(options.mibs)]
    print("| file | " + " | ".join(f"{name}: s | optimum" for name in names) + " |")
    print("|---" * (1 + 2 * len(names)) + "|")
    for path in sorted([*options.folder.glob("*.mps"), *options.folder.glob("*.mps.gz")]):
        try:
            # A process of its own, so that each solve pays for loading the numerical libraries.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row = [pool.submit(ours, path, limit).result()]
        except ModelError as error:
            print(f"| {path.name} | {error} |")
            continue
        rows.append(row := row + [mibs(options.mibs, path, limit) for _ in names[1:]])
        optima = [optimum for _, optimum in row if optimum is not None]
        differs = bool(optima) and not math.isclose(
            min(optima), max(optima), rel_tol=1e-5, abs_tol=1e-5
        )
        disagreements += differs
        cells = (f"{s:.2f} | {'none' if value is None else f'{value:.7g}'}" for s, value in row)
        print(f"| {path.name} | {' | '.join(cells)} |{' they differ' * differs}", flush=True)
    for name, runs in zip(names, zip(*rows)):
        times = [(limit if optimum is None else seconds) + SHIFT for seconds, optimum in runs]
        proved = sum(optimum is not None for _, optimum in runs)
        mean = statistics.geometric_mean(times) - SHIFT
        print(f"{name}: {proved} of {len(runs)} proved; shifted geometric mean {mean:.2f} s")
    return int(disagreements > 0)


if __name__ == "__main__":
    raise SystemExit(main())
