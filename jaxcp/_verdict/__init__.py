"""The only source of SOLVED, INFEASIBLE and STATIONARY. docs/precision.md states the promise."""
