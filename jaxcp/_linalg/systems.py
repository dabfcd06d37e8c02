"""Solve with an operator by whatever suits it: elimination if dense or narrow, else Krylov."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg import krylov
from jaxcp._linalg.dense import factor
from jaxcp._linalg.derived import Transposed
from jaxcp._linalg.krylov import Map, Result, System, norm
from jaxcp._linalg.operators import Operator
from jaxcp._linalg.scaling import power_of_two
from jaxcp._xla.stack import Stack, map_instances, on_stacks

_ROUNDS = 8


class Solved(NamedTuple):
    """What a linear solver returns. A factorisation that is trusted gives x alone."""

    x: Any
    is_resolved: Any = True
    """Whether the residual met the target, or fell as far as rounding allows."""
    is_usable: Any = True
    """Whether, failing that, the residual is small or x minimises it."""
    iterations: Any = 0


class Scaled(NamedTuple):
    """A matrix with its scaling and its preconditioner."""

    matrix: Operator
    scale: Array
    """A positive stand-in for the diagonal."""
    preconditioner: Map | None = None

    @classmethod
    def of(cls, matrix: Operator) -> "Scaled":
        return cls(matrix, matrix.scale())

    def transposed(self) -> "Scaled":
        inverse = self.preconditioner
        return Scaled(
            Transposed(self.matrix), self.scale, inverse and _adjoint(inverse, self.scale)
        )

    def solve(self, right: Array, tolerance: Array | float, *, thorough: bool = False) -> Solved:
        """Reduce the residual by the factor `tolerance`.

        Methods take turns, each for as long as it lowers the true residual. A band matrix is left
        to elimination alone unless `thorough`.
        """
        matrix, weights = self.matrix, lax.rsqrt(self.scale)
        unit = power_of_two(jnp.abs(weights * right).max())  # so that no square overflows
        right = weights * right / unit

        def inverted(inverse: Map) -> Map:
            return lambda x: inverse(x / weights) / weights

        band, inverse = matrix.band(), self.preconditioner
        direct: Any = matrix.is_dense or (band is not None and band.is_whole)
        if inverse is None and band is not None and band.is_whole is False:
            inverse = band.solve
        balanced = (Operator.scaled if direct is True else type(matrix).scaled)(
            matrix, weights, weights
        )
        precondition = (lambda x: x) if inverse is None else inverted(inverse)
        system = System(balanced.__matmul__, balanced.transposed_product, precondition)
        methods: list[tuple[Any, Callable[[Array, Array], Result]]] = []
        if direct is not False:
            eliminate = factor(matrix.todense()).solve if band is None else band.solve
            methods.append((direct, lambda r, _: (inverted(eliminate)(r), jnp.int32(0))))
        if direct is not True:
            iterative = jnp.logical_not(direct)
            symmetric = iterative & matrix.is_symmetric(self.scale)
            methods.append((symmetric, partial(krylov.conjugate_gradients, system)))
            methods.append((iterative, partial(krylov.stabilised_biconjugate_gradients, system)))
        if direct is not True or thorough:
            wanted = thorough | jnp.logical_not(direct)
            methods.append((wanted, partial(krylov.least_squares, system)))
        x, r, done, iterations = _take_turns(
            methods, system.product, right, tolerance * norm(right)
        )
        eps = float(jnp.finfo(r.dtype).eps)
        small = norm(r) <= 4 * eps**0.5 * norm(right)
        is_least = norm(system.transposed_product(r)) <= eps**0.6 * norm(r)
        return Solved(unit * weights * x, done, small | is_least, iterations)


def _take_turns(
    methods: list[tuple[Any, Callable[[Array, Array], Result]]],
    product: Map,
    right: Array,
    target: Array,
) -> tuple[Array, ...]:
    """The solution, its residual, whether that is resolved, and the iterations spent."""
    eps, first, count = float(jnp.finfo(right.dtype).eps), norm(right), len(methods)
    worst_floor = 2e-3 if jnp.finfo(right.dtype).bits == 64 else 0.2
    applies = jnp.stack([jnp.asarray(wanted) for wanted, _ in methods])
    numbers = jnp.arange(count, dtype=jnp.int32)

    def next_from(number: Array | int) -> Array:
        return jnp.where(applies & (numbers >= number), numbers, count).min()

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, size, _, number, rounds, spent = state
        change, iterations = lax.switch(number, [method for _, method in methods], r, target / 2)
        trial = x + change
        residual = right - product(trial)
        reached, floor = norm(residual), 4 * eps * norm(trial)
        # A solution so large that rounding swamps the right-hand side lies along a null space.
        is_bounded = floor < 4 * worst_floor * first
        halved = is_bounded & (reached < size / 2)
        keep = halved | (is_bounded & (number == count - 1) & (reached < size))
        done = keep & (reached <= jnp.maximum(target, jnp.minimum(floor, worst_floor * first)))
        x, r = jnp.where(keep, trial, x), jnp.where(keep, residual, r)
        following = jnp.where(halved, number, next_from(number + 1))
        return x, r, jnp.where(keep, reached, size), done, following, rounds + 1, spent + iterations

    zero = jnp.int32(0)
    start: Any = jnp.zeros_like(right), right, first, first == 0, next_from(0), zero, zero
    x, r, _, done, _, _, spent = lax.while_loop(
        lambda state: ~state[3] & (state[4] < count) & (state[5] < _ROUNDS), turn, start
    )
    return x, r, done, spent


def _adjoint(preconditioner: Map, example: Array) -> Map:
    """The transpose if JAX can form it. The preconditioner itself is still a fair guess."""

    def transposed(x: Array) -> Array:
        return jax.vjp(preconditioner, x)[1](x)[0]

    try:
        jax.eval_shape(transposed, example)
    except (ValueError, NotImplementedError):
        return preconditioner
    return transposed


LinearSolver = Callable[[Any, bool, Array], Array]
"""Takes the data of a system, whether to transpose it, and a right-hand side. NaN if it fails."""


def iterate_fully(
    build: Callable[[Any], Scaled], data: Any, transpose: bool, right: Array
) -> Array:
    system = build(data).transposed() if transpose else build(data)
    tolerance = 1e-11 if jnp.finfo(right.dtype).bits == 64 else 1e-6
    x, is_resolved, is_usable, _ = system.solve(right, tolerance, thorough=True)
    return jnp.where(is_resolved | is_usable, x, jnp.nan)


def solve_differentiably(
    build: Callable[[Any], Scaled], data: Any, right: Array, solver: LinearSolver | None = None
) -> Array:
    """Solve with `build(data)` to full precision, under any transformation.

    Where no method converges the result is NaN, since a wrong derivative would go unnoticed.
    """

    def solve(transpose: bool, _: object, right: Array) -> Array:
        return on_stacks(partial(_solve_stack, build, solver, transpose))((data, right))

    product = build(data).matrix.__matmul__
    return lax.custom_linear_solve(product, right, partial(solve, False), partial(solve, True))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_stack(
    build: Callable[[Any], Scaled], solver: LinearSolver | None, transpose: bool, stack: Stack
) -> Array:
    solve = solver or partial(iterate_fully, build)
    return map_instances(lambda instance: solve(instance[0], transpose, instance[1]), stack)
