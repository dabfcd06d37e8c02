"""A string or membrane between two obstacles, on a regular grid."""

import functools
import math
import numbers
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._base.annotated import Labelled
from jaxcp._base.inputs import as_array
from jaxcp._base.solution import Solution
from jaxcp._methods.base import Solver
from jaxcp._problems.lcp import LCP
from jaxcp._problems.rectangular import read
from jaxcp._solve import solve
from jaxcp.models._builder import spread


class ObstacleEquilibrium(NamedTuple):
    """Each array has the shape of the grid."""

    height: Array
    pressure: Array
    """What the obstacles add to the load: positive from below, negative from above, else zero."""
    touches_lower: Array
    touches_upper: Array
    solution: Solution


class Obstacle(Labelled):
    """The height u with `lower <= u <= upper`, and `-laplacian(u) = load` wherever it is between.

    The region is an interval, rectangle or box with a corner at the origin, and u is given on its
    boundary. The Laplacian is the usual second difference along each axis.

    `load`, `lower`, `upper` and `boundary` may each be a scalar, an array, or a function of the
    coordinates, such as `lambda x, y: x * y`.

    Args:
        shape: The number of grid points along each axis, not counting those on the boundary.
        load: The upward force on a unit of area, per unit of tension.
        lower: The obstacle below; it may be `-inf`.
        upper: The obstacle above; it may be `inf`.
        boundary: The height on the boundary. An array has two more points along each axis than
            `shape`, and only its rim is read.
        lengths: The region's extent along each axis, as Python numbers, or one for all.
    """

    _dimensions: ClassVar = {"load": "n"}
    _static = ("shape", "lengths")
    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    load: Array
    lower: Array
    upper: Array
    boundary: Array

    def __init__(
        self,
        *,
        shape: int | tuple[int, ...],
        load: Any = 0.0,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        boundary: Any = 0.0,
        lengths: Any = 1.0,
    ) -> None:
        counts = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not counts or not all(isinstance(n, numbers.Integral) and int(n) > 0 for n in counts):
            raise ValueError(f"shape must be one or more positive integers, but is {shape!r}")
        extent = np.asarray(lengths, float)
        if (
            extent.shape not in ((), (len(counts),))
            or not (np.isfinite(extent) & (extent > 0)).all()
        ):
            raise ValueError(
                f"lengths must be one or {len(counts)} positive numbers, but is {lengths}"
            )
        self._assign(shape=tuple(map(int, counts)))
        self._assign(lengths=tuple(np.broadcast_to(extent, len(counts)).tolist()))

        given = {"load": load, "lower": lower, "upper": upper, "boundary": boundary}
        rims = {name: int(name == "boundary") for name in given}
        for name, value in given.items():
            given[name] = value(*self._coordinates(rims[name])) if callable(value) else value
        for name, array in read(given).items():
            self._assign(
                **{name: spread(name, array, tuple(n + 2 * rims[name] for n in self.shape))}
            )

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """For each axis, the coordinate of every grid point."""
        return self._coordinates(0)

    def _coordinates(self, rim: int) -> tuple[np.ndarray, ...]:
        dtype = jax.dtypes.canonicalize_dtype(float)
        axes = (
            np.linspace(0, length, n + 2, dtype=dtype)[1 - rim : n + 1 + rim]
            for n, length in zip(self.shape, self.lengths, strict=True)
        )
        return tuple(np.meshgrid(*axes, indexing="ij"))

    @property
    def _stiffnesses(self) -> list[float]:
        return [((n + 1) / length) ** 2 for n, length in zip(self.shape, self.lengths, strict=True)]

    @property
    def problem(self) -> LCP:
        """In the heights, in row-major order, with a sparse matrix; its f is the pressure."""
        differences = [
            scipy.sparse.diags_array(
                [-weight, 2 * weight, -weight], offsets=[-1, 0, 1], shape=(n, n)
            )
            for n, weight in zip(self.shape, self._stiffnesses, strict=True)
        ]
        matrix = functools.reduce(scipy.sparse.kronsum, differences[::-1]).astype(self.load.dtype)
        return LCP(matrix, _constant(self), self.lower.ravel(), self.upper.ravel())

    def solve(self, solver: Solver | None = None, **options: Any) -> ObstacleEquilibrium:
        """The equilibrium, differentiable in all the arrays. The options are those of `solve`, and
        `z0` may have the shape of the grid."""
        if (
            options.get("z0") is not None
            and (z0 := as_array("z0", options["z0"])).shape == self.shape
        ):
            options["z0"] = z0.reshape(-1)
        return _equilibrium(self, solve(self.problem, solver, **options))


@jax.jit
def _constant(obstacle: Obstacle) -> Array:
    """The load, and the pull of the boundary on its neighbours, both negated."""
    inside = (slice(1, -1),) * len(obstacle.shape)
    rim, total = obstacle.boundary.at[inside].set(0), obstacle.load
    for axis, weight in enumerate(obstacle._stiffnesses):
        total += weight * (jnp.roll(rim, 1, axis) + jnp.roll(rim, -1, axis))[inside]
    return -total.ravel()


@jax.jit
def _equilibrium(obstacle: Obstacle, solution: Solution) -> ObstacleEquilibrium:
    height, force = solution.z.reshape(obstacle.shape), solution.f.reshape(obstacle.shape)
    below, above = height <= obstacle.lower, height >= obstacle.upper
    return ObstacleEquilibrium(height, jnp.where(below | above, force, 0), below, above, solution)
