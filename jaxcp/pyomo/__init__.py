"""Pyomo's complementarity models. Importing this registers `SolverFactory("jaxcp")`."""

try:
    import pyomo.environ  # noqa: F401
except ImportError as error:
    raise ImportError("jaxcp.pyomo needs Pyomo: pip install pyomo") from error

from jaxcp.pyomo._convert import ConvertedModel, convert
from jaxcp.pyomo._solver import JaxcpSolver

__all__ = ["ConvertedModel", "JaxcpSolver", "convert"]
