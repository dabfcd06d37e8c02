"""The checks of sparse, matrix-free and piecewise forms, whose methods estimate their own error.

The rule is that of `rows.py`. On a fine grid a tiny backward error can hide a large error, so a
Newton correction, where one exists, must also be small. It then takes the place of rule 3.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox, LargeNonlinearBox, OperatorBox
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.systems import Scaled
from jaxcp._verdict import affine, nonlinear, piecewise
from jaxcp._verdict.base import ESTIMATE_TOLERANCE, Check, Estimate
from jaxcp._verdict.rows import (
    Rows,
    Slopes,
    data_matter,
    full_check_rows,
    greatest_unknown,
    is_accurate,
    is_lost,
    is_within,
)
from jaxcp._verdict.tolerance import rounding_allowance
from jaxcp._xla.compiling import compiled
from jaxcp._xla.host import call_jax
from jaxcp._xla.target import callbacks_are_harmless, defers

_MOST_ROUNDING = 0.25  # of the data; beyond it, as on a ray, a correction is only noise
_SPREAD = 0.05  # the share of the largest unknown's rounding that an iterative solve gives any row

EstimatedForm = LargeBox | Piecewise


def quick_check(form: EstimatedForm, point: Array, tol: Array | None) -> Check:
    """Without an estimate of the error, only an exact solution meets the default tolerance."""
    f = form.evaluate(point)
    solved = (form.violation(point, f) <= (0 if tol is None else tol)).all()
    if tol is None:
        solved = lax.cond(
            solved, lambda: ~is_lost(_linearise(form, point, f)[0]).any(), lambda: solved
        )
    return Check.of(f, form.residual(point, f), solved)


def check_provisionally(form: EstimatedForm, point: Array, tol: Array | None) -> Check:
    """Whether the residual is so small that the point deserves `check_estimated`."""
    if tol is not None:
        return quick_check(form, point, tol)
    f = form.evaluate(point)
    rows, slopes = _linearise(form, point, f)
    solved = _is_near(rows, slopes) & _is_rounding(rows)
    return Check.of(f, form.residual(point, f), solved)._replace(certain=jnp.array(False))


def check_estimated(
    form: EstimatedForm, point: Array, tol: Array | None, estimate: Estimate
) -> Check:
    if tol is not None:
        return quick_check(form, point, tol)
    f, size, eps = form.evaluate(point), largest(point), epsilon(point.dtype)
    allowed = data_tolerance(f.dtype)
    if isinstance(form, LargeNonlinearBox):  # a root at zero has no size of its own
        size = jnp.maximum(size, eps**0.5 * jnp.minimum(1, largest(form.origin)))
        allowed += 8 * form.rounding

    def check() -> tuple[Array, Array]:
        rows, slopes = _linearise(form, point, f)
        greatest, level = _greatest(form, point, slopes), largest(rows.constants)
        hidden = jnp.zeros_like(f)
        if isinstance(form, LargeNonlinearBox):
            rows, hidden, level = nonlinear.compare_nearby(form, point, f, rows, slopes)
        is_regular = estimate.is_resolved & (eps * largest(rows.terms) <= _MOST_ROUNDING * level)
        spread = jnp.minimum(_SPREAD * eps * _reach(slopes), data_tolerance(f.dtype) * level)
        hidden += jnp.where(is_regular, spread, 0)
        if isinstance(form, LargeNonlinearBox):  # an iteration seldom settles its rule 3
            is_regular |= is_accurate(rows._replace(constants=level + form.zeros)).all()
        # This check is part of each method's program, so its rare part is left to the host.
        on_host = partial(call_jax, partial(_data_matter, None), is_regular, form, point)
        rule_3 = on_host if defers() and callbacks_are_harmless() else None
        solved = full_check_rows(rows, slopes, greatest, hidden, is_regular, rule_3)
        return solved, solved & _is_rounding(rows)

    is_close = ~estimate.is_resolved | (estimate.error <= allowed * size)
    solved, settled = lax.cond(is_close, check, lambda: (is_close, is_close))
    return Check.of(f, form.residual(point, f), solved)._replace(settled=settled)


def confirm(form: EstimatedForm, point: Array) -> Array:
    """Whether the point meets the default tolerance. Costs a linear solve if it is near."""
    f = form.evaluate(point)
    unknown = Estimate(jnp.array(jnp.inf, point.dtype), jnp.array(True))
    is_near = _is_near(*_linearise(form, point, f))
    estimate = lax.cond(is_near, lambda: estimate_at(form, point, f), lambda: unknown)
    return check_estimated(form, point, None, estimate).solved


def estimate_at(form: EstimatedForm, point: Array, f: Array) -> Estimate:
    if isinstance(form, Piecewise):
        return piecewise.newton_step(form, point, f, jnp.ones_like(form.tops))[1]
    moving = form.is_free(point) | (form.violation(point, f) > 0)
    block = form.block(Scaled.of(form.linearise(point)), moving)
    correction = block.solve(jnp.where(moving, f, 0), ESTIMATE_TOLERANCE)
    return Estimate(largest(correction.x), correction.is_resolved)


@compiled
def _data_matter(_: None, form: EstimatedForm, point: Array, rows: Rows) -> Array:
    return data_matter(_linearise(form, point, form.evaluate(point))[1], rows)


def _linearise(form: EstimatedForm, point: Array, f: Array) -> tuple[Rows, Slopes]:
    if isinstance(form, Piecewise):
        return piecewise.linearise(form, point, f)
    if isinstance(form, OperatorBox):
        return affine.linearise(form, point, f)
    return nonlinear.linearise(form, point, f, form.linearise(point))


def _greatest(form: EstimatedForm, point: Array, slopes: Slopes) -> Array:
    if isinstance(form, Piecewise):
        units = form.balance()[1].ravel()
        return largest(units * slopes.moving) / units
    assert not callable(slopes.matrix)
    return greatest_unknown(slopes.matrix, slopes.moving)


def _reach(slopes: Slopes) -> Array:
    """Each row's terms if all computed unknowns were as large as the largest."""
    return slopes.magnitudes(jnp.abs(jnp.sign(slopes.moving))) * largest(slopes.moving)


def _is_near(rows: Rows, slopes: Slopes) -> Array:
    reach = _reach(slopes)
    margin = rounding_allowance(rows.constants, reach) + _SPREAD * epsilon(reach.dtype) * reach
    return is_within(rows, margin).all()


def _is_rounding(rows: Rows) -> Array:
    """Whether the violation is little more than the noise of evaluating it."""
    dtype = rows.terms.dtype
    margin = 32 if jnp.finfo(dtype).bits == 64 else 4
    return largest(rows.violation) <= margin * epsilon(dtype) * largest(rows.terms)
