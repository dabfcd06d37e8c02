"""What makes two calls of `sweep` the same sweep. docs/checkpoints.md defines each field."""

import dataclasses
import functools
import hashlib
import json
import os
import re
import sys
import weakref
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcp._sweep.instance import Instance
from jaxcp._sweep.params import Column, Params
from jaxcp._xla.program import Key, host_array

_BYTES_READ_AT_ONCE = 2**24
# An address or a source line does not affect what is computed.
_LOCATION = re.compile(r" at (0x[0-9a-fA-F]+|.+:\d+$)")
_DIGESTS: weakref.WeakKeyDictionary[Key, str] = weakref.WeakKeyDictionary()


def describe(
    params: Params, instance: Instance, options: dict[str, Any], warm_start: bool
) -> dict[str, Any]:
    """A description in the terms of JSON."""
    results = jax.tree.leaves_with_path(instance.results)
    description = {
        "shape": list(params.shape),
        "params": [_describe_column(column) for column in params.columns],
        "options": _describe_options(options) | {"warm_start": warm_start},
        "results": [
            {"name": jax.tree_util.keystr(path), "dtype": x.dtype.name, "shape": list(x.shape)}
            for path, x in results
        ],
        "program": _digest_of_content(instance.program),
        "closed_over": _digest_of_arrays(instance.shared),
    }
    identifier = _digest(json.dumps(description, sort_keys=True).encode())
    return {"id": identifier, **description, "software": _software()}


def difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """What is known to set a stored sweep apart from the current one, if anything."""
    if stored["shape"] != current["shape"]:
        return f"it has the shape {tuple(stored['shape'])}, and not {tuple(current['shape'])}"
    for name in current["options"]:
        old, new = stored["options"].get(name), current["options"][name]
        if old != new:
            return "its z0 differs" if name == "z0" else f"it has {name}={old}, and not {new}"
    for part in "params", "results":
        old, new = (
            [_signature(x) for x in sweep[part] if part == "params" or not _is_diagnostic(x)]
            for sweep in (stored, current)
        )
        if old != new:
            return f"its {part} are ({', '.join(old)}), and not ({', '.join(new)})"
    for old, new in zip(stored["params"], current["params"], strict=True):
        if old["sha256"] != new["sha256"]:
            return f"the values of its parameter {new['name']} differ"
    if stored["program"] == current["program"]:
        if stored["closed_over"] != current["closed_over"]:
            return "an array that build or output closes over had other values"
    elif stored["software"] == current["software"]:
        return "build, output or a number that they close over was different"
    return None


def _signature(array: dict[str, Any]) -> str:
    return f"{array['name']}: {array['dtype']}{array['shape']}".removeprefix(": ")


def _is_diagnostic(result: dict[str, Any]) -> bool:
    """The shapes of these depend on the release."""
    return result["name"].endswith((".certificate", ".history"))


def _describe_column(column: Column) -> dict[str, Any]:
    shape, digest = column.rows.shape, hashlib.sha256()
    step = max(1, _BYTES_READ_AT_ONCE // (8 * max(1, int(np.prod(shape[1:])))))
    for start in range(0, shape[0], step):
        digest.update(_bytes(column.read(start, start + step)))
    fields = {"name": column.name, "dtype": column.dtype.name, "shape": list(shape)}
    return fields | {"sha256": digest.hexdigest()}


def _describe_options(options: dict[str, Any]) -> dict[str, Any]:
    solver, z0, tol, max_steps = (options[name] for name in ("solver", "z0", "tol", "max_steps"))
    if solver is not None:
        # Settings at their defaults are left out, so that a later release may add more.
        settings = [
            f"{field.name}={getattr(solver, field.name)}"
            for field in (dataclasses.fields(solver) if dataclasses.is_dataclass(solver) else ())
            if getattr(solver, field.name) != field.default
        ]
        solver = _LOCATION.sub("", f"{type(solver).__name__}({', '.join(settings)})")
    if z0 is not None and not callable(z0):
        z0 = _digest(b"".join(_bytes(np.asarray(x, np.float64)) for x in jax.tree.leaves(z0)))
    return {
        "solver": solver,
        "z0": "function" if callable(z0) else z0,
        "tol": None if tol is None else float(tol),
        "max_steps": None if max_steps is None else int(max_steps),
        "history": bool(options["history"]),
    }


def _digest_of_content(value: Any) -> str:
    """A digest of a program's content that, unlike its hash, is the same in every process."""
    if isinstance(value, Key):
        if value not in _DIGESTS:
            _DIGESTS[value] = _digest_of_content(value.content)
        return _DIGESTS[value]
    if isinstance(value, tuple | frozenset):
        parts = [_digest_of_content(part) for part in value]
        return _digest(repr(parts if isinstance(value, tuple) else sorted(parts)).encode())
    if isinstance(value, bytes):
        return _digest(value)
    return _LOCATION.sub("", value if isinstance(value, str) else repr(value))


def _digest_of_arrays(arrays: list[Any]) -> str:
    return _digest("".join(_digest(_bytes(host_array(x))) for x in arrays).encode())


def _software() -> dict[str, str]:
    """All that is not the user's and yet shapes the program."""
    settings = {name: value for name, value in os.environ.items() if name.startswith("JAXCP_")}
    return settings | {
        "jaxcp": _digest_of_source(),
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": "{}.{}".format(*sys.version_info),
        "platform": jax.default_backend(),
    }


@functools.cache
def _digest_of_source() -> str:
    """Unlike a version number, this also tells apart the commits between two releases."""
    return _digest(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))))


def _bytes(array: np.ndarray) -> Any:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()
