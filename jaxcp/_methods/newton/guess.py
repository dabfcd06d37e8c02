"""The guess of the active set with which a Newton step on the natural residual begins."""

import operator
from typing import Any, NamedTuple

from jaxcp._base.arrays import namespace


class ActiveBounds(NamedTuple):
    """Which unknowns are held on which bound, in JAX or NumPy arrays."""

    at_lower: Any
    at_upper: Any

    @classmethod
    def guess(
        cls, z: Any, push: Any, lower: Any, upper: Any, *, holds_ties: bool = True
    ) -> "ActiveBounds":
        """Those that are fixed, or nearer to a bound than `push`, which is f in the units of z."""
        is_nearer = operator.le if holds_ties else operator.lt
        return cls(is_nearer(z - lower, push) | (lower == upper), is_nearer(push, z - upper))

    @property
    def free(self) -> Any:
        return ~(self.at_lower | self.at_upper)

    def hold(self, z: Any, lower: Any, upper: Any) -> Any:
        """z with these unknowns on their bounds."""
        xp = namespace(z)
        return xp.where(self.at_lower, lower, xp.where(self.at_upper, upper, z))
