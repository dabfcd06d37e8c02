"""Differentiable, batch-aware solves that give the least-norm answer for a singular matrix."""

import abc
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import Node, finite_or_zero, is_concrete
from jaxcp._linalg.block import masked, solve_block
from jaxcp._linalg.dense import SMALL, diagonal_matrix, magnitude_matvec, matmul, matvec
from jaxcp._linalg.scaling import equilibrate, power_of_two
from jaxcp._xla.deferred import revise_rarely
from jaxcp._xla.stack import Stack, map_instances, on_stacks

_REFINEMENTS = 4


class Structured(Node, abc.ABC):
    """A square matrix that has its own way to do `solve_block`."""

    @property
    @abc.abstractmethod
    def is_native(self) -> bool:
        """Whether `solve` may be part of a CPU kernel. Leading axes do not count."""

    @abc.abstractmethod
    def __matmul__(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def todense(self) -> Array: ...

    @abc.abstractmethod
    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        """The solution for each column of `right`, and whether it can be trusted."""

    def solve_carefully(self, chosen: Array, right: Array, transpose: bool) -> Array:
        """The solution where `solve` cannot be trusted, as for a singular matrix."""
        block = masked(self.todense(), chosen)
        block = block.T if transpose else block
        exact, is_regular = _refined(block + diagonal_matrix((~chosen).astype(block.dtype)), right)
        solution = lax.cond(is_regular, lambda: exact, lambda: least_norm(block, right))
        return jnp.where(chosen[:, None], solution, 0)


class _Plain(Structured):
    array: Array

    def __init__(self, array: Array) -> None:
        self._assign(array=array)

    @property
    def is_native(self) -> bool:
        return self.array.shape[-1] <= SMALL

    def __matmul__(self, x: Array) -> Array:
        return matvec(self.array, x)

    def todense(self) -> Array:
        return self.array

    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        return solve_block(self.array, chosen, right, transpose)


def solve_submatrix(matrix: Array | Structured, chosen: Array, right: Array) -> Array:
    """Solve with the chosen rows and columns of a square matrix; the other unknowns are zero.

    Entries outside the block are never read, so they may be NaN.
    """
    system = matrix if isinstance(matrix, Structured) else _Plain(matrix)

    def product(x: Array) -> Array:
        return jnp.where(chosen, system @ jnp.where(chosen, x, 0), 0)

    def solve(transpose: bool, _: object, right: Array) -> Array:
        return on_stacks(partial(_solve_stack, transpose))((system, chosen, right))

    return lax.custom_linear_solve(product, right, partial(solve, False), partial(solve, True))


def _solve_stack(transpose: bool, stack: Stack) -> Array:
    """Axes along which only the right-hand side varies, as in a Jacobian, share a factorisation."""
    matrix, chosen, right = stack.tree
    depth, n = len(stack.shape), right.shape[-1]
    leaves = jax.tree.leaves((matrix, chosen))
    shared = [axis for axis in range(depth) if all(x.shape[axis] == 1 for x in leaves)]
    own = tuple(1 if axis in shared else length for axis, length in enumerate(stack.shape))
    trailing = range(-len(shared), 0)
    widths = [stack.shape[axis] for axis in shared]
    columns = jnp.moveaxis(jnp.broadcast_to(right, (*stack.shape, n)), shared, trailing)
    if columns.size == 0:
        return jnp.zeros((*stack.shape, n), right.dtype)
    systems = Stack((matrix, chosen, columns.reshape(*own, n, -1)), own)
    solutions, doubtful = _eliminate_all(transpose, systems)
    if not is_concrete(doubtful) or doubtful.any():
        carefully = _carefully_transposed if transpose else _carefully
        solutions = revise_rarely(carefully, systems, solutions, doubtful)
    solutions = solutions.reshape(*columns.shape[: depth - len(shared)], n, *widths)
    return jnp.moveaxis(solutions, trailing, shared)


@partial(jax.jit, static_argnums=0)
def _eliminate_all(transpose: bool, systems: Stack) -> tuple[Array, Array]:
    def eliminate(system: tuple[Structured, Array, Array]) -> tuple[Array, Array]:
        matrix, chosen, right = system
        solution, sound = matrix.solve(chosen, right, transpose)
        return solution, ~sound

    return map_instances(eliminate, systems, is_native=systems.tree[0].is_native)


def _carefully(system: tuple[Structured, Array, Array], _: Array) -> Array:
    return system[0].solve_carefully(*system[1:], transpose=False)


def _carefully_transposed(system: tuple[Structured, Array, Array], _: Array) -> Array:
    return system[0].solve_carefully(*system[1:], transpose=True)


def _refined(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution by iterative refinement, and whether rounding each entry leaves it determined.

    Constraints at a small angle square the condition number, and so look singular in any norm.
    The spectral radius of `|inverse| |matrix|`, which bounds rounding's effect, is not squared. Its
    eigenvector gives the units in which a second elimination chooses its pivots well.
    """

    def eliminate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, v, radius = state
        rows = 1 / power_of_two(magnitude_matvec(matrix, v))
        inverse = jnp.linalg.inv(rows[:, None] * matrix) * rows[None, :]

        def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, v, _ = state
            image = magnitude_matvec(inverse, magnitude_matvec(matrix, v))
            growth = (image / v).max()
            return x + matmul(inverse, right - matmul(matrix, x)), image / image.max(), growth

        return lax.fori_loop(0, _REFINEMENTS, improve, (jnp.zeros_like(right), v, radius))

    start = right, jnp.ones(len(matrix), matrix.dtype), jnp.ones((), matrix.dtype)
    x, _, radius = lax.fori_loop(0, 2, eliminate, start)
    return x, radius < epsilon(matrix.dtype) ** -0.7


def least_norm(matrix: Array, right: Array) -> Array:
    """`pinv(matrix) @ right` for a square matrix, with the rank judged after equilibration.

    Judged on the raw matrix, a block in small units would pass for a null space.
    """
    matrix = finite_or_zero(matrix)
    rows, columns = equilibrate(matrix)
    left, values, right_t = jnp.linalg.svd(rows[:, None] * matrix * columns[None, :])
    kept = values > 8 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps) * values[0]

    def without_null_part(vectors: Array, x: Array) -> Array:
        basis = jnp.where(kept[None, ::-1], 0, jnp.linalg.qr(vectors[:, ::-1])[0])
        return x - matmul(basis, matmul(basis.T, x))

    x = rows[:, None] * without_null_part(rows[:, None] * left, right)
    x = jnp.where(kept, 1 / values, 0)[:, None] * matmul(left.T, x)
    x = columns[:, None] * matmul(right_t.T, x)
    return without_null_part(columns[:, None] * right_t.T, x)
