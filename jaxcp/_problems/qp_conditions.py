"""The Karush-Kuhn-Tucker conditions of a quadratic program, as an `LCP` or an `AffineVI`.

Their point is z and then the multipliers: those of G, of any bounds that became rows, and of A.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, relative_tolerance
from jaxcp._base.pytree import finite_or_zero, is_concrete
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form, largest
from jaxcp._forms.optimality import Optimality
from jaxcp._forms.program import Program
from jaxcp._linalg.coo import COOMatrix, concatenate
from jaxcp._linalg.curvature import is_semidefinite
from jaxcp._linalg.dense import matvec
from jaxcp._methods.base import Attempt, Solver
from jaxcp._methods.newton.active_set import ActiveSet
from jaxcp._policy.default import Policy
from jaxcp._problems.affine_vi import AffineVI
from jaxcp._problems.base import Problem, Report
from jaxcp._problems.certificate import Certificate
from jaxcp._problems.lcp import LCP
from jaxcp._problems.matrices import Given
from jaxcp._problems.rectangular import Multipliers


class Data(NamedTuple):
    """One program. Only P may be None, and the bounds are vectors."""

    P: Any
    q: Any
    G: Any
    h: Any
    A: Any
    b: Any
    lower: Any
    upper: Any


class Conditions(Problem):
    """What `solve` makes of one instance of a `QP`."""

    data: Data
    guess: Array | None
    problem: LCP | AffineVI
    is_convex: Any
    """True if that is certain. None leaves it to the factors that the solver computes anyway."""
    retries: bool

    def __init__(self, data: Data, guess: Array | None, solver: Solver | None) -> None:
        problem: LCP | AffineVI
        if any(isinstance(x, COOMatrix) for x in (data.P, data.G, data.A)):
            problem, is_convex = _sparse_conditions(data)
        elif len(data.h) or len(data.b) or _takes_no_bounds(solver):
            bounded = _maybe_finite(data.lower), _maybe_finite(data.upper)
            problem, is_convex = _dense_conditions(data, *bounded), None
        else:
            P, is_convex = _hessian_and_convexity(data)
            problem = _box_problem(P, data.q, data.lower, data.upper)
        if guess is not None and len(guess) < len(problem.q):
            guess = jnp.pad(guess, (0, len(problem.q) - len(guess)))
        self._assign(data=data, guess=guess, problem=problem, is_convex=is_convex)
        self._assign(retries=solver is None)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        form, guess = self.problem._reduce(self.guess, solver)
        return form._replace(is_symmetric=True) if isinstance(form, Program) else form, guess

    def _optimality(self) -> Optimality | None:
        n = len(self.data.q)
        if self.data.P is None or not n or (is_concrete(self.is_convex) and self.is_convex):
            return None
        return Optimality(n, _after_descent, self.retries, None, self.is_convex)

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        attempt = self.problem._restate(form, attempt)
        is_variational = isinstance(self.problem, AffineVI)
        f = attempt.f[0] if is_variational else attempt.f
        found = attempt.point, f, attempt.status, attempt.certificate
        answer, certificate = _answer(self.data, is_variational, *found)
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


def times(matrix: Any, x: Any) -> Array:
    return matrix @ x if isinstance(matrix, COOMatrix) else matvec(matrix, x)


def _after_descent(form: Form) -> tuple[Solver, ...]:
    """Pivots would leave a degenerate minimum, and might end on the saddle again."""
    stages = Policy(None, True)(form)
    return (ActiveSet(), *stages) if isinstance(form, AffineBox) else stages


def _takes_no_bounds(solver: Solver | None) -> bool:
    """Whether the solver takes a variational inequality, but no box problem."""
    if solver is None:
        return False
    return issubclass(Program, solver._accepts) and not issubclass(AffineBox, solver._accepts)


def _maybe_finite(bound: Any) -> np.ndarray:
    marks = ~np.isinf(bound) if isinstance(bound, np.ndarray) else np.ones(len(bound), bool)
    return np.flatnonzero(marks).astype(np.int32)


def _box_problem(M: Any, q: Any, lower: Any, upper: Any) -> LCP:
    """An `LCP` has faster kernels for the bounds that it gets as its default numbers."""
    is_zero = isinstance(lower, np.ndarray) and not lower.any()
    is_infinite = isinstance(upper, np.ndarray) and (upper == np.inf).all()
    return LCP(M, q, 0.0 if is_zero else lower, math.inf if is_infinite else upper)


def _hessian(data: Data) -> Array:
    return jnp.zeros(2 * data.q.shape, data.q.dtype) if data.P is None else (data.P + data.P.T) / 2


@jax.jit
def _hessian_and_convexity(data: Data) -> tuple[Array, Array]:
    """Under `vmap` a shared P is factored once."""
    P = _hessian(data)
    return P, is_semidefinite(lax.stop_gradient(P))


@jax.jit
def _dense_conditions(data: Data, with_lower: Array, with_upper: Array) -> AffineVI:
    _, q, G, h, A, b, lower, upper = data
    if len(with_lower) or len(with_upper):
        identity = jnp.eye(len(q), dtype=q.dtype)
        G = jnp.concatenate([G, -identity[with_lower], identity[with_upper]])
        h = jnp.concatenate([h, -lower[with_lower], upper[with_upper]])
    # As rows, invalid bounds would make the program infeasible.
    q = jnp.where((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf), q, jnp.nan)
    return AffineVI(_hessian(data), q, G, -h, A, -b)


def _sparse_conditions(data: Data) -> tuple[LCP, Any]:
    """Also whether P is diagonally dominant, which is a quick proof of convexity."""
    P, q, G, h, A, b, lower, upper = data
    n, dtype = len(q), q.dtype
    none = np.zeros(0, np.int32)
    P = COOMatrix((n, n), none, none, np.zeros(0, dtype)) if P is None else COOMatrix.of(P)
    P = COOMatrix.from_blocks((n, n), [(0, 0, P), (0, 0, P.T)])
    P = P._replace(values=P.values / 2)
    if is_concrete(P):
        merged = P.tocsr().tocoo()
        P = COOMatrix((n, n), merged.row, merged.col, merged.data)
    rows = concatenate([COOMatrix.of(G), A])
    size = n + len(rows)
    whole = COOMatrix.from_blocks((size, size), [(0, 0, P), (0, n, rows.T), (n, 0, -rows)])
    M = Given(size, whole.rows, whole.columns, whole.values).stored(whole.values, may_factor=True)

    # A row that is switched off has its multiplier fixed at zero.
    xp = np if is_concrete(h) else jnp
    is_off, unlimited = xp.asarray(h) == np.inf, np.full(len(rows), np.inf, dtype)
    q = concatenate([q, xp.where(is_off, 0, h), b])
    lower = concatenate([lower, np.zeros(len(h), dtype), -unlimited[len(h) :]])
    upper = concatenate([upper, xp.where(is_off, 0, unlimited[: len(h)]), unlimited[len(h) :]])
    return _box_problem(M, q, lower, upper), _is_diagonally_dominant(P)


def _is_diagonally_dominant(P: COOMatrix) -> Any:
    margin = 1 + relative_tolerance(P.dtype)
    if is_concrete(P):
        terms = np.where(P.rows == P.columns, margin * P.values, -np.abs(P.values))
        return (np.bincount(P.rows, terms) >= 0).all()
    values = lax.stop_gradient(P.values)
    terms = jnp.where(P.rows == P.columns, margin * values, -jnp.abs(values))
    return (jnp.zeros(len(P), P.dtype).at[P.rows].add(terms) >= 0).all()


@jax.jit(static_argnums=1)
def _answer(
    data: Data, is_variational: bool, point: Array, f: Array, status: Array, proof: Array
) -> tuple[Report, Certificate]:
    n = len(data.q)

    def parts(vector: Array) -> tuple[Array, Array, Array]:
        return vector[:n], vector[n : n + len(data.h)], vector[len(vector) - len(data.b) :]

    (z, *multipliers), f = parts(point), f[:n]
    if is_variational:
        # The bounds were rows, which hold only to rounding. A failed instance has no derivative.
        z += lax.stop_gradient(jnp.clip(z, data.lower, data.upper) - z)
        terms = times(data.G.T, multipliers[0]) + times(data.A.T, multipliers[1])
        f += jnp.where(status == Status.SOLVED, terms, lax.stop_gradient(terms))

    direction, *weights = parts(proof / jnp.where(largest(proof) > 0, largest(proof), 1))
    is_empty = (status == Status.INFEASIBLE) & _prove_empty(lax.stop_gradient(data), *weights)
    weights = [jnp.where(is_empty, each, 0) for each in weights]
    certificate = Certificate(jnp.where(is_empty, 0, direction), *weights)
    return Report(z, f, Multipliers(*multipliers)), certificate


def _prove_empty(data: Data, on_G: Array, on_A: Array) -> Array:
    """Whether the weighted sum of the rows fails for every z within the bounds.

    A proof that the conditions have no solution shows that, or else a ray of descent.
    """

    def magnitudes(rows: Any) -> Any:
        is_sparse = isinstance(rows, COOMatrix)
        return rows._replace(values=jnp.abs(rows.values)) if is_sparse else jnp.abs(rows)

    _, _, G, h, A, b, lower, upper = data
    slopes = times(G.T, on_G) + times(A.T, on_A)
    sizes = times(magnitudes(G).T, jnp.abs(on_G)) + times(magnitudes(A).T, jnp.abs(on_A))
    best = jnp.where(slopes > 0, lower, upper)
    terms = jnp.concatenate([finite_or_zero(h) * on_G, b * on_A, -slopes * finite_or_zero(best)])
    cancels = jnp.isfinite(best) | (jnp.abs(slopes) <= data_tolerance(h.dtype) * largest(sizes))
    return cancels.all() & (terms.sum() < -relative_tolerance(h.dtype) * jnp.abs(terms).sum())
