"""Piecewise, SOS, disjunctions, logic and complementarity, against answers worked out by cases."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import solve, status
from pyomo import gdp, mpec
from pytest import approx

from pyomo_bilevel import LowerLevel, ModelError, UnsupportedModelError, respond, verify


def structure(m):
    """Every component, and whether it is active."""
    return [(c.name, c.active) for c in m.component_objects(descend_into=(pyo.Block, gdp.Disjunct))]


def printed(m):
    m.pprint(text := io.StringIO())
    return text.getvalue()


def solved(m, **options):
    before, results = structure(m), solve(m, **options)
    assert structure(m) == before and status(results) == "optimal" and verify(m).ok
    return results


KNOTS, HEIGHTS = [0, 1, 2, 3, 4], [3, 1, 4, 0, 5]


def test_piecewise_in_the_follower():
    """The follower pays the curve plus x y, so from x = 1/2 on it prefers the valley at 1."""
    m = pyo.ConcreteModel()
    m.x, m.lower = pyo.Var(bounds=(0, 1.5)), LowerLevel()
    f = m.lower
    f.y, f.height = pyo.Var(bounds=(0, 4)), pyo.Var()
    f.curve = pyo.Piecewise(f.height, f.y, pw_pts=KNOTS, f_rule=HEIGHTS, pw_constr_type="EQ")
    f.cost, m.cost = pyo.Objective(expr=f.height + m.x * f.y), pyo.Objective(expr=m.x + f.y)
    solved(m)
    assert (m.x.value, f.y.value) == (approx(0.5, abs=1e-3), approx(1))
    m.x.value = 0.2
    assert not verify(m).ok and respond(m).ok and f.y.value == approx(3)


def follows_x(m, most=4):
    m.x, m.lower = pyo.Var(bounds=(0, most)), LowerLevel()
    m.lower.y = pyo.Var(bounds=(0, None))
    m.lower.need, m.lower.cost = (
        pyo.Constraint(expr=m.lower.y >= m.x),
        pyo.Objective(expr=m.lower.y),
    )
    return m.x, m.lower.y


def test_piecewise_in_the_leader():
    x, y = follows_x(m := pyo.ConcreteModel())
    m.height = pyo.Var()
    m.curve = pyo.Piecewise(m.height, x, pw_pts=KNOTS, f_rule=HEIGHTS, pw_constr_type="EQ")
    m.cost = pyo.Objective(expr=m.height + 0.7 * y)
    solved(m)
    assert (x.value, pyo.value(m.cost)) == (approx(1), approx(1.7))
    weights = list(m.curve.SOS2_y.values())
    for weight, share in zip(weights, [0.5, 0, 0.5, 0, 0]):
        weight.value = share
    m.height.value = 3.5
    assert "SOS" in str(verify(m))


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("is_leaders", [False, True])
def test_an_sos_orders_its_members_by_weight(level, is_leaders):
    gains, order = np.array([5, -4, 3, 1]), [2, 0, 3, 1]  # each member lies in [-1, 2]
    m = pyo.ConcreteModel()
    m.x, m.lower = pyo.Var(domain=pyo.Binary), LowerLevel()
    owner = m if is_leaders else m.lower
    owner.v, m.lower.y = pyo.Var(range(4), bounds=(-1, 2)), pyo.Var(bounds=(0, 1))
    owner.set = pyo.SOSConstraint(
        var=owner.v, sos=level, weights={k: 1 + order.index(k) for k in order}
    )
    total = sum(int(g) * v for g, v in zip(gains, owner.v.values()))
    m.lower.gain = pyo.Objective(expr=m.lower.y + (0 if is_leaders else total), sense=pyo.maximize)
    m.gain = pyo.Objective(expr=m.x + (total if is_leaders else -total), sense=pyo.maximize)
    solved(m)
    best = np.maximum(-gains, 2 * gains)[order]
    assert pyo.value(total) == approx(max(best[k : k + level].sum() for k in range(5 - level)))


def machines(most):
    """The follower makes 6 units or more on a small or a large machine. The large one costs the
    leader's fee, and is cheaper up to a fee of 12."""
    m = pyo.ConcreteModel()
    m.fee, m.lower = pyo.Var(domain=pyo.Integers, bounds=(0, 20)), LowerLevel()
    f = m.lower
    f.made, f.paid = pyo.Var(bounds=(6, most)), pyo.Var(bounds=(0, most))
    f.small, f.large = gdp.Disjunct(), gdp.Disjunct()
    f.small.row = pyo.Constraint(expr=f.paid >= 3 * f.made)
    f.large.row = pyo.Constraint(expr=f.paid >= f.made + m.fee)
    f.choice, f.cost = gdp.Disjunction(expr=[f.small, f.large]), pyo.Objective(expr=f.paid)
    m.income = pyo.Objective(expr=m.fee * f.large.binary_indicator_var, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("most", [100, None])
def test_a_disjunction_in_the_follower(most):
    m = machines(most)
    m.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.BigM[None] = 1  # far too small, and not used
    solved(m)
    assert (m.fee.value, m.lower.large.indicator_var.value, m.lower.small.indicator_var.value) == (
        12,
        True,
        False,
    )
    m.fee.value = 15
    assert respond(m).ok and m.lower.small.indicator_var.value is True


def test_values_are_loaded_only_on_request():
    before = printed(m := machines(100))
    results = solve(m, load_solutions=False)
    assert printed(m) == before
    m.solutions.load_from(results)
    assert (m.fee.value, m.lower.large.indicator_var.value) == (12, True)


@pytest.mark.parametrize("most", [9, None])
def test_a_disjunction_in_the_leader(most):
    x, y = follows_x(m := pyo.ConcreteModel(), most)
    m.choice = gdp.Disjunction(expr=[[y <= 1], [y >= 5, x <= 7]])
    m.cost = pyo.Objective(expr=-y)
    solved(m)
    assert (y.value, m.choice.disjuncts[1].indicator_var.value) == (approx(7), True)
    x.value = 3
    assert not respond(m).ok and y.value == approx(3)


def test_logic_at_both_levels():
    """The follower takes only what the leader allows, and never the first two together."""
    m, items, worth, harm = pyo.ConcreteModel(), range(3), [4, 5, 2], [-6, 3, -1]
    m.allows, m.lower = pyo.BooleanVar(items), LowerLevel()
    f = m.lower
    f.takes, f.amount = pyo.BooleanVar(items), pyo.Var(items, domain=pyo.Binary)
    for k in items:
        f.takes[k].associate_binary_var(f.amount[k])
    f.allowed = pyo.LogicalConstraint(items, rule=lambda f, k: f.takes[k].implies(m.allows[k]))
    f.apart = pyo.LogicalConstraint(expr=~(f.takes[0] & f.takes[1]))
    m.enough = pyo.LogicalConstraint(expr=pyo.atleast(2, m.allows))
    f.gain = pyo.Objective(expr=sum(worth[k] * f.amount[k] for k in items), sense=pyo.maximize)
    m.cost = pyo.Objective(expr=sum(harm[k] * f.amount[k] for k in items))
    solved(m)

    def outcome(allowed):
        takes = [t for t in itertools.product(*(range(a + 1) for a in allowed)) if t[0] + t[1] < 2]
        return np.dot(harm, max(takes, key=lambda t: np.dot(worth, t)))

    assert pyo.value(m.cost) == min(
        outcome(a) for a in itertools.product((0, 1), repeat=3) if sum(a) >= 2
    )
    assert [flag.value for flag in m.allows.values()] == [True, False, True]
    assert [flag.value for flag in f.takes.values()] == [True, False, True]


@pytest.mark.parametrize("most", [9, None])
def test_complementarity_in_the_leader(most):
    """Either the response is 2, or the leader sells nothing."""
    _, y = follows_x(m := pyo.ConcreteModel(), most)
    m.sold = pyo.Var(bounds=(0, 5))
    m.pair = mpec.Complementarity(expr=mpec.complements(y >= 2, m.sold >= 0))
    m.limit = pyo.Constraint(expr=y <= 6)
    m.gain = pyo.Objective(expr=y + m.sold, sense=pyo.maximize)
    solved(m)
    assert (y.value, m.sold.value) == (approx(2), approx(5))


def test_what_has_no_clear_meaning_is_refused():
    m = machines(100)
    with pytest.raises(UnsupportedModelError, match=r"lower\.small"):
        pyo.TransformationFactory("bilevel.high_point").apply_to(m)
    m.lower.choice.deactivate()
    m.choice = gdp.Disjunction(expr=[m.lower.small, m.lower.large])
    with pytest.raises(ModelError, match="different levels"):
        solve(m)
