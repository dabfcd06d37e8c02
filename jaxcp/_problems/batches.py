"""Leading axes of a problem's arrays, which broadcast and make a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp._base.inputs import AnyArray, as_vector, shape_error
from jaxcp._problems.base import BatchAxis, Problem


def vectors(name: str, given: Any, array: AnyArray, size: int, is_batch: bool) -> AnyArray:
    """`array`, which was read from `given`, in the shape (..., size).

    The single row of an `np.matrix` is a vector. So is shape (1, 1), unless the matrix `is_batch`.
    """
    is_lone = isinstance(given, np.matrix) and 1 in array.shape
    is_lone |= array.shape == (1, 1) and not is_batch
    return as_vector(name, array, size, batched=not is_lone)


def batch_shape(problem: Problem, ranks: dict[str, int], z0: AnyArray | None) -> tuple[int, ...]:
    """`ranks` gives, for each field, the number of axes that it has in one instance."""
    fields = [(name.lstrip("_"), vars(problem).get(name), rank) for name, rank in ranks.items()]
    shape: tuple[int, ...] = ()
    for name, value, rank in *fields, ("z0", z0, 1):
        try:
            shape = jnp.broadcast_shapes(shape, _leading(value, rank))
        except (TypeError, ValueError):
            expected = f"leading axes that broadcast with {shape}"
            raise shape_error(name, getattr(value, "shape", ()), expected) from None
    return shape


def first_axis(problem: Problem, ranks: dict[str, int], z0: AnyArray | None) -> BatchAxis | None:
    """`Problem._batch_axis`. An array that the axis only broadcasts stays shared."""
    shape = batch_shape(problem, ranks, z0)
    if not shape:
        return None

    def split(value: Any, rank: int) -> tuple[Any, int | None]:
        leading = _leading(value, rank)
        if len(leading) < len(shape):
            return value, None
        if leading[0] == shape[0]:
            return value, 0
        return jax.tree.map(lambda leaf: leaf[0], value), None

    fields = {name: split(x, ranks[name]) for name, x in vars(problem).items() if name in ranks}
    mapped, axes = (problem._replace(**{k: v[i] for k, v in fields.items()}) for i in (0, 1))
    z0, start_axis = split(z0, 1)
    return BatchAxis(mapped, z0, (axes, start_axis))


def _leading(value: Any, rank: int) -> tuple[int, ...]:
    return () if value is None else tuple(value.shape[:-rank])
