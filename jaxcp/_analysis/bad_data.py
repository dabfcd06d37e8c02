"""Find the entries that make a problem's input invalid."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import find

from jaxcp._base.inputs import is_readable, unlabelled
from jaxcp._base.labels import (
    Axes,
    Labels,
    axes_for,
    axes_of,
    entry_name,
    is_numbers,
    is_table,
    named_leaves,
)
from jaxcp._base.listing import Block, column, listed, row_name, row_names
from jaxcp._linalg.operators import MatrixFree, Operator, Stored
from jaxcp._problems.base import Problem
from jaxcp._problems.extended_horizontal import ExtendedHorizontalLCP
from jaxcp._problems.lcp import LCP
from jaxcp._problems.mcp import MCP
from jaxcp._problems.sampled import SampledResidual
from jaxcp._problems.stochastic import ExpectedResidual, StochasticLCP

_NO_CONSTRAINT = {"a": -np.inf, "d": np.inf, "h": np.inf}
_NOT_LINEAR = "If M was given as a function, it is not linear: a constant term belongs in q."


def bad_data(problem: Problem, unknowns: list[Block], labels: Labels) -> Iterator[str]:
    """A sentence for each kind of fault in each argument."""
    if hasattr(problem, "lower") or hasattr(problem, "players"):
        yield from bad_bounds(unknowns)
    if hasattr(problem, "args") and not any(bad_bounds(unknowns)):
        yield from bad_parameters(problem, labels)
    if isinstance(problem, ExpectedResidual | SampledResidual):
        problem = problem.problem if isinstance(problem, ExpectedResidual) else problem.drawn()
    # In a square problem, every argument runs over the unknowns.
    shared = unknowns[0].axes * 2 if isinstance(problem, LCP | ExtendedHorizontalLCP) else ()
    for name, value in _arrays(problem):
        axes = axes_for(value.shape, labels.get(name, ()), shared)
        if isinstance(value, Operator) or hasattr(value, "tocsr"):
            yield from _bad_matrix(name, axes, value)
            continue
        array = np.asarray(value)
        yield from _entries(name, axes, np.isnan(array), "NaN")
        meant = _NO_CONSTRAINT.get(name.partition("[")[0], np.nan)
        yield from _entries(name, axes, np.isinf(array) & (array != meant), "infinite")
        if name == "probabilities" or name.startswith("d["):
            yield from _entries(name, axes, array <= 0, "not positive")
    if (
        isinstance(problem, LCP)
        and not isinstance(problem.M, Operator)
        and np.isnan(problem.M).all()
    ):
        yield _NOT_LINEAR
    if isinstance(problem, StochasticLCP):
        total = np.sum(np.asarray(problem.probabilities))
        if abs(total - 1) > 1e-3:
            yield f"probabilities sum to {total:.6g}, and not to 1."


def bad_parameters(problem: Any, labels: Labels) -> list[str]:
    """The likeliest cause of an f that is not finite. Infinity may be meant, so NaN comes first."""
    f = problem.f if isinstance(problem, MCP) else getattr(problem, "objective", None)
    parameters = [*_arguments(f, problem.args, labels), *_closed_over(f)]
    for text, is_wrong in ("NaN", np.isnan), ("infinite", np.isinf):
        sentences = [
            sentence
            for name, array, axes, place in parameters
            if _holds_floats(array)
            for sentence in _entries(
                name, axes_for(np.shape(array), axes), is_wrong(array), f"{text} ({place})"
            )
        ]
        if sentences:
            return sentences
    return []


def _arguments(f: Any, args: Any, labels: Labels) -> Iterator[tuple[str, Any, Axes, str]]:
    """Each array in `args`, under the name that f gives it."""
    names = inspect.getfullargspec(f).args[1:] if inspect.isfunction(f) else []
    for k, argument in enumerate(args):
        place = f"args[{k}]"
        for key, leaf in named_leaves("", argument).items():
            name = names[k] if k < len(names) else place
            yield name + key, unlabelled(leaf), labels.get(place + key, ()), f"in {place}"


def _closed_over(f: Any) -> Iterator[tuple[str, Any, Axes, str]]:
    # The variables may be anything, such as a dictionary that JAX cannot sort.
    with contextlib.suppress(TypeError, ValueError):
        found = inspect.getclosurevars(f)
        for variable, value in {**found.globals, **found.nonlocals}.items():
            for name, leaf in named_leaves(variable, value).items():
                axes = axes_of(leaf) if is_table(leaf) else ()
                yield name, unlabelled(leaf), axes, "f closes over it"


def _holds_floats(value: Any) -> bool:
    if is_readable(value):
        return jnp.issubdtype(value.dtype, jnp.floating)
    return isinstance(value, float) or is_numbers(value)


def bad_bounds(unknowns: list[Block]) -> Iterator[str]:
    lower, upper = column(unknowns, "lower"), column(unknowns, "upper")
    for name, bound, impossible in ("lower", lower, np.inf), ("upper", upper, -np.inf):
        for text, wrong in ("NaN", np.isnan(bound)), (impossible, bound == impossible):
            if wrong.any():
                yield f"{name} is {text} for {row_names(unknowns, np.flatnonzero(wrong))}."
    if len(crossed := np.flatnonzero(lower > upper)):
        names = (f"{row_name(unknowns, k)} ({lower[k]:g} > {upper[k]:g})" for k in crossed)
        yield f"lower is above upper for {listed(names, len(crossed))}."


def _arrays(problem: Problem) -> Iterator[tuple[str, Any]]:
    """The constructor's arguments, other than the bounds, as the problem holds them."""
    for name in inspect.signature(type(problem)).parameters:
        value = getattr(problem, name, None)
        if name in ("H", "d") and value is not None:
            yield from ((f"{name}[{k}]", each) for k, each in enumerate(value))
        elif name not in ("lower", "upper") and value is not None and hasattr(value, "shape"):
            yield name, value


def _bad_matrix(name: str, axes: Axes, matrix: Any) -> Iterator[str]:
    if isinstance(matrix, Stored) or not isinstance(matrix, Operator):
        is_stack = len(matrix.shape) == 3
        entries = (
            find(matrix.tocsr())
            if not isinstance(matrix, Stored)
            else (jax.vmap(type(matrix).entries)(matrix) if is_stack else matrix.entries())
        )
        rows, columns, values = np.broadcast_arrays(*map(np.asarray, entries))
        if is_stack:
            rows = rows + matrix.shape[1] * np.arange(len(rows))[:, None]
        for text, wrong in ("NaN", np.isnan(values)), ("infinite", np.isinf(values)):
            positions = rows[wrong].astype(np.int64) * matrix.shape[-1] + columns[wrong]
            yield from _sentence(name, axes, np.unique(positions), text)
    elif (wrong := ~np.isfinite(np.asarray(matrix @ matrix.ones))).any():
        yield from _entries(f"{name}(ones)", axes[:1], wrong, "not finite")
    elif isinstance(matrix, MatrixFree) and not matrix.is_linear():
        yield _NOT_LINEAR


def _entries(name: str, axes: Axes, wrong: Any, fault: str) -> Iterator[str]:
    return _sentence(name, axes, np.flatnonzero(wrong), fault)


def _sentence(name: str, axes: Axes, positions: np.ndarray, fault: str) -> Iterator[str]:
    if count := len(positions):
        names = listed((entry_name(name, axes, each) for each in positions), count)
        yield f"{names} {'is' if count == 1 else 'are'} {fault}."
