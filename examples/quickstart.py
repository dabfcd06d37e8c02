"""Solve a batch of complementarity problems, and differentiate through it."""

import jax
import jax.numpy as jnp

import jaxcp

M = jnp.array([[2.0, 1.0], [1.0, 3.0]])
qs = jax.random.normal(jax.random.key(0), (1000, 2))

solution = jaxcp.solve(jaxcp.LCP(M, qs))  # z >= 0, Mz + q >= 0, z'(Mz + q) = 0
print(solution.explain())


def mean_total(M):
    return jaxcp.solve(jaxcp.LCP(M, qs)).z.sum(axis=1).mean()


print("gradient of the mean of sum(z) in M:", jax.grad(mean_total)(M), sep="\n")
