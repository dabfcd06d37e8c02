"""The derivative of a dense box problem."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import finite_or_zero
from jaxcp._derivative.central import centre_tangent, find_centre
from jaxcp._derivative.degenerate import Linearised, moving_unknowns
from jaxcp._derivative.rule import Change, Rule, unguarded
from jaxcp._forms.box import Box
from jaxcp._linalg.dense import diagonal_matrix, matvec
from jaxcp._linalg.least_norm import solve_submatrix


class BoxRule(Rule):
    form: Box

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        return self.motion(point, change, exists, self.moving(point, exists) & exists)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        centre = find_centre(self, lax.stop_gradient(point), smoothing, exists)
        return centre.z, centre_tangent(self, centre, smoothing, change, exists)

    def moving(self, solution: Array, exists: Array) -> Array:
        """The unknowns whose rows a derivative keeps at zero."""
        rule, z = lax.stop_gradient((self, solution))
        return moving_unknowns(Linearised(*rule.linear_part(z), z, *rule.form.bounds), exists)

    def linear_part(self, z: Array) -> tuple[Array, Array]:
        """J and c, for which `Jx + c` is f near z."""
        jacobian = finite_or_zero(self.form.jacobian(z))
        return jacobian, self.form.evaluate(z) - matvec(jacobian, z)

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        """Solve with the Jacobian's block of free rows and columns; zero for the other unknowns."""
        return solve_submatrix(self.form.jacobian(z), free, right)

    def solve_stiffened(self, z: Array, free: Array, stiffness: Array, right: Array) -> Array:
        """`solve_free`, with `stiffness`, which may be huge, added to the Jacobian's diagonal."""
        slopes = self.typical_slopes(z)
        # Dividing by the stiffness keeps the rows comparable, which row pivoting relies on.
        weight = lax.stop_gradient(slopes / (slopes + stiffness))
        matrix = weight[:, None] * (self.form.jacobian(z) + diagonal_matrix(stiffness))
        return solve_submatrix(matrix, free, weight * right)

    def typical_slopes(self, z: Array) -> Array:
        """For each row, a rough positive rate at which f changes with the row's own unknown."""
        magnitudes = jnp.abs(finite_or_zero(self.form.jacobian(self.form.interior(z))))
        slopes = jnp.diagonal(magnitudes)
        slopes = jnp.where(slopes > 0, slopes, magnitudes.max(axis=1, initial=0))
        return jnp.where(slopes > 0, slopes, 1)

    def motion(
        self,
        point: Array,
        change: Change,
        exists: Array,
        free: Array,
        springs: Array | None = None,
    ) -> Array:
        """How `point` moves if the `free` unknowns keep f in balance and the rest follow a bound.

        `springs`, of shape (2, n), ties free unknowns to their bounds with those stiffnesses.
        """

        def f(form: Box, z: Array = point) -> Array:
            return self.freeze(form, exists).smooth_evaluate(z)

        if self.form.is_orthant:
            held, shift = self.form.zeros, change.of(f)
        else:
            lower, upper = self.form.bounds
            # Where the bounds meet, the one that f presses on is the one that matters.
            presses_up = lax.stop_gradient(self.form).evaluate(lax.stop_gradient(point)) < 0
            at_upper = jnp.where(lower == upper, presses_up, upper - point < point - lower)
            walls = change.of(lambda form: jnp.stack(form.bounds))
            held = jnp.where(exists & ~free, jnp.where(at_upper, walls[1], walls[0]), 0)
            shift = change.of(f, (point, held))
            if springs is not None:
                shift -= (springs * jnp.where(springs > 0, walls, 0)).sum(axis=0)
        frozen, right = (
            self._replace(form=self.freeze(self.form, exists)),
            jnp.where(free, -shift, 0),
        )
        if springs is None:
            moved = frozen.solve_free(point, free, right)
        else:
            moved = frozen.solve_stiffened(point, free, springs.sum(axis=0), right)
        return jnp.where(free, moved, held)


class AffineBoxRule(BoxRule):
    freeze = staticmethod(unguarded)

    def linear_part(self, z: Array) -> tuple[Array, Array]:
        return self.form.jacobian(z), self.form.q  # type: ignore[attr-defined]
