"""A check of a derivative against differences, for where floating point may not settle it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_STEPS = 10.0 ** -np.arange(2, 10)


def derivative_error(
    function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Any, Any]:
    """A directional derivative, and how far differences on both sides leave it in doubt.

    The error is small only if the function is differentiable along `tangents` and the derivative is
    right. It is large at a kink, at a jump to another solution, and where rounding has hidden a
    multiplier or made constraints look dependent. The differences are taken in float64, with steps
    from 1e-2 to 1e-9 of the arguments that move, in 17 calls. Not under `jit`.

    Args:
        function: A function of floating arrays or pytrees of them, which may call `solve`.
        primals: Its arguments, as for `jax.jvp`.
        tangents: The direction in which they move.

    Returns:
        The derivative that `jax.jvp` gives, and for each of its entries the larger of its distances
        to the forward and the backward difference, at the step where that is least.
    """
    primals, tangents = jax.tree.map(jnp.asarray, (tuple(primals), tuple(tangents)))
    derivative = jax.jvp(function, primals, tangents)[1]
    slopes, structure = jax.tree.flatten(derivative)
    if any(slope.dtype == jax.dtypes.float0 for slope in slopes):
        raise TypeError("function must return floating arrays alone, such as solution.z")
    origin, direction = jax.tree.map(lambda x: np.asarray(x, float), (primals, tangents))
    pairs = list(zip(*map(jax.tree.leaves, (origin, direction)), strict=True))
    size = max((np.abs(x[t != 0]).max(initial=0) for x, t in pairs), default=0) or 1.0
    speed = max((np.abs(t).max(initial=0) for _, t in pairs), default=0) or 1.0

    def values(step: float) -> list[np.ndarray]:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            moved = jax.tree.map(lambda x, t: jnp.asarray(x + step * t), origin, direction)
            return list(map(np.asarray, jax.tree.leaves(function(*moved))))

    middle, errors = values(0.0), [np.full(slope.shape, np.inf) for slope in slopes]
    for step in _STEPS * size / speed:
        for i, (ahead, behind) in enumerate(zip(values(step), values(-step), strict=True)):
            sides = np.stack([ahead - middle[i], middle[i] - behind]) / step
            # A step too short to change the value confirms nothing.
            rounding = np.finfo(ahead.dtype).eps * np.abs(middle[i]) / step
            errors[i] = np.fmin(
                errors[i], np.abs(sides - np.asarray(slopes[i])).max(axis=0) + rounding
            )
    return derivative, jax.tree.unflatten(structure, errors)
