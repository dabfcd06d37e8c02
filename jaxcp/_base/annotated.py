"""Notes for people, such as labels, that travel with a pytree and are no part of its structure."""

import functools
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from jaxcp._base.alignment import Dimensions, dimensions_of, require_aligned
from jaxcp._base.labels import Labels, labels_in
from jaxcp._base.pytree import Node, is_concrete


class Annotated(Node):
    """Nodes that differ only in their notes can be stacked, and share their compiled code."""

    # A slot keeps the notes out of `vars`, which holds a node's children.
    __slots__ = ("_noted",)

    @property
    def _notes(self) -> dict[str, Any]:
        return getattr(self, "_noted", {})

    def _note(self, notes: dict[str, Any]) -> Self:
        """Set the notes; for whoever has just made this node."""
        object.__setattr__(self, "_noted", notes)
        return self

    def _flatten(self) -> tuple[list[Any], Any]:
        children, layout = super()._flatten()
        notes = self._notes
        return children, (*layout, NotesKey(notes, bool(notes) and is_concrete(children)))

    @classmethod
    def _unflatten(cls, layout: Any, children: Iterable[Any]) -> Self:
        *own, key = layout
        node = super()._unflatten(own, children)
        # A trace that this node enters will be reused for others, whose notes differ.
        is_entering = key.was_concrete and not is_concrete(vars(node))
        return node if is_entering or not key.notes else node._note(key.notes)

    def __setstate__(self, state: Any) -> None:
        fields, slots = state if isinstance(state, tuple) else (state, {})
        self._assign(**fields)
        self._note(slots.get("_noted", {}))


class Labelled(Annotated):
    """A node that is built from a user's data, whose labels must agree with their positions."""

    _dimensions: ClassVar[Dimensions] = {}
    """For the arguments that do not have the usual letters."""

    def __new__(cls, *given: Any, **named: Any) -> Self:
        """Keep the labels of whatever tables the constructor is about to read."""
        names = _parameters(cls.__init__)
        labels = labels_in(**dict(zip(names, given, strict=False)) | named)
        node = super().__new__(cls)
        return node._note({"labels": node._aligned(labels)} if labels else {})

    def _aligned(self, labels: Labels) -> Labels:
        """This node's labels and the given ones. Raises if they disagree."""
        if not labels:
            return self._labels
        usual = dimensions_of(_parameters(type(self).__init__))
        require_aligned(self._labels | labels, {**usual, **self._dimensions})
        return self._labels | labels

    @property
    def _labels(self) -> Labels:
        return self._notes.get("labels", {})


class NotesKey:
    """Carries the notes in a tree's structure. All keys are equal, so structures are too."""

    def __init__(self, notes: dict[str, Any], was_concrete: bool) -> None:
        self.notes, self.was_concrete = notes, was_concrete

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NotesKey)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "notes"


@functools.cache
def _parameters(constructor: Any) -> list[str]:
    return list(inspect.signature(constructor).parameters)[1:]
