"""Projection on halfspaces that separate the iterate from the solutions."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.extended import ExtendedPairs
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program, VariationalPairs
from jaxcp._linalg.dense import matmul, matvec
from jaxcp._linalg.least_squares import norm
from jaxcp._methods.base import Attempt, IterativeSolver, Limits, Solver, halt_if
from jaxcp._methods.least_squares.farkas_search import FarkasSearch
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.progress import Progress
from jaxcp._methods.settings import require_between
from jaxcp._verdict.check import Check, quick_check

_PATIENCE = 200  # steps allowed for halving the residual


class _Setup(NamedTuple):
    problem: Program
    """In units where W has norm at most one and the rows of G have length one."""
    columns: Array
    multipliers: Array
    """The units of the multipliers."""


class _State(NamedTuple):
    x: Array
    previous: Array
    point: Array
    """The last z and its multipliers, in the user's units."""
    entered: Array
    """Whether x is in the polyhedron yet."""
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class HalfspaceProjection(IterativeSolver):
    """A projection method for the variational inequality of `T(x) = Wx + c` on a polyhedron L.

    With `z = P_L(x - rho T(x))` and `r = x - z`, a step takes `y = x - gamma^m r` for the least m
    with `T(x)'r >= (sigma + gamma^m |W|) |r|^2`. It then projects x on the part of L where
    `(u - y)'T(y) <= 0` and `(u - x)'(x_previous - x) <= 0`. Each projection is an LCP. It converges
    from any start if T is pseudo-monotone, and linearly (Wang, Xu and Sun). For an `ExtendedLCP`, T
    is the gradient of the gap `F'G`, which is monotone if `M'N` is positive semidefinite.

    Attributes:
        sigma: In (0, 1).
        gamma: In (0, 1).
        rho: In (0, 1).
        finish: The cut closes up with a face of L as r shrinks, so rounding ends the iteration
            with as few as a quarter of the digits right. With `finish`, Levenberg-Marquardt steps
            take over then, or when 200 steps have not halved r.
    """

    sigma: float = 0.3
    gamma: float = 0.7
    rho: float = 0.9
    finish: bool = True

    _accepts = (ExtendedPairs, VariationalPairs)

    def __post_init__(self) -> None:
        for name in "sigma", "gamma", "rho":
            require_between(self, name, 0, 1)

    def _run(self, form: Pairs, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        def resume(stage: Solver, attempt: Attempt) -> Attempt:
            return stage._run(form, attempt.point, limits, attempt)

        attempt = super()._run(form, start, limits, before)
        for stage in [LevenbergMarquardt(restarts=0)] * self.finish + [FarkasSearch()]:
            # On an empty polyhedron the very first projection fails.
            stalled = (attempt.status == Status.STALLED) & ((attempt.steps <= 1) | self.finish)
            attempt = lax.cond(stalled, partial(resume, stage), lambda done: done, attempt)
        return attempt

    def _step_cap(self, form: Pairs) -> int:
        return 5000

    def _setup(self, form: Pairs, start: Array) -> _Setup:
        given, columns = Program.of(form), form.units.columns[: form.primal]
        # Scaling W on both sides alike keeps it monotone.
        W, c = columns[:, None] * given.W * columns[None, :], columns * given.c
        size = jnp.linalg.norm(W, 2)
        size = jnp.where(size > 0, size, jnp.where(largest(c) > 0, largest(c), 1))
        G, g, lengths = _normalised(given.G * columns[None, :], given.g)
        problem = given._replace(W=W / size, c=c / size, G=G, g=g)
        return _Setup(problem, columns, size / lengths)

    def _init(self, setup: _Setup, start: Array) -> _State:
        x = start[: len(setup.columns)] / setup.columns
        unknown = Progress.start(jnp.array(jnp.inf, x.dtype))
        return _State(x, x, start, jnp.array(False), unknown, halt_if(False))

    def _observe(
        self, form: Pairs, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        point = form.snap_to_zero(state.point)
        return point, quick_check(form, point, tol)

    def _step(self, setup: _Setup, state: _State) -> _State:
        problem, x = setup.problem, state.x
        T = matvec(problem.W, x) + problem.c

        def project(turn: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            """First for z, and then for the next x: as a loop, the projection compiles once."""
            _, z, multipliers, sound = last
            cuts = select((turn == 1) & state.entered, self._cuts(problem, state, T, z), no_cuts)
            target = jnp.where(turn == 0, x - self.rho * T, x)
            nearest, duals, found = _project(problem, *cuts, target)
            z, multipliers = select(turn == 0, (nearest, duals), (z, multipliers))
            return nearest, z, multipliers, sound & found

        no_cuts = jnp.zeros((2, len(x)), x.dtype), jnp.zeros(2, x.dtype)
        blank: tuple[Array, ...] = x, x, jnp.zeros_like(problem.g), jnp.array(True)
        after, z, multipliers, sound = lax.fori_loop(0, 2, project, blank)

        point = jnp.concatenate([z * setup.columns, multipliers * setup.multipliers / self.rho])
        progress = state.progress.update(jnp.where(state.entered, norm(x - z), jnp.inf), 0.5)
        still = state.entered & (largest(after - x) <= 4 * epsilon(x.dtype) * largest(x))
        patience = _PATIENCE if self.finish else 10 * _PATIENCE
        halt = halt_if(~sound | still | (progress.idle >= patience))
        previous = jnp.where(state.entered, x, after)
        return _State(after, previous, point[: len(state.point)], jnp.array(True), progress, halt)

    def _cuts(self, problem: Program, state: _State, T: Array, z: Array) -> tuple[Array, Array]:
        """The two halfspaces, as rows of `Gu + g >= 0`."""
        x, r = state.x, state.x - z
        # The projection guarantees the lower limit, which rounding alone could break.
        slope = jnp.fmax((T * r).sum() / (r * r).sum(), 1 / self.rho)
        m = jnp.ceil(jnp.log(jnp.minimum(slope - self.sigma, 1)) / math.log(self.gamma))
        y = x - self.gamma**m * r
        G = jnp.stack([-matvec(problem.W, y) - problem.c, x - state.previous])
        return _normalised(G, -(G * jnp.stack([y, x])).sum(axis=1))[:2]


def _normalised(G: Array, g: Array) -> tuple[Array, Array, Array]:
    lengths = norm(G, 1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    return G / lengths[:, None], g / lengths, lengths


def _project(
    problem: Program, cuts: Array, offsets: Array, target: Array
) -> tuple[Array, Array, Array]:
    """The nearest point of the cut polyhedron, its own rows' multipliers, and whether it exists.

    The dual is an LCP, in which an equation counts as two inequalities.
    """
    rows, signed = len(problem.g), len(problem.g) - problem.equalities
    G = jnp.concatenate([problem.G, -problem.G[signed:], cuts])
    g = jnp.concatenate([problem.g, -problem.g[signed:], offsets])
    eps, lemke = epsilon(g.dtype), Lemke(restarts=0)
    # Widening by the rounding error gives equations and redundant rows an interior.
    terms = matvec(jnp.abs(G), jnp.abs(target)) + jnp.abs(g)
    dual = AffineBox(matmul(G, G.T), matvec(G, target) + g + 2 * eps * terms)
    limits = Limits(tol=None, max_steps=jnp.int32(lemke._step_cap(dual)), history=None)
    multipliers = lemke._run(dual, dual.zeros, limits, None).point
    nearest = target + matvec(G.T, multipliers)
    found = (matvec(G, nearest) + g >= -(eps**0.5) * (terms + largest(nearest))).all()
    return nearest, multipliers[:rows].at[signed:].add(-multipliers[rows:-2]), found
