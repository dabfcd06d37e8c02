"""Native kernels on a release of JAX that has not been tested."""

import jax
import numpy as np
import pytest
from jax.experimental import xla_metadata

from jaxcp._xla import native


@pytest.fixture
def untested(monkeypatch):
    monkeypatch.setattr(native, "_IS_TESTED", False)
    monkeypatch.setattr(native, "_ENABLED", True)
    native._passes_trial.cache_clear()
    yield
    native._passes_trial.cache_clear()


def doubling():
    return jax.jit(native.native(lambda x: 2 * x))


def test_they_are_used_if_they_work(untested):
    assert "xla_cpu_small_call" in doubling().lower(np.ones(3)).as_text()


def test_they_are_left_out_if_it_rejects_them(untested, monkeypatch):
    monkeypatch.delattr(xla_metadata, "set_xla_metadata")
    np.testing.assert_array_equal(doubling()(np.ones(3)), 2)


def test_a_kernel_may_have_unused_and_constant_arguments():
    def kernel(x, unused, constant):
        return jax.lax.fori_loop(0, 3, lambda _, x: x * constant, x)

    run = jax.jit(lambda x: native.native(kernel)(x, x + 1, jax.numpy.full(3, 2.0)))
    np.testing.assert_array_equal(run(np.ones(3)), 8)
