"""The nonlinear complementarity problem with box bounds and pytree unknowns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._forms.base import Form
from jaxcp._forms.large import LargeNonlinearBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._function import Function
from jaxcp._inputs import as_array, cast, floating_arrays, on_device, shape_error
from jaxcp._problems.base import Report
from jaxcp._problems.bounds import BoundedProblem, stored_bounds
from jaxcp._problems.matrices import vector_function, wants_dense, wants_operator
from jaxcp._solvers.base import Attempt, Solver
from jaxcp._solvers.large_default import DENSE_FALLBACK


class MCP(BoundedProblem):
    """Find `lower <= z <= upper` complementary to `f(z, *args)`.

    `z` is an array or any pytree of arrays, and takes its structure from the `z0` given to `solve`.

    Args:
        f: A pure JAX function whose result has the structure of `z`. It is evaluated only inside
            the bounds, and may close over arrays.
        lower: A scalar, or a pytree like `z` in which a scalar may stand for any part.
        upper: The same.
        args: A tuple of further arguments of `f`.
        preconditioner: A linear JAX function that approximates `v -> J^-1 v`, where J is the
            Jacobian of `f` and `v` has the structure of `z`. It speeds up the iterative solves
            of a large problem, whose Jacobian is never formed, and changes no answer.
    """

    _static = ("f", "preconditioner")
    f: Callable[..., Any]
    preconditioner: Callable[[Any], Any] | None
    args: tuple[Any, ...]

    def __init__(
        self,
        f: Callable[..., Any],
        lower: Any = 0.0,
        upper: Any = math.inf,
        args: Any = (),
        *,
        preconditioner: Callable[[Any], Any] | None = None,
    ) -> None:
        if not (preconditioner is None or callable(preconditioner)):
            raise TypeError(
                f"preconditioner must be a function, but got {type(preconditioner).__name__}"
            )
        if not callable(f):
            raise TypeError(f"f must be a function, but got {type(f).__name__}")
        if type(args) not in (tuple, list):
            raise TypeError(
                f"args must be a tuple, such as (theta,), but got {type(args).__name__}"
            )
        lower, upper = stored_bounds(lower, upper)
        self._assign(f=f, _lower=lower, _upper=upper, args=tuple(args))
        self._assign(preconditioner=preconditioner)

    def _unknowns(self, z0: Any) -> "_Layout":
        if z0 is not None:
            return _Layout(z0)
        for bound in self._lower, self._upper:
            if bound is not None and any(np.ndim(leaf) for leaf in _Layout(bound).leaves):
                return _Layout(jax.tree.map(_zeros_like, bound, is_leaf=_is_numbers))
        raise ValueError("solve needs z0 for an MCP: a start, which also gives z its structure")

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        layout = self._unknowns(z0)
        # Floats and arrays are data. Integers, strings and the like may shape the program.
        leaves, structure = jax.tree.flatten(self.args)
        data = {
            f"args[{i}]": leaf
            for i, leaf in enumerate(leaves)
            if isinstance(leaf, float | np.ndarray | np.generic | jax.Array)
        }
        parts = {f"z0[{i}]": leaf for i, leaf in enumerate(layout.leaves)}
        floats = {k: v for k, v in data.items() if jnp.issubdtype(jnp.result_type(v), jnp.floating)}
        arrays = floating_arrays(**parts, **floats)
        origin = _concatenate([arrays[name] for name in parts])

        def flat_f(z: Array, data: dict[str, Any]) -> Array:
            args = [data.get(f"args[{i}]", leaf) for i, leaf in enumerate(leaves)]
            value = self.f(layout.restore(z), *jax.tree.unflatten(structure, args))
            return layout.flatten_result(value)

        data = {name: on_device(arrays.get(name, value)) for name, value in data.items()}
        function = Function(flat_f, origin, data)
        if function.output.dtype.itemsize > origin.dtype.itemsize:  # f closes over wider data
            origin = origin.astype(function.output.dtype)
            function = Function(flat_f, origin, data)
        elif function.output.dtype != origin.dtype:
            function = Function(lambda *x: flat_f(*x).astype(origin.dtype), origin, data)
        lower = layout.flatten_bound("lower", self._lower, origin.dtype)
        upper = layout.flatten_bound("upper", self._upper, origin.dtype)
        form = NonlinearBox(function, lower, upper, origin)
        kinds = solver, NonlinearBox, LargeNonlinearBox
        if wants_dense(*kinds, origin.size):
            return form, None
        if origin.size <= DENSE_FALLBACK and not wants_operator(*kinds):
            return form, None
        return LargeNonlinearBox(form, self._flat_preconditioner(layout, origin)), None

    def _flat_preconditioner(self, layout: "_Layout", origin: Array) -> Function | None:
        if (inverse := self.preconditioner) is None:
            return None

        def flat(v: Array) -> Array:
            return layout.flatten_result(inverse(layout.restore(v)), "preconditioner")

        return vector_function("preconditioner", flat, origin)

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        layout = self._unknowns(z0)
        return Report(layout.restore(attempt.point), layout.restore(attempt.f))


class _Layout:
    """How a pytree of unknowns maps to one flat vector."""

    structure: Any

    def __init__(self, tree: Any) -> None:
        self.leaves, self.structure = jax.tree.flatten(tree, is_leaf=_is_numbers)
        self.shapes = [as_array("z0", leaf).shape for leaf in self.leaves]
        if not self.leaves:
            raise ValueError(f"z0 must hold at least one array, but is {tree!r}")

    def restore(self, flat: Array) -> Any:
        if self.shapes == [flat.shape]:
            return self.structure.unflatten([flat])
        parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))

    def flatten_result(self, value: Any, name: str = "f") -> Array:
        try:
            parts = self.structure.flatten_up_to(value)
            parts = [jnp.asarray(part) for part in parts]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} returned {jax.tree.structure(value)}, but z0's {self.structure} was "
                "expected"
            ) from None
        for part, shape in zip(parts, self.shapes, strict=True):
            if jnp.squeeze(part).shape != tuple(length for length in shape if length != 1):
                raise shape_error(f"the result of {name}", part.shape, f"z0's shape {shape}")
        return _concatenate(parts)

    def flatten_bound(self, name: str, bound: Any, dtype: Any) -> Array | None:
        if bound is None:
            return None
        try:
            parts = self._spread(bound)
        except ValueError:
            raise ValueError(
                f"{name} is {jax.tree.structure(bound)}, but a scalar or z0's {self.structure} "
                "was expected"
            ) from None
        arrays = []
        for part, shape in zip(parts, self.shapes, strict=True):
            array = cast(as_array(name, part), dtype)
            array = array.reshape(shape) if array.shape == (*shape, 1) else array
            xp = np if isinstance(array, np.ndarray) else jnp
            try:
                arrays.append(xp.broadcast_to(array, shape))
            except (TypeError, ValueError):
                raise shape_error(name, array.shape, f"a scalar or z0's shape {shape}") from None
        return _concatenate(arrays)

    def _spread(self, bound: Any) -> list[Any]:
        """One entry of `bound`, a prefix of the unknowns' tree, for each of their leaves."""
        if self.structure.num_nodes == 1:
            return [bound]
        try:
            return self.structure.flatten_up_to(bound)
        except ValueError:
            prefix: Any
            given, prefix = jax.tree.flatten(bound, is_leaf=_is_numbers)
            groups = prefix.flatten_up_to(self.structure.unflatten(range(len(self.leaves))))
            return [
                x for x, group in zip(given, groups, strict=True) for _ in jax.tree.leaves(group)
            ]


def _is_numbers(value: Any) -> bool:
    """A list or plain tuple of Python numbers is one array, and not a tree of scalars."""
    if type(value) not in (list, tuple) or not value:
        return False
    return all(isinstance(x, int | float | np.generic) for x in value) or (
        all(map(_is_numbers, value)) and len({len(row) for row in value}) == 1
    )


def _zeros_like(value: Any) -> np.ndarray:
    """Also for a traced value, whose entries NumPy cannot read."""
    like = value if isinstance(value, jax.Array) else np.asarray(value)
    return np.zeros(like.shape, like.dtype)


def _concatenate(arrays: list[Any]) -> Array:
    flat = [array.reshape(-1) for array in arrays]
    if len(flat) == 1:
        return on_device(flat[0])
    xp = np if all(isinstance(array, np.ndarray) for array in flat) else jnp
    return on_device(xp.concatenate(flat))
