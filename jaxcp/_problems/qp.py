"""Quadratic and linear programs: reading their data, and listing their solutions."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._base.inputs import AnyArray, as_array, cast, on_device, shape_error
from jaxcp._base.labels import Labels, axes_for, unknown_axes
from jaxcp._base.listing import Rows, block, row_names
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._methods.base import Solver
from jaxcp._policy.large import DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.base import BatchAxis, Problem
from jaxcp._problems.batches import batch_shape, first_axis, vectors
from jaxcp._problems.qp_conditions import Conditions, Data, times
from jaxcp._problems.rectangular import matrix, read

_RANKS = {"P": 2, "q": 1, "G": 2, "h": 1, "A": 2, "b": 1, "_lower": 1, "_upper": 1}


class QP(Problem):
    """Minimise `z'Pz / 2 + q'z` with `Gz <= h`, `Az = b` and `lower <= z <= upper`.

    The solution's `multipliers` have the fields `inequality`, which is nonnegative, and `equality`.
    Its `f` is `Pz + q + G'inequality + A'equality`, which is zero except at a bound. If P is
    indefinite, a local minimum counts as SOLVED. Leading axes of the arrays broadcast, and make a
    batch. Large sparse matrices stay sparse.

    Args:
        P: Shape (..., n, n), of which only the symmetric part counts. None for a linear program.
        q: Shape (..., n).
        G: Shape (..., s, n), or None. Its rows, with those of A, may be dependent.
        h: Shape (..., s), if G is given. An entry of `inf` switches its row off.
        A: Shape (..., t, n), or None.
        b: Shape (..., t), if A is given.
        lower: A scalar or shape (..., n). None is the same as `-inf`.
        upper: The same, where None is `inf`.
    """

    P: Any
    q: Array
    G: Any
    h: Array | None
    A: Any
    b: Array | None
    _lower: AnyArray
    _upper: AnyArray

    def __init__(
        self,
        P: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lower: Any = -math.inf,
        upper: Any = math.inf,
    ) -> None:
        lower, upper = (
            None if type(bound) is float and bound == default else bound
            for bound, default in ((lower, -math.inf), (upper, math.inf))
        )
        given = {"G": G, "h": h, "A": A, "b": b, "lower": lower, "upper": upper}
        if P is None and (n := _count_unknowns(q, G, A)) > DENSE_UNLESS_TRIDIAGONAL:
            P = scipy.sparse.coo_array((n, n), dtype=np.int8)
        arrays = read({"q": q}, P=P, **given)
        if P is not None:
            P = matrix("P", arrays["P"], batched=True)
            if P.shape[-2] != (n := P.shape[-1]):
                raise shape_error("P", P.shape, "a square matrix (..., n, n)")
        is_batch = P is not None and P.ndim > 2
        self._assign(P=P, q=on_device(vectors("q", q, arrays["q"], n, is_batch)))
        for left, right in "Gh", "Ab":
            self._assign(**_constraints(left, right, given[right], arrays, n))
        for name in "lower", "upper":
            self._assign(**{f"_{name}": _bound(name, given[name], arrays[name], n)})
        batch_shape(self, _RANKS, None)

    @property
    def lower(self) -> Any:
        return -math.inf if self._lower is None else self._lower

    @property
    def upper(self) -> Any:
        return math.inf if self._upper is None else self._upper

    def _guess(self, z0: Any) -> Array | None:
        if z0 is None:
            return None
        guess = cast(as_array("z0", z0), self.q.dtype)
        return on_device(vectors("z0", z0, guess, self.q.shape[-1], self.q.ndim > 1))

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        return first_axis(self, _RANKS, self._guess(z0))

    def _prepared(self, z0: Any, solver: Solver | None) -> Problem:
        if self.q.ndim != 1:
            raise shape_error("q", self.q.shape, "one vector")
        return Conditions(self._data(), self._guess(z0), solver)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        return self._prepared(z0, solver)._reduce(z0, solver)

    def _data(self) -> Data:
        n, dtype = len(self.q), self.q.dtype
        none = np.zeros((0, n), dtype), np.zeros(0, dtype)
        G, h = none if self.G is None else (self.G, self.h)
        A, b = none if self.A is None else (self.A, self.b)
        lower = np.full(n, -np.inf, dtype) if self._lower is None else self._lower
        upper = np.full(n, np.inf, dtype) if self._upper is None else self._upper
        return Data(self.P, self.q, G, h, A, b, lower, upper)

    def _listing(self, solution: Solution, labels: Labels) -> Rows:
        z, (P, q, G, h, A, b, _, _) = solution.z, self._data()
        certificate: Any = solution.certificate
        columns = (labels.get(name, ())[1:] for name in "PGA")
        axes = axes_for(z.shape, unknown_axes(labels, (), z.shape, paired=True), *columns)
        unknowns = block("z", axes, z, self.lower, self.upper, solution.f)
        conditions, findings = [], []
        parts = zip(("Gh", "Ab"), ((G, h), (A, b)), solution.multipliers, strict=True)
        for names, (rows, limits), multipliers in parts:
            level, limits = np.asarray(times(rows, z)), np.asarray(limits)
            axes = axes_for(level.shape, *(labels.get(name, ())[:1] for name in names))
            lower, unmet = limits, np.abs(level - limits)
            if names == "Gh":
                lower, unmet = np.array(-np.inf), np.abs(np.minimum(limits - level, multipliers))
            conditions.append(block(names[0], axes, level, lower, limits, multipliers, unmet))
        if (sizes := np.abs(certificate.direction)).any():
            moving = np.argsort(-sizes, kind="stable")[: np.sum(sizes > 1e-3 * sizes.max())]
            limit = " without limit" if solution.status == Status.INFEASIBLE else ""
            names = row_names([unknowns], moving)
            findings.append(f"The objective falls{limit} in a direction that moves {names}.")
        curved = 0 if P is None else z @ np.asarray(times(P, z)) / 2
        objective = block("objective", (), curved + z @ np.asarray(q), violation=0)
        return Rows([unknowns], [*conditions, objective], [len(z), *conditions], findings)


def _count_unknowns(q: Any, *matrices: Any) -> int:
    """For a linear program."""
    shapes = (getattr(x, "shape", None) or np.shape(x) for x in matrices if x is not None)
    if columns := [shape[-1] for shape in shapes if len(shape) > 1]:
        return columns[0]
    shape = as_array("q", q).shape
    return shape[-2] if shape[-1:] == (1,) and len(shape) == 2 else math.prod(shape[-1:])


def _constraints(
    left: str, right: str, given: Any, arrays: dict[str, Any], n: int
) -> dict[str, Any]:
    if (arrays[left] is None) != (arrays[right] is None):
        present, missing = (right, left) if arrays[left] is None else (left, right)
        raise ValueError(f"{missing} is None, but an array was expected since {present} is given")
    if arrays[left] is None:
        return {left: None, right: None}
    rows = matrix(left, arrays[left], columns=n, batched=True)
    limits = vectors(right, given, arrays[right], rows.shape[-2], rows.ndim > 2)
    return {left: rows, right: on_device(limits)}


def _bound(name: str, given: Any, array: AnyArray, n: int) -> AnyArray:
    """Host data stay in NumPy, so that under `jit` it is still known which bounds exist."""
    if array is None:
        return None
    xp = np if isinstance(array, np.ndarray) else jnp
    if array.ndim == 0 or (array.shape[-1] == 1 and array.shape[-2:] != (n, 1)):
        array = xp.broadcast_to(array, (*array.shape[:-1], n))
    return xp.array(vectors(name, given, array, n, False))
