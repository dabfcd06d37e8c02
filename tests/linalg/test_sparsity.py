"""Patterns read from programs, against dense Jacobians at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax
from jax.experimental import sparse

from jaxcp._linalg.colouring import Colouring
from jaxcp._linalg.operators import MatrixFree
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparsity import jacobian_pattern
from jaxcp._xla.function import Function

N = 12
RNG = np.random.default_rng(0)
ORDER, REPEATS = RNG.permutation(N), RNG.integers(0, N, N)
MASK = (RNG.random((N, N)) < 0.2) * RNG.uniform(1, 2, (N, N))
CUBE = (RNG.random((3, 2, 2)) < 0.6) * 1.0


def keys():
    return jax.random.split(jax.random.key(0), 3)


def on_a_mesh(f):
    mesh = jax.sharding.Mesh(jax.devices()[:1], "x")
    return jax.shard_map(f, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))


def pattern(f):
    function = Function(f, np.zeros(N))
    found = jacobian_pattern(function, function.data)
    return np.ones((N, N), bool) if found is None else found.toarray()


def seen(f):
    points = np.random.default_rng(1).standard_normal((40, N))
    return (np.asarray(jax.jit(jax.vmap(jax.jacfwd(f)))(points)) != 0).any(axis=0)


@pytest.mark.parametrize(
    "f",
    [
        lambda z: z * jnp.roll(z, 1) * z[::-1],
        lambda z: jnp.maximum(z[ORDER], 0) + jnp.where(z > 0, z[REPEATS] ** 2, 0),
        lambda z: jnp.where(ORDER < 5, z, jnp.pad(z[2:], (0, 2))) * (REPEATS > 2).astype(float),
        lambda z: jnp.zeros(N).at[REPEATS].add(jnp.sin(z)).at[3].set(z[7]),
        lambda z: z.at[REPEATS[:4]].set(z[:4] ** 2),
        lambda z: jnp.tile(z.reshape(3, 4).T.sum(axis=1), 3),
        lambda z: MASK @ jnp.exp(z) + z @ MASK,
        lambda z: jnp.einsum("bij,bkj->kbi", CUBE, z.reshape(3, 2, 2)).ravel(),
        lambda z: (z.reshape(3, 2, 2) @ z.reshape(3, 2, 2)).ravel(),
        lambda z: sparse.BCOO.from_scipy_sparse(sp.coo_array(MASK)) @ z,
        lambda z: sparse.BCSR.from_scipy_sparse(sp.csr_array(MASK)) @ z,
        lambda z: lax.scan(lambda last, x: (x, last * x), 1.0, z, reverse=True)[1],
        lambda z: lax.cond(z[0] > 0, jnp.flip, jax.nn.softplus, z),
        jax.grad(lambda z: (jnp.diff(z) ** 4).sum()),
        lambda z: lax.map(lambda key: z * jax.random.normal(key, (N,)), keys()).mean(axis=0),
        lambda z: z * on_a_mesh(jnp.exp)(jnp.ones(N)),
    ],
)
def test_patterns_are_exact(f):
    np.testing.assert_array_equal(pattern(f), seen(f))


@pytest.mark.parametrize(
    "f",
    [
        jnp.cumsum,
        jnp.sort,
        on_a_mesh(jnp.flip),
        lambda z: z[jnp.argmax(z)] + z,
        lambda z: jnp.fft.irfft(jnp.fft.rfft(z) * np.arange(7.0).astype(complex)),
        lambda z: lax.while_loop(lambda x: x.sum() < 3, lambda x: jnp.roll(x, 1) + 1, z),
    ],
)
def test_no_entry_is_missed_where_there_is_no_exact_rule(f):
    assert (pattern(f) >= seen(f)).all()


def test_a_dense_row_costs_one_product_and_a_wrong_pattern_is_noticed(rng):
    n = 60
    M = np.triu(np.tril(rng.random((n, n)), 1), -1)
    M[5], M[:, 9] = rng.random((2, n))
    entries = jax.jit(lambda colouring, M: colouring.entries(MatrixFree(M.dot, M[0])))
    colouring = Colouring(sp.csr_array(M != 0), Route.FACTOR, False, True)
    assert colouring.count <= 5
    rows, columns, values = entries(colouring, M)
    np.testing.assert_allclose(sp.coo_array((values, (rows, columns))).toarray(), M)
    M[30, 50], M[0] = 1, 1e12 * M[0]
    assert np.isnan(entries(colouring, M).values).all()
