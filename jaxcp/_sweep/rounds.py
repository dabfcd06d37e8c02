"""Share a sweep among several processes.

The instances go out in rounds. Each process solves its share of a round on its own devices, and
then all exchange their results, so that the memory needed for an exchange stays bounded.
"""

import jax
import numpy as np

from jaxcp._sweep.hosts import Team
from jaxcp._sweep.results import Results
from jaxcp._sweep.runner import Runner

_SHARE_BYTES = 2**25
_FEWEST_CHUNKS_IN_A_SHARE = 8


def solve_in_rounds(team: Team, runner: Runner, results: Results, chunk_size: int) -> None:
    count = len(results.done)
    widths = [whole[:1].nbytes for whole in results.arrays]
    most = max(_SHARE_BYTES // max(sum(widths), 1), _FEWEST_CHUNKS_IN_A_SHARE * chunk_size)
    share = max(1, int(team.gather(np.int32(min(most, -(-count // team.size)))).min()))
    for beginning in range(0, count, share * team.size):
        edges = np.minimum(beginning + share * np.arange(team.size + 1), count).tolist()
        mine = edges[jax.process_index() :][:2]
        runner.solve(mine[0], mine[1], watch=team.check)
        # Results travel as bytes, in a message of one shape, so that one program serves them all.
        message = np.zeros((share, sum(widths)), np.uint8)
        if mine[0] < mine[1]:
            parts = [x.reshape(len(x), -1).view(np.uint8) for x in results.read(*mine)]
            np.concatenate(parts, axis=1, out=message[: mine[1] - mine[0]])
        for first, stop, rows in zip(edges, edges[1:], team.gather(message), strict=False):
            if first < stop and first != mine[0]:
                parts = np.split(rows[: stop - first], np.cumsum(widths)[:-1], axis=1)
                runner.receive(first, list(map(_restore, parts, results.read(first, stop))))


def _restore(data: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.frombuffer(data.tobytes(), like.dtype).reshape(like.shape)
