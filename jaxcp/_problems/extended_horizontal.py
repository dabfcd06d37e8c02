"""The extended horizontal linear complementarity problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._base.inputs import (
    AnyArray,
    as_array,
    as_vector,
    cast,
    floating_arrays,
    on_device,
    shape_error,
)
from jaxcp._base.pytree import is_concrete
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.operators import Dense, Stored
from jaxcp._methods.base import Attempt, Solver
from jaxcp._methods.projection.fixed_point import BoxFixedPointSolver
from jaxcp._problems.base import BatchAxis, Problem, Report
from jaxcp._problems.matrices import (
    densify,
    is_better_dense,
    is_large_sparse,
    is_sparse,
    triplets,
)

_UNIQUE = "Unless the matrices have the column W-property, there may be no solution."


class ExtendedHorizontalPoint(NamedTuple):
    """The unknowns of an `ExtendedHorizontalLCP`: w of shape (n,), and x of shape (m, n)."""

    w: Array
    x: Array

    @property
    def y(self) -> Array:
        """`sum x_i - w`, the one vector that carries them all."""
        return self.x.sum(axis=-2) - self.w


class ExtendedHorizontalLCP(Problem):
    """Find `w, x_1, ..., x_m >= 0` with `Mw = q + sum H_i x_i`, where the x_i fill up in turn:
    `w'x_1 = 0`, and `x_i <= d_i` with `(d_i - x_i)'x_{i+1} = 0` for `i < m`.

    The solution's `z` is a named tuple `(w, x)`, and its `f` is `q + sum H_i x_i - Mw`.

    Args:
        M: Shape (n, n), dense or sparse (scipy.sparse, BCOO or BCSR).
        H: A sequence of m such matrices, or an array of shape (m, n, n).
        q: Shape (n,).
        d: A sequence of m - 1 positive widths, each a scalar or of shape (n,). After an
            infinite width, the later pieces stay zero.
    """

    M: Any
    _H: tuple[Any, ...]
    q: Array
    d: Array

    def __init__(self, M: Any, H: Any, q: Any, d: Any = ()) -> None:
        for name, value in ("M", M), ("H", H), ("q", q):
            if value is None:
                raise TypeError(f"{name} must be an array of real numbers, but got None")
        given = {"M": M} | {f"H[{i}]": each for i, each in enumerate(_split_matrices(H))}
        widths = {f"d[{i}]": each for i, each in enumerate(_split_widths(d, len(given) - 2))}
        entries = {}
        if any(map(is_large_sparse, given.values())):
            for name, matrix in given.items():
                if is_sparse(matrix):
                    entries[name] = triplets(name, matrix)
        values = {name: each.values for name, each in entries.items()}
        arrays = floating_arrays(**given | values, q=q, **widths)
        matrices = {
            name: entries[name].stored(arrays[name])
            if name in entries
            else _square(name, arrays[name], bool(entries))
            for name in given
        }
        size = matrices["M"].shape[-1]
        for name, matrix in matrices.items():
            if matrix.shape != (size, size):
                raise shape_error(name, matrix.shape, f"M's shape ({size}, {size})")
        first, *others = matrices.values()
        if entries and not is_better_dense(size, [first, *others]):
            self._assign(M=first, _H=tuple(others))
        else:
            first, *others = (densify(x) if isinstance(x, Stored) else x for x in (first, *others))
            self._assign(M=on_device(first), _H=tuple(map(on_device, others)))
        vector = as_vector("q", arrays["q"], size)
        rows = [_width(name, arrays[name], size) for name in widths]
        rows_array = _stack(rows) if rows else on_device(np.zeros((0, size), vector.dtype))
        self._assign(q=on_device(vector), d=rows_array)

    @property
    def H(self) -> Any:
        """An array of shape (m, n, n), or a tuple if they are sparse.

        They are kept apart, so that `vmap` does not copy one that a batch shares.
        """
        return self._H if isinstance(self._H[0], Stored) else jnp.stack(self._H, axis=-3)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and "H" in state:  # as in pickles of release da4b4ab
            H = state["H"] if isinstance(state["H"], tuple) else jnp.unstack(state["H"], axis=-3)
            state = dict(("_H", H) if name == "H" else (name, x) for name, x in state.items())
        super().__setstate__(state)

    def _guess(self, z: Any, name: str = "z0") -> Array:
        if not isinstance(z, tuple | list) or len(z) != 2:
            raise TypeError(f"{name} must be a pair (w, x), but got {type(z).__name__}")
        shape = len(self.d) + 1, len(self.q)
        w, x = (
            on_device(cast(as_array(f"{name}.{k}", v), self.q.dtype))
            for k, v in zip("wx", z, strict=True)
        )
        if x.shape != shape and (shape[0] > 1 or x.shape != shape[1:]):
            raise shape_error(f"{name}.x", x.shape, str(shape))
        return jnp.concatenate([-as_vector(f"{name}.w", w, shape[1]), x.reshape(-1)])

    def _form(self) -> Piecewise:
        matrices = (x if isinstance(x, Stored) else Dense(x) for x in (self.M, *self._H))
        return Piecewise(tuple(matrices), self.q, self.d)

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        """A problem that was built under `vmap` has the leading axes on all its arrays."""
        if self.q.ndim == 1:
            return None
        mapped = isinstance(z0, tuple | list) and np.ndim(z0[0]) == self.q.ndim
        return BatchAxis(self, z0, (0, 0 if mapped else None))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        form = self._form()
        if isinstance(solver, BoxFixedPointSolver) and not _may_be_box(form):
            raise TypeError(
                f"{type(solver).__name__} needs m <= 2 and positive diagonal M and H_2, such as "
                "the identity. Use MaxMinIteration, PiecewiseNewton, SmoothingNewton or the "
                "default (solver=None)"
            )
        form = _reduced(form) if solver is None else form
        return form, None if z0 is None else self._guess(z0)

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        pieces = attempt.point.reshape(len(self.d) + 2, len(self.q))
        return Report(ExtendedHorizontalPoint(0 - pieces[0], pieces[1:]), attempt.f)

    def _advice(self) -> dict[int, str]:
        return {
            Status.INFEASIBLE: (
                "no w and x within their bounds meet the equations, and `certificate` proves it. "
                "Its nonzero entries mark the equations that conflict."
            ),
            Status.MAX_STEPS: f"the solve was cut short, and z is the best point seen. {_UNIQUE}",
            Status.STALLED: f"no step made progress, and z is the best point seen. {_UNIQUE}",
            Status.INVALID_INPUT: "the data hold NaN or infinity, or a width in d is not positive.",
        }


_reduced = jax.jit(Piecewise.reduced)


def _split_matrices(H: Any) -> list[Any]:
    if is_sparse(H):
        return [H] if len(H.shape) == 2 else [H[i] for i in range(H.shape[0])]
    if not (isinstance(H, list | tuple) and (not H or is_sparse(H[0]) or np.ndim(H[0]) != 1)):
        array = as_array("H", H)
        if array.ndim not in (2, 3):
            raise shape_error("H", array.shape, "a sequence of m matrices (m, n, n)")
        H = [H] if array.ndim == 2 else list(array)
    if not H:
        raise ValueError("H must hold at least one matrix, but is empty")
    return list(H)


def _split_widths(d: Any, count: int) -> list[Any]:
    if d is None or isinstance(d, list | tuple):
        widths = list(d or ())
    else:
        array = as_array("d", d)
        widths = list(array) if array.shape[:1] == (count,) or array.ndim > 1 else [d]
        widths = widths if array.size else []
    if count == 1 and len(widths) > 1 and all(np.size(each) == 1 for each in widths[:2]):
        return [d]  # the one vector, not wrapped in a sequence
    if len(widths) != count:
        raise ValueError(
            f"d holds {len(widths)} widths, but {count} were expected for {count + 1} matrices in H"
        )
    return widths


def _square(name: str, array: AnyArray, beside_sparse: bool) -> Any:
    """A dense matrix. Beside sparse ones it becomes sparse too, if its zeros can be seen."""
    array = array.reshape(1, 1) if array.shape in ((), (1,)) else array
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise shape_error(name, array.shape, "a square matrix (n, n)")
    if not beside_sparse:
        return array
    if not is_concrete(array):
        return Dense(array)
    entries = triplets(name, scipy.sparse.coo_array(np.asarray(array)))
    return entries.stored(entries.values)


def _width(name: str, array: AnyArray, size: int) -> AnyArray:
    xp = np if isinstance(array, np.ndarray) else jnp
    return (
        xp.broadcast_to(array.reshape(()), (size,))
        if array.size == 1
        else as_vector(name, array, size)
    )


def _stack(arrays: list[AnyArray]) -> Array:
    return on_device((jnp if any(isinstance(x, jax.Array) for x in arrays) else np).stack(arrays))


def _may_be_box(form: Piecewise) -> bool:
    """False only if the shapes, or values that are already known, rule it out."""
    if len(form.matrices) > 3:
        return False
    with jax.ensure_compile_time_eval():
        for matrix in filter(is_concrete, form.outer_matrices):
            rows, columns, values = map(np.asarray, matrix.entries())
            if (np.abs(values[rows != columns]) > 0).any() or (matrix.diagonal() <= 0).any():
                return False
    return True
