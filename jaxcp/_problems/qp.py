"""Quadratic and linear programs, as an `LCP` or an `AffineVI` with a check of the curvature."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcp._base.inputs import AnyArray, as_array, cast, on_device, shape_error
from jaxcp._base.labels import Labels, axes_for, unknown_axes
from jaxcp._base.listing import Rows, block, row_names
from jaxcp._base.precision import data_tolerance, relative_tolerance
from jaxcp._base.pytree import finite_or_zero, is_concrete
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form, largest
from jaxcp._forms.optimality import Optimality
from jaxcp._forms.program import Program
from jaxcp._linalg.coo import COOMatrix, concatenate
from jaxcp._linalg.curvature import is_semidefinite
from jaxcp._linalg.dense import matvec
from jaxcp._methods.base import Attempt, Solver
from jaxcp._policy.default import Policy
from jaxcp._policy.large import DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.affine_vi import AffineVI
from jaxcp._problems.base import BatchAxis, Problem, Report
from jaxcp._problems.batches import batch_shape, first_axis, vectors
from jaxcp._problems.certificate import Certificate
from jaxcp._problems.lcp import LCP
from jaxcp._problems.matrices import Given
from jaxcp._problems.rectangular import Multipliers, matrix, read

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
        return _Conditions(self, solver)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        return self._prepared(z0, solver)._reduce(z0, solver)

    def _rows(self) -> Iterator[tuple[Any, Any]]:
        """G with h, and A with b; with no rows for those that are absent."""
        none = np.zeros((0, len(self.q)), self.q.dtype), np.zeros(0, self.q.dtype)
        return (none if x is None else (x, y) for x, y in ((self.G, self.h), (self.A, self.b)))

    def _listing(self, solution: Solution, labels: Labels) -> Rows:
        z = solution.z
        certificate: Any = solution.certificate
        columns = (labels.get(name, ())[1:] for name in "PGA")
        axes = axes_for(z.shape, unknown_axes(labels, (), z.shape, paired=True), *columns)
        unknowns = block("z", axes, z, self.lower, self.upper, solution.f)
        conditions, findings = [], []
        parts = zip(("Gh", "Ab"), self._rows(), solution.multipliers, strict=True)
        for names, (rows, limits), multipliers in parts:
            level, limits = np.asarray(_times(rows, z)), np.asarray(limits)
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
        curved = 0 if self.P is None else z @ np.asarray(_times(self.P, z)) / 2
        objective = block("objective", (), curved + z @ np.asarray(self.q), violation=0)
        return Rows([unknowns], [*conditions, objective], [len(z), *conditions], findings)


class _Conditions(Problem):
    """The Karush-Kuhn-Tucker conditions of one program, as a problem that the solvers know.

    Its point is z and the multipliers: those of G, of any bounds that are stated as rows, and of A.
    """

    program: QP
    problem: LCP | AffineVI
    optimality: Optimality | None

    def __init__(self, program: QP, solver: Solver | None) -> None:
        if program.q.ndim != 1:
            raise shape_error("q", program.q.shape, "one vector")
        matrices = is_convex = None
        if any(isinstance(x, COOMatrix) for x in (program.P, program.G, program.A)):
            problem, is_convex = _sparse_conditions(program)
        elif any(len(limits) for _, limits in program._rows()) or _needs_rows(solver):
            bounded = (
                _bounded(program._lower, len(program.q)),
                _bounded(program._upper, len(program.q)),
            )
            problem, matrices = _dense_conditions(program, *bounded)
        else:
            P, is_convex = _hessian_and_convexity(program)
            problem = LCP(P, program.q, *_simplest(program.lower, program.upper))
        optimality = None
        if program.P is not None and not (is_concrete(is_convex) and is_convex):
            settings = len(program.q), Policy(None, True), solver is None
            optimality = Optimality(*settings, is_convex=is_convex, matrices=matrices)
        self._assign(program=program, problem=problem, optimality=optimality)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        guess = self.program._guess(z0)
        if guess is not None and len(guess) < len(self.problem.q):
            guess = jnp.pad(guess, (0, len(self.problem.q) - len(guess)))
        form, guess = self.problem._reduce(guess, solver)
        return form._replace(is_symmetric=True) if isinstance(form, Program) else form, guess

    def _optimality(self) -> Optimality | None:
        return self.optimality

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        attempt = self.problem._restate(form, attempt)
        slopes = attempt.f[0] if isinstance(self.problem, AffineVI) else attempt.f
        found = attempt.point, slopes, attempt.status, attempt.certificate
        answer, certificate = _answer(self.program, isinstance(self.problem, AffineVI), *found)
        return attempt._replace(f=answer, certificate=certificate)

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        return attempt.f

    def _advice(self) -> dict[int, str]:
        return {
            Status.STALLED: (
                "no step made progress, and z is the best point seen. If the residual is large, "
                "the program may have no minimum; if P is indefinite, another z0 may lead to one."
            )
        }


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


def _needs_rows(solver: Solver | None) -> bool:
    """Whether the solver takes a variational inequality and no box problem."""
    return (
        solver is not None
        and not issubclass(AffineBox, solver._accepts)
        and (issubclass(Program, solver._accepts))
    )


def _bounded(bound: AnyArray, n: int) -> np.ndarray:
    """The unknowns that may have this bound."""
    if bound is None:
        return np.zeros(0, np.int32)
    may_be = ~np.isinf(bound) if isinstance(bound, np.ndarray) else np.ones(n, bool)
    return np.flatnonzero(may_be).astype(np.int32)


def _simplest(lower: Any, upper: Any) -> tuple[Any, Any]:
    """An `LCP` has faster kernels for the bounds that it gets as its default numbers."""
    is_zero = isinstance(lower, np.ndarray) and not lower.any()
    is_infinite = isinstance(upper, np.ndarray) and (upper == np.inf).all()
    return 0.0 if is_zero else lower, math.inf if is_infinite else upper


def _hessian(program: QP) -> Array:
    if program.P is None:
        return jnp.zeros(2 * program.q.shape, program.q.dtype)
    return (program.P + program.P.T) / 2


@jax.jit
def _hessian_and_convexity(program: QP) -> tuple[Array, Array]:
    """Under `vmap` a shared P is factored once."""
    P = _hessian(program)
    return P, is_semidefinite(lax.stop_gradient(P))


@jax.jit
def _dense_conditions(
    program: QP, with_lower: Array, with_upper: Array
) -> tuple[AffineVI, tuple[Array, ...]]:
    P, q, ((G, h), (A, b)) = _hessian(program), program.q, program._rows()
    lower, upper, identity = program.lower, program.upper, jnp.eye(len(q), dtype=q.dtype)
    if program._lower is not None:
        G, h = jnp.concatenate([G, -identity[with_lower]]), jnp.concatenate([h, -lower[with_lower]])
    if program._upper is not None:
        G, h = jnp.concatenate([G, identity[with_upper]]), jnp.concatenate([h, upper[with_upper]])
    if program._lower is not None or program._upper is not None:
        # As rows, invalid bounds would make the program infeasible.
        q = jnp.where((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf), q, jnp.nan)
    matrices = tuple(map(jnp.asarray, (P, q, G, h, A, b)))
    return AffineVI(P, q, G, -h, A, -b), lax.stop_gradient(matrices)


def _sparse_conditions(program: QP) -> tuple[LCP, Any]:
    (G, h), (A, b), n, dtype = *program._rows(), len(program.q), program.q.dtype
    nothing = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, dtype)
    P = COOMatrix((n, n), *nothing) if program.P is None else COOMatrix.of(program.P)
    P = COOMatrix.from_blocks((n, n), [(0, 0, P), (0, 0, P.T)])
    P = P._replace(values=P.values / 2)
    if is_concrete(P):
        merged = P.tocsr().tocoo()
        P = COOMatrix((n, n), merged.row, merged.col, merged.data)
    rows = concatenate([COOMatrix.of(G), A])
    size = n + len(rows)
    whole = COOMatrix.from_blocks((size, size), [(0, 0, P), (0, n, rows.T), (n, 0, -rows)])
    M = Given(size, whole.rows, whole.columns, whole.values).stored(whole.values, may_factor=True)
    xp = np if is_concrete(h) else jnp
    h = xp.asarray(h)
    lower, upper = (x + np.zeros(n, dtype) for x in (program.lower, program.upper))
    # A row that is switched off has a multiplier of zero.
    is_off, any_sign = h == np.inf, np.full(len(b), np.inf, dtype)
    q = concatenate([program.q, xp.where(is_off, 0, h), b])
    lower = concatenate([lower, np.zeros(len(h), dtype), -any_sign])
    upper = concatenate([upper, xp.where(is_off, 0, np.full(len(h), np.inf, dtype)), any_sign])
    return LCP(M, q, *_simplest(lower, upper)), _is_diagonally_dominant(P)


def _is_diagonally_dominant(P: COOMatrix) -> Any:
    margin = 1 + relative_tolerance(P.dtype)
    if is_concrete(P):
        terms = np.where(P.rows == P.columns, margin * P.values, -np.abs(P.values))
        return (np.bincount(P.rows, terms) >= 0).all()
    values = lax.stop_gradient(P.values)
    terms = jnp.where(P.rows == P.columns, margin * values, -jnp.abs(values))
    return (jnp.zeros(len(P), P.dtype).at[P.rows].add(terms) >= 0).all()


def _times(rows: Any, x: Any) -> Array:
    return rows @ x if isinstance(rows, COOMatrix) else matvec(rows, x)


@jax.jit(static_argnums=1)
def _answer(
    program: QP, has_bounds_as_rows: bool, point: Array, f: Array, status: Array, proof: Array
) -> tuple[Report, Certificate]:
    (G, h), (A, b), n = *program._rows(), len(program.q)

    def parts(vector: Array) -> tuple[Array, Array, Array]:
        return vector[:n], vector[n : n + len(h)], vector[len(vector) - len(b) :]

    (z, *multipliers), f = parts(point), f[:n]
    if has_bounds_as_rows:
        # The rows hold only to rounding. A failed instance's f has no derivative.
        z += lax.stop_gradient(jnp.clip(z, program.lower, program.upper) - z)
        pull = _times(G.T, multipliers[0]) + _times(A.T, multipliers[1])
        f += jnp.where(status == Status.SOLVED, pull, lax.stop_gradient(pull))

    direction, *weights = parts(proof / jnp.where(largest(proof) > 0, largest(proof), 1))
    is_empty = (status == Status.INFEASIBLE) & _prove_empty(lax.stop_gradient(program), *weights)
    weights = [jnp.where(is_empty, each, 0) for each in weights]
    certificate = Certificate(jnp.where(is_empty, 0, direction), *weights)
    return Report(z, f, Multipliers(*multipliers)), certificate


def _prove_empty(program: QP, on_G: Array, on_A: Array) -> Array:
    """Whether the weighted sum of the rows fails for every z within the bounds.

    A proof that the conditions have no solution shows that, or else a ray of descent.
    """
    ((G, h), (A, b)), tolerance = program._rows(), data_tolerance(program.q.dtype)

    def magnitudes(rows: Any) -> Any:
        is_sparse = isinstance(rows, COOMatrix)
        return rows._replace(values=jnp.abs(rows.values)) if is_sparse else jnp.abs(rows)

    slopes = _times(G.T, on_G) + _times(A.T, on_A)
    reach = _times(magnitudes(G).T, jnp.abs(on_G)) + _times(magnitudes(A).T, jnp.abs(on_A))
    best = jnp.where(slopes > 0, program.lower, program.upper).astype(slopes.dtype)
    terms = jnp.concatenate([finite_or_zero(h) * on_G, b * on_A, -slopes * finite_or_zero(best)])
    cancels = jnp.isfinite(best) | (jnp.abs(slopes) <= tolerance * largest(reach))
    return cancels.all() & (terms.sum() < -relative_tolerance(terms.dtype) * jnp.abs(terms).sum())
