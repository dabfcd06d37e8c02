"""A solution of each problem class as blocks of named rows. All arrays here are on the host."""

import math
from functools import singledispatch
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array, vstack

from jaxcp._analysis.argument_labels import axes_from_arguments
from jaxcp._base.labels import Axes, Labels, axes_for, path_name, unknown_axes
from jaxcp._base.listing import Block, Rows, block, column
from jaxcp._base.solution import Solution
from jaxcp._problems.affine_vi import AffineVI
from jaxcp._problems.base import Problem
from jaxcp._problems.cone import ConeLCP
from jaxcp._problems.extended import ExtendedLCP
from jaxcp._problems.extended_horizontal import ExtendedHorizontalLCP
from jaxcp._problems.horizontal import HorizontalLCP
from jaxcp._problems.layout import Layout
from jaxcp._problems.lcp import LCP
from jaxcp._problems.mcp import MCP
from jaxcp._problems.sampled import SampledResidual
from jaxcp._problems.stochastic import ExpectedResidual, StochasticLCP


@singledispatch
def rows_of(problem: Problem, solution: Solution, labels: Labels) -> Rows:
    if not hasattr(problem, "_listing"):
        raise TypeError(f"report cannot list a {type(problem).__name__}")
    return problem._listing(solution, labels)


@rows_of.register
def _lcp(problem: LCP, solution: Solution, labels: Labels) -> Rows:
    axes = unknown_axes(labels, (), problem.q.shape, paired=True)
    z = block("z", axes, solution.z, problem.lower, problem.upper, solution.f)
    return Rows([z], [], [z])


@rows_of.register
def _mcp(problem: MCP, solution: Solution, labels: Labels) -> Rows:
    layout = Layout(solution.z)
    dtype, ends = layout.leaves[0].dtype, np.cumsum([x.size for x in layout.leaves])[:-1]
    lower, upper = (
        np.split(np.asarray(layout.flatten_bound(name, getattr(problem, name), dtype)), ends)
        for name in ("lower", "upper")
    )
    own = [unknown_axes(labels, *each) for each in zip(layout.paths, layout.shapes, strict=True)]
    axes, f = axes_from_arguments(problem, solution.z, own, labels), jax.tree.leaves(solution.f)
    blocks = [
        block(path_name(path, "z"), axes[k], z.ravel(), lower[k], upper[k], f[k].ravel())
        for k, (path, z) in enumerate(zip(layout.paths, layout.leaves, strict=True))
    ]
    return Rows(blocks, [], [*blocks])


@rows_of.register
def _variational(problem: AffineVI, solution: Solution, labels: Labels) -> Rows:
    z, (inequality, equality) = solution.z, solution.multipliers
    (A, a), (B, b) = _constraints(problem, len(z))
    stationarity = np.abs(solution.f + A.T @ inequality + B.T @ equality)
    slack = -(A @ z + a)
    unmet = np.abs(np.minimum(slack, inequality))
    conditions = [
        block("A", _row_axes(labels, "Aa", a), -slack, -math.inf, 0, inequality, unmet),
        _equations("B", _row_axes(labels, "Bb", b), B @ z + b, equality),
    ]
    axes = _constrained_axes(labels, z, paired=True)
    violation = np.maximum(stationarity, _share_of([A, B], conditions))
    unknowns = block("z", axes, z, marginal=solution.f, violation=violation)
    return Rows([unknowns], conditions, [unknowns, *conditions])


@rows_of.register
def _extended(problem: ExtendedLCP, solution: Solution, labels: Labels) -> Rows:
    z, (F, G) = solution.z, solution.f
    (A, a), (B, b) = _constraints(problem, len(z))
    pairs, excess = _row_axes(labels, "MpNq", F), A @ z + a
    conditions = [
        block("F", pairs, F, lower=0, marginal=G),
        block("G", pairs, G, lower=0, marginal=F),
        block("A", _row_axes(labels, "Aa", a), excess, upper=0, violation=np.maximum(excess, 0)),
        _equations("B", _row_axes(labels, "Bb", b), B @ z + b),
    ]
    shared = _share_of([problem.M, problem.N, A, B], conditions)
    unknowns = block("z", _constrained_axes(labels, z), z, violation=shared)
    return Rows([unknowns], conditions, [*conditions])


@rows_of.register
def _cone(problem: ConeLCP, solution: Solution, labels: Labels) -> Rows:
    z, (F, G), (inequality, equality) = solution.z, solution.f, solution.multipliers
    M, A = _host(problem.M), _host(problem.A)
    B = A[:0] if problem.B is None else _host(problem.B)
    conditions = [
        block("A", _row_axes(labels, "A", A), A @ F, lower=0, marginal=inequality),
        _equations("B", _row_axes(labels, "B", B), B @ F, equality),
        _equations("G", _row_axes(labels, "MpNq", G), G - A.T @ inequality - B.T @ equality),
    ]
    shared = _share_of([A @ M, B @ M, problem.N], conditions)
    unknowns = block("z", unknown_axes(labels, (), z.shape), z, violation=shared)
    return Rows([unknowns], conditions, [conditions[0], len(inequality), *conditions[1:]])


@rows_of.register
def _horizontal(problem: HorizontalLCP, solution: Solution, labels: Labels) -> Rows:
    (x, y, free), f = solution.z, solution.f
    equations = _equations("f", _row_axes(labels, "MNqQ", f), f)
    Q = np.zeros((len(f), 0)) if problem.Q is None else problem.Q
    axes = [unknown_axes(labels, at, z.shape) for at, z in jax.tree.leaves_with_path(solution.z)]
    overlap = np.abs(np.minimum(x, y))
    in_x, in_y, in_free = (_share_of([each], [equations]) for each in (problem.M, problem.N, Q))
    unknowns = [
        block("x", axes[0], x, 0, marginal=y, violation=np.maximum(overlap, in_x)),
        block("y", axes[1], y, 0, marginal=x, violation=np.maximum(overlap, in_y)),
        block("free", axes[2], free, violation=in_free),
    ]
    return Rows(unknowns, [equations], [*unknowns[:2], equations])


@rows_of.register
def _extended_horizontal(
    problem: ExtendedHorizontalLCP, solution: Solution, labels: Labels
) -> Rows:
    """A segment is held at zero by the room in the one before, and full by the one after."""
    (w, x), d = solution.z, np.asarray(problem.d)
    own = unknown_axes(labels, (), w.shape, paired=True)
    equations = _equations("f", own, solution.f)
    room, following = np.vstack([w, d - x[:-1]]), np.vstack([x[1:], np.zeros_like(w)])
    widths = np.vstack([d, np.full_like(w, np.inf)])
    unmet = np.maximum(np.abs(np.minimum(w, x[0])), equations.violation)
    unknowns = [
        block("w", own, w, 0, marginal=x[0], violation=unmet),
        block("x", axes_for(x.shape, own), x, 0, widths, room - following),
    ]
    return Rows(unknowns, [equations], [equations])


@rows_of.register(StochasticLCP)
@rows_of.register(ExpectedResidual)
@rows_of.register(SampledResidual)
def _scenarios(problem: Problem, solution: Solution, labels: Labels) -> Rows:
    """Each unknown is listed with its row in the scenario where that is most violated."""
    z, f = solution.z, solution.f
    axes = axes_for(f.shape, labels.get("q", ()), unknown_axes(labels, (), z.shape))
    scenarios = axes_for(f.shape[:1], axes[:1], labels.get("probabilities", ()))
    conditions = block("f", (*scenarios, axes[1]), f, lower=0, marginal=z)
    worst = conditions.violation.reshape(f.shape).argmax(axis=0)
    unknowns = block("z", axes[1:], z, lower=0, marginal=f[worst, np.arange(len(z))])
    return Rows([unknowns], [conditions], [])


def _equations(name: str, axes: Axes, level: np.ndarray, multipliers: Any = math.nan) -> Block:
    return block(name, axes, level, 0, 0, multipliers, np.abs(level))


def _host(matrix: Any) -> csr_array:
    """A matrix that a problem holds, which may be too large to make dense."""
    return csr_array(matrix.tocsr() if hasattr(matrix, "tocsr") else np.asarray(matrix))


def _constraints(problem: Any, columns: int) -> list[tuple[csr_array, np.ndarray]]:
    dtype = problem.q.dtype
    none = csr_array((0, columns), dtype=dtype), np.zeros(0, dtype)
    return [
        none if matrix is None else (_host(matrix), np.asarray(vector))
        for matrix, vector in ((problem.A, problem.a), (problem.B, problem.b))
    ]


def _constrained_axes(labels: Labels, z: np.ndarray, paired: bool = False) -> Axes:
    columns = (labels.get(name, ())[1:] for name in "AB")
    return axes_for(z.shape, unknown_axes(labels, (), z.shape, paired), *columns)


def _row_axes(labels: Labels, arguments: str, rows: Any) -> Axes:
    return axes_for(rows.shape[:1], *(labels.get(name, ())[:1] for name in arguments))


def _share_of(matrices: list[Any], conditions: list[Block]) -> np.ndarray:
    """For each unknown, the largest violation among the conditions in which it appears."""
    shares = np.zeros(matrices[0].shape[1], conditions[0].level.dtype)
    rows, columns = vstack(list(map(_host, matrices))).nonzero()
    np.maximum.at(shares, columns, column(conditions, "violation")[rows])
    return shares
