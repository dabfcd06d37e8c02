"""A table in `args` reaches a function as an array, unless the function depends on its labels."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp._base.inputs import unlabelled, warn
from jaxcp._base.labels import is_table
from jaxcp._base.pytree import is_concrete
from jaxcp._xla.program import host_array

Call = Callable[[Array, dict[str, Any]], Any]
"""A function of z and of the arrays among its arguments, by name."""


def with_tables(call: Call, tables: dict[str, Any]) -> Call:
    """`call`, for arguments that came as the given tables."""
    decided: list[bool] = []

    def wrapped(z: Array, data: dict[str, Any]) -> Any:
        if not decided:
            decided.append(_needs_tables(call, z, data, tables))
        try:
            return call(z, data | tables if decided[0] else data)
        except (TypeError, AttributeError, IndexError) as error:
            for name, table in tables.items():
                error.add_note(_how_it_arrives(name, table))
            raise

    return wrapped


def _needs_tables(call: Call, z: Array, data: dict[str, Any], tables: dict[str, Any]) -> bool:
    """Warns if the function runs on both tables and arrays, and computes something else."""
    numeric = {name: table for name, table in tables.items() if name in data}

    def program(replaced: dict[str, Any]) -> Any:
        try:
            traced = jax.make_jaxpr(lambda z, data: call(z, data | replaced))(z, data)
        except Exception:
            return None
        return str(traced), [host_array(x).tobytes() for x in traced.consts if is_concrete(x)]

    if not numeric or (labelled := program(numeric)) is None:
        return False
    if program({}) is None:
        return True
    arrays = {name: np.asarray(unlabelled(table)) for name, table in numeric.items()}
    if program(arrays) == labelled:
        return False
    names = ", ".join(numeric)
    if program({name: _relabelled(table) for name, table in numeric.items()}) != labelled:
        warn(
            f"f looks up entries of {names} by label, so it is given the table. As an argument of "
            "jit, vmap, grad or sweep, that would be an array, which takes integers as positions. "
            "Use positions in f: table.index.get_loc(label) gives one."
        )
        return True
    warn(
        f"{names} reaches f as an array, for which f computes something else than for the table: "
        "std, var and sum have other defaults, for example. Pass np.asarray(table) to confirm "
        "this, or compute what you need from the table before you pass it."
    )
    return False


def _relabelled(table: Any) -> Any:
    labels = ([f"label {k}" for k in range(len(axis))] for axis in getattr(table, "axes", ()))
    return type(table)(unlabelled(table), *labels)


def _how_it_arrives(name: str, table: Any) -> str:
    if is_table(unlabelled(table)):
        return (
            f"{name} holds more than numbers, so it reaches f unconverted. Pass dict(table), whose "
            "columns of numbers become arrays; pd.get_dummies makes a matrix of a column of names."
        )
    return (
        f"{name} reaches f as an array, without labels. To take columns by name, pass dict(table). "
        "A row's position is table.index.get_loc(label)."
    )
