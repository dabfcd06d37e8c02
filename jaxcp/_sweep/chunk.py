"""The compiled program that solves one chunk of a sweep on this process's devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Var, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcp._base.pytree import select
from jaxcp._linalg.dense import entry, put
from jaxcp._sweep.instance import Instance, is_x64
from jaxcp._sweep.params import Params
from jaxcp._xla.program import Program

_AXIS = "instances"
# The default chunk of one device, in bytes and at most in instances. On a CPU it is large enough to
# hide the cost of a call from Python, and small enough to share the work evenly among the cores.
_CPU_CHUNK = 24 * 2**20, 2**14
_ELASTIC_CHUNK = 12 * 2**20, 2**11  # every short chunk is padded to this
_ACCELERATOR_CHUNK = 256 * 2**20, 2**17


def chosen_device() -> Any:
    """The device or platform that the user has set with `jax.default_device`, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _local_devices() -> tuple[Any, ...]:
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


class ChunkSolver:
    """Solves up to `size` consecutive instances. Several threads may call it at once."""

    def __init__(self, instance: Instance, params: Params, chunk_size: int | None) -> None:
        self.is_path = bool(instance.start)
        self.devices = _local_devices()[: 1 if self.is_path else None]
        self.is_on_cpu = on_cpu = self.devices[0].platform == "cpu"
        # A loop can stop short, so padding costs it nothing. Only slow instances can afford one.
        is_loop = self.is_path or (on_cpu and not instance.is_quick)
        self.turn = instance.lanes if is_loop else None
        """How many instances a loop takes together; None if there is no loop."""
        self.is_elastic = is_loop and chunk_size is None and len(self.devices) == 1
        """Whether the caller should choose the length of each chunk, up to `size`."""
        if chunk_size is None:
            cpu_chunk = _ELASTIC_CHUNK if is_loop and not self.is_path else _CPU_CHUNK
            memory, most = cpu_chunk if on_cpu else _ACCELERATOR_CHUNK
            fitting = memory // _footprint(instance.program, len(instance.shared))
            chunk_size = len(self.devices) * 2 ** int(math.log2(min(max(fitting, 1), most)))
        self.size = chunk_size
        self._rows = -(-chunk_size // len(self.devices)) * len(self.devices)
        self._instance, self._params = instance, params

    def prepare(self) -> None:
        """Compile, or find the program compiled, under the settings of the calling thread."""
        instance = self._instance
        self._x64 = is_x64()
        counts = len(instance.shared), len(instance.start)
        self._compiled = _compile(
            instance.program, *counts, self._rows, self.turn, self.devices, self._x64
        )
        self._shared = jax.device_put(instance.shared, _sharding(self.devices))

    def __call__(
        self, first: int, stop: int, start: list[np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Where the path goes on from, and the failure flags followed by the results."""
        # Without a loop, padding is solved too. Earlier rows are padding that needs no copy.
        lead = min(first, self._rows - (stop - first)) if self.turn is None else 0
        rows = self._params.read(first - lead, stop, self._rows)
        length = self._params.shape[-1]
        # Each line of a grid along its last axis is a path of its own.
        restarts = (first + np.arange(self._rows)) % length == 0 if self.is_path else None
        path = (start, self._instance.start, restarts)
        with jax.enable_x64(self._x64):
            start, results = self._compiled(self._shared, path, np.int32(stop - first), rows)
        wanted = slice(lead, lead + stop - first)
        return list(map(np.asarray, start)), [np.asarray(x)[wanted] for x in results]


@functools.lru_cache(maxsize=32)
def _compile(
    program: Program, shared: int, starts: int, size: int, turn: int | None, devices: Any, x64: bool
) -> Callable[..., Any]:
    whole, split = _sharding(devices), _sharding(devices, _AXIS)

    def describe(avals: list[Any], sharding: Any, *leading: int) -> list[Any]:
        return [
            jax.ShapeDtypeStruct(
                (*leading, *x.shape), x.dtype, sharding=sharding, weak_type=x.weak_type
            )
            for x in avals
        ]

    inputs = program.closed.in_avals
    start = describe(inputs[shared : shared + starts], whole)
    return (
        chunk_function(program, turn, devices)
        .lower(
            describe(inputs[:shared], whole),
            (start, start, np.zeros(size, bool) if starts else None),
            np.int32(0),
            describe(inputs[shared + starts :], split, size),
        )
        .compile()
    )


def chunk_function(program: Program, turn: int | None, devices: tuple[Any, ...]) -> Any:
    """The jitted function of a chunk, whose rows are divided among the devices."""
    closed = program.closed

    def one(shared: list[Array], start: list[Array], rows: list[Array]) -> tuple[Any, Any]:
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *shared, *start, *rows)
        return results[: len(start)], results[len(start) :]

    def together(shared: Any, path: Any, count: Array, rows: list[Array]) -> tuple[Any, Any]:
        return jax.vmap(lambda rows: one(shared, [], rows))(rows)

    def in_turn(shared: Any, path: Any, count: Array, rows: list[Array]) -> tuple[Any, Any]:
        start, beginning, restarts = path
        size = len(rows[0])
        lanes = min(turn or 1, size)

        def step(number: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            (start, results), first = state, number * lanes
            if start:
                start = select(entry(restarts, first), beginning, start)
            if lanes == 1:
                start, new = one(shared, start, [entry(column, first) for column in rows])
            else:  # slices stay within their array, so the last turn overlaps the one before
                group = [lax.dynamic_slice_in_dim(column, first, lanes) for column in rows]
                _, new = together(shared, path, count, group)
            return start, [put(whole, first, x) for whole, x in zip(results, new, strict=True)]

        if len(devices) > 1:
            count = jnp.minimum(count - lax.axis_index(_AXIS) * size, size)
        blank = [jnp.zeros((size, *x.shape), x.dtype) for x in closed.out_avals[len(start) :]]
        return lax.fori_loop(jnp.int32(0), -(-count // lanes), step, (start, blank))

    function: Any = together if turn is None else in_turn
    if len(devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        function = jax.shard_map(
            function,
            mesh=_sharding(devices).mesh,
            in_specs=(whole, whole, whole, split),
            out_specs=split,
            check_vma=False,
        )
    return jax.jit(function)


def _sharding(devices: tuple[Any, ...], *axes: str) -> Any:
    return NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec(*axes))


@functools.lru_cache(maxsize=32)
def _footprint(program: Program, shared: int) -> int:
    """The bytes of one instance: its inputs and results, or if larger any array made from them."""
    jaxpr = program.closed.jaxpr
    own = jaxpr.invars[shared:]
    return max(sum(map(_bytes, [*own, *jaxpr.outvars])), _largest_made(jaxpr, set(own)))


def _largest_made(jaxpr: Any, own: set[Any]) -> int:
    largest = 0
    for equation in jaxpr.eqns:
        if any(isinstance(x, Var) and x in own for x in equation.invars):
            own.update(equation.outvars)
            inner = [_largest_made(x, set(x.invars)) for x in jaxprs_in_params(equation.params)]
            largest = max([largest, *map(_bytes, equation.outvars), *inner])
    return largest


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
