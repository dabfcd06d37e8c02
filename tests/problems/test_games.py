"""`Game`: published equilibria, constraints, markets, many alike players, and slips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference

import jaxcp
from jaxcp import MCP, Game, Maximize, Minimize, Status


def oligopoly(cost):
    """That of Murphy, Sherali and Soyster, from their start."""
    power = np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def profits(z, cost):
        q = z["firms"]
        price = (5000 / q.sum()) ** (1 / 1.1)
        return (price - cost) * q - 5 * power / (power + 1) * (q / 5) ** (1 + 1 / power)

    game = Game({"firms": Maximize(profits, lower=0)}, args=(cost,))
    return jaxcp.solve(game, z0={"firms": np.full(5, 10.0)})


def test_the_published_oligopoly_and_its_derivative(rng):
    def largest_output(cost):
        return oligopoly(cost).z["firms"].max()

    cost, direction = np.array([10.0, 8, 6, 4, 2]), rng.normal(size=5)
    solution = oligopoly(cost)
    assert solution.success
    published = [36.933, 41.818, 43.707, 42.659, 39.179]
    np.testing.assert_allclose(solution.z["firms"], published, atol=1e-3)
    expected = central_difference(largest_output, cost, direction, 1e-3)
    np.testing.assert_allclose(jax.grad(largest_output)(cost) @ direction, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_river_basin_has_one_price_for_each_shared_limit():
    """The figures are Krawczyk and Uryasev's."""
    linear, square = np.array([[0.1, 0.12, 0.15], [0.01, 0.05, 0.01]])
    pollution = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

    def profit(z, k):
        return (3 - 0.01 * sum(z.values()) - linear[k] - square[k] * z[k]) * z[k]

    game = Game(
        {k: Maximize(profit, lower=0, args=(k,)) for k in range(3)},
        inequality=lambda z: {"stations": pollution @ jnp.stack([z[0], z[1], z[2]]) - 100},
    )
    solution = jaxcp.solve(game, z0=dict.fromkeys(range(3), 0.0))
    np.testing.assert_allclose([*solution.z.values()], [21.145, 16.028, 2.726], atol=1e-3)
    prices = solution.multipliers.inequality["shared"]["stations"]
    np.testing.assert_allclose(prices, [0.574, 0], atol=1e-3)
    assert "shared.stations[0]" in str(jaxcp.report(game, solution))


@pytest.mark.slow
def test_households_with_budgets_trade_in_markets_that_clear():
    tastes = np.array([[0.3, 0.7], [0.6, 0.4], [0.5, 0.5]])
    goods = np.array([[1.0, 2], [2, 0], [1, 1]])
    households = Maximize(
        lambda z: (tastes * jnp.log(z["homes"])).sum(axis=1),
        lower=0,
        inequality=lambda z: {"budget": (z["homes"] - goods) @ z["price"]},
    )
    markets = MCP(lambda z: (goods - z["homes"]).sum(axis=0), lower=[1, 0], upper=[1, np.inf])
    game = Game({"homes": households, "price": markets})
    solution = jaxcp.solve(game, z0={"homes": np.ones((3, 2)), "price": np.ones(2)})

    # Each household spends fixed shares of its income, so the first market is linear in the price.
    price = np.array([1, (tastes[:, 1] @ goods[:, 0]) / (tastes[:, 0] @ goods[:, 1])])
    income = goods @ price
    np.testing.assert_allclose(solution.z["price"], price)
    np.testing.assert_allclose(solution.z["homes"], tastes * np.outer(income, 1 / price))
    budgets = jaxcp.report(game, solution).to_pandas("homes.budget")
    np.testing.assert_allclose(budgets["marginal"], 1 / income)


@pytest.mark.slow
def test_the_player_who_could_improve_is_named():
    curvature = np.array([1.0, 1, 1, -1, 1])
    game = Game({"firms": Minimize(lambda z: curvature * z["firms"] ** 2)})
    solution = jaxcp.solve(game, z0={"firms": np.zeros(5)})
    assert solution.status == Status.STATIONARY
    assert solution.certificate.players["firms"].tolist() == (curvature < 0).tolist()
    assert "but firms[3] could improve" in solution.explain()


COUNT = 12
MIXING = np.random.default_rng(0).normal(size=(COUNT, COUNT))


@pytest.mark.parametrize(
    ("shape", "objectives", "products"),
    [
        ((), lambda x: x * jnp.sin(MIXING @ x) * x.var(), 1),
        ((), lambda x: x * jnp.roll(x, 1) ** 2, 2),
        ((3,), lambda x: (x / x.sum(axis=0, keepdims=True) + x * (MIXING @ x)).sum(axis=1), 1),
        # Here the square matrix mixes each player's own unknowns, and not the players.
        ((COUNT,), lambda x: (x * (MIXING @ x.T).T).sum(axis=1), COUNT),
    ],
    ids=["aggregates", "neighbours", "several goods", "as many goods as players"],
)
def test_alike_players_get_their_own_slopes_from_few_products(rng, shape, objectives, products):
    x, each = rng.uniform(1, 2, (COUNT, *shape)), np.arange(COUNT)
    conditions = Game({"x": Minimize(lambda z: objectives(z["x"]))})._prepared({"x": x}, None)
    expected = np.asarray(jax.jit(jax.jacrev(objectives))(x))[each, each]
    np.testing.assert_allclose(conditions.problem.f(conditions.start), expected.ravel())
    assert conditions.players[0].ownership.colour_count == products


ALICE, ONES = {"alice": Minimize(lambda z: z["alice"].sum())}, np.ones(2)


@pytest.mark.parametrize(
    ("players", "start", "error", "message"),
    [
        (ALICE, {"alise": ONES}, ValueError, "'alise'.*Did you mean 'alice'"),
        (ALICE, None, ValueError, r"needs z0\['alice'\]"),
        (ALICE, ONES, TypeError, "z0 must be a dictionary"),
        (ALICE, {"alice": "one"}, TypeError, r"z0\['alice'\] must be"),
        (
            {"alicia": ALICE["alice"]},
            {"alicia": ONES},
            ValueError,
            "'alice'. Did you mean 'alicia'",
        ),
        ({"a": Minimize(lambda z: jnp.ones(3))}, {"a": ONES}, ValueError, r"'a'.*shape \(3,\)"),
        ({"a": Minimize(lambda z: z**2)}, {"a": ONES}, TypeError, "in the player 'a'"),
        ({"a": jnp.sum}, {"a": ONES}, TypeError, r"players\['a'\] must be a Minimize"),
        ({"shared": ALICE["alice"]}, None, ValueError, "none called 'shared'"),
        ([ALICE["alice"]], None, TypeError, "players must be a dictionary"),
    ],
)
def test_a_slip_is_named(players, start, error, message):
    with pytest.raises(error, match=message):
        jaxcp.solve(Game(players), z0=start)
