"""What `solve` needs from a problem class."""

import abc
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcp._base.annotated import Labelled
from jaxcp._base.inputs import unlabelled
from jaxcp._forms.base import Form
from jaxcp._forms.optimality import Optimality
from jaxcp._methods.base import Attempt, Solver


class Report(NamedTuple):
    """An attempt in the user's terms: the fields of `Solution` that depend on the model."""

    z: Any
    f: Any = None
    multipliers: Any = None


class BatchAxis(NamedTuple):
    """The arguments with which `jax.vmap` takes the first leading axis off a problem."""

    problem: "Problem"
    z0: Any
    in_axes: tuple[Any, Any]


class Problem(Labelled, abc.ABC):
    """The base of the problem classes: immutable pytrees that `solve` takes."""

    def _flatten(self) -> tuple[list[Any], Any]:
        children, layout = super()._flatten()
        # Transformations take arrays, and an `MCP` holds its pandas objects as they came.
        return jax.tree.map(unlabelled, children) if self._labels else children, layout

    def _prepared(self, z0: Any, solver: Solver | None) -> "Problem":
        """For a model that is solved as another: that one, which takes its place from here on."""
        return self

    def _optimality(self) -> Optimality | None:
        """For a form that states first-order conditions, what the check of the curvature needs."""
        return None

    @abc.abstractmethod
    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        """The form of one instance, and `z0` as a point of it. Raises if `z0` is misshapen."""

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        """For a model with several forms: the attempt as `_report` and the user expect it."""
        return attempt

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        return Report(attempt.point, attempt.f)

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        """None for a single instance."""
        return None

    def _advice(self) -> dict[int, str]:
        """What a status means for this model, where that differs from the usual.

        `Solution.explain` adds the remedies that depend on the dtype and the options of `solve`.
        """
        return {}

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if hasattr(value, "shape") and hasattr(value, "dtype"):
                return f"{value.dtype}{list(value.shape)}"
            return getattr(value, "__name__", type(value).__name__)

        given = {name.lstrip("_"): value for name, value in vars(self).items() if value is not None}
        fields = ", ".join(f"{name}={brief(value)}" for name, value in given.items())
        return f"{type(self).__name__}({fields})"
