"""Take one instance out of a batch of problems and solutions."""

from typing import Any

import jax
import numpy as np

from jaxcp._base.inputs import is_readable
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._problems.base import Problem
from jaxcp._problems.sampled import SampledResidual
from jaxcp._problems.stochastic import ExpectedResidual, StochasticLCP


def chosen_index(solution: Solution, index: Any) -> tuple[int, ...]:
    """The given instance, or else the first that failed, or else the first."""
    status = np.asarray(solution.status)
    if index is None:
        if not status.size:
            raise ValueError("the batch is empty, so there is no instance to report")
        index = np.unravel_index(np.argmax(status != Status.SOLVED), status.shape)
    places = tuple(np.atleast_1d(index).tolist())
    if len(places) != status.ndim or not all(
        isinstance(k, int) and -n <= k < n for k, n in zip(places, status.shape, strict=True)
    ):
        raise IndexError(f"index is {index!r}, but the batch has shape {status.shape}")
    return tuple(k % n for k, n in zip(places, status.shape, strict=True))


def solution_at(solution: Solution, index: tuple[int, ...]) -> Solution:
    return jax.tree.map(lambda leaf: np.asarray(np.asarray(leaf)[index]), solution)


def problem_at(problem: Problem, index: tuple[int, ...], z: Any) -> Problem:
    """The problem may be the whole batch, or already the instance whose solution is z."""
    depth = _batch_depth(problem, z, len(index))
    if depth > len(index):
        raise ValueError(
            "the problem is a batch, but the solution is not: give both whole and choose the "
            "instance with index=, or give the instance of each"
        )
    for k in index[len(index) - depth :]:
        axis = problem._batch_axis(None)
        batch, mapped = (problem, 0) if axis is None else (axis.problem, axis.in_axes[0])
        problem = _take(batch, mapped, k)
    return problem


def _take(batch: Any, mapped: Any, k: int) -> Any:
    def part(axis: int | None, tree: Any) -> Any:
        return tree if axis is None else jax.tree.map(lambda x: x[k if len(x) > 1 else 0], tree)

    return jax.tree.map(part, mapped, batch, is_leaf=lambda axis: axis is None)


def _batch_depth(problem: Any, z: Any, batch_axes: int) -> int:
    if (axis := problem._batch_axis(None)) is not None:
        return 1 + _batch_depth(_take(axis.problem, axis.in_axes[0], 0), z, batch_axes - 1)
    if isinstance(problem, SampledResidual):
        return problem.key.ndim
    problem = problem.problem if isinstance(problem, ExpectedResidual) else problem
    if hasattr(problem, "q"):
        return problem.q.ndim - (2 if isinstance(problem, StochasticLCP) else 1)
    # A function's arguments may have any shape, so only a trace tells whether they are a batch.
    leaves = jax.tree.leaves(problem)
    may_be = leaves and all(is_readable(x) and x.ndim >= batch_axes for x in leaves)
    return batch_axes if batch_axes and may_be and not _accepts(problem, z) else 0


def _accepts(problem: Problem, z: Any) -> bool:
    try:
        jax.eval_shape(lambda: problem._reduce(z, None)[1])
    except (TypeError, ValueError):
        return False
    return True
