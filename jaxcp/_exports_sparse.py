"""Public names, in addition to those in the package root."""

from jaxcp._solvers.accelerated import AcceleratedProjection
from jaxcp._solvers.newton_krylov import NewtonKrylov
from jaxcp._solvers.sparse_interior_point import SparseInteriorPoint

__all__ = ["AcceleratedProjection", "NewtonKrylov", "SparseInteriorPoint"]
