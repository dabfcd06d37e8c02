"""A sweep over a grid as a table."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcp


def test_each_point_has_its_parameters_status_and_named_unknowns():
    slopes = pd.DataFrame(np.eye(2), *[["wheat", "maize"]] * 2)
    grid = jaxcp.Grid(
        cap=[-1.0, 2.0, 9.0], wanted=pd.DataFrame([[1.0, 3], [4, 5]], ["lean", "rich"], ["a", "b"])
    )
    swept = jaxcp.sweep(
        lambda cap, wanted: jaxcp.LCP(slopes, -wanted, upper=cap), grid, solver=jaxcp.ActiveSet()
    )
    table = jaxcp.sweep_table(grid, swept)
    assert list(table)[:5] == ["cap", "wanted.index", "wanted[a]", "wanted[b]", "status"]
    assert table["status"].tolist() == ["INVALID_INPUT"] * 2 + ["SOLVED"] * 4
    solved = table[table["success"]]
    assert solved["wanted.index"].tolist() == ["lean", "rich"] * 2
    np.testing.assert_allclose(solved["z[wheat]"], np.minimum(solved["cap"], solved["wanted[a]"]))
    assert solved["z[maize]"].tolist() == [2, 2, 3, 5]


def test_what_output_kept_is_named_by_its_keys():
    grid = jaxcp.Grid(tax={"rate": [1, 2]}, seed=jax.random.split(jax.random.key(0), 3))
    table = jaxcp.sweep_table(
        grid, {"total": np.arange(6).reshape(2, 3), "tax": {"rate": np.ones((2, 3))}}
    )
    assert list(table) == ["tax.rate", "seed[0]", "seed[1]", "result.tax.rate", "total"]
    assert table.loc[table["tax.rate"] == 2, "total"].tolist() == [3, 4, 5]
    with pytest.raises(ValueError, match=r"grid's leading axes \(2, 3\)"):
        jaxcp.sweep_table(grid, np.ones(6))


def test_pandas_arithmetic_on_a_parameter_is_told_to_convert():
    with pytest.raises(TypeError, match=r"jnp\.asarray\(table\)"):
        jaxcp.sweep(lambda k: jaxcp.LCP(np.eye(2), pd.Series([1.0, 2.0]) * k), np.ones(3))
