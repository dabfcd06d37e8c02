import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference

from jaxcp import fischer_burmeister, minimum


def exact(a, b, p=2, t=0):
    with decimal.localcontext(prec=1400):
        a, b, p, t = (decimal.Decimal(float(x)) for x in (a, b, p, t))
        total = abs(a) ** p + abs(b) ** p + 2 * abs(t) ** p
        return float((total.sqrt() if p == 2 else total ** (1 / p)) - a - b)


def test_no_overflow_or_cancellation(dtype):
    big = np.finfo(dtype).max / 4
    a = np.array([big, big, 1, 1e10, 1e-20, -1e10, 3, 0, 0], dtype)
    b = np.array([big, 1, 1e-12, 1e-10, 1e-20, 1e-3, -4, 5, 0], dtype)
    expected = [exact(x, y) for x, y in zip(a, b, strict=True)]
    np.testing.assert_allclose(fischer_burmeister(a, b), expected, rtol=8 * np.finfo(dtype).eps)
    assert np.isfinite(jax.grad(lambda a: fischer_burmeister(a, b).sum())(a)).all()


@pytest.mark.parametrize(("p", "t", "weight"), [(2, 0, 0), (1.5, 0, 0), (3, 0.3, 0), (2, 0, 0.4)])
def test_variants_and_their_slopes(rng, p, t, weight):
    a, b, da, db = rng.standard_normal((4, 9))

    def phi(pair):
        return fischer_burmeister(*pair, p=p, smoothing=t, penalty=weight)

    plain = (abs(a) ** p + abs(b) ** p + 2 * t**p) ** (1 / p) - a - b
    value, slope = jax.jvp(phi, ((a, b),), ((da, db),))
    np.testing.assert_allclose(value, (1 - weight) * plain - weight * a.clip(0) * b.clip(0))
    np.testing.assert_allclose(slope, central_difference(phi, (a, b), (da, db)), atol=1e-8)


@pytest.mark.parametrize("p", [2, 1.5, 4])
def test_the_derivative_at_the_kink_is_a_generalised_one(p):
    def phi(pair):
        return fischer_burmeister(pair[0], pair[1], p=p)

    slopes = np.asarray(jax.grad(phi)(jnp.zeros(2)))
    assert np.linalg.norm(slopes + 1, p / (p - 1)) == pytest.approx(1)
    assert np.isfinite(jax.hessian(phi)(jnp.zeros(2))).all()


def test_a_tie_in_the_minimum_has_a_one_sided_derivative():
    assert jax.grad(minimum, (0, 1))(1.0, 1.0) == (1, 0)


def test_p_must_be_above_one():
    with pytest.raises(ValueError, match="p must be"):
        fischer_burmeister(1.0, 2.0, p=1)
