"""The linear complementarity problem with several scenarios, and the ways to pose it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.inputs import as_array, cast, on_device, shape_error
from jaxcp._base.labels import labels_in
from jaxcp._base.ncp import fischer_burmeister, minimum
from jaxcp._base.pytree import all_finite, differentiable_only_if
from jaxcp._base.status import Status
from jaxcp._forms.maps import Maps
from jaxcp._forms.scenarios import Common, Compromise, Residual
from jaxcp._forms.sparse_maps import SparseMaps
from jaxcp._linalg.operators import Operator
from jaxcp._methods.base import Solver
from jaxcp._methods.least_squares.feasible import FeasibleLevenbergMarquardt
from jaxcp._methods.least_squares.scenario_newton import ScenarioNewton
from jaxcp._problems.base import Problem
from jaxcp._problems.lcp import LCP
from jaxcp._problems.rectangular import vector
from jaxcp._problems.scenario_data import read_scenarios
from jaxcp._xla.function import Function

_SUM_TOLERANCE = 2e-3  # lets probabilities be rounded to three digits

_INVALID = "the data hold NaN or infinity, or the probabilities are not positive with a sum of one."


class StochasticLCP(Problem):
    """Find one `z >= 0` complementary to `f_j = M_j z + q_j` in every scenario j.

    Often there is none. The status is then STATIONARY and z is a compromise: it minimises `merit`,
    at least locally, and has a derivative. The solution's `f` holds each `f_j`, in shape (s, n).

    Args:
        M: Shape (s, n, n), or (n, n) if the scenarios share it: an array, a sparse matrix
            (scipy.sparse, BCOO or BCSR) or a list of s. Only a small one is ever made dense.
        q: Shape (s, n).
        probabilities: Shape (s,), positive and summing to one. None makes them equal.
    """

    M: Any
    q: Array
    probabilities: Array

    def __init__(self, M: Any, q: Any, probabilities: Any = None) -> None:
        M, q, weights = read_scenarios(M, q, probabilities)
        if len(M.shape) not in (2, 3) or M.shape[-1] != M.shape[-2]:
            raise shape_error("M", M.shape, "square matrices (s, n, n), or one (n, n)")
        n, count = M.shape[-1], M.shape[0] if len(M.shape) == 3 else None
        vectors = q[..., 0] if q.ndim == 3 and q.shape[-1] == 1 else q
        if vectors.shape[1:] != (n,) or count not in (None, len(vectors)) or not vectors.size:
            raise shape_error("q", q.shape, f"a row for each scenario, ({count or 's'}, {n})")
        if weights is None:
            weights = jnp.full(len(vectors), 1 / len(vectors), M.dtype)
        weights = vector("probabilities", weights, len(vectors))
        self._assign(M=M, q=on_device(vectors), probabilities=weights)

    def expected_value(self) -> LCP:
        """The problem with the mean M and the mean q."""
        # A product with one NaN factor would put NaN into the gradient of the other.
        usable = all_finite(_averaged(lax.stop_gradient(self)))
        mean = _averaged(differentiable_only_if(usable, self))
        return LCP(mean.M, mean.q[0])._note(self._notes)

    def scenarios(self) -> LCP:
        """Each scenario as a problem of its own, in one batch."""
        maps = self._maps()
        needs_axis = maps.is_shared and not isinstance(maps, SparseMaps)
        return LCP(self.M[None] if needs_axis else self.M, self.q)._note(self._notes)

    def expected_residual(
        self, ncp: Callable[[Array, Array], Array] = minimum
    ) -> "ExpectedResidual":
        """The minimisation of `sum_j p_j |ncp(z, f_j)|^2` over `z >= 0`; see `ExpectedResidual`."""
        return ExpectedResidual(self, ncp)

    def common_solution(self) -> "CommonSolution":
        """The problem that accepts no compromise, and so can end INFEASIBLE."""
        problem = object.__new__(CommonSolution)
        problem._assign(**vars(self))
        return problem._note(self._notes)

    def violations(self, z: Any) -> Array:
        """For each scenario, the largest entry of `|min(z, f_j)|`: zero where z solves it."""
        x = self._point("z", z)
        return jnp.abs(minimum(x[None], self._maps()(x))).max(axis=1)

    def merit(self, z: Any, p: float = 2.0, weight: float = 0.5) -> Array:
        """The theta that `FeasibleLevenbergMarquardt(p, weight)` minimises."""
        form = self._form(Compromise, FeasibleLevenbergMarquardt(p, weight))
        return form.value(self._point("z", z))

    def _maps(self) -> Maps:
        return (SparseMaps if isinstance(self.M, Operator) else Maps)(self.M, self.q)

    def _point(self, name: str, z: Any) -> Array:
        self._aligned(labels_in(**{name: z}))
        return vector(name, cast(as_array(name, z), self.q.dtype), self.q.shape[-1])

    def _guess(self, z0: Any) -> Array | None:
        return None if z0 is None else self._point("z0", z0)

    def _data(self) -> tuple[Maps, Array, Maps]:
        if self.q.ndim != 2:
            raise shape_error("q", self.q.shape, "(s, n) (use jax.vmap for a batch)")
        return self._maps(), self.probabilities, _averaged(lax.stop_gradient(self))

    def _form(self, kind: type[Compromise], solver: Solver | None) -> Compromise:
        if isinstance(solver, ScenarioNewton) and isinstance(self.M, Operator):
            raise TypeError(
                "ScenarioNewton needs a dense M. Use FeasibleLevenbergMarquardt or the default "
                "(solver=None)"
            )
        named = solver if isinstance(solver, FeasibleLevenbergMarquardt) else None
        method = named or FeasibleLevenbergMarquardt()
        return kind(*self._data(), p=method.p, weight=method.weight)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Compromise, Array | None]:
        return self._form(Compromise, solver), self._guess(z0)

    def _advice(self) -> dict[int, str]:
        stationary = (
            "no common solution of all scenarios was found, and z is the compromise: a stationary "
            "point of the merit. `problem.violations(z)` gives each scenario's violation, and `f` "
            "its rows. Another z0 may lead to another compromise. Solving "
            "`problem.common_solution()` looks for a proof that there is no common solution."
        )
        return {Status.STATIONARY: stationary, Status.INVALID_INPUT: _INVALID}


@jax.jit
def _averaged(problem: StochasticLCP) -> Maps:
    given = problem.probabilities
    valid = (given > 0).all() & (jnp.abs(given.sum() - 1) <= _SUM_TOLERANCE)
    mean = problem._maps().mean(given)
    return mean._replace(q=jnp.where(valid, mean.q, jnp.nan))


class CommonSolution(StochasticLCP):
    """Find one `z >= 0` that solves every scenario, and accept no compromise.

    If no `z >= 0` makes every `f_j` nonnegative, the status is INFEASIBLE. The certificate is then
    a `y >= 0` of shape (s, n) with `sum_j M_j' y_j <= 0` and `sum_j q_j' y_j < 0`.
    """

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Compromise, Array | None]:
        return self._form(Common, solver), self._guess(z0)

    def _advice(self) -> dict[int, str]:
        return {
            Status.INFEASIBLE: (
                "no z >= 0 makes every scenario's f nonnegative. The nonzero entries of "
                "`certificate` mark the rows that conflict."
            ),
            Status.STATIONARY: (
                "neither a common solution nor a proof that there is none was found. The "
                "StochasticLCP itself gives a compromise."
            ),
            Status.INVALID_INPUT: _INVALID,
        }


class ExpectedResidual(Problem):
    """Minimise `sum_j p_j |ncp(z, M_j z + q_j)|^2` over `z >= 0`.

    A stationary point solves it. The solution's `residual` is that of the stationarity condition,
    its `f` holds each scenario's `f_j`, and `merit` gives the value.

    Args:
        problem: The scenarios.
        ncp: `jaxcp.minimum`, for which a minimiser always exists, `jaxcp.fischer_burmeister`,
            which is smoother, or another entrywise function of two arrays.
    """

    _static = ("ncp",)
    problem: StochasticLCP
    ncp: Callable[[Array, Array], Array]

    def __init__(
        self, problem: StochasticLCP, ncp: Callable[[Array, Array], Array] = minimum
    ) -> None:
        if not isinstance(problem, StochasticLCP):
            raise TypeError(f"problem must be a StochasticLCP, but got {type(problem).__name__}")
        self._assign(problem=problem, ncp=checked_ncp(ncp))

    def merit(self, z: Any) -> Array:
        """The expected residual at z."""
        return self._form().value(self.problem._point("z", z))

    def _form(self) -> Residual:
        return Residual(*self.problem._data(), ncp=read_ncp(self.ncp, self.problem.q))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Residual, Array | None]:
        return self._form(), self.problem._guess(z0)

    def _advice(self) -> dict[int, str]:
        stalled = "no stationary point was reached."
        if self.ncp is not minimum:
            stalled += (
                " If z is huge, the expected residual has no minimiser: use ncp=jaxcp.minimum."
            )
        return {
            Status.SOLVED: "z is a stationary point of the expected residual.",
            Status.STALLED: stalled,
            Status.INVALID_INPUT: _INVALID,
        }


def checked_ncp(ncp: Any) -> Callable[[Array, Array], Array]:
    if not callable(ncp):
        raise TypeError(
            f"ncp must be a function such as jaxcp.minimum or jaxcp.fischer_burmeister, but got "
            f"{ncp!r}"
        )
    return ncp


def read_ncp(ncp: Callable[[Array, Array], Array], like: Array) -> Callable[[Array, Array], Array]:
    """`ncp` as it is now, as a pytree that takes two arrays of the shape of `like`."""
    if ncp is minimum or ncp is fischer_burmeister:  # these cannot change
        return jax.tree_util.Partial(ncp)

    def checked(pair: tuple[Array, Array]) -> Array:
        result = jnp.asarray(ncp(*pair))
        if result.shape != like.shape:
            raise shape_error("the result of ncp", result.shape, f"its arguments', {like.shape}")
        return result.astype(like.dtype)

    return Function(checked, (jax.ShapeDtypeStruct(like.shape, like.dtype),) * 2)
