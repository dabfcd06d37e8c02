"""Siconos's side of contact.py, which runs this in an interpreter that has Siconos.

python contact_peer.py METHOD PROBLEMS.json ANSWERS.json
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from scipy.sparse import csc_matrix
from siconos import numerics

CAPS = {"NSGS": 10_000, "PROX": 300}


def solve(method, values, rows, columns, q, mu):
    """The seconds in the solver alone, and the impulses. A small W is faster dense."""
    W = csc_matrix((values, (rows, columns)), (len(q), len(q)))
    W = W.toarray() if len(q) <= 24 else W
    problem = numerics.FrictionContactProblem(3, W, np.array(q), np.array(mu))
    options = numerics.SolverOptions(getattr(numerics, f"SICONOS_FRICTION_3D_{method}"))
    options.iparam[numerics.SICONOS_IPARAM_MAX_ITER] = CAPS[method]
    options.dparam[numerics.SICONOS_DPARAM_TOL] = 1e-8
    impulses, velocities = np.zeros(len(q)), np.zeros(len(q))
    began = time.process_time()
    numerics.fc3d_driver(problem, impulses, velocities, options)
    return time.process_time() - began, impulses.tolist()


if __name__ == "__main__":
    method, source, target = sys.argv[1:]
    answers = [solve(method, *problem) for problem in json.loads(Path(source).read_text())]
    Path(target).write_text(json.dumps(answers))
