"""Broken models lead to the faulty name from the printed report alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import jaxcp
from jaxcp import LCP, MCP, Status, report, solve

MILLS, TOWNS = ["River", "Hill"], ["Ashby", "Burton"]
COLUMNS = ["lower", "level", "upper", "marginal", "violation"]


def conditions(z, data):
    """Each town has its own mill. The data can break the model, so one compilation serves all."""
    return {
        "output": data["cost"] + jnp.sqrt(z["output"] - data["least"]) - z["price"],
        "price": data["written"] * z["output"] - data["demand"],
    }


def market(lower=0.0, **changes):
    data = {
        "cost": pd.Series([1.0, 2.0], MILLS),
        "least": pd.Series([-1.0, -1.0], MILLS),
        "demand": pd.Series([3.0, 8.0], TOWNS),
        "written": np.ones(2),
    }
    data |= {name: 0 * data[name] + np.array(values) for name, values in changes.items()}
    return MCP(conditions, {"output": lower}, {"output": pd.Series(10.0, MILLS)}, (data,))


def listing(problem, **options):
    start = {"output": np.ones(2), "price": pd.Series(1.0, TOWNS)}
    return report(problem, solve(problem, z0=start, **options))


def test_a_solved_model_is_listed_by_name():
    found = listing(market())
    assert (found.status, found.findings) == (Status.SOLVED, ())
    names = ["output[River]", "output[Hill]", "price[Ashby]", "price[Burton]"]
    rows = [[0, 3, 10, 0, 0], [0, 8, 10, 0, 0], [0, 3, np.inf, 0, 0], [0, 5, np.inf, 0, 0]]
    expected = pd.DataFrame(rows, names, COLUMNS, float)
    pd.testing.assert_frame_equal(found.to_pandas(), expected, atol=1e-9)
    assert found.to_pandas("price")["level"].to_dict() == pytest.approx({"Ashby": 3, "Burton": 5})
    assert [line.split()[0] for line in str(found).splitlines()[3:]] == names
    with pytest.raises(KeyError, match="'output', 'price'"):
        found.to_pandas("prices")


@pytest.mark.parametrize(
    ("fault", "text", "innocent"),
    [
        ({"lower": [0, 12]}, "lower is above upper for output[Hill] (12 > 10)", "River"),
        ({"cost": [1, np.nan]}, "data['cost'][Hill] is NaN (in args[0])", "River"),
        ({"demand": [3, np.inf]}, "data['demand'][Burton] is infinite", "Ashby"),
        ({"least": [-1, 1e9]}, "NaN at the start in the row of output[Hill]", "River"),
        ({"written": [1, 0]}, "No unknown affects the row of price[Burton]", "Ashby"),
        ({"written": [1, 0], "demand": [3, 0]}, "always zero in the row of price[Burton]", "Ashby"),
        ({"demand": [3, 11]}, ": price[Burton].", "Ashby"),
        ({"demand": [3, 11]}, "upper bound: output[Hill].", "River"),
    ],
)
def test_a_broken_model_leads_to_the_faulty_name(fault, text, innocent):
    found = listing(market(**fault))
    assert text in " ".join(str(found).split())
    assert innocent not in " ".join(found.findings)


def test_a_report_compiles_nothing_that_the_solve_has_not(caplog):
    def f(z, demand):
        return jnp.cbrt(z + 1) * jnp.array([1.0, 0.0]) - demand

    problem = MCP(f, args=(pd.Series([2.0, 1.0], TOWNS),))
    solution = solve(problem, z0=np.ones(2))
    with jax.log_compiles():
        assert "No row depends on z[Burton]" in " ".join(report(problem, solution).findings)
    assert not [x for x in caplog.messages if x.startswith("Compiling")]


@pytest.mark.parametrize("spent", [1.0, 0.99])
def test_a_numeraire_whose_market_does_not_clear_is_named(spent, dtype):
    def excess_supply(price, spent):
        return 1 - spent * jnp.array([0.3, 0.7], dtype) * price.sum() / price

    bounds = pd.Series([1, 0], ["gold", "corn"]), pd.Series([1, np.inf], ["gold", "corn"], dtype)
    problem = MCP(excess_supply, *bounds, (spent,))
    findings = report(problem, solve(problem, z0=np.ones(2, dtype))).findings
    assert len(findings) == (spent < 1)
    assert all("z[gold] (0.0326)" in x and "does not clear" in x for x in findings)


def stopped(z, f=None, status=Status.STALLED, **fields):
    """The solution of a solve that got no further than z, so that nothing needs compiling."""
    numbers = {"status": np.array(status, np.int32), "residual": np.zeros(np.shape(status))}
    fields = dict.fromkeys(["multipliers", "certificate", "history"]) | fields
    steps = np.zeros(np.shape(status), np.int32)
    return jaxcp.Solution(z=z, f=f, steps=steps, _advice=(), **numbers | fields)


@pytest.mark.parametrize(
    ("f", "text"),
    [
        (lambda z: jnp.stack([z[0] - 2, 3 - z[0]]), "No row depends on z[1]"),
        (lambda z: jnp.array([1e-5, 1e5]) * (z - 2), "that of z[1] changes about 1e10 times"),
        (lambda z: jnp.stack([z[0] - 1, -1 / z[1]]), "however far it moves: z[1]."),
        (lambda z: jnp.maximum(z - 50, 0) - 1, None),
        (lambda z: jax.lax.while_loop(lambda x: x[0] < -9, jnp.abs, z) - 2, None),
    ],
)
def test_the_usual_errors_are_found_and_no_others(f, text):
    z = np.ones(2)
    findings = report(MCP(f), stopped(z, f(z))).findings
    assert len(findings) == (text is not None)
    assert all(text in each for each in findings)


def test_a_nan_that_f_closes_over_is_named():
    data = {"cost": pd.Series([1, np.nan], MILLS), "limit": np.inf}
    problem = MCP(lambda z: z + data["cost"].to_numpy())
    found = report(problem, stopped(np.ones(2), np.ones(2), Status.INVALID_INPUT))
    assert found.findings[0] == "data['cost'][Hill] is NaN (f closes over it)."


def test_labels_are_borrowed_from_args_only_where_rows_follow_them():
    def f(z, cost, haul):
        return {
            "flow": z["flow"] + haul,
            "output": z["output"] - cost,
            "other": cost.sum() - z["other"],
        }

    args = pd.Series([1.0, 2.0], MILLS), pd.DataFrame(np.ones((2, 2)), MILLS, TOWNS)
    z = {"flow": np.ones((2, 2)), "other": np.ones(2), "output": np.ones(2)}
    found = report(MCP(f, args=args), stopped(z, f(z, *map(np.float64, args))))
    assert found.to_pandas().index[[1, 5, 7]].tolist() == [
        "flow[River, Burton]",
        "other[1]",
        "output[Hill]",
    ]
    assert found.to_pandas("flow")["level"].unstack().shape == (2, 2)


def test_a_certificate_is_read_as_rows_and_bounds():
    names = ["supply", "price"]
    problem = LCP(pd.DataFrame([[1, -1], [1, 0]], names, names), [0, -5], upper=[3, np.inf])
    assert report(
        problem, stopped(np.zeros(2), np.zeros(2), 1, certificate=np.eye(2)[1])
    ).findings == (
        "This row cannot hold: z[price].",
        "The conflict rests on the upper bound of z[supply].",
    )


def test_a_million_sparse_unknowns_print_briefly_and_worst_first():
    n = 1_000_000
    values, f = np.ones(n), np.zeros(n)
    values[765_432], f[[5, 987_654]] = np.nan, [-1, -2]
    problem = LCP(sp.diags_array(values), f)
    lines = str(report(problem, stopped(np.zeros(n), f))).splitlines()
    assert [line.split()[0] for line in lines if "z[" in line][:2] == ["z[987654]", "z[5]"]
    assert len(lines) < 30
    invalid = stopped(np.zeros(n), f, Status.INVALID_INPUT)
    assert report(problem, invalid).findings == ("M[765432, 765432] is NaN.",)


def test_one_instance_of_a_batch():
    z, status = np.arange(12.0).reshape(2, 3, 2), [[0, 0, 0], [0, 5, 0]]
    upper = np.full((3, 2), 99.0)
    upper[1, 0] = -1
    problem, solution = LCP(np.eye(2), -np.ones((2, 1, 2)), upper=upper), stopped(z, z, status)
    first_failure = report(problem, solution)
    assert "instance (1, 1) of a batch with 5 of 6 SOLVED" in str(first_failure)
    assert first_failure.findings == ("lower is above upper for z[0] (0 > -1).",)
    assert report(problem, solution, (0, -1)).to_pandas()["level"].tolist() == [4, 5]
    with pytest.raises(IndexError, match=r"shape \(2, 3\)"):
        report(problem, solution, 1)

    stacked = jax.vmap(lambda cap: MCP(jnp.exp, upper=cap))(upper)
    assert "z[0] (0 > -1)" in str(report(stacked, stopped(z[1], z[1], status[1])))


EYE, ONES, NAMED = np.eye(2), np.ones(2), pd.DataFrame(np.eye(2), TOWNS, MILLS)
HOLED = pd.Series([1, np.nan], TOWNS)
PAIR = jaxcp._stored.Functions(ONES, ONES)
MULTIPLIERS = jaxcp._stored.Multipliers(ONES, np.zeros(0))


@pytest.mark.parametrize(
    ("problem", "solution", "text"),
    [
        (LCP(EYE, HOLED), stopped(ONES, ONES), "q[Burton] is NaN"),
        (LCP(EYE, [1, np.inf], upper=[np.nan, 1]), stopped(ONES, ONES), "upper is NaN for z[0]"),
        (LCP(lambda v: v + 1, ONES), stopped(ONES, ONES), "not linear"),
        (
            jaxcp.AffineVI(EYE, ONES, NAMED, HOLED),
            stopped(ONES, ONES, multipliers=MULTIPLIERS),
            "a[Burton] is NaN",
        ),
        (
            jaxcp.ExtendedLCP(EYE, ONES, NAMED.replace(0, np.inf), ONES),
            stopped(ONES, PAIR),
            "N[Ashby, Hill], N[Burton, River] are infinite",
        ),
        (
            jaxcp.ConeLCP(EYE, HOLED, EYE, ONES, EYE),
            stopped(ONES, PAIR, multipliers=MULTIPLIERS),
            "p[Burton] is NaN",
        ),
        (
            jaxcp.HorizontalLCP(EYE, EYE, HOLED),
            stopped(jaxcp._stored.HorizontalPoint(ONES, ONES, np.zeros(0)), ONES),
            "q[Burton] is NaN",
        ),
        (
            jaxcp.ExtendedHorizontalLCP(EYE, [EYE, EYE], pd.Series(1, TOWNS), [[1, 0]]),
            stopped(jaxcp._stored.ExtendedHorizontalPoint(ONES, EYE), ONES),
            "d[0][Burton] is not positive",
        ),
        (jaxcp.StochasticLCP(EYE, EYE, [0.5, 0.7]), stopped(ONES, EYE), "sum to 1.2"),
        (
            jaxcp.StochasticLCP(EYE, NAMED, HOLED).expected_residual(),
            stopped(ONES, EYE),
            "probabilities[Burton] is NaN",
        ),
    ],
)
def test_invalid_input_is_named_in_every_class(problem, solution, text):
    found = report(problem, solution._replace(status=np.int32(Status.INVALID_INPUT)))
    assert text in str(found)
    assert found.to_pandas().shape == (sum(x.size for x in jax.tree.leaves(solution.z)), 5)


def test_constraints_are_listed_and_certified_by_their_own_labels():
    A = pd.DataFrame([[1, 0], [0, 1], [-1, 0]], ["cap", "spare", "need"], MILLS)
    multipliers = jaxcp._stored.Multipliers(np.array([2.0, 0, 0]), np.zeros(0))
    certificate = np.array([0, 0, 1.0, 0, 1])
    solution = stopped(ONES, ONES, 1, multipliers=multipliers, certificate=certificate)
    found = report(jaxcp.AffineVI(EYE, [0, 0], A, [-1, -9, 4]), solution)
    assert found.findings == ("These rows cannot all hold: A[cap], A[need].",)
    assert found.to_pandas("A").loc["need"].tolist() == [-np.inf, 3, 0, 0, 3]
    assert found.to_pandas()["violation"].to_dict() == {"z[River]": 3, "z[Hill]": 1}


def test_wrong_calls_are_named():
    problem, solution = LCP(EYE, ONES), stopped(ONES, ONES)
    with pytest.raises(TypeError, match="problem must be a Problem"):
        report(solution, problem)
    with pytest.raises(TypeError, match="inside jit"):
        jax.eval_shape(report, problem, solution)
    with pytest.raises(ValueError, match=r"z has shape \(3,\)"):
        report(problem, stopped(np.ones(3), np.ones(3)))
    with pytest.raises(ValueError, match="the problem is a batch"):
        report(LCP(EYE, np.ones((3, 2))), solution)


@pytest.mark.slow
def test_a_nan_in_a_stack_of_sparse_matrices_is_named():
    matrices = [sp.eye_array(2000, format="csr") for _ in range(2)]
    matrices[1][5, 5] = np.nan
    problem = jaxcp.StochasticLCP(matrices, np.ones((2, 2000)))
    assert "M[1, 5, 5] is NaN" in str(report(problem, solve(problem)))
