"""What the verdicts on box problems share."""

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._linalg.dense import matvec
from jaxcp._verdict.check import Check
from jaxcp._verdict.tolerance import GROSS, is_anchored, is_off_by_noise


def check_absolute(form: Box, z: Array, f: Array, tol: Array) -> Check:
    solved = (form.violation(z, f) <= tol).all()
    return Check.of(f, largest(form.natural_residual(z, f)), solved)


def is_credible(form: Box, z: Array, f: Array, slopes: Array, terms: Array, margin: Array) -> Array:
    """`is_off_by_noise`, for f's linearisation and with an absolute `margin` for each row."""
    free = form.is_free(z)
    moving = jnp.where(free, z, 0)

    def is_off(point: Array) -> Array:
        point = jnp.where(free, form.project(point), z)
        return form.violation(point, f + matvec(slopes, point - z)) > GROSS * terms + margin

    anchored = is_anchored(f - matvec(slopes, moving), terms)
    return is_off_by_noise(is_off, z, largest(moving), anchored)
