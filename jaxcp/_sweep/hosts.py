"""Share a sweep among the processes of `jax.distributed`.

The instances go out in rounds. Each process solves its share of a round on its own devices, and
then all exchange their results, so that the memory needed for an exchange stays bounded.
"""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcp._sweep.chunk import chosen_device
from jaxcp._sweep.results import Results

_SHARE_BYTES = 2**25
_FEWEST_CHUNKS_IN_A_SHARE = 8


def is_distributed() -> bool:
    return jax.process_count() > 1 and chosen_device() is None


def require_same_sweep(identifier: str) -> None:
    identifiers = _gather(np.frombuffer(identifier.encode(), np.uint8))
    others = np.flatnonzero((identifiers != identifiers[0]).any(axis=1))
    if len(others):
        raise ValueError(
            f"every process must make the same call of sweep, but processes 0 and {others[0]} "
            "differ in their parameters, options, build function or versions. To sweep on one "
            "process alone, call sweep inside jax.default_device(jax.local_devices()[0])."
        )


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """An error on one process raises on all, where they would otherwise wait for it for ever."""
    try:
        yield
    except Exception:
        _gather(np.array(True))
        raise
    failed = np.flatnonzero(_gather(np.array(False)))
    if len(failed):
        raise RuntimeError(f"the sweep stopped because process {failed[0]} raised an error")


def solve_in_rounds(
    solve: Callable[[int, int], None],
    receive: Callable[[int, list[np.ndarray]], None],
    results: Results,
    chunk_size: int,
) -> None:
    """`solve(first, stop)` fills this process's rows; `receive(first, parts)` takes another's."""
    count, processes = len(results.done), jax.process_count()
    widths = [whole[:1].nbytes for whole in results.arrays]
    most = max(_SHARE_BYTES // max(sum(widths), 1), _FEWEST_CHUNKS_IN_A_SHARE * chunk_size)
    share = max(1, int(_gather(np.int32(min(most, -(-count // processes)))).min()))
    for beginning in range(0, count, share * processes):
        edges = np.minimum(beginning + share * np.arange(processes + 1), count).tolist()
        mine = edges[jax.process_index() :][:2]
        with failing_together():
            solve(*mine)
        # Results travel as bytes, in a message of one shape, so that one program serves them all.
        message = np.zeros((share, sum(widths)), np.uint8)
        if mine[0] < mine[1]:
            parts = [x.reshape(len(x), -1).view(np.uint8) for x in results.read(*mine)]
            np.concatenate(parts, axis=1, out=message[: mine[1] - mine[0]])
        for first, stop, rows in zip(edges, edges[1:], _gather(message), strict=False):
            if first < stop and first != mine[0]:
                parts = np.split(rows[: stop - first], np.cumsum(widths)[:-1], axis=1)
                receive(first, list(map(_restore, parts, results.read(first, stop))))


def _restore(data: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.frombuffer(data.tobytes(), like.dtype).reshape(like.shape)


def _gather(value: np.ndarray | np.generic) -> np.ndarray:
    return np.asarray(multihost_utils.process_allgather(value))
