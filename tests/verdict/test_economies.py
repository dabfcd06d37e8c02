"""General equilibrium models, whose prices can collapse or run away together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcp import MCP, solve


def without_numeraire(z, cost, labour):
    y, p, w, income = z
    profit = (1 - cost) * p * y
    return jnp.stack([w - cost * p, y - income / p, labour - y, income - w * labour - profit])


def with_numeraire(z, labour, capital):
    """Spare labour would have to be free, but the wage is the numeraire."""
    y, p, w, r, income = z
    rows = w + r - 2 * p, 2 * y - income / p, labour - y, capital - y
    return jnp.stack([*rows, income - labour * w - capital * r])


def solve_all(f, lower, upper, starts, *args):
    def one(start, *args):
        return solve(MCP(f, lower, upper, args), z0=start)

    return jax.vmap(one)(*(x.astype(starts.dtype) for x in (starts, *args)))


def test_prices_without_a_numeraire_keep_their_ratio(rng, dtype):
    cost = rng.uniform(0.1, 0.9, 60)
    labour = 10 ** rng.uniform(-1, 2, 60)
    starts = 10 ** rng.uniform(-1, 1, (60, 4))
    cost[0], labour[0], starts[0] = 0.5, 1, 1
    solution = solve_all(without_numeraire, 0.0, np.inf, starts.astype(dtype), cost, labour)
    assert solution.success.all()
    y, p, w, _ = np.asarray(solution.z).T
    close = 1e-3 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose([w / p, y], [cost, labour], rtol=close)


def two_sectors(z, use, factors):
    y, p, w, income = jnp.split(z, [2, 4, 6])
    return jnp.concatenate(
        [use @ w - p, y - income / p / 2, factors - y @ use, income - factors @ w]
    )


def test_a_search_that_collapses_is_repeated_with_a_numeraire(rng):
    use, factors = rng.dirichlet([3, 3], (40, 2)), 100 * rng.uniform(0.5, 2, (40, 2))
    solution = solve_all(two_sectors, 0.0, np.inf, np.ones((40, 7)), use, factors)
    assert solution.success.all()
    y, p, w, income = np.split(np.asarray(solution.z), [2, 4, 6], axis=1)
    np.testing.assert_allclose(p, np.einsum("bij,bj->bi", use, w), rtol=1e-7)
    np.testing.assert_allclose(p * y / income, 0.5, rtol=1e-7)
    assert (np.einsum("bi,bij->bj", y, use) <= factors * (1 + 1e-7)).all()


@pytest.mark.parametrize("spare", [0.0, 0.1])
def test_prices_that_run_away_clear_no_market(rng, dtype, spare):
    capital, starts = 10 ** rng.uniform(-1, 4, 30), 10 ** rng.uniform(-1, 1, (30, 5))
    capital[0], starts[0] = 1, [1, 1, 1, 1, 2]
    bounds = [0, 0, 1, 0, 0], [np.inf, np.inf, 1, np.inf, np.inf]
    labour = capital * (1 + spare)
    solution = solve_all(with_numeraire, *bounds, starts.astype(dtype), labour, capital)
    assert (solution.success == (spare == 0)).all()
