"""The result contract, the same for every solver."""

import io
import json
import math
import os
import pickle
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
import yaml
from models import (
    GENERAL,
    LOCAL,
    SOLVERS,
    bidding,
    build,
    chain,
    dense_linear,
    market,
    mirrlees,
    model_for,
    solve,
    status,
    tracking,
    values,
    wedge,
)
from pytest import approx

from pyomo_bilevel import verify
from pyomo_bilevel.engines import exact, glpk, highs, ipopt, scip, slsqp
from pyomo_bilevel.engines.solution import Solution
from pyomo_bilevel.modeling.reader import read
from pyomo_bilevel.running.run import Run


@pytest.mark.parametrize("name", SOLVERS)
def test_a_silent_solve_with_every_field(name, capfd):
    m, optimum = model_for(name)
    components = [(c.name, c.active) for c in m.component_objects()]
    with pyo.SolverFactory(name) as solver:
        assert solver.available()
        results = solver.solve(m)
    assert capfd.readouterr() == ("", "")
    assert values(m) == approx(optimum, abs=1e-5)
    assert [(c.name, c.active) for c in m.component_objects()] == components
    found = results.solver
    assert status(results) in (("locallyOptimal", "feasible") if name in LOCAL else ("optimal",))
    assert (found.verified, found.follower_check) == (True, "convex")
    assert found.follower_gap <= 1e-7
    assert found.iterations == len(found.history) > 0
    assert (
        results.problem.lower_bound - 1e-9
        <= pyo.value(m.cost)
        == approx(results.problem.upper_bound)
    )
    assert (results.problem.lower_bound == -math.inf) == (name in LOCAL)
    assert verify(m).ok
    assert len(pickle.loads(pickle.dumps(results)).solver.history) == found.iterations


@pytest.mark.parametrize("name", SOLVERS)
def test_tee_deferred_loading_and_written_results(name, capsys):
    m, optimum = model_for(name)
    before = values(m)
    results = solve(m, name, tee=True, load_solutions=False)
    assert "iteration" in capsys.readouterr().out
    assert values(m) == before
    for form, parse in (("json", json.loads), ("yaml", yaml.safe_load)):
        results.write(ostream=(text := io.StringIO()), format=form)
        assert parse(text.getvalue())["Solver"][0]["Verified"] is True
    m.solutions.load_from(results)
    assert values(m) == approx(optimum, abs=1e-5)


def test_options_are_accepted_in_four_places():
    by_attribute = pyo.SolverFactory("bilevel_sal")
    by_attribute.options["max_iter"] = 2
    for results in (
        solve(mirrlees(), "bilevel_sal", max_iter=2),
        solve(mirrlees(), "bilevel_sal", options={"max_iter": 2}),
        pyo.SolverFactory("bilevel_sal", max_iter=2).solve(mirrlees()),
        by_attribute.solve(mirrlees()),
    ):
        assert (status(results), results.solver.iterations) == ("maxIterations", 2)


def test_without_polish_a_failed_point_is_not_replaced():
    m = mirrlees()
    results = solve(m, "bilevel_kkt", polish=False)
    assert (status(results), values(m)) == ("noSolution", [0.5, 0.5])
    assert results.solver.history[-1]["point"]["x[0]"] == approx(1.99, abs=0.01)
    results = solve(m, "bilevel_kkt")
    assert results.solver.repaired
    assert "repairing" in results.solver.message
    assert values(m) == approx([1, 0.957504], abs=1e-5)


@pytest.mark.parametrize("name", GENERAL)
def test_equal_input_gives_equal_output(name):
    first, second = mirrlees(), mirrlees()
    for m in (first, second):
        solve(m, name, starts=2, seed=3)
    assert values(first) == values(second)


@pytest.mark.parametrize("sense", [1, -1])
def test_duals_have_the_sign_of_the_follower_solved_alone(sense):
    m = build(
        [(1, 2)],
        [(0, 9)] * 3,
        lambda x, *y: x,
        lambda x, a, b, c: sense * (2 * a - 3 * b + 5 * c),
        lower=lambda x, a, b, c: [a >= x, b <= 4, c - x == 2, pyo.inequality(-5, a + b, 50)],
        senses=(1, sense),
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    ours = [m.dual[row] for row in m.lower.rows.values()]
    m.x.fix()
    m.cost.deactivate()
    m.lower.bilevel_guard.deactivate()
    pyo.SolverFactory("appsi_highs").solve(m)
    assert ours == approx([m.dual[row] for row in m.lower.rows.values()])
    assert [abs(dual) for dual in ours] == approx([2, 3, 5, 0])


@pytest.mark.parametrize("name", GENERAL)
def test_several_followers(name):
    m = market(3)
    solve(m, name)
    assert [m.output.value, m.firm[2].output.value] == approx([6, 3], abs=1e-4)


@pytest.mark.parametrize("name", ["bilevel_kkt", "bilevel"])
def test_a_nash_game(name):
    m = market(nash=True)
    assert solve(m, name).solver.verified
    assert [m.output.value, m.firm[0].output.value] == approx([6, 2], abs=1e-5)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", ["bilevel_kkt", "bilevel_sal", "bilevel_global", "bilevel"])
def test_bidding_against_a_price(name, sense):
    m = bidding(sense)
    solve(m, name)
    price = sense * m.market.dual_of(m.market.balance).value
    assert [m.offer.value, price, pyo.value(m.profit)] == approx([5, 7, 25], abs=1e-4)


@pytest.mark.parametrize("name", SOLVERS)
def test_no_time_gives_no_claim(name):
    m, _ = model_for(name)
    before, results = values(m), solve(m, name, timelimit=0)
    assert status(results) == "maxTimeLimit"
    assert results.solver.verified or values(m) == before


def test_a_stopped_search_returns_its_incumbent_and_a_valid_bound():
    m = dense_linear(20, seed=2)
    optimum = solve(m).problem.upper_bound
    for name in ("bilevel_pbb", "bilevel_global"):
        results = solve(m, name, max_iter=1)
        assert (status(results), verify(m).ok) == ("maxIterations", True)
        assert (
            -math.inf < results.problem.lower_bound <= optimum <= results.problem.upper_bound + 1e-6
        )


@pytest.mark.parametrize("name", LOCAL)
def test_an_interrupt_keeps_a_verified_point(name, monkeypatch):
    record = Run.record

    def interrupt(run, *arguments, **fields):
        record(run, *arguments, **fields)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "record", interrupt)
    monkeypatch.setattr("pyomo_bilevel.plugins.driver.GRACE", 30)
    m = tracking()
    results = solve(m, name)
    assert (status(results), results.solver.verified, verify(m).ok) == ("userInterrupt", True, True)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def hard_for_highs():
    """A market split for the leader, which branch and bound cannot finish."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).tolist()
    m = build([(0, 1)] * 50, [(0, 1)], lambda *z: z[-1], lambda *z: z[-1], integer="x")
    for row in weights:
        m.rows.add(sum(w * x for w, x in zip(row, m.x.values())) == sum(row) // 2)
    return m


def hard_for_scip():
    m = dense_linear(60)
    m.x.domain = pyo.Integers
    return m


@pytest.mark.skipif(os.name == "nt", reason="needs a signal from another process")
@pytest.mark.parametrize(
    ("model", "name", "options"),
    [
        (lambda: chain(1000), "bilevel_kkt", {"starts": 500}),
        (hard_for_scip, "bilevel_global", {}),
        (lambda: dense_linear(60), "bilevel_global", {}),
        (hard_for_highs, "bilevel", {}),
    ],
    ids=["Ipopt", "SCIP", "GLPK", "HiGHS"],
)
def test_ctrl_c_inside_an_engine(model, name, options, capfd):
    m = model()
    sender = subprocess.Popen(["sh", "-c", f"sleep 2; kill -INT {os.getpid()}"])
    try:
        results = solve(m, name, timelimit=60, **options)
    finally:
        sender.kill()
        sender.wait()
    assert status(results) == "userInterrupt"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("failure", ["failed", "limit"])
def test_failing_subsolvers_give_an_honest_status(name, failure, monkeypatch):
    for owner, call in ((ipopt, "solve"), (slsqp, "solve"), (scip, "solve")):
        monkeypatch.setattr(owner, call, lambda *_, **__: Solution(failure))
    for engine in (glpk.GlpkProgram, highs.HighsProgram, exact.ExactProgram):
        monkeypatch.setattr(engine, "_solve", lambda *_: Solution("failed"))
    m, _ = model_for(name)
    before, results = values(m), solve(m, name)
    monkeypatch.undo()
    assert status(results) in ("noSolution", "feasible", "locallyOptimal", "maxIterations")
    assert verify(m).ok if results.solver.verified else values(m) == before


def test_a_sweep_reuses_the_compiled_problem_and_notices_other_changes():
    m = tracking()
    m.target = pyo.Param(initialize=2, mutable=True)
    m.cost.expr = (m.x[0] - m.target) ** 2 + (m.lower.y[0] - 1) ** 2
    cache = read(m).problem.cache
    for target in (2, 0, 2.2):
        m.target = target
        solve(m)
        assert m.x[0].value == approx((target + 1) / 2, abs=1e-6)
        assert read(m).problem.cache is cache
    for change, x in (
        (lambda: m.x[0].setub(1.5), 1.5),
        (lambda: m.rows.add(m.lower.y[0] <= 1.25), 1.25),
        (lambda: m.lower.cost.set_value((m.lower.y[0] - 2 * m.x[0]) ** 2), 0.625),
        (lambda: m.x[0].fix(0.5), 0.5),
    ):
        change()
        solve(m)
        assert m.x[0].value == approx(x, abs=1e-6)


@pytest.mark.parametrize("name", GENERAL)
def test_a_param_in_a_bound_stays_live(name):
    m = tracking()
    m.cap = pyo.Param(initialize=1.8, mutable=True)
    m.lower.y[0].setub(m.cap)
    for cap, optimum in ((1.9, [1.5, 1.5]), (0.5, [2, 0.5])):
        m.cap = cap
        solve(m, name)
        assert values(m) == approx(optimum, abs=1e-4)


def test_solves_in_two_threads():
    barrier = threading.Barrier(2)

    def work(name):
        barrier.wait()
        models = [mirrlees(), wedge(), mirrlees(), wedge()]
        for m in models:
            solve(m, name)
        return [value for m in models for value in values(m)]

    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(work, ["bilevel", "bilevel_kkt"]):
            assert found == approx([1, 0.957504, 6, 8] * 2, abs=1e-5)
