"""variant="paper": the iterates against the papers' formulas, written out again with NumPy."""

import runpy
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from models import FREE, build, kinked, market, model_for, nearest_solution, solve, status, wedge
from pytest import approx
from scipy.optimize import linprog
from scipy.special import logsumexp, softmax

from pyomo_bilevel import UnsupportedModelError

PAPERS = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples/papers.py")))
FIVE = ["bilevel_sal", "bilevel_gn", "bilevel_ebsa", "bilevel_sbp", "bilevel_pbb"]


def published(m, name, **options):
    return solve(m, name, variant="paper", polish=False, **options)


def points(results):
    return np.array([list(record["point"].values()) for record in results.solver.history])


def column(results, name):
    return [record[name] for record in results.solver.history if name in record]


@pytest.mark.parametrize(
    ("model", "name", "optimum"),
    [
        (model, name, optimum)
        for model, name, _, optimum in PAPERS.EXAMPLES
        if "5_4" not in model.__name__
    ],
)
def test_an_example_ends_verified_at_its_optimum(model, name, optimum):
    m = model()
    results = published(m, name)
    assert results.solver.verified and not results.solver.repaired
    assert pyo.value(m.cost) == approx(optimum, rel=1e-4, abs=1e-5)
    assert results.solver.history[-1]["objective"] == approx(pyo.value(m.cost), abs=1e-6)


def test_a_published_answer_is_still_checked():
    """Rule (B) takes this follower's slow steps for convergence."""
    m = PAPERS.dempe_5_4()
    results = published(m, "bilevel_sbp", tol=1e-5)
    assert status(results) == "noSolution" and "can do better" in results.solver.message
    assert m.lower.y[0].value is None


def test_sal_takes_the_steps_of_algorithm_3_1():
    grid, width = np.linspace(-2, 2, 40001, retstep=True)

    def rows(z, rho):
        """grad_y f and f - gamma, and their gradients."""
        x, y = z
        left, right = np.exp(-((y + 1) ** 2)), np.exp(-((y - 1) ** 2))
        slope = 2 * x * (y + 1) * left + 2 * (y - 1) * right
        bend = 2 * x * left * (1 - 2 * (y + 1) ** 2) + 2 * right * (1 - 2 * (y - 1) ** 2)
        exponents = rho * (x * np.exp(-((grid + 1) ** 2)) + np.exp(-((grid - 1) ** 2)))
        gamma, pull = (
            -logsumexp(exponents, b=width) / rho,
            -softmax(exponents) @ np.exp(-((grid + 1) ** 2)),
        )
        return np.array([slope, -x * left - right - gamma]), np.array(
            [[2 * (y + 1) * left, bend], [-left - pull, slope]]
        )

    def lagrangian(z, rho, multipliers, c):
        values, slopes = rows(z, rho)
        shifted = np.maximum(multipliers + c * values, [-np.inf, 0])
        value = (z - [2, 1]) @ (z - [2, 1]) + shifted @ shifted / (2 * c)
        return value, 2 * (z - [2, 1]) + shifted @ slopes, shifted

    z, multipliers, expected = np.array([0.5, 0.5]), np.array([100.0, 100.0]), []
    for rho, c in (
        (100, 100),
        (1e3, 100),
        (1e4, 1e3),
    ):  # the second residual is above half the first
        for _ in range(20):
            value, slope, _ = lagrangian(z, rho, multipliers, c)
            for length in 0.7 ** np.arange(99):
                move = np.clip(z - length * slope, [-np.inf, -2], [np.inf, 2]) - z
                if lagrangian(z + move, rho, multipliers, c)[0] - value <= 1e-6 * slope @ move:
                    break
            z = z + move
            if np.linalg.norm(move) / length < 5e5 / rho:
                break
        multipliers = lagrangian(z, rho, multipliers, c)[2]
        expected.append(z)
    results = published(PAPERS.xu_ye_4_1(), "bilevel_sal", max_iter=3)
    assert points(results) == approx(np.array(expected), abs=1e-6)
    assert column(results, "penalty") == [100, 100, 1000]


@pytest.mark.parametrize("penalty", [0.6, 0.7, 0.8])
def test_gn_takes_full_steps_on_the_printed_system_of_example_4_9(penalty):
    def system(z, mu):
        x, y, u, w = z
        pairs = [np.sqrt(a**2 + y**4 + 2 * mu) - a + y**2 for a in (u, w)]
        return np.array([2 * x - 2, 2 * y * (1 + u - penalty * w), x**2 + 2 * y * w, *pairs])

    z, expected = np.array([1, 1, 0.01, 0.01]), []
    for _ in range(6):
        jacobian = np.array([system(z + 1e-20j * e, 1e-11).imag * 1e20 for e in np.eye(4)]).T
        z = z - np.linalg.lstsq(jacobian, system(z, 0), rcond=None)[0]
        expected.append(z[:2])
    results = published(PAPERS.fliege_4_9(), "bilevel_gn", penalty=penalty)
    assert points(results)[:6] == approx(np.array(expected), rel=1e-6)
    assert points(results)[-1] == approx([1, 0], abs=1e-3) and results.solver.verified


def test_the_history_of_gn_has_the_users_penalty_in_both_variants():
    for variant in ("tuned", "paper"):
        results = solve(kinked(scale=1e3), "bilevel_gn", penalty=0.02, variant=variant)
        assert column(results, "penalty")[0] == approx(0.02)
    assert set(column(published(kinked(scale=1e3), "bilevel_gn"), "penalty")) == {
        100,
        10,
        1,
        0.1,
        0.01,
    }


def test_ebsa_takes_armijo_steps_down_the_gradient():
    """The follower copies x, so theta = 3 (x - 2)^2 + (x - 1)^2."""
    m = build(
        [FREE],
        [FREE],
        lambda x, y: 3 * (x - 2) ** 2 + (y - 1) ** 2,
        lambda x, y: (y - x) ** 2,
        start=(0, 0),
    )
    x, expected = 0.0, []
    for _ in range(8):
        expected.append(x)
        slope = 8 * x - 14
        length = next(a for a in 0.7 ** np.arange(50) if a * (4 * a - 1) <= -0.05 * a)
        x -= length * slope
    results = published(m, "bilevel_ebsa", max_iter=8)
    assert points(results)[:, 0] == approx(expected, abs=1e-7)
    assert column(results, "barrier") == approx(0.8 ** np.arange(1, 9))
    assert status(results) == "maxIterations"


def test_ebsa_shrinks_the_barrier_by_either_factor_and_raises_the_penalty_by_a_quarter():
    m = kinked()
    m.x.setub(0.8)
    results = published(m, "bilevel_ebsa", penalty=0.5, max_iter=60)
    barriers, penalties = np.array(column(results, "barrier")), column(results, "penalty")
    failures = np.log(barriers / np.append(1, barriers[:-1]) / 0.8) / np.log(0.95)
    assert failures == approx(failures.round(), abs=1e-9) and failures.sum() >= 1
    assert {round(new / old, 9) for old, new in pairwise(penalties)} == {1, 1.25}


@pytest.mark.parametrize("unit", [1, 1e5])
def test_sbp_takes_one_step_and_its_slack_in_the_users_units(unit):
    """With s = (y1 + y2) / unit - 2 the follower's value is s^2, and a step multiplies s by 0.6."""
    m = build(
        [],
        [(-5 * unit, 5 * unit)] * 2,
        lambda a, b: (a / unit - 3) ** 2 + (b / unit - 1) ** 2,
        lambda a, b: ((a + b) / unit - 2) ** 2,
        start=(unit, unit / 2),
    )
    width, expected = 0.5, []
    for k in range(6):
        width = ((0.6 * width) ** 2 + 0.25**k) ** 0.5
        expected.append((2 - width) ** 2 / 2)
    results = published(m, "bilevel_sbp", eta=0.25, step_length=0.1 * unit**2, max_iter=6)
    assert column(results, "objective") == approx(expected, abs=1e-6)


def test_eta_shows_the_level_sets_in_the_tuned_variant_too():
    results = solve(nearest_solution(), "bilevel_sbp", eta=0.1)
    assert column(results, "slack")[:4] == approx([1, 0.1, 0.01, 0.001])
    assert status(results) == "optimal"


def phi(multipliers, t):
    """Quy and Muu's (20) for their example, over (u1, u2, v1, v2, v3)."""
    rows, limits = np.array([[1, 1, 0, 0, 0], [-2, 0, 1, -1, 0], [1, -3, 0, 1, -1]]), [2, -2.5, 2]
    gap = np.append(-np.array(multipliers) @ rows[1:, :2], [-4, 1, 5])
    least = linprog(np.array([-2, 1, 0.5, 0, 0]) + t * gap, rows, limits).fun
    return least + t * np.dot(multipliers, limits[1:])


def beta(vertices, t):
    """Their (LS)."""
    dual = -np.array([[1, 0], [-1, 1], [0, -1]]) @ np.transpose(vertices)
    return linprog([phi(v, t) for v in vertices], dual, [-4, 1, 5], [[1, 1, 1]], [1]).fun


def test_pbb_repeats_the_worked_example():
    results = published(PAPERS.quy_muu_4_3(), "bilevel_pbb", penalty=5)
    history = results.solver.history[:-1]
    simplices = [np.array(r["simplex"])[:, 1:] / np.array(r["simplex"])[:, :1] for r in history]
    assert simplices[0] == approx(np.array([(0, 0), (11, 0), (0, 11)]))
    assert history[1]["alpha"] == approx(-3.25)
    assert simplices[4] == approx(np.array([(0, 0), (6, 5), (0, 11)]))
    assert np.array(history[4]["divided_at"][1:]) / history[4]["divided_at"][0] == approx(
        [4, 10 / 3]
    )
    # Each bound is that of the simplex which is chosen next. The paper has -3.25 for the last.
    assert [r["beta"] for r in history[:-1]] == approx([beta(s, 5) for s in simplices[1:]])
    assert status(results) == "optimal"


def test_pbb_adds_its_step_to_the_penalty_until_that_is_exact():
    """The least exact penalty is 1/8."""
    results = published(PAPERS.quy_muu_4_3(), "bilevel_pbb", first_penalty=0.01, penalty_step=0.05)
    assert sorted(set(np.round(column(results, "penalty"), 9))) == [0.01, 0.06, 0.11, 0.16]
    assert {"1b", "2b", "2a"} <= set(column(results, "case"))
    assert results.problem.lower_bound == approx(-3.25, abs=1e-3)


def test_pbb_bisects_at_every_nth_iteration():
    history = published(
        PAPERS.quy_muu_4_3(), "bilevel_pbb", penalty=5, bisect_every=2
    ).solver.history
    corners, middle = np.array(history[2]["simplex"]), np.array(history[2]["divided_at"])
    assert corners[:, 1:] / corners[:, :1] == approx(np.array([(0, 0), (11, 0), (6, 5)]))
    assert middle[1:] / middle[0] == approx([5.5, 0])


@pytest.mark.parametrize("name", FIVE)
def test_the_tuned_variant_is_the_default(name):
    histories = [
        column(solve(model_for(name)[0], name, **options), "objective")
        for options in ({}, {"variant": "tuned"})
    ]
    assert histories[0] == histories[1] != []


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bilevel_gn", {"variant": "book"}, "'tuned', 'paper'"),
        ("bilevel_sal", {"beta": 0.9}, "'beta'.*variant='paper'"),
        ("bilevel_sal", {"variant": "paper", "beta": 1}, "between 0 and 1"),
        ("bilevel_pbb", {"variant": "paper", "split_after": 5}, "'split_after'.*variant='tuned'"),
        ("bilevel_kkt", {"variant": "paper"}, "no option 'variant'"),
    ],
)
def test_an_option_of_the_other_variant_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        solve(wedge(), name, **options)


def test_sal_refuses_a_follower_outside_the_papers_class():
    with pytest.raises(UnsupportedModelError, match=r"only bounds.*'lower.rows\[1\]'"):
        published(kinked(), "bilevel_sal")


@pytest.mark.parametrize("name", ["bilevel_gn", "bilevel_ebsa"])
def test_several_followers_and_starts(name):
    m = market()
    assert solve(m, name, variant="paper", starts=2).solver.verified
    assert m.output.value == approx(6, abs=1e-3)
