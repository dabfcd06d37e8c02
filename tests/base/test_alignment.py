"""Tables whose labels contradict their positions are refused at every entry point."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcp
from jaxcp import LCP, MCP, Grid, solve, sweep

MILLS, TOWNS = ["River", "Hill"], ["Ashby", "Burton"]
M, Q = pd.DataFrame(np.diag([1.0, 4.0]), TOWNS, TOWNS), pd.Series([-1.0, -8.0], TOWNS)
FLOWS = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], MILLS, TOWNS)
SUPPLY = pd.Series([1.0, 2.0], MILLS)
TRIPS = xr.DataArray(FLOWS.to_numpy(), {"origin": TOWNS, "destination": TOWNS})
ROUTES, PAIRS = FLOWS.stack(), TRIPS.to_series()


def flows(z0, *args, **bounds):
    return solve(MCP(lambda z, *_: jax.tree.map(lambda x: x - 9, z), args=args, **bounds), z0=z0)


def with_q(q):
    return LCP(M, q)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: sweep(with_q, FLOWS[TOWNS[::-1]]), "'Burton' where that has 'Ashby'"),
        (lambda: sweep(with_q, Grid(q=FLOWS[TOWNS[::-1]])), "q has the labels of M"),
        (lambda: sweep(with_q, xr.DataArray(FLOWS)[:, ::-1]), "another order"),
        (lambda: sweep(with_q, FLOWS.T), r"rows have the problem's labels \(Ashby"),
        (lambda: sweep(LCP, xr.DataArray(M).expand_dims(k=2), FLOWS.T), "Transpose it"),
        (lambda: sweep(lambda q, u: LCP(M, q, upper=u), FLOWS, FLOWS[::-1]), "'Hill' where"),
        (lambda: flows(FLOWS, upper=FLOWS.T), r"upper's axis \(River, Hill\)"),
        (lambda: flows({"x": FLOWS}, upper=SUPPLY), r"upper's axis.*z0\['x'\]'s \(Ashby"),
        (lambda: flows(np.ones((2, 2)), FLOWS, upper=SUPPLY), "on another axis"),
        (lambda: flows(None, FLOWS, upper=FLOWS.T), "on another axis"),
        (lambda: MCP(jnp.exp, FLOWS, FLOWS.T), "on another axis"),
        (lambda: flows(TRIPS, upper=TRIPS.T), "'origin'"),
        (lambda: flows(TRIPS, upper=TRIPS.sum("destination")), "'origin'"),
        (lambda: flows(ROUTES, upper=ROUTES.swaplevel().sort_index()), "another order"),
        (lambda: flows(PAIRS, upper=PAIRS.swaplevel().sort_index()), "another order"),
        (lambda: LCP(xr.DataArray(M), xr.DataArray(Q[::-1])), "another order"),
        (lambda: LCP(M, FLOWS.T), "on another axis"),
        (lambda: LCP(np.eye(2), FLOWS, upper=SUPPLY), "on another axis"),
        (lambda: jaxcp.AffineVI(M, Q, FLOWS.T, SUPPLY), "on another axis"),
        (lambda: jaxcp.StochasticLCP(M, FLOWS.T), "on another axis"),
        (lambda: jaxcp.QP(M, Q, A=FLOWS.T, b=SUPPLY), "on another axis"),
        (
            lambda: solve(
                jaxcp.Game({"x": jaxcp.Minimize(lambda z: z["x"].sum(), FLOWS.T)}), z0={"x": FLOWS}
            ),
            "on another axis",
        ),
        (lambda: jaxcp.error_bound(LCP(M, Q), Q[::-1]), "z has the labels of M"),
        (
            lambda: solve(jaxcp.StochasticLCP(M, FLOWS).expected_residual(), z0=Q[::-1]),
            "another order",
        ),
        (
            lambda: jaxcp.models.Refinery(costs=SUPPLY, yields=FLOWS, demands=Q, capacity=1),
            "on another axis",
        ),
    ],
)
def test_labels_that_contradict_positions_are_refused(call, text):
    with pytest.raises(ValueError, match=text):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: flows(FLOWS, FLOWS.T, upper=-Q),
        lambda: flows(None, FLOWS, FLOWS.T, upper=FLOWS.T),
        lambda: flows(TRIPS, upper=TRIPS.sum("origin")),
        lambda: flows(ROUTES, upper=ROUTES.swaplevel()),
        lambda: flows(dict(FLOWS), upper=FLOWS),
        lambda: LCP(FLOWS, SUPPLY.to_frame("q"), upper=SUPPLY),
        lambda: jaxcp.AffineVI(M, Q, FLOWS, SUPPLY),
        lambda: jaxcp.ConeLCP(FLOWS, SUPPLY, FLOWS, SUPPLY, FLOWS.T),
    ],
)
def test_labels_that_agree_with_positions_are_accepted(call):
    assert jax.eval_shape(call) is not None


def test_xarray_labels_reach_the_report():
    problem = LCP(xr.DataArray(M), xr.DataArray(Q))
    levels = jaxcp.report(problem, solve(problem)).to_pandas()["level"]
    assert levels.to_dict() == {"z[Ashby]": 1, "z[Burton]": 2}


def test_a_table_in_args_is_an_array_inside_jit_and_outside():
    problem = MCP(lambda z, s: z - s.std(), args=(pd.Series([1.0, 2.0, 6.0]),))
    with pytest.warns(UserWarning, match=r"args\[0\] reaches f as an array"):
        outside = solve(problem, z0=np.ones(2))
    inside = jax.jit(solve)(problem, z0=np.ones(2))
    np.testing.assert_allclose([outside.z, inside.z], np.std([1, 2, 6]))


def test_a_function_that_looks_up_integer_labels_keeps_its_table():
    by_year = pd.Series([1.0, 2.0, 6.0], [1, 2, 3])
    with pytest.warns(UserWarning, match="by label"):
        assert solve(MCP(lambda z, s: z - s[2], args=(by_year,)), z0=np.ones(2)).z[0] == 2
    converting = MCP(lambda z, s: z - jnp.asarray(s)[2], args=(xr.DataArray(by_year),))
    assert solve(converting, z0=np.ones(2)).z[0] == 6
