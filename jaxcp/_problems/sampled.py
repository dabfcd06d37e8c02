"""Expected residual minimisation for a distribution that is given by a sampling function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.inputs import floating_arrays, shape_error
from jaxcp._base.ncp import minimum
from jaxcp._base.status import Status
from jaxcp._forms.sampled import Sampled
from jaxcp._forms.scenarios import Residual
from jaxcp._methods.base import Solver
from jaxcp._methods.projection.stochastic_gradient import StochasticGradient
from jaxcp._methods.settings import require_count
from jaxcp._problems.base import Problem
from jaxcp._problems.rectangular import matrix, vector
from jaxcp._problems.stochastic import StochasticLCP, checked_ncp, read_ncp
from jaxcp._xla.function import Function


class SampledResidual(Problem):
    """Minimise the expectation of `|ncp(z, Mz + q)|^2` over `z >= 0`, where `M, q = sample(key)`.

    The default solver minimises the mean over `samples` draws exactly. `StochasticGradient` draws
    afresh at every step, and keeps those for judging its answer. Either way they give the
    solution's `f`, and its derivative with respect to whatever `sample` closes over.

    Args:
        sample: A pure JAX function from a random key to one scenario's M and q.
        key: A JAX random key.
        samples: The number of scenarios that are drawn once and kept.
        ncp: As for `ExpectedResidual`.
    """

    _static = ("sample", "samples", "ncp")
    sample: Callable[[Array], tuple[Any, Any]]
    key: Array
    samples: int
    ncp: Callable[[Array, Array], Array]

    def __init__(
        self,
        sample: Callable[[Array], tuple[Any, Any]],
        key: Array,
        samples: int = 4096,
        ncp: Callable[[Array, Array], Array] = minimum,
    ) -> None:
        if not callable(sample):
            raise TypeError(f"sample must be a function of a key, but got {type(sample).__name__}")
        if getattr(key, "dtype", None) == jnp.uint32:
            key = jax.random.wrap_key_data(key)
        if not jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
            raise TypeError(f"key must be a key such as jax.random.key(0), but got {key!r}")
        if key.shape:
            raise shape_error("key", key.shape, "a single key")
        self._assign(sample=sample, key=key, samples=samples, ncp=checked_ncp(ncp))
        require_count(self, "samples", 2)

    def drawn(self) -> StochasticLCP:
        """The scenarios that are kept."""
        keys = jax.random.split(jax.random.fold_in(self.key, 0), self.samples)
        return StochasticLCP(*jax.vmap(self._scenario)(keys))

    def _scenario(self, key: Array) -> tuple[Array, Array]:
        pair = self.sample(key)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"sample must return a pair (M, q), but gave {type(pair).__name__}")
        M, q = floating_arrays(M=pair[0], q=pair[1]).values()
        return matrix("the sample's M", M, q.size, q.size), vector("the sample's q", q, q.size)

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Residual, Array | None]:
        form, guess = self.drawn().expected_residual(self.ncp)._reduce(z0, solver)
        if not isinstance(solver, StochasticGradient):
            return form, guess
        generator = jax.random.key_impl(self.key)

        def draw(data: Array) -> Array:
            return jnp.column_stack(self._scenario(jax.random.wrap_key_data(data, impl=generator)))

        key = jax.random.key_data(jax.random.fold_in(self.key, 1))
        sampler = lax.stop_gradient(Function(draw, key))
        ncp = lax.stop_gradient(read_ncp(self.ncp, form.maps.q[0]))
        return Sampled(
            **vars(form), sampler=sampler, ncp_of_one=ncp, key=key, generator=generator
        ), guess

    def _advice(self) -> dict[int, str]:
        return {
            Status.SOLVED: "z is a stationary point of the expected residual, to sampling error.",
            Status.MAX_STEPS: (
                "the gradient on the kept samples is not yet zero to within its noise. Take more "
                "steps, or change the learning rate."
            ),
            Status.INVALID_INPUT: "a sample holds NaN or infinity. Mend the sampling function.",
        }
