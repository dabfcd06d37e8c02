"""How a method in JAX hands a linear problem to the host."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import relative_tolerance
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.direct import Triplets
from jaxcp._methods.base import Limits
from jaxcp._methods.direct.search import Outcome, Request, most_threads, search
from jaxcp._xla.threads import call_numpy_in_threads


def solve_on_host(
    form: LargeBox,
    entries: Triplets,
    q: Array,
    start: Array | None,
    limits: Limits,
    *,
    certifies: bool = False,
    if_best: bool = False,
) -> Outcome:
    """Solve `entries z + q` in the form's box, in at most `limits.max_steps` steps."""
    number, flag = jnp.zeros((), q.dtype), jnp.array(False)
    like = Outcome(q, flag, number, flag, q, jnp.int32(0), flag, limits.history)
    request = Request(
        entries, q, *form.bounds, start, limits.max_steps, limits.history, limits.clock
    )
    goal = relative_tolerance(q.dtype) / 300
    solve = partial(search, goal=goal, if_best=if_best, certifies=certifies)
    return call_numpy_in_threads(solve, partial(most_threads, if_best=if_best), like, request)


def constant_term(entries: Triplets, z: Array, f: Array) -> Array:
    """That of the affine function with these entries whose value at z is f."""
    return f.at[entries.rows].add(-entries.values * z[entries.columns])
