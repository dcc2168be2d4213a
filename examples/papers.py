"""Examples from the five papers: the published, the corrected and the computed optimum.

The papers are listed in docs/solvers.md. Each example runs its paper's method without repair.
Where a paper prints only a point, the published figure is the objective there.
"""

import pyomo.environ as pyo
from pyomo.environ import exp, sqrt

from pyomo_bilevel import LowerLevel

FREE, PLUS = (None, None), (0, None)


def model(x, y, leader, follower, upper=None, lower=None, start=()):
    """Both levels minimize. `x` and `y` list bounds; each function takes all the variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(x)), bounds=dict(enumerate(x)))
    m.lower = LowerLevel()
    m.lower.y = pyo.Var(range(len(y)), bounds=dict(enumerate(y)))
    z = [*m.x.values(), *m.lower.y.values()]
    for variable, value in zip(z, start):
        variable.value = value
    for block, objective, rows in ((m, leader, upper), (m.lower, follower, lower)):
        block.cost = pyo.Objective(expr=objective(*z))
        block.rows = pyo.ConstraintList(rule=rows(*z) if rows else [])
    return m


def utility(low, high, effort):
    return 0.5**effort * sqrt(low) + (1 - 0.5**effort) * sqrt(high) - effort


def outside_unit_disc(a, b):
    excess = sqrt(a**2 + b**2) - 1
    return ((excess + abs(excess)) / 2) ** 2


def least_l1(rows):
    """Each row holds its coefficients and then its right side."""
    return model(
        [],
        [FREE] * (len(rows[0]) - 1),
        lambda *y: sum(abs(v) for v in y),
        lambda *y: sum((sum(c * v for c, v in zip(row, y)) - row[-1]) ** 2 for row in rows),
    )


# fmt: off
FOUR = [(1, 2, -3, 1, -2), (3, -1, -2, -4, 1), (2, 3, -5, 1, -3)]
FIFTEEN = [
    (3, 1, 2, -1, 1, 1, -2, 1, -2, -3, 1, -1, 2, -1, -1, 1),
    (1, -2, -1, 1, 2, -1, -1, -2, -3, 2, 1, -5, -1, 1, -2, 0),
    (-2, -1, 1, -1, 1, -1, 2, 1, -3, 1, 2, 2, 3, 2, 2, 3),
    (-3, -1, 1, 2, -5, -6, 7, -1, -2, -3, 1, -2, 3, 1, 3, 2),
    (4, -1, 2, 4, 5, -1, -2, 1, -3, 1, -1, -2, -3, 4, 5, 12),
]
INCONSISTENT = [
    (2, 1, -1, 0), (0, 2, 1, 2), (-1, 2, 0, 3), (-2, -1, 2, 1), (1, 3, -3, 0),
    (3, -1, 0, 2), (-3, 1, -2, 4), (1, -4, 1, -2), (5, 2, -1, 5), (4, 0, -3, 2),
]
COVARIANCE = [  # times 10,000
    (9, -1, 1, 1, -3, 3, -13, 8), (-1, 232, 113, 106, 118, 115, 110, -141),
    (1, 113, 283, 297, 329, 75, 219, -185), (1, 106, 297, 319, 371, 71, 231, -166),
    (-3, 118, 329, 371, 500, 76, 245, -164), (3, 115, 75, 71, 76, 65, 44, -115),
    (-13, 110, 219, 231, 245, 44, 554, -140), (8, -141, -185, -166, -164, -115, -140, 1271),
]
RETURNS = (1.063, 1.0633, 1.067, 1.0853, 1.0882, 1.0778, 1.082, 1.1605)

# The example, its solver, the published optimum, the correct one, and the model.
EXAMPLES = [
    ("Xu, Ye 4.1", "sal", 1.001804, 1.001806, model(
        [FREE], [(-2, 2)], lambda x, y: (x - 2) ** 2 + (y - 1) ** 2,
        lambda x, y: -x * exp(-((y + 1) ** 2)) - exp(-((y - 1) ** 2)), start=(0.5, 0.5))),
    ("Xu, Ye 4.2", "sal", -1.754650, -1.754718, model(
        [(0, 1)], [(0, 3)], lambda x, y: x**2 - y,
        lambda x, y: ((y - 1 - 0.1 * x) ** 2 - 0.5 - 0.5 * x) ** 2, start=(0, 0))),
    # The printed follower lacks the cost of effort, which is restored here.
    ("Xu, Ye 4.3", "sal", -208.09026, -208.09014, model(
        [PLUS] * 2, [(0.1, 3)], lambda a, b, y: 0.5**y * (a - 150) + (1 - 0.5**y) * (b - 300),
        lambda *z: -utility(*z), upper=lambda *z: [utility(*z) >= 5], start=(5, 75, 2))),
    ("Fliege et al., strict", "gn", 5, 5, model(
        [(0, 8)], [FREE], lambda x, y: (x - 3) ** 2 + (y - 2) ** 2, lambda x, y: (y - 5) ** 2,
        lower=lambda x, y: [y <= 2 * x + 1, x - 2 * y <= 2, x + 2 * y <= 14], start=(1, 1))),
    ("Fliege et al., degenerate", "gn", 0.5, 0.5, model(
        [(0.5, None)], [PLUS] * 2, lambda x, a, b: x**2 + (a + b) ** 2, lambda x, a, b: a,
        lower=lambda x, a, b: [x + a + b >= 1], start=(1, 1, 1))),
    ("Fliege et al., no multiplier", "gn", 0, 0, model(
        [FREE], [FREE], lambda x, y: (x - 1) ** 2 + y**2, lambda x, y: x**2 * y,
        lower=lambda x, y: [y**2 <= 0], start=(1, 1))),
    # Xu, Dai, Liu and Wang report only on BOLIB. This is its problem FalkLiu1995.
    ("Xu et al., from BOLIB", "ebsa", None, -2.25, model(
        [FREE] * 2, [(0.5, 1.5)] * 2, lambda p, q, a, b: p**2 - 3 * p + q**2 - 3 * q + a**2 + b**2,
        lambda p, q, a, b: (a - p) ** 2 + (b - q) ** 2, start=(1, 1, 1, 1))),
    ("Dempe et al. 5.1", "sbp", -2.414214, -2.414214, model(
        [], [(-3, 0.5)] * 2, lambda a, b: a + b - 1, outside_unit_disc,
        lower=lambda a, b: [a**2 + b**2 <= 2], start=(0.3, 0.3))),
    ("Dempe et al. 5.2 (i)", "sbp", 0.999985, 1, least_l1(FOUR)),
    ("Dempe et al. 5.2 (ii)", "sbp", 2.57656, 2.693615, least_l1(FIFTEEN)),
    ("Dempe et al. 5.2 (iii)", "sbp", 0.920541, 0.921075, least_l1(INCONSISTENT)),
    ("Dempe et al. 5.3", "sbp", 1, 1, model(
        [], [FREE, FREE, PLUS], lambda a, b, t: (a - 2) ** 2 + (b - 3) ** 2, lambda a, b, t: t,
        lower=lambda a, b, t: [t >= a - 2, t >= b - 2, a + b <= 5, a**2 + b**2 <= 25])),
    ("Dempe et al. 5.4", "sbp", None, 0.400941, model(
        [], [PLUS] * 8, lambda *y: sum((v - (0.5 if k < 2 else 0)) ** 2 for k, v in enumerate(y)),
        lambda *y: sum(c * u * v for row, u in zip(COVARIANCE, y) for c, v in zip(row, y)) / 1e4,
        lower=lambda *y: [sum(y) == 1, sum(r * v for r, v in zip(RETURNS, y)) >= 0.05])),
    ("Quy, Muu", "pbb", -3.25, -3.25, model(
        [PLUS] * 2, [PLUS] * 3, lambda p, q, a, b, c: q - 2 * p + a / 2,
        lambda p, q, a, b, c: b - 4 * a + 5 * c, upper=lambda p, q, *y: [p + q <= 2],
        lower=lambda p, q, a, b, c: [a - b - 2 * p <= -2.5, p - 3 * q + b - c <= 2])),
]
# fmt: on

computed = {}
print(f"{'example':30}{'solver':14}{'published':>12}{'correct':>12}{'computed':>12}")
for name, solver, published, correct, m in EXAMPLES:
    pyo.SolverFactory(f"bilevel_{solver}").solve(m, polish=False)
    computed[name] = pyo.value(m.cost)
    shown = "-" if published is None else published
    print(f"{name:30}bilevel_{solver:6}{shown:>12}{correct:12.6f}{computed[name]:12.6f}")
