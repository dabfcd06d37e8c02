"""What the three fixed-point iterations for extended horizontal and box problems share."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import is_concrete
from jaxcp._forms.base import largest
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.operators import Stored
from jaxcp._methods.approaching import ApproachingSolver
from jaxcp._methods.base import halt_if
from jaxcp._methods.progress import Progress
from jaxcp._methods.projection.contraction import Convergence

_PATIENCE = 300


class State(NamedTuple):
    point: Array
    progress: Progress
    halt: Array


class FixedPointSolver(ApproachingSolver):
    @abc.abstractmethod
    def _map(self, setup: Any, point: Array) -> Array:
        """The next iterate."""

    @abc.abstractmethod
    def _convergence(self, form: Any) -> Convergence: ...

    def convergence(self, problem: Any) -> Convergence:
        """Check this method's convergence conditions on one problem, outside `jit` and `vmap`."""
        name = type(self).__name__
        if not hasattr(problem, "_reduce"):
            raise TypeError(f"problem must be a jaxcp problem, but got {type(problem).__name__}")
        if not is_concrete(problem) or problem._batch_axis(None) is not None:
            raise TypeError(f"{name}.convergence takes one problem, outside jit and vmap")
        form = problem._reduce(None, self)[0] if hasattr(problem, "q") else None
        if form is None or not isinstance(form, self._accepts):
            raise TypeError(f"{name} cannot solve this {type(problem).__name__}")
        if not form.is_valid():
            return Convergence(np.inf, "the data are not valid")
        return self._convergence(form)

    def _step_cap(self, form: Any) -> int:
        return max(5_000, min(100_000, 10**8 // max(form.q.shape[0], 1)))

    def _init(self, setup: Any, start: Array) -> State:
        return State(start, Progress.start(jnp.array(jnp.inf, start.dtype)), halt_if(False))

    def _step(self, setup: Any, state: State) -> State:
        point = self._map(setup, state.point)
        change = jnp.abs(point - state.point).sum()
        progress = state.progress.update(change, 0.999)
        noise = largest(point - state.point) <= 4 * epsilon(point.dtype) * largest(point)
        stuck = progress.idle >= jnp.where(noise, 5, _PATIENCE)
        return State(point, progress, halt_if(stuck | ~(change < jnp.inf)))


class BoxFixedPointSolver(FixedPointSolver):
    """For an `LCP`, and for an extended horizontal one with `m <= 2` and diagonal M and H_2."""

    _accepts = (OperatorBox, Piecewise)

    def _stored_box(self, form: Any) -> tuple[OperatorBox, Stored]:
        box = form.as_box() if isinstance(form, Piecewise) else form
        if not isinstance(box.M, Stored):
            raise TypeError(
                f"{type(self).__name__} needs the entries of M here, but M is a function. Pass a "
                "sparse matrix, or use NewtonKrylov or the default (solver=None)"
            )
        return box, box.M


def store_diagonal(solver: Any, name: str) -> None:
    """Check a field that is None, a positive number or a vector of them, and make it hashable."""
    value = getattr(solver, name)
    if value is None:
        return
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be None, a number or a vector known outside jit, but got {value!r}"
        ) from None
    if array.ndim > 1 or not ((array > 0) & (array < np.inf)).all():
        raise ValueError(f"{name} must be a positive number or a vector of them, but is {value}")
    object.__setattr__(solver, name, tuple(array.tolist()) if array.ndim else float(array))


def read_diagonal(name: str, value: Any, like: Array) -> Array:
    if np.shape(value) not in ((), like.shape):
        raise ValueError(f"{name} has shape {np.shape(value)}, but () or {like.shape} was expected")
    return jnp.broadcast_to(jnp.asarray(np.asarray(value, like.dtype)), like.shape)
