"""What a stage is being traced for: the kind of device, and what it may ask of the host.

The environment variable `JAXCP_TARGET=accelerator` runs the accelerator's program on any device.
"""

import enum
import os
import sys

import jax


class Target(enum.Enum):
    ACCELERATOR = enum.auto()
    EXPORTED_CPU = enum.auto()
    """The program may run in another process, so it cannot call the host."""
    CPU = enum.auto()
    """The program holds all its JAX code, and may call the host for sparse factorisations."""
    DEFERRING_CPU = enum.auto()
    """The program also leaves rare work to the host, which compiles it when it is first needed."""


ACCELERATOR, EXPORTED_CPU, CPU, DEFERRING_CPU = Target

CACHE_HOLDS_CALLBACKS = jax.__version_info__ >= (0, 12)
"""Whether JAX's persistent cache stores a program that calls the host."""

_FORCED = {None: None, "cpu": CPU, "accelerator": ACCELERATOR}
_forced = os.environ.get("JAXCP_TARGET") or None
if _forced not in _FORCED:
    raise ValueError(f"JAXCP_TARGET must be cpu or accelerator, but is {_forced}")

target = jax.make_user_context(_FORCED[_forced])
"""Set by `with target(kind)`. Outside a stage it is None, since only lowering can tell."""

precompiling = jax.make_user_context(False)
"""Whether the stages that are being set up belong to `solve(..., precompile=True)`."""


def on_cpu() -> bool:
    """For choices that affect speed alone."""
    return target.value is not ACCELERATOR


def has_host() -> bool:
    return target.value not in (ACCELERATOR, EXPORTED_CPU)


def defers() -> bool:
    return target.value is DEFERRING_CPU


def callbacks_are_harmless() -> bool:
    """False if this process shows that it stores programs in a way that a callback rules out."""
    is_cached = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if is_cached and not CACHE_HOLDS_CALLBACKS:
        return False
    return "jax.experimental.serialize_executable" not in sys.modules
