"""A sparse model as one square box problem, in which no matrix is multiplied or inverted.

Each equation is the row of a free unknown. So a model has an embedding only if it has as many
equations and complementary pairs as unknowns; any other is solved densely.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import AnyArray, on_device
from jaxcp._base.pytree import is_concrete
from jaxcp._forms.base import largest
from jaxcp._forms.large import OperatorBox
from jaxcp._methods.base import Attempt
from jaxcp._policy.large import DENSE_FALLBACK
from jaxcp._problems.matrices import Given
from jaxcp._problems.scattered import Scattered


class _Stripe(NamedTuple):
    """Some rows, with a block for each stripe of unknowns, and the bounds of their own unknowns."""

    blocks: list[Any]
    constant: AnyArray
    lower: Any = -math.inf
    upper: Any = math.inf


class Embedding(abc.ABC):
    _least_size: ClassVar[int] = DENSE_FALLBACK
    """A smaller model is left to its own dense methods, which reach further."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    @abc.abstractmethod
    def _stripes(self) -> list[_Stripe] | None: ...

    @abc.abstractmethod
    def _start(self, guess: Array) -> list[Array]:
        """The leading unknowns; the rest start at zero."""

    @abc.abstractmethod
    def restate(self, attempt: Attempt) -> Attempt:
        """An attempt on the box, laid out as one on the model's dense form."""

    def reduce(self, guess: Array | None) -> tuple[OperatorBox, Array | None] | None:
        stripes = self._stripes() or []
        starts = np.cumsum([0, *(len(stripe.constant) for stripe in stripes)]).tolist()
        if starts[-1] <= self._least_size:
            return None
        entries = [
            (block.rows + starts[i], block.columns + starts[j], block.values)
            for i, stripe in enumerate(stripes)
            for j, given in enumerate(stripe.blocks)
            if given is not None and (block := Scattered.of(given)).values.size
        ]
        nothing = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, self.problem.q.dtype)
        rows, columns, values = map(_joined, zip(nothing, *entries, strict=True))
        M = Given(starts[-1], rows, columns, values).stored(values, may_factor=True)
        vectors = [
            [_joined([x + np.zeros(len(stripe.constant), M.dtype)]) for x in stripe[1:]]
            for stripe in stripes
        ]
        q, lower, upper = (on_device(_joined(parts)) for parts in zip(*vectors, strict=True))
        if guess is not None:
            guess = jnp.concatenate(self._start(guess))
            guess = jnp.pad(guess, (0, len(q) - len(guess)))
        return OperatorBox(M, q, lower, upper), guess

    def _optional(self, name: str) -> tuple[Scattered, AnyArray]:
        """The constraints with this matrix, or none, and their constants if the model has them."""
        given, like = getattr(self.problem, name), self.problem.q
        if given is None:
            given = np.zeros((0, self.problem.M.shape[1]), like.dtype)
        constant = getattr(self.problem, name.lower(), None)
        return Scattered.of(given), np.zeros(
            len(given), like.dtype
        ) if constant is None else _joined([constant])


class VariationalEmbedding(Embedding):
    """The Karush-Kuhn-Tucker conditions, which are also what the dense methods solve."""

    _least_size = 0

    def _stripes(self) -> list[_Stripe]:
        (A, a), (B, b), problem = self._optional("A"), self._optional("B"), self.problem
        xp = np if is_concrete(a) else jnp
        is_off = a == -math.inf
        most = xp.where(is_off, 0, math.inf).astype(a.dtype)
        return [
            _Stripe([problem.M, A.T, B.T], problem.q),
            _Stripe([-A], xp.where(is_off, 0, -a), 0.0, most),
            _Stripe([-B], -b),
        ]

    def _start(self, guess: Array) -> list[Array]:
        return [guess]

    def restate(self, attempt: Attempt) -> Attempt:
        M, q = self.problem.M, self.problem.q
        return attempt._replace(f=(Scattered.of(M) @ attempt.point[: len(q)] + q,))


class HorizontalEmbedding(Embedding):
    """In x, y and u: y is x's row, and the equations are the rows of the other two."""

    def _stripes(self) -> list[_Stripe] | None:
        problem, (m, n) = self.problem, self.problem.M.shape
        N, Q = Scattered.of(problem.N), None if problem.Q is None else Scattered.of(problem.Q)
        if m != n + (0 if Q is None else Q.shape[1]):
            return None
        if Q is not None:
            parts = (N.rows, Q.rows), (N.columns, Q.columns + n), (N.values, Q.values)
            N = Scattered((m, m), *map(_joined, parts))
        return [
            _Stripe([None, Scattered.identity(n, N.dtype)], np.zeros(n, N.dtype), 0.0),
            _Stripe([-Scattered.of(problem.M), N], problem.q),
        ]

    def _start(self, guess: Array) -> list[Array]:
        return [guess]

    def restate(self, attempt: Attempt) -> Attempt:
        M = Scattered.of(self.problem.M)
        on_y, on_rows = _split(attempt.certificate, M.shape[1])
        certificate = jnp.concatenate([M.T @ on_rows, on_y, -on_rows])
        return attempt._replace(f=(-attempt.f[M.shape[1] :],), certificate=certificate)


class ExtendedEmbedding(Embedding):
    """In a copy of F, whose row is G, and in z, whose rows define it and state `Bz + b = 0`."""

    def _stripes(self) -> list[_Stripe] | None:
        problem, (m, n), (B, b) = self.problem, self.problem.M.shape, self._optional("B")
        if m + len(B) != n or len(self._optional("A")[0]):
            return None
        M = Scattered.of(problem.M)
        parts = (M.rows, B.rows + m), (M.columns, B.columns), (M.values, B.values)
        rows = Scattered((n, n), *map(_joined, parts))
        return [
            _Stripe([None, problem.N], problem.q, 0.0),
            _Stripe([-Scattered.identity(m, M.dtype), rows], _joined([problem.p, b])),
        ]

    def _start(self, guess: Array) -> list[Array]:
        return [Scattered.of(self.problem.M) @ guess + self.problem.p, guess]

    def restate(self, attempt: Attempt) -> Attempt:
        m = len(self.problem.q)
        (copy, z), (G, excess, equations) = _split(attempt.point, m), _split(attempt.f, m, m)
        on_G, on_F, on_equations = _split(attempt.certificate, m, m)
        return attempt._replace(
            point=z,
            f=(copy + excess, G),
            residual=largest(jnp.concatenate([jnp.minimum(copy + excess, G), equations])),
            certificate=jnp.concatenate([on_F, on_G, on_equations]),
        )


class ConeEmbedding(Embedding):
    """In z, a copy of F, and the multipliers."""

    def _stripes(self) -> list[_Stripe] | None:
        problem, (m, n) = self.problem, self.problem.M.shape
        if m != n:
            return None
        (A, a), (B, b) = self._optional("A"), self._optional("B")
        return [
            _Stripe([problem.N, None, -A.T, -B.T], problem.q),
            _Stripe([-Scattered.of(problem.M), Scattered.identity(n, A.dtype)], -problem.p),
            _Stripe([None, A], a, 0.0),
            _Stripe([None, B], b),
        ]

    def _start(self, guess: Array) -> list[Array]:
        return [guess, Scattered.of(self.problem.M) @ guess + self.problem.p]

    def restate(self, attempt: Attempt) -> Attempt:
        problem, n = self.problem, len(self.problem.q)
        (A, _), (B, _) = self._optional("A"), self._optional("B")
        z, _, inequality, equality = _split(attempt.point, n, n, len(A))
        F, G = Scattered.of(problem.M) @ z + problem.p, Scattered.of(problem.N) @ z + problem.q
        on_G, _, on_A, on_B = _split(attempt.certificate, n, n, len(A))
        return attempt._replace(
            point=jnp.concatenate([z, inequality, equality]),
            f=(F, G),
            residual=largest(
                jnp.concatenate([jnp.minimum(A @ F, inequality), B @ F, attempt.f[:n]])
            ),
            certificate=jnp.concatenate([on_A, A @ on_G, on_B, on_G]),
        )


def _joined(arrays: Any) -> AnyArray:
    """In NumPy if they are known, which is quicker, and keeps a pattern known under `jit`."""
    return np.concatenate(arrays) if is_concrete(arrays) else jnp.concatenate(arrays)


def _split(vector: Any, *lengths: int) -> list[Array]:
    return jnp.split(vector, np.cumsum(lengths))
