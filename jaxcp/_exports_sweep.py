"""Public names, in addition to those in the package root."""

from jaxcp import plot
from jaxcp._monotone import monotone_matrix
from jaxcp._sweep.checkpoint import CheckpointError
from jaxcp._sweep.params import Grid
from jaxcp._sweep.progress import SweepProgress
from jaxcp._sweep.run import sweep

__all__ = ["CheckpointError", "Grid", "SweepProgress", "monotone_matrix", "plot", "sweep"]
