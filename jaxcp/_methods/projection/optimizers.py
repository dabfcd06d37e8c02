"""One way to drive the optimisers of optax, which differ in what they must be given."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Loss = Callable[[Array], Array]


def begin(optimizer: Any, x: Array) -> tuple[Any, Any]:
    """The parameters as the optimiser wants them, and its state."""
    optax = _optax()
    doubled = optax.LookaheadParams.init_synced(x)
    with jax.numpy_dtype_promotion("standard"):
        looks_ahead = _holds(jax.eval_shape(optimizer.init, doubled), optax.LookaheadState)
        params = doubled if looks_ahead else x
        return params, optimizer.init(params)


def position(params: Any) -> Array:
    return getattr(params, "fast", params)


def descend(optimizer: Any, loss: Loss, params: Any, state: Any) -> tuple[Any, Any]:
    """The parameters and the state after a step that is projected on `x >= 0`."""

    def slope(x: Array) -> Array:
        # A push against the bound would only build up momentum.
        gradient = jax.grad(loss)(x)
        return jnp.where((x <= 0) & (gradient > 0), 0, gradient)

    optax, x = _optax(), position(params)
    gradient = slope(x)
    extras: dict[str, Any]
    if _holds(state, optax.contrib.SAMState):
        extras = {"grad_fn": lambda x, _: slope(x)}
    elif _holds(state, optax.contrib.SophiaState):
        extras = {"obj_fn": loss}
    else:  # for line searches, and for rates that follow the loss
        extras = {"value": loss(x), "grad": gradient, "value_fn": loss}
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step counts with floats
        update = optax.with_extra_args_support(optimizer).update
        changes, new_state = update(gradient, state, params, **extras)
    if position(changes).shape != x.shape:
        raise ValueError("like dpsgd, it wants a gradient for each sample, not their mean")
    moved = jax.tree.map(lambda x, dx: jnp.maximum(x + dx.astype(x.dtype), 0), params, changes)
    # Those that normalise the gradient make NaN of a zero one.
    is_lost = ~gradient.any() & jnp.isnan(position(moved)).any()

    def keep(old: Array, new: Array) -> Array:
        return jax.lax.select(is_lost, old, jnp.asarray(new, old.dtype))

    return jax.tree.map(keep, (params, state), (moved, new_state))


def decaying_adam(steps: int) -> Any:
    optax = _optax()
    return optax.adam(optax.cosine_decay_schedule(0.05, steps))


def _holds(state: Any, kind: type) -> bool:
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return any(isinstance(part, kind) for part in parts)


def _optax() -> Any:
    import optax  # noqa: PLC0415  # slow to import, and needed nowhere else

    return optax
