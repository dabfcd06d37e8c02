"""The kind of device for which a stage is being traced: a CPU, or an accelerator.

The environment variable `JAXCP_TARGET=accelerator` runs the accelerator's program on any device.
"""

import os

import jax

CPU, ACCELERATOR = "cpu", "accelerator"

_forced = os.environ.get("JAXCP_TARGET") or None
if _forced not in (None, CPU, ACCELERATOR):
    raise ValueError(f"JAXCP_TARGET must be {CPU} or {ACCELERATOR}, but is {_forced}")

target = jax.make_user_context(_forced)
"""Set by `with target(kind)`. Outside a stage it is None, since only lowering can tell."""


def on_cpu() -> bool:
    """For choices that affect speed alone."""
    return target.value != ACCELERATOR


def target_of(platform: str) -> str:
    return CPU if platform == "cpu" else ACCELERATOR
