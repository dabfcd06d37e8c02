"""Read a certificate of infeasibility as the names of the rows that it combines."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcp._base.listing import Block, Rows, column, row_names
from jaxcp._linalg.operators import Operator
from jaxcp._problems.affine_vi import AffineVI
from jaxcp._problems.base import Problem
from jaxcp._problems.lcp import LCP


def conflicts(problem: Problem, rows: Rows, certificate: Any) -> Iterator[str]:
    if certificate is None or not rows.certified:
        return
    weights = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(certificate)])
    lengths = [each if isinstance(each, int) else each.level.size for each in rows.certified]
    parts = zip(rows.certified, np.split(weights, np.cumsum(lengths)[:-1]), strict=True)
    weighed = [(each, part) for each, part in parts if isinstance(each, Block)]
    if isinstance(problem, AffineVI):
        (unknowns, direction), *weighed = weighed
        if len(moving := _leading(direction, weights)):
            names = row_names([unknowns], moving)
            yield f"f pushes z along a direction in which no constraint stops it: {names}."
    blocks, parts_kept = zip(*weighed, strict=True)
    if len(combined := _leading(np.concatenate(parts_kept), weights)):
        subject = "This row cannot hold" if len(combined) == 1 else "These rows cannot all hold"
        yield f"{subject}: {row_names(blocks, combined)}."
    if isinstance(problem, LCP):
        yield from _bounds_in_the_way(problem.M, rows.unknowns, weights)


def _bounds_in_the_way(M: Any, unknowns: list[Block], weights: Any) -> Iterator[str]:
    """The proof takes each unknown at the bound where it does most for the combined row."""
    slopes = np.asarray(M.transposed_product(weights) if isinstance(M, Operator) else weights @ M)
    for name, helps in ("upper", slopes > 0), ("lower", slopes < 0):
        held = np.where(helps & np.isfinite(column(unknowns, name)), slopes, 0)
        if len(positions := _leading(held, slopes)):
            yield f"The conflict rests on the {name} bound of {row_names(unknowns, positions)}."


def _leading(weights: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The positions of the weights that are more than rounding, largest first."""
    sizes = np.abs(weights)
    kept = np.flatnonzero(sizes > 32 * np.finfo(sizes.dtype).eps * np.abs(beside).max(initial=0))
    return kept[np.argsort(-sizes[kept], kind="stable")]
