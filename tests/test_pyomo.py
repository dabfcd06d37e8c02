"""Pyomo models, checked against known answers and Pyomo's own evaluation."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, ComplementarityList, complements

import jaxcp
import jaxcp.pyomo
from jaxcp.pyomo import convert

SOLVER = pyo.SolverFactory("jaxcp")
# Each has one solution, which is given beside it.
WAYS = [
    (lambda x, m: complements(x >= 0, x - 2 >= 0), 2),
    (lambda x, m: complements(x + 2 >= 0, x >= 0), 0),
    (lambda x, m: complements(x >= 1, 2 * x >= 3), 1.5),
    (lambda x, m: complements(x >= 1, -x <= -3), 3),
    (lambda x, m: complements(x <= 1, x**3 <= 8), 1),
    (lambda x, m: complements(x <= 4, 2 - x >= 0), 2),
    (lambda x, m: complements(pyo.inequality(1, x, 3), x - 5), 3),
    (lambda x, m: complements(x + 5, pyo.inequality(1, x, 3)), 1),
    (lambda x, m: complements(pyo.inequality(m.p, x, 2 * m.p), x - 3), 3),
    (lambda x, m: complements(pyo.inequality(1, 2 * x, 3), x - 5), 1.5),
    (lambda x, m: complements(pyo.inequality(0, x, None), x + 1 >= 0), 0),
    (lambda x, m: complements(2 * x - 1 >= 0, pyo.exp(x) >= 1), 0.5),
    (lambda x, m: complements(x <= 2 * x - 1, 3 * x >= x + 4), 2),
    (lambda x, m: complements(x >= m.fixed, x >= m.p), 5),
    (lambda x, m: complements(3 * x == 6, x), 2),
    (lambda x, m: complements(x, m.p == x + 3), -1),
    (lambda x, m: (x >= 0, x >= m.named), 7),
    (lambda x, m: [m.p * x >= 1, x >= 0], 0.5),
]


def with_data():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2.0, mutable=True)
    m.fixed = pyo.Var()
    m.fixed.fix(5)
    m.named = pyo.Expression(expr=m.p + m.fixed)
    return m


def solved(m, **options):
    pyo.assert_optimal_termination(SOLVER.solve(m, **options))
    return m


def test_every_way_of_writing_a_condition():
    m = with_data()
    m.x, m.unused, m.none = pyo.Var(range(len(WAYS))), pyo.Var(), pyo.Var([])
    m.c = ComplementarityList()
    for k, (way, _) in enumerate(WAYS):
        m.c.add(way(m.x[k], m))
    m.skipped = Complementarity([1], rule=lambda m, k: Complementarity.Skip)
    m.off = Complementarity(expr=complements(m.unused >= 0, m.x[0] >= 9))
    m.off.deactivate()
    with jax.enable_x64(False):
        solved(m)
    np.testing.assert_allclose(list(m.x[:].value), [z for _, z in WAYS], atol=1e-10)
    assert (m.fixed.value, m.unused.value) == (5, None)


def test_every_function_has_the_value_that_pyomo_gives():
    m = with_data()
    m.x = pyo.Var(range(40), initialize=lambda m, k: 0.2 + k / 60)
    x, y, everything = m.x[0], m.x[39], list(m.x.values())
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
    rows = [getattr(pyo, name)(x * y) for name in names.split()]
    rows += [pyo.acosh(1 + x), abs(x - y), x**y, 2**x, (-x) ** 2, x**m.p, 1 / x, x / m.p, -(x * y)]
    rows += [pyo.Expr_if(test, x, y) for test in (x <= y, x == y, pyo.inequality(0, y, m.p))]
    rows += [pyo.prod(1 + v / 99 for v in everything * 40), x * sum(everything)]
    rows += [sum(k * v * m.named for k, v in enumerate(everything)), pyo.log(m.fixed) / 4]
    m.stock = pyo.Expression(range(600), rule=lambda m, k: x + (0.99 * m.stock[k - 1] if k else y))
    rows += [m.stock[599]]
    m.c = Complementarity(
        range(40), rule=lambda m, k: complements(m.x[k] >= 0, m.x[k] + rows[k % len(rows)] >= 0)
    )
    converted = convert(m)
    problem = converted.problem()
    f = jax.jit(problem.f)(converted.z0, *problem.args)["x"]
    expected = [pyo.value(m.x[k] + rows[k % len(rows)]) for k in range(40)]
    np.testing.assert_allclose(f, expected, rtol=1e-12)


def market(mills=2, towns=2):
    """Each town buys from its nearest mill, at a price of 1 + quantity."""
    m = pyo.ConcreteModel()
    m.mills = pyo.RangeSet(mills)
    m.towns = pyo.Set(initialize=[f"t{k}" for k in range(towns)][::-1])
    m.demand = pyo.Param(m.towns, initialize=lambda m, t: 3 + int(t[1:]), mutable=True)
    m.cap = pyo.Param(initialize=99.0, mutable=True)
    m.flow = pyo.Var(m.mills, m.towns, bounds=(0, m.cap))
    m.price = pyo.Var(m.towns, within=pyo.NonNegativeReals)
    m.sold = pyo.Expression(m.mills, rule=lambda m, i: sum(m.flow[i, :]))

    def arbitrage(m, i, t):
        haul = 9 * abs(i - m.towns.ord(t))
        return complements(m.flow[i, t] >= 0, 1 + m.sold[i] + haul >= m.price[t])

    m.arbitrage = Complementarity(m.mills, m.towns, rule=arbitrage)
    m.clearing = Complementarity(
        m.towns, rule=lambda m, t: complements(m.price[t] >= 0, sum(m.flow[:, t]) >= m.demand[t])
    )
    return m


@pytest.mark.slow
def test_parameters_are_data_for_gradients_and_sweeps(dtype):
    m = market()
    converted = convert(m)

    def prices(demand, cap):
        return jaxcp.solve(converted.problem(demand=demand, cap=cap), z0=converted.z0).z["price"]

    slopes = jax.jit(jax.jacobian(prices))(np.array([2, 5], dtype), 50.0)
    np.testing.assert_allclose(slopes, np.eye(2), atol=1e-5)
    problem = pickle.loads(pickle.dumps(converted.problem(demand=[2, 5])))
    solution = jaxcp.solve(problem, z0=converted.z0)
    assert solution.z["flow"].dtype == dtype
    levels = jaxcp.report(problem, solution).to_pandas("price")["level"]
    assert levels.to_dict() == pytest.approx({"t1": 3, "t0": 6}, rel=1e-4)
    converted.load(solution)
    assert m.flow[2, "t0"].value == pytest.approx(5, rel=1e-4)


@pytest.mark.slow
def test_a_sweep_checks_its_table_against_the_index():
    converted, demands = convert(market()), pd.DataFrame({"t1": [1.0, 2.0], "t0": [3.0, 4.0]})

    def build(demand):
        return converted.problem(demand=demand)

    swept = jaxcp.sweep(build, demands, z0=converted.z0)
    np.testing.assert_allclose(swept.z["price"], demands + 1)
    with pytest.raises(ValueError, match="another order"):
        jaxcp.sweep(build, demands[["t0", "t1"]], z0=converted.z0)


@pytest.mark.slow
def test_a_large_model_is_solved():
    m = solved(market(25, 25))
    assert all(m.price[t].value <= 1 + m.demand[t].value + 1e-9 for t in m.towns)
    for condition in m.component_data_objects(Complementarity):
        slacks = [pyo.value(side.arg(1) - side.arg(0)) for side in condition._args]
        assert min(slacks) == pytest.approx(0, abs=1e-8)


def test_the_program_does_not_grow_with_the_rows():
    def length(converted):
        problem = converted.problem()
        return len(jax.make_jaxpr(problem.f)(converted.z0, *problem.args).eqns)

    assert length(convert(market(20, 20))) == length(convert(market(40, 40))) < 50


def test_blocks_equations_and_a_numeraire():
    m = pyo.ConcreteModel()
    m.price = pyo.Var([1, 2], bounds=(1e-6, None), initialize=1)
    m.price[1].fix(1)
    m.income = pyo.Var(within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=m.income == m.price[1] + 2 * m.price[2])

    def good(b, k):
        b.bought = pyo.Var()
        b.demand = pyo.Constraint(expr=b.bought * m.price[k] == [0.2, 0.8][k - 1] * m.income)
        b.clears = Complementarity(expr=complements(m.price[k] >= 0, b.bought <= k))

    m.good = pyo.Block([1, 2], rule=good)
    assert {"price", "income", "good[2].bought"} <= set(convert(m).z0)
    results = SOLVER.solve(m, load_solutions=False)
    assert m.income.value is None
    m.solutions.load_from(results)
    found = m.price[2].value, m.income.value, m.good[1].bought.value
    np.testing.assert_allclose(found, [2, 5, 1])
    assert "does not hold" not in results.solver.message
    m.budget.set_value(m.income == 0.9 * m.price[1] + 2 * m.price[2])
    assert "price[1] is fixed, and good[1].clears does not" in SOLVER.solve(m).solver.message


def test_a_fixed_variable_keeps_its_condition_if_another_is_freed():
    m = with_data()
    m.cost = pyo.Var()
    m.c = Complementarity(expr=complements(m.fixed >= 0, m.cost + m.fixed >= 8))
    assert solved(m).cost.value == pytest.approx(3)


@pytest.mark.parametrize(("root", "level"), [(2, 2), (0, 0), (-2, None)])
def test_an_equation_holds_also_at_its_variables_bound(root, level):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None), initialize=1)
    m.balance = pyo.Constraint(expr=m.x == root)
    results = SOLVER.solve(m, options={"max_steps": 50})
    assert pyo.check_optimal_termination(results) == (level is not None)
    assert m.x.value == pytest.approx(level or 0, abs=1e-9) or level is None
    assert ("balance is violated most" in results.solver.message) == (level is None)


@pytest.mark.slow
def test_limits_the_log_and_a_bound_that_relaxes_a_condition(capsys):
    for options, condition in [
        ({"timelimit": 1e-9}, "maxTimeLimit"),
        ({"options_string": "major_iteration_limit=0"}, "maxIterations"),
    ]:
        assert SOLVER.solve(market(), **options).solver.termination_condition == condition
    m = market()
    m.cap = 3.5
    assert solved(m, tee=True).flow[1, "t1"].value == 3.5
    assert "flow[1,t1] is at a bound of its own" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("component", "text"),
    [
        (lambda m: pyo.Objective(expr=m.x), "an objective, extra"),
        (lambda m: pyo.Constraint(expr=m.x <= 1), "extra is an inequality"),
        (lambda m: pyo.Constraint(expr=m.x == 1), "No variable is left for extra"),
        (lambda m: pyo.Constraint(expr=m.y[0] == m.y[1]), r"No equation is left for y\["),
        (lambda m: pyo.Constraint(expr=m.fixed == 1), "extra does not hold"),
        (lambda m: pyo.Constraint(expr=m.count == m.x), "count is an integer"),
        (lambda m: pyo.Constraint(expr=m.y[0] == m.outside(m.x)), "extra.*function outside"),
        (lambda m: pyo.Constraint(expr=m.y[0] == m.blank), "extra.*blank has no"),
        (lambda m: Complementarity(expr=complements(m.y[0] >= 0, m.x)), "extra must have exactly"),
        (lambda m: pyo.SOSConstraint(var=m.y, sos=1), "SOSConstraint, extra"),
    ],
)
def test_errors_name_the_component(component, text):
    m = with_data()
    m.x, m.y, m.count = pyo.Var(), pyo.Var([0, 1]), pyo.Var(within=pyo.Integers)
    m.outside, m.blank = pyo.ExternalFunction(abs), pyo.Param(mutable=True)
    m.c = Complementarity(expr=complements(m.x >= 0, m.x >= 1))
    m.extra = component(m)
    with pytest.raises(ValueError, match=text):
        SOLVER.solve(m)


@pytest.mark.parametrize(
    ("params", "text"),
    [
        ({"demnd": 1}, "mean 'demand'"),
        ({"demand": [1, 2, 3]}, r"demand has shape \(3,\)"),
        ({"demand": pd.Series({"t0": 1, "t1": 2})}, "another order"),
    ],
)
def test_wrong_parameters_are_named(params, text):
    with pytest.raises(ValueError, match=text):
        convert(market()).problem(**params)


@pytest.mark.slow
def test_importing_jaxcp_does_not_import_pyomo():
    script = "import sys, jaxcp; assert 'pyomo' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
