"""`convert`: a Pyomo model as an `MCP`, with its mutable parameters as data."""

import contextlib
import difflib
import functools
import importlib.util
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Param

from jaxcp._base.alignment import require_one_order
from jaxcp._base.inputs import as_array, shape_error
from jaxcp._base.labels import Labels, import_pandas, is_table
from jaxcp._base.pytree import is_concrete
from jaxcp._base.solution import Solution
from jaxcp._problems.mcp import MCP
from jaxcp.pyomo._graph import UNKNOWNS, Program, Sum
from jaxcp.pyomo._system import square_system

AUXILIARY = "(auxiliary)"


def convert(model: Any) -> "ConvertedModel":
    """Read a square `pyomo.mpec` model, for use with `solve`, `sweep`, `jit`, `vmap` and `grad`.

    The model is read as it is now, and is left unchanged.

    Args:
        model: A concrete model or a block, of complementarity conditions and equality constraints.

    Raises:
        ValueError: If the model is not square, or has an objective, an integer variable or an
            external function. The message names the component.
    """
    return ConvertedModel(model)


class ConvertedModel:
    """What `convert` returns.

    z is a dictionary with a flat array for each `Var`, by name and in index order. If the model
    needs further unknowns, they are under the key `"(auxiliary)"`.
    """

    def __init__(self, model: Any) -> None:
        # Reading makes many objects and no cycles, so collections would only take time.
        with PauseGC():
            self._read(model)

    def _read(self, model: Any) -> None:
        self._system = system = square_system(model)
        members, program = system.variables.members, system.reader.graph.program
        if all(k < len(members) and members[k].fixed for k in system.rows):
            raise ValueError(f"the model {model.name} has no condition or equation to solve")
        self._bounds = list(map(program, system.bounds()))
        self._parameters = {x.name: x for x in model.component_objects(Param) if x.mutable}
        self._parameters |= system.reader.parameters
        self._values = {name: _values(x) for name, x in system.reader.parameters.items()}

        self._indices = {x.name: list(x.keys()) for x in system.variables.components}
        sizes = {name: len(keys) for name, keys in self._indices.items()}
        if system.definitions:
            sizes[AUXILIARY] = len(system.definitions)
        rows = [system.rows.get(k) for k in range(system.size)]
        functions = [Sum([], [], 0.0) if row is None else row.function for row in rows]
        self._f = _Rows(program(functions), sizes)

        start = np.zeros(system.size)
        start[: len(members)] = [each.value or 0 for each in members]
        defined = program(system.definitions)(self._values | {UNKNOWNS: start}, np, float)
        start[len(members) :] = np.where(np.isfinite(defined), defined, 0)
        self._start = start

    @property
    def z0(self) -> dict[str, np.ndarray]:
        """The variables' values, with zero for those that have none."""
        return self._f.split(self._start.astype(_default_float()))

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The values of the mutable `Param`s that the model uses, as `problem` takes them."""
        return {name: x.astype(_default_float()) for name, x in self._values.items()}

    def problem(self, /, **params: Any) -> MCP:
        """The model as an `MCP`, to be solved from `z0`.

        Args:
            params: New values for mutable `Param`s, by name: a flat array in index order, or one
                number for all entries. They may be traced.
        """
        problem = self._problem(params)
        return problem._note({"labels": self._labels}) if self._labels else problem

    def _problem(self, params: dict[str, Any]) -> MCP:
        given = {name: self._flat(name, x) for name, x in params.items()}
        values = {name: given.get(name, x) for name, x in self.params.items()}

        def bound(program: Program) -> dict[str, Any]:
            # Bounds that no traced parameter enters stay known while tracing.
            inputs = {name: values[name] for name in program.inputs}
            if is_concrete(inputs):
                return self._f.split(program(jax.device_get(inputs), np, _default_float()))
            return self._f.split(program(inputs, jnp, _default_float()))

        lower, upper = map(bound, self._bounds)
        return MCP(self._f, lower, upper, (values,))

    def _flat(self, name: str, given: Any) -> Any:
        if name not in self._parameters:
            close = difflib.get_close_matches(name, self._parameters, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Declare it with mutable=True."
            raise ValueError(f"the model has no mutable Param {name!r}. {hint}")
        component = self._parameters[name]
        if is_table(given):
            series = given.to_series() if hasattr(given, "dims") else given
            index = series.index if series.ndim == 1 else series.stack(future_stack=True).index
            require_one_order({f"the Param {name}": (_index(component.keys()),), name: (index,)})
        array, size = as_array(name, given), len(component)
        if array.ndim == 0:
            return (np if isinstance(array, np.ndarray) else jnp).full(
                size, array, _default_float()
            )
        if array.size != size or array.squeeze().shape not in ((), (size,), _grid_shape(component)):
            raise shape_error(name, array.shape, f"a scalar or ({size},), in index order")
        return array.reshape(size).astype(_default_float())

    def load(self, solution: Solution) -> None:
        """Write one instance's z into the model's variables, whatever its status."""
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a Solution, but got {type(solution).__name__}")
        for variable, level in self._levels(solution):
            variable.set_value(level, skip_validation=True)

    def _levels(self, solution: Solution) -> list[tuple[Any, float]]:
        """Of the variables that were solved for."""
        shapes = jax.tree.map(np.shape, solution.z)
        if shapes != jax.tree.map(np.shape, self.z0):
            raise ValueError(
                f"z has the shapes {shapes}, but one instance of this model was expected"
            )
        levels = self._f.join(jax.device_get(solution.z), np).tolist()
        members = self._system.variables.members
        return [
            (x, levels[k]) for k, x in enumerate(members) if k in self._system.rows and not x.fixed
        ]

    @functools.cached_property
    def _labels(self) -> Labels:
        """The index sets, by which `report` names entries and `sweep` checks its tables."""
        if importlib.util.find_spec("pandas") is None:
            return {}
        system = self._system
        keys = {f"lower[{name!r}]": x for name, x in self._indices.items() if x != [None]}
        keys |= {f"args[0][{k!r}]": list(self._parameters[k].keys()) for k in self._values}
        auxiliary = range(len(system.variables.members), system.size)
        keys[f"lower[{AUXILIARY!r}]"] = [system.rows[k].component.name for k in auxiliary]
        labels: Labels = {}
        distinct: Labels = {}
        for name, index in keys.items():
            if index in ([], [None]):
                continue
            axes = (_index(index),)
            with contextlib.suppress(ValueError):  # two sets may differ only in their order
                if not any(axes[0].equals(known) for (known,) in distinct.values()):
                    require_one_order(distinct | {name: axes})
                    distinct[name] = axes
                labels[name] = axes
        return labels


class _Rows:
    """The f of the `MCP`. It holds nothing of Pyomo's, so that the problem can be pickled."""

    def __init__(self, program: Program, sizes: dict[str, int]) -> None:
        self._program, self._sizes = program, sizes

    def __call__(self, z: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
        point = self.join(z, jnp)
        return self.split(self._program(params | {UNKNOWNS: point}, jnp, point.dtype))

    def join(self, z: dict[str, Any], xp: Any) -> Any:
        return xp.concatenate([z[name] for name in self._sizes])

    def split(self, flat: Any) -> dict[str, Any]:
        xp = np if isinstance(flat, np.ndarray) else jnp
        ends = np.cumsum(list(self._sizes.values()))[:-1]
        return dict(zip(self._sizes, xp.split(flat, ends), strict=True))


def _values(parameter: Any) -> np.ndarray:
    """An entry without a value is not used, or reading the model would have raised."""
    entries = (each(exception=False) for each in parameter.values())
    return np.array([x if isinstance(x, numbers.Real) else 0 for x in entries], float)


def _grid_shape(parameter: Any) -> tuple[int, ...]:
    """For a product of sets, the lengths of those that have several members."""
    return tuple(len(each) for each in parameter.index_set().subsets() if len(each) != 1)


def _index(keys: Any) -> Any:
    return import_pandas().Index(list(keys))


def _default_float() -> Any:
    return jax.dtypes.canonicalize_dtype(float)
