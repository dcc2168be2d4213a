"""bilevel_sbp, against closed forms and an LP solver."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from models import FREE, PLUS, build, nearest_solution, solve, status, values
from pytest import approx
from scipy.optimize import linprog


def larger(a, b):
    return (a + b + abs(a - b)) / 2


@pytest.mark.parametrize("shape", [(3, 8), (25, 100)])
def test_the_least_l1_solution(shape):
    rng = np.random.default_rng(0)
    matrix, right = rng.normal(size=shape), rng.normal(size=shape[0])
    m = build(
        [],
        [FREE] * shape[1],
        lambda *y: sum(map(abs, y)),
        lambda *y: sum(
            (sum(c * v for c, v in zip(row, y)) - b) ** 2 for row, b in zip(matrix, right)
        ),
    )
    assert status(solve(m, "bilevel_sbp", polish=False)) == "optimal"
    truth = linprog(np.ones(2 * shape[1]), A_eq=np.hstack([matrix, -matrix]), b_eq=right).x
    assert values(m) == approx(truth[: shape[1]] - truth[shape[1] :], abs=1e-5)


CASES = {
    "maximum by abs": (lambda a, b: larger(a, 2 * b), lambda a, b: (a + b - 3) ** 2, None, [2, 1]),
    "maximum by Expr_if": (
        lambda a, b: pyo.Expr_if(a >= 2 * b, a, 2 * b),
        lambda a, b: (a + b - 3) ** 2,
        None,
        [2, 1],
    ),
    "disc": (
        lambda a, b: -b,
        lambda a, b: (a - 1) ** 2,
        lambda a, b: [a**2 + b**2 <= 4],
        [1, math.sqrt(3)],
    ),
    "gradient not Lipschitz": (
        lambda a, b: a**2 + b**2,
        lambda a, b: abs(a + b - 2) ** 1.5,
        None,
        [1, 1],
    ),
    "flat": (lambda a, b: a**2 + b**2, lambda a, b: (a + b - 2) ** 4, None, [1, 1]),
    "slow": (
        lambda a, b: a**2 + b**2,
        lambda a, b: (a - 1) ** 2 + 1e-4 * (b - 2) ** 2,
        None,
        [1, 2],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case):
    leader, follower, rows, optimum = CASES[case]
    m = build([], [(-5, 5)] * 2, leader, follower, lower=rows)
    assert solve(m, "bilevel_sbp", polish=False).solver.verified
    assert values(m) == approx(optimum, abs=1e-4)


def test_both_stopping_rules_and_the_papers_single_step():
    for options in ({"follower_optimum": 0}, {"gradient_steps": 1}):
        m = nearest_solution()
        assert status(solve(m, "bilevel_sbp", polish=False, **options)) == "optimal"
        assert values(m) == approx([2, 0], abs=1e-5)
    results = solve(nearest_solution(), "bilevel_sbp", follower_optimum=-1, max_iter=3)
    assert (
        results.solver.iterations == 3 > solve(nearest_solution(), "bilevel_sbp").solver.iterations
    )


def test_a_polyhedron():
    m = build(
        [],
        [PLUS] * 3,
        lambda a, b, c: (a - 1) ** 2 + b**2,
        lambda a, b, c: c - a - b,
        lower=lambda a, b, c: [a + b + c == 3],
    )
    solve(m, "bilevel_sbp", polish=False)
    assert values(m) == approx([2, 1, 0], abs=1e-5)
