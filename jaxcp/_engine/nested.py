"""Later stages that run a list of methods on another copy of the problem."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.status import Status
from jaxcp._engine.instance import Task
from jaxcp._engine.stages import Plan, run_stages
from jaxcp._forms.base import Form
from jaxcp._forms.program import Program, VariationalPairs
from jaxcp._linalg.dense import magnitude_matvec, matvec
from jaxcp._methods.base import Attempt, Limits, Solver
from jaxcp._methods.reformulated import continued
from jaxcp._xla.host import call_jax
from jaxcp._xla.stack import Stack
from jaxcp._xla.target import defers

_MOST_STEPS = 10**6  # each of the methods has a cap of its own


@dataclasses.dataclass(frozen=True)
class _Nested(Solver):
    first: Solver
    later: tuple[Solver, ...]

    def __call__(self, form: Form) -> tuple[Solver, ...]:
        return self.first, *self.later

    def _step_cap(self, form: Form) -> int:
        return _MOST_STEPS

    def _solve(self, form: Form, clock: Any) -> Attempt:
        return run_stages(Plan(self, None, None), Stack(Task(form, None, None, clock), ()))


def in_float64(dtype: Any, first: Solver, *later: Solver) -> tuple[Solver, ...]:
    """A last stage for an affine problem in float32, where a program may call the host for it."""
    return (InFloat64(first, later),) if dtype == np.float32 and defers() else ()


class InFloat64(_Nested):
    """Solves the same data in float64 on the host. The rounded answer must pass in float32."""

    def _run(self, form: Form, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        like = start, before.steps
        point, steps = call_jax(partial(_solve_in_float64, self), like, form, limits.clock)
        return continued(form, before, limits, point, steps, jnp.int32(Status.STALLED))


def _solve_in_float64(stage: InFloat64, form: Form, clock: Any) -> tuple[Array, Array]:
    with jax.enable_x64(True):
        form = jax.tree.map(lambda x: np.array(x, float if x.dtype.kind == "f" else x.dtype), form)
        attempt = stage._solve(_with_factors(form), clock)
        return attempt.point, attempt.steps


@jax.jit
def _with_factors(form: Form) -> Form:
    form = Program.of(form) if isinstance(form, VariationalPairs) else form
    return form.reduced() if isinstance(form, Program) else form


class _Round(NamedTuple):
    point: Array
    certificate: Array
    status: Array
    violations: Array
    """How far the point, or the certificate's direction, is outside each row."""
    last_used: Array
    """The last round in which each row had a multiplier or a weight, or zero."""
    steps: Array
    number: Array
    going: Array


class WorkingSet(_Nested):
    """Constraint generation, for a tall `Program`: solve it with some of its rows, take in those
    that the answer violates, and repeat. No matrix is formed whose order is the number of rows."""

    def _run(self, form: Program, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        n, most = form.primal, limits.max_steps - before.steps

        def advance(last: _Round) -> _Round:
            recent = lax.top_k(last.last_used, form.working_size // 2)[0][-1]
            rows = form.working_rows(last.last_used >= jnp.maximum(recent, 1), last.violations)
            result = self._solve(form.restricted(rows), limits.clock)
            assert result.certificate is not None
            places = form.positions_of(rows)
            point, proof = (
                form.zeros.at[places].set(x) for x in (result.point, result.certificate)
            )

            is_refuted = result.status == Status.INFEASIBLE
            # A proof holds for all the rows if none of them stops its direction.
            offsets = jnp.where(is_refuted & jnp.isfinite(form.g), 0, form.g)
            z, weights = jnp.split(jnp.where(is_refuted, proof, point), [n])
            terms = magnitude_matvec(form.G, jnp.abs(z)) + jnp.abs(offsets)
            values = matvec(form.G, z) + offsets
            violations = form.violations(values)
            is_outside = (violations > 0) & (jnp.abs(values) > 4 * epsilon(z.dtype) * terms)
            going = is_outside.at[rows].set(False).any()
            going &= is_refuted | (result.status == Status.SOLVED)

            status = jnp.where(is_refuted & ~going, Status.INFEASIBLE, jnp.int32(Status.STALLED))
            steps, number = last.steps + result.steps, last.number + 1
            last_used = jnp.where(weights != 0, number, last.last_used)
            return _Round(point, proof, status, violations, last_used, steps, number, going)

        z, multipliers = jnp.split(before.point, [n])
        first = _Round(
            before.point,
            form.zeros,
            before.status,
            form.violations(matvec(form.G, z) + form.g),
            (multipliers != 0).astype(jnp.int32),
            jnp.int32(0),
            jnp.int32(0),
            jnp.array(True),
        )
        end = lax.while_loop(
            lambda x: x.going & (x.number < 20 + 4 * n) & (x.steps <= most), advance, first
        )
        return continued(form, before, limits, end.point, end.steps, end.status, end.certificate)
