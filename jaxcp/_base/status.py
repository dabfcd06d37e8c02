"""How a solve can end."""

import enum


class Status(enum.IntEnum):
    """The verdict on one instance. `Solution.status` compares equal to these members."""

    SOLVED = 0
    """The problem as stated, evaluated afresh at `z`, meets the tolerance."""
    INFEASIBLE = 1
    """No solution exists: a Farkas certificate was found and checked."""
    STATIONARY = 2
    """`z` is a stationary point of the merit function, and no solution."""
    MAX_STEPS = 3
    """The steps ran out; `z` is the best finite point seen."""
    STALLED = 4
    """No more progress was possible; `z` is the best finite point seen."""
    INVALID_INPUT = 5
    """The data hold NaN or infinity, or break a rule such as `lower <= upper`."""


RUNNING = -1
"""The code that a solver's state carries until it has a verdict. Users never see it."""
