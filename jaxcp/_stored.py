"""The names under which pickles and exported functions store our classes, so that modules can move.

An instance is stored under its class's public name, or its name in `_HELD`. No name may be removed
from that table, nor `restore` from this module.
"""

import copyreg
import enum
import importlib
import json
import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxcp._analysis.error_bound import ErrorBounds
from jaxcp._analysis.report import Listing
from jaxcp._base.annotated import Annotated, NotesKey
from jaxcp._base.inputs import TooLargeError
from jaxcp._base.listing import Block
from jaxcp._base.pytree import Node
from jaxcp._linalg.coo import COOMatrix
from jaxcp._linalg.operators import Dense
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import Entries, SparseMatrix, TracedSparseMatrix
from jaxcp._methods.projection.contraction import Convergence
from jaxcp._problems.certificate import Certificate
from jaxcp._problems.discretise import Scenarios
from jaxcp._problems.extended_horizontal import ExtendedHorizontalPoint
from jaxcp._problems.horizontal import HorizontalPoint
from jaxcp._problems.jacobians import Sparsity
from jaxcp._problems.rectangular import Functions, Multipliers
from jaxcp._problems.stochastic import CommonSolution

# The private classes that public objects hold or that public functions return.
_HELD = {
    "Block": Block,
    "Certificate": Certificate,
    "CommonSolution": CommonSolution,
    "Convergence": Convergence,
    "Dense": Dense,
    "Entries": Entries,
    "ErrorBounds": ErrorBounds,
    "ExtendedHorizontalPoint": ExtendedHorizontalPoint,
    "Functions": Functions,
    "HorizontalPoint": HorizontalPoint,
    "Listing": Listing,
    "Multipliers": Multipliers,
    "Route": Route,
    "Scattered": COOMatrix,
    "Scenarios": Scenarios,
    "SparseMatrix": SparseMatrix,
    "Sparsity": Sparsity,
    "TooLargeError": TooLargeError,
    "TracedSparseMatrix": TracedSparseMatrix,
    "_Aside": NotesKey,
}

# The modules that pickles of releases da4b4ab and 3294223 name, whether or not they still exist.
_FORMER_MODULES = """
    _analysis.blocks _analysis.report _base.inputs _base.noted _discretise _error_bound _inputs
    _linalg.operators _linalg.pattern _linalg.sparse _monotone _ncp _problems.base _problems.cone
    _problems.extended _problems.extended_horizontal _problems.horizontal _problems.jacobians
    _problems.lcp _problems.mcp _problems.rectangular _problems.sampled _problems.scattered
    _problems.stochastic _solution _solve _solvers _solvers.accelerated _solvers.active_set
    _solvers.base _solvers.block_pivoting _solvers.box_iteration _solvers.contraction
    _solvers.extragradient _solvers.feasible _solvers.gauss_seidel _solvers.halfspace
    _solvers.interior_point _solvers.lemke _solvers.levenberg_marquardt _solvers.max_min
    _solvers.newton _solvers.newton_krylov _solvers.piecewise_newton _solvers.pivoting
    _solvers.projected_newton _solvers.proximal _solvers.sparse_interior_point
    _solvers.stochastic_gradient _status _sweep.checkpoint _sweep.params _sweep.progress _sweep.run
    models._market models._obstacle models._refinery models._supply_chain
"""

_named: dict[str, Any] = {}
_names: dict[type, str] = {}


def publish(public: dict[str, Any]) -> None:
    models = public["models"]
    _named.update(_HELD | {name: getattr(models, name) for name in models.__all__} | public)
    _names.update({kind: name for name, kind in _named.items() if isinstance(kind, type)})
    for kind, name in _names.items():
        copyreg.pickle(kind, _reduce)
        _register_for_export(kind, f"jaxcp.{name}")
    for value in public.values():
        # pickle has no hook for a function. Unlike a class's, its source is found without this.
        if isinstance(value, types.FunctionType):
            value.__module__ = "jaxcp"
    for name in map("jaxcp.{}".format, _FORMER_MODULES.split()):
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = types.ModuleType(name)
        vars(module)["__getattr__"] = __getattr__


def __getattr__(name: str) -> Any:
    if name not in _named:
        raise AttributeError(f"jaxcp has no {name!r}")
    return _named[name]


def restore(name: str, create: Callable[..., Any] | None, *arguments: Any) -> Any:
    """What pickles call to make an instance."""
    kind = __getattr__(name)
    return kind(*arguments) if create is None else create(kind, *arguments)


def _reduce(value: Any) -> tuple[Any, ...]:
    """pickle's usual recipe, with the class replaced by its name."""
    create, arguments, *state = value.__reduce_ex__(2)
    arguments = (None, *arguments) if create is type(value) else (create, *arguments[1:])
    return restore, (_names[type(value)], *arguments), *state


def _register_for_export(kind: type, name: str) -> None:
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    elif issubclass(kind, Node):
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=_serialise,
            deserialize_auxdata=partial(_deserialise, kind),
        )


def _serialise(layout: Any) -> bytes:
    """A node's field names and static values, without its notes."""

    def encode(value: Any) -> dict[str, Any]:
        if not isinstance(value, enum.Enum):
            raise TypeError(
                f"an exported function cannot take or return a problem that holds {value!r}. "
                "Build the problem inside the function, from arrays."
            )
        return {"name": _names[type(value)], "value": value.value}

    return json.dumps(layout[:2], default=encode).encode()


def _deserialise(kind: type, data: bytes) -> Any:
    def decode(value: Any) -> Any:
        if isinstance(value, dict):
            return restore(value["name"], None, value["value"])
        return tuple(map(decode, value)) if isinstance(value, list) else value

    layout = decode(json.loads(data))
    return (*layout, NotesKey({}, False)) if issubclass(kind, Annotated) else layout
