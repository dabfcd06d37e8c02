"""The nonlinear complementarity problem with box bounds and pytree unknowns."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcp._base.inputs import snapshot
from jaxcp._forms.base import Form
from jaxcp._forms.large import LargeNonlinearBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.pattern import Route
from jaxcp._methods.base import Attempt, Solver
from jaxcp._policy.large import DENSE_FALLBACK, DENSE_UNLESS_TRIDIAGONAL, needs_pattern
from jaxcp._problems.base import Report
from jaxcp._problems.bounds import BoundedProblem, stored_bounds
from jaxcp._problems.jacobians import Sparsity, colouring_for
from jaxcp._problems.layout import Arguments, flat_function, flat_inputs, unknowns
from jaxcp._problems.matrices import vector_function, wants_dense, wants_operator
from jaxcp._xla.function import Function


class MCP(BoundedProblem):
    """Find `lower <= z <= upper` complementary to `f(z, *args)`.

    `z` is an array or any pytree of arrays, and takes its structure from the `z0` given to `solve`.

    Args:
        f: A pure JAX function whose result has the structure of `z`. It is evaluated only inside
            the bounds, and may close over arrays.
        lower: A scalar, or a pytree like `z` in which a scalar may stand for any part and a
            dictionary may leave keys out.
        upper: The same.
        args: A tuple of further arguments of `f`. pandas and xarray tables arrive as arrays.
        preconditioner: A linear JAX function that approximates `v -> J^-1 v`, where J is the
            Jacobian of `f` and `v` has the structure of `z`. It speeds up the iterative solves
            of a large problem, whose Jacobian is then never formed, and changes no answer.
        sparsity: A matrix whose stored entries, or nonzero ones if it is dense, mark where J can be
            nonzero, with z flattened in the order of `jax.tree.leaves`. It is needed only for a
            large problem whose pattern cannot be read from `f`.
    """

    _static = ("f", "preconditioner", "_sparsity")
    f: Callable[..., Any]
    preconditioner: Callable[[Any], Any] | None
    args: tuple[Any, ...]
    _sparsity: Sparsity | None = None

    def __init__(
        self,
        f: Callable[..., Any],
        lower: Any = 0.0,
        upper: Any = math.inf,
        args: Any = (),
        *,
        preconditioner: Callable[[Any], Any] | None = None,
        sparsity: Any = None,
    ) -> None:
        if not (preconditioner is None or callable(preconditioner)):
            raise TypeError(
                f"preconditioner must be a function, but got {type(preconditioner).__name__}"
            )
        if not callable(f):
            raise TypeError(f"f must be a function, but got {type(f).__name__}")
        if type(args) not in (tuple, list):
            raise TypeError(
                f"args must be a tuple, such as (theta,), but got {type(args).__name__}"
            )
        lower, upper = stored_bounds(lower, upper)
        self._assign(f=f, _lower=lower, _upper=upper, args=snapshot(tuple(args)))
        self._assign(preconditioner=preconditioner)
        self._assign(_sparsity=None if sparsity is None else Sparsity(sparsity))

    def _box(self, z0: Any) -> NonlinearBox:
        layout, arguments = unknowns(z0, self._lower, self._upper), Arguments(self.args)
        origin, data = flat_inputs(layout, arguments)

        flat_f = flat_function(self.f, layout, arguments)
        try:
            function = Function(flat_f, origin, data)
        except KeyError as error:
            if z0 is not None:
                raise
            raise ValueError(
                f"f asks for the key {error}. Without z0, z has only the parts that a bound lists: "
                f"z{', z'.join(layout.keys)}. If it is an unknown, give solve a z0 that has it."
            ) from error
        if function.output.dtype.itemsize > origin.dtype.itemsize:  # f closes over wider data
            origin = origin.astype(function.output.dtype)
            function = Function(flat_f, origin, data)
        elif function.output.dtype != origin.dtype:
            function = Function(lambda *x: flat_f(*x).astype(origin.dtype), origin, data)
        lower = layout.flatten_bound("lower", self._lower, origin.dtype)
        upper = layout.flatten_bound("upper", self._upper, origin.dtype)
        return NonlinearBox(function, lower, upper, origin)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        form = self._box(z0)
        function, origin = form.function, form.origin
        kinds = solver, NonlinearBox, LargeNonlinearBox
        if wants_dense(*kinds, origin.size):
            return form, None
        may_factor = needs_pattern(solver) and self.preconditioner is None
        colouring = None
        if self._sparsity is not None or (may_factor and origin.size > DENSE_UNLESS_TRIDIAGONAL):
            colouring = colouring_for(function, self._sparsity)
        is_factored = colouring is not None and colouring.route is Route.FACTOR
        if origin.size <= DENSE_FALLBACK and not (is_factored or wants_operator(*kinds)):
            return form, None
        return LargeNonlinearBox(form, self._flat_preconditioner(z0, origin), colouring), None

    def _flat_preconditioner(self, z0: Any, origin: Array) -> Function | None:
        if (inverse := self.preconditioner) is None:
            return None
        layout = unknowns(z0, self._lower, self._upper)

        def flat(v: Array) -> Array:
            return layout.flatten_result(inverse(layout.restore(v)), "preconditioner")

        return vector_function("preconditioner", flat, origin)

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        assert isinstance(form, NonlinearBox)
        return attempt._replace(f=form.true_values(attempt.point, attempt.f))

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        layout = unknowns(z0, self._lower, self._upper)
        return Report(layout.restore(attempt.point), layout.restore(attempt.f))
