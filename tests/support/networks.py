"""A nodal power market on a generated network, as a linear program and as its conditions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


class Market(NamedTuple):
    """Minimise `cost'x` over outputs and angles: `balance x = demand`, `|flows x| <= limits`."""

    cost: np.ndarray
    balance: sp.csr_array
    demand: np.ndarray
    flows: sp.csr_array
    limits: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def prices(self):
        """Where they are among the unknowns of `conditions`."""
        return slice(len(self.cost), len(self.cost) + len(self.demand))

    def conditions(self):
        """M, q, lower and upper. No angle is fixed, so the solution is never unique."""
        rows, lines = sp.vstack([self.balance, self.flows, -self.flows]), 2 * len(self.limits)
        M = sp.block_array([[None, -rows.T], [rows, None]], format="csr")
        q = np.r_[self.cost, -self.demand, self.limits, self.limits]
        lower = np.r_[self.lower, np.full(len(self.demand), -np.inf), np.zeros(lines)]
        return M, q, lower, np.r_[self.upper, np.full(rows.shape[0], np.inf)]

    def by_simplex(self):
        return linprog(
            self.cost,
            sp.vstack([self.flows, -self.flows]),
            np.r_[self.limits, self.limits],
            self.balance,
            self.demand,
            np.c_[self.lower, self.upper],
        )


def market(buses=80):
    rng = np.random.default_rng(buses)
    tails = np.r_[np.arange(buses), rng.integers(0, buses, buses // 2)]
    heads = (tails + np.r_[np.ones(buses, int), rng.integers(2, 9, buses // 2)]) % buses
    identity = sp.eye_array(buses, format="csr")
    incidence = identity[tails] - identity[heads]
    flows = sp.diags_array(rng.uniform(5, 50, len(tails))) @ incidence
    return Market(
        cost=np.r_[rng.uniform(10, 90, buses), np.zeros(buses)],
        balance=sp.hstack([identity, -incidence.T @ flows], "csr"),
        demand=rng.uniform(0.5, 1.5, buses),
        flows=sp.hstack([sp.csr_array(flows.shape), flows], "csr"),
        limits=rng.uniform(0.3, 1.5, len(tails)),
        lower=np.r_[np.zeros(buses), np.full(buses, -np.inf)],
        upper=np.r_[rng.uniform(2, 4, buses), np.full(buses, np.inf)],
    )
