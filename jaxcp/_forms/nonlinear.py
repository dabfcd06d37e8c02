"""The box problem for any differentiable `f`."""

import contextlib
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, is_concrete
from jaxcp._forms.box import Box
from jaxcp._xla.compiling import compiled
from jaxcp._xla.dtypes import narrower_epsilon
from jaxcp._xla.function import Function
from jaxcp._xla.host_function import on_host


class NonlinearBox(Box):
    """`origin` is the user's start, which also tells the tolerance the problem's units."""

    _static = ("rounding",)
    function: Function
    origin: Array
    rounding: float
    """The epsilon of a narrower dtype in which f computes, or zero."""

    def __init__(
        self, function: Function, lower: Array | None, upper: Array | None, origin: Array
    ) -> None:
        self._assign(function=function, lower=lower, upper=upper, origin=origin)
        is_readable = isinstance(function, Function)  # and not on the host
        self._assign(rounding=narrower_epsilon(function, origin) if is_readable else 0.0)

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.origin.shape, self.origin.dtype)

    def evaluate(self, point: Array) -> Array:
        """f, with a finite stand-in wherever a fixed unknown's row is undefined."""
        f = self.function(point)
        if self.upper is None:
            return f
        return jnp.where(self.is_fixed, jnp.nan_to_num(f, posinf=1, neginf=-1), f)

    def true_values(self, point: Array, f: Array) -> Array:
        """`f`, which `evaluate` gave, without the stand-ins. Its derivative is that of `f`."""
        if self.upper is None:
            return f
        if is_concrete((self.lower, self.upper, f)):  # spares compiling f again
            is_fixed = np.equal(0 if self.lower is None else self.lower, self.upper)
            if not np.isin(np.asarray(f)[is_fixed], (-1, 0, 1)).any():
                return f
        return _true_values(None, *lax.stop_gradient((self, point)), f)

    @property
    def is_fixed(self) -> Array:
        return jnp.equal(*self.bounds)

    def evaluate_cold(self, start: Array) -> Array:
        return self.evaluate(start)

    @property
    def entries(self) -> int:
        return max(super().entries, self.origin.size**2)

    @contextlib.contextmanager
    def compiled_apart(self) -> Iterator[Self]:
        with on_host(self.function) as function:
            yield self._replace(function=function)

    def smooth_evaluate(self, point: Array) -> Array:
        return self.function(self._just_inside(point))

    def jacobian(self, z: Array) -> Array:
        """With zeros in the rows and columns of fixed unknowns."""
        jacobian = self.function.jacobian(self._just_inside(z))
        if self.upper is None:
            return jacobian
        return jnp.where(self.is_fixed[:, None] | self.is_fixed[None, :], 0, jacobian)

    def unfixed_evaluate(self, point: Array) -> Array:
        """`smooth_evaluate` with the same zeros in its Jacobian, for a form that takes products."""
        if self.upper is None:
            return self.smooth_evaluate(point)
        point = jnp.where(self.is_fixed, self.bounds[0], point)
        return jnp.where(self.is_fixed, 0, self.smooth_evaluate(point))

    def _just_inside(self, point: Array) -> Array:
        """The point moved off its bounds, where a root's infinite slope would turn into NaN.

        An unknown that is fixed at zero has no inside, and moves up by the same negligible margin.
        """
        lower, upper = lax.stop_gradient(self.bounds)
        z = lax.stop_gradient(point)
        margin = epsilon(z.dtype) * jnp.abs(z) + float(jnp.finfo(z.dtype).tiny) ** 0.5
        inward = jnp.where(z <= lower, margin, 0) - jnp.where(z >= upper, margin, 0)
        inward = jnp.where(upper - lower > margin, inward, 0)
        if self.upper is not None:
            inward = jnp.where((lower == 0) & (upper == 0), margin, inward)
        return point + inward

    def starting_point(self, guess: Array | None) -> Array:
        z = super().starting_point(self.origin)
        return jnp.where(all_finite(self.evaluate(z)), z, self.interior(z))

    def is_valid(self) -> Array:
        # An infinite parameter, such as a capacity, is fine so long as f stays finite.
        z = super().starting_point(self.origin)
        usable = jnp.isfinite(jax.vmap(self.evaluate)(jnp.stack([z, self.interior(z)])))
        usable = usable.all(axis=1).any()
        return self.has_valid_bounds() & (usable | self.function.has_finite_data())


@compiled
def _true_values(_: None, form: NonlinearBox, point: Array, f: Array) -> Array:
    values = form.function(point)
    return jnp.where(form.is_fixed & ~jnp.isfinite(values), values, f)
