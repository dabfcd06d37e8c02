"""Programs traced by different releases cannot be compared, but their results can."""

import re

import jax.numpy as jnp
import numpy as np

from jaxcp._sweep.checkpoint import Checkpoint
from jaxcp._sweep.chunk import ChunkSolver
from jaxcp._sweep.results import Results

_CHUNKS = 16
_CHANGED_VERDICTS = 0.1  # releases may differ in which of the hard instances they solve
_DIAGNOSTIC = re.compile(r"\b(steps|residual|history|certificate)\b")


def audit(checkpoint: Checkpoint, solver: ChunkSolver, results: Results, names: list[str]) -> None:
    """Solve some stored chunks again, and refuse the checkpoint unless their results agree."""
    chunks = [x for x in checkpoint.chunks if x[0] in checkpoint.starts or not solver.is_path]
    if checkpoint.chunks and not chunks:
        raise checkpoint.refusal("other software wrote it, and none of it can be checked")
    compared = [place for place, name in enumerate(names) if not _DIAGNOSTIC.search(name)]
    for place in np.linspace(0, len(chunks) - 1, min(len(chunks), _CHUNKS)):
        first, stop = chunks[round(place)]
        stop = min(stop, first + solver.size)
        solver.prepare()
        failed, *new = solver(first, stop, checkpoint.starts.get(first, []))[1]
        failed_before, *old = results.read(first, stop)
        solved = ~failed & ~failed_before
        pairs = [(new[i][solved], old[i][solved]) for i in compared]
        if np.mean(failed != failed_before) > _CHANGED_VERDICTS or not _agree(pairs):
            raise checkpoint.refusal(
                f"other software wrote it, and its results for the instances {first} to "
                f"{stop - 1} are not those of this call"
            )


def _agree(pairs: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    sizes = [float(np.abs(new[np.isfinite(new)]).max(initial=0)) for new, _ in pairs]
    for (new, old), size in zip(pairs, sizes, strict=True):
        is_exact = not jnp.issubdtype(new.dtype, jnp.inexact)
        tolerance = 0 if is_exact else 4 * float(jnp.finfo(new.dtype).eps) ** 0.5
        # A result such as f may be nothing but the rounding noise of the others.
        allowed = tolerance * (size + tolerance**0.5 * max(sizes))
        if not np.allclose(new, old, rtol=0, atol=allowed, equal_nan=True):
            return False
    return True
