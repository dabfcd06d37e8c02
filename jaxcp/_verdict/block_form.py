"""The quick check of a model in the blocks that the user gave; `assemble` gives the full one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.block_form import BlockForm
from jaxcp._forms.piecewise import ReducedPiecewise
from jaxcp._linalg.dense import magnitude_matvec
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, accurate_rows, quick_check_rows

_PASSES = 3


def quick_check(form: BlockForm, point: Array, tol: Array | None) -> Check:
    values, f = form.conditions(point), form.evaluate(point)
    residual = largest(values.natural_residual())
    if tol is not None:
        return Check.of(f, residual, residual <= tol)
    terms, constants = form.terms(point), form.constants()
    first, second, inequalities = (
        value > jnp.minimum(relative_tolerance(point.dtype) * size, jnp.finfo(point.dtype).max)
        for value, size in zip(values[:3], terms[:3], strict=True)
    )
    # Of a pair, one member must vanish, and the other too unless it has room to spare.
    slack = jnp.concatenate(
        [first, second & ~first, inequalities, jnp.zeros(len(values.equations), bool)]
    )
    sizes, all_terms, data = (jnp.abs(jnp.concatenate(x)) for x in (values, terms, constants))
    rows = Rows.of(jnp.where(slack, 0, sizes), sizes, all_terms, data, slack)
    return _check_exactly(rows, f, residual, point, lambda x: jnp.concatenate(form.terms(x)))


def check_pieces(form: ReducedPiecewise, point: Array, tol: Array | None) -> Check:
    f, constants = form.evaluate(point), jnp.abs(form.q)
    violation = form.violation(point, f)
    if tol is not None:
        return Check.of(f, largest(violation), (violation <= tol).all())

    def terms(sizes: Array) -> Array:
        each = zip(form.matrices, form.pieces(sizes), strict=True)
        return sum((magnitude_matvec(H.todense(), size) for H, size in each), constants)

    rows = Rows.of(violation, f, terms(jnp.abs(point)), constants, jnp.zeros(f.shape, bool))
    return _check_exactly(rows, f, largest(violation), point, terms)


def _check_exactly(
    rows: Rows, f: Any, residual: Array, point: Array, terms: Callable[[Array], Array]
) -> Check:
    """With no allowance for rounding. `terms` gives those of all rows for the unknowns' sizes."""

    def is_determined() -> Array:
        """Unknowns that the constants account for are data to the next rows, as z is to the
        multipliers of a variational inequality."""

        def extend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            determined, passes = state
            data, pull_back = jax.vjp(terms, jnp.where(determined, jnp.abs(point), 0))
            (support,) = pull_back(accurate_rows(rows._replace(constants=data)))
            return (point == 0) | (support != 0), passes + 1

        start = point == 0, jnp.int32(0)
        return lax.while_loop(lambda s: ~s[0].all() & (s[1] < _PASSES), extend, start)[0].all()

    return quick_check_rows(rows, f, residual, jnp.zeros_like(rows.terms), is_determined)
