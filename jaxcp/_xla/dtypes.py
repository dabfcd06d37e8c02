"""The precision in which a user's function computes."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxcp._base.precision import epsilon
from jaxcp._xla.function import Function


def narrower_epsilon(function: Function, example: Array) -> float:
    """That of the narrowest dtype through which the argument passes; zero if it is its own."""
    own = epsilon(example.dtype)
    if _largest_epsilon(function.program.closed.jaxpr) <= own:
        return 0.0
    # Data may be stored in a narrow dtype at no loss. The tangent holds only what depends on x.
    tangent = jax.eval_shape(lambda function, x: jax.linearize(function, x)[1], function, example)
    found = _largest_epsilon(jax.make_jaxpr(lambda linear, x: linear(x))(tangent, example).jaxpr)
    return found if found > own else 0.0


def _largest_epsilon(jaxpr: Jaxpr) -> float:
    found = [0.0]
    for equation in jaxpr.eqns:
        dtypes = (getattr(result.aval, "dtype", bool) for result in equation.outvars)
        found += [epsilon(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        found += map(_largest_epsilon, jaxprs_in_params(equation.params))
    return max(found)
