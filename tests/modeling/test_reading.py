"""Everything that Pyomo users write is read, wherever a Block may stand."""

import io
import math
import pickle

import pyomo.environ as pyo
import pyscipopt
import pytest
from models import FREE, build, solve, status, tracking, values
from pyomo import dae
from pytest import approx

from pyomo_bilevel import LowerLevel, UpperLevel, verify
from pyomo_bilevel._libraries import np
from pyomo_bilevel.engines.scip_expressions import Translator
from pyomo_bilevel.modeling.reader import read


def follower_rule(block, *index):
    x, shift = block.model().x, sum(index)
    block.inner = pyo.Block()
    block.inner.y = pyo.Var()
    block.inner.miss = pyo.Expression(expr=block.inner.y - x - shift)
    block.cost = pyo.Objective(expr=block.inner.miss**2)


def test_rules_sub_blocks_and_an_upper_level():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.upper = UpperLevel()
    m.upper.lower = LowerLevel([1, 2], rule=follower_rule)
    m.upper.cost = pyo.Objective(expr=sum(b.inner.y**2 for b in m.upper.lower.values()))
    assert status(solve(m)) == "optimal"
    assert m.x.value == approx(-1.5, abs=1e-6)


def test_abstract_model_with_data_and_claimed_variables():
    m = pyo.AbstractModel()
    m.goods = pyo.Set()
    m.target = pyo.Param(m.goods)
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(m.goods)
    m.lower = LowerLevel(variables=[m.y])
    m.lower.cost = pyo.Objective(
        rule=lambda b: sum((y - b.model().x) ** 2 for y in b.model().y.values())
    )
    m.cost = pyo.Objective(rule=lambda m: sum((m.y[g] - m.target[g]) ** 2 for g in m.goods))
    instance = m.create_instance({None: {"goods": {None: ["a", "b"]}, "target": {"a": 1, "b": 5}}})
    solve(instance)
    assert [instance.x.value, instance.y["a"].value] == approx([3, 3], abs=1e-6)


@pytest.mark.parametrize(
    "claims", [lambda m: {1: m.y[1], 2: [m.y[2]]}, lambda m: lambda m, i: m.y[i]]
)
def test_indexed_followers_claim_by_index(claims):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 2)), pyo.Var([1, 2])
    m.lower = LowerLevel([1, 2], variables=claims(m))
    for i in m.y:
        m.lower[i].cost = pyo.Objective(expr=(m.y[i] - i * m.x) ** 2)
    m.cost = pyo.Objective(expr=m.y[1] + m.y[2])
    solve(m)
    assert [m.y[1].value, m.y[2].value] == approx([1, 2], abs=1e-6)


def test_a_reference_changes_no_owner():
    m = tracking()
    m.lower.alias, m.alias = pyo.Reference(m.x), pyo.Reference(m.lower.y)
    m.row_alias = pyo.Reference(m.lower.rows)
    problem = read(m).problem
    assert [len(level.equality) for level in problem.levels] == [0, 1]
    solve(m)
    assert values(m) == approx([1.5, 1.5], abs=1e-6)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_keep_claims_and_duals(copy):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.lower = LowerLevel(variables=m.y)
    m.lower.floor = pyo.Constraint(expr=m.y - m.x >= 0)
    m.lower.cost = pyo.Objective(expr=m.y**2)
    m.cost = pyo.Objective(expr=(m.lower.dual_of(m.lower.floor) - 4) ** 2)
    other = copy(m)
    solve(other)
    assert other.x.value == approx(2, abs=1e-5)
    assert m.x.value is None
    assert copy(other).x.value == other.x.value


def test_pprint_and_display():
    m, text = tracking(), io.StringIO()
    m.pprint(text)
    m.display(ostream=text)
    assert "(lower.y[0] - x[0])**2" in text.getvalue()


def test_after_discretization():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.rate = pyo.Var(bounds=(0, 5))
    m.lower = f = LowerLevel()
    f.state, f.control = pyo.Var(m.t), pyo.Var(m.t)
    f.slope = dae.DerivativeVar(f.state, wrt=m.t)
    f.motion = pyo.Constraint(m.t, rule=lambda f, t: f.slope[t] == f.control[t])
    f.state[0].fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    f.cost = pyo.Objective(expr=sum((f.control[t] - m.rate) ** 2 for t in m.t))
    m.cost = pyo.Objective(expr=(f.state[1] - 2) ** 2)
    assert solve(m, "bilevel_kkt").solver.verified
    assert m.rate.value == approx(2, abs=1e-6)


def test_ranges_equalities_domains_fixed_variables_and_deactivated_rows():
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(initialize=3, mutable=True)
    m.x, m.held = pyo.Var(domain=pyo.UnitInterval), pyo.Var(initialize=2)
    m.held.fix()
    m.lower = f = LowerLevel()
    f.a, f.b = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(bounds=(None, m.cap))
    f.band = pyo.Constraint(expr=(1, f.a - m.x, m.cap))
    f.tie = pyo.Constraint(expr=f.b == f.a - m.held)
    f.off = pyo.Constraint(expr=f.a <= 0)
    f.off.deactivate()
    f.gain = pyo.Objective(expr=f.a, sense=pyo.maximize)
    m.gain = pyo.Objective(expr=f.b, sense=pyo.maximize)
    results = solve(m)
    assert [m.x.value, f.a.value, f.b.value] == approx([1, 4, 2])
    assert results.problem.lower_bound <= 2 + 1e-9 <= results.problem.upper_bound + 2e-9


def test_units():
    pytest.importorskip("pint")
    m, metre = pyo.ConcreteModel(), pyo.units.m
    m.x = pyo.Var(units=metre, bounds=(1 * metre, 2 * metre))
    m.lower = LowerLevel()
    m.lower.y = pyo.Var(units=pyo.units.cm)
    m.lower.cost = pyo.Objective(expr=(pyo.units.convert(m.lower.y, metre) - m.x - 1 * metre) ** 2)
    m.cost = pyo.Objective(expr=m.lower.y)
    solve(m)
    assert m.lower.y.value == approx(200, abs=1e-4)


NAMES = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
FUNCTIONS = {
    **{name: getattr(pyo, name) for name in NAMES.split()},
    "acosh": lambda v: pyo.acosh(1 + v),
    "abs": lambda v: abs(v - 0.5),
    "powers": lambda v: 2**v + v**v + v**-1.5 + 1 / v,
    "branch": lambda v: pyo.Expr_if(v >= 0.5, v**2, -v),
    "band": lambda v: pyo.Expr_if(pyo.inequality(0.1, v, 0.4), 3, v),
    "max by branch": lambda v: pyo.Expr_if(v >= 1 - v, v, 1 - v),
    "min by branch": lambda v: pyo.Expr_if(v**2 < 0.2, v**2, 0.2),
    "max by abs": lambda v: (pyo.exp(v) + 3 * v**2 + abs(pyo.exp(v) - 3 * v**2)) / 2,
    "min by abs": lambda v: v - 0.5 - abs(v - 0.5),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_are_read_and_written_with_pyomos_values(name):
    m = build([(0.05, 0.99)], [FREE], lambda x, y: y, lambda x, y: (y - FUNCTIONS[name](x)) ** 2)
    problem = read(m).problem
    written = pyo.TransformationFactory("bilevel.kkt").create_using(m)
    for x in (0.3, 0.95):
        truth = pyo.value(FUNCTIONS[name](m.x[0].set_value(x) or m.x[0]))
        assert problem.evaluate(problem.followers[0], np.array([x, 7.0]))[0][0] == approx(
            (7 - truth) ** 2
        )
        written.x[0].value, written.lower.y[0].value = x, 7
        assert pyo.value(written.bilevel.stationarity["lower.y[0]"].body) == approx(2 * (7 - truth))


@pytest.mark.parametrize(
    "name", ["tan", "tanh", "asin", "acos", "atan", "sinh", "cosh", "asinh", "atanh", "acosh"]
)
def test_scip_holds_each_smooth_function(name):
    function = FUNCTIONS[name]
    m = build([(0.1, 0.9)], [FREE], lambda x, y: y, lambda x, y: (y - function(x)) ** 2)
    assert status(solve(m, "bilevel_global")) == "optimal"
    assert pyo.value(m.cost) == approx(min(function(0.1), function(0.9)), abs=1e-6)


def test_a_step_is_not_taken_for_a_linear_function():
    m = build([], [(0, 2.5)], lambda y: y, lambda y: y - 3 * pyo.floor(y), start=(0,))
    check = verify(m)
    assert not check.ok
    assert check.follower_check == "multistart"


def test_very_long_and_very_deep_expressions():
    m = tracking()
    x, y = variables = m.x[0], m.lower.y[0]
    deep = x
    for _ in range(10_000):
        deep = pyo.sin(deep) * 1e-3 + x
    m.deep = pyo.Constraint(expr=deep <= 100)
    m.long = pyo.Constraint(expr=sum(variables[k % 2] * (1 + k % 7) for k in range(30_000)) <= 1e9)
    assert solve(m, "bilevel_ebsa").solver.verified
    assert [x.value, y.value] == approx([1.5, 1.5], abs=1e-5)
    assert status(solve(m, "bilevel_global", timelimit=3)) in ("optimal", "maxTimeLimit")


def test_shared_subexpressions_are_read_once():
    m = tracking()
    doubled = m.x[0]
    for _ in range(200):
        doubled = pyo.cos(doubled) + pyo.sin(doubled) / 9
    m.cost.expr += 1e-12 * doubled
    assert math.isfinite(read(m).problem.objective(np.zeros(2)))


@pytest.mark.parametrize("start", [None, (99, -99)])
def test_missing_or_outside_start_values(start):
    m = build(
        [(1, 4)], [FREE], lambda x, y: (y - 2) ** 2, lambda x, y: y - x * pyo.log(y), start=start
    )
    assert solve(m, "bilevel_kkt").solver.verified
    assert values(m) == approx([2, 2], abs=1e-5)


def test_odd_names_pass_through_logs_and_transformations(capsys):
    m = pyo.ConcreteModel()
    m.add_component("prix d'été", x := pyo.Var(bounds=(1, 2)))
    m.add_component("追随者 1", f := LowerLevel())
    f.y = pyo.Var(['a "b"', "c,d{}"])
    f.add_component("row: one", row := pyo.Constraint(expr=f.y['a "b"'] >= x))
    f.cost = pyo.Objective(expr=sum(y**2 for y in f.y.values()))
    m.cost = pyo.Objective(expr=sum(f.y.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, "bilevel_kkt", tee=True)
    assert "locallyOptimal" in capsys.readouterr().out
    assert results.solver.history[-1]["point"][f.y['a "b"']] == approx(1, abs=1e-6)
    assert abs(m.dual[row]) == approx(2, abs=1e-6)
    block = pyo.TransformationFactory("bilevel.kkt").apply_to(m)
    assert block.source_of(block.multiplier_of(row))[0] is row


def test_a_wide_quadratic_reaches_scip_in_stretches():
    """Whole, SCIP would take its eigenvalues, for minutes and past any time limit."""
    model = pyscipopt.Model()
    model.hideOutput()
    translator, total = Translator(model, guards_poles=False), 0.0
    for k in range(1200):
        y = translator.variable(model.addVar(lb=k % 3, ub=5), 1.0, (k % 3, 5.0))
        total = translator.apply("add", translator.apply("pow", y, 2.0), total)
    model.setObjective(translator.expression(total))
    assert model.getNConss() == 12
    model.optimize()
    assert model.getObjVal() == approx(400 * (0 + 1 + 4))
