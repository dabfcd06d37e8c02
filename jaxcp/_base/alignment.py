"""Entries are matched by position, so tables whose labels show another matching are refused."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

from jaxcp._base.labels import Axes, Labels, is_unlabelled, split_name

Dimensions = Mapping[str, str]
"""A letter for each of an argument's last axes. Axes with the same letter are matched."""

_SHAPED_LIKE_Z = "z0", "z", "lower", "upper"


def dimensions_of(parameters: Collection[str]) -> Dimensions:
    """Those of a problem class, whose arguments have the letters of the mathematics."""
    m = "m" if "N" in parameters else "n"
    is_cone = "N" in parameters and "a" not in parameters
    columns = m if is_cone else "n"
    return (
        dict.fromkeys(_SHAPED_LIKE_Z, "n")
        | {"M": m + "n", "N": "mn", "P": "nn", "W": "nn", "H": "nn", "Q": "ml", "p": m, "q": m}
        | {"A": "a" + columns, "a": "a", "B": "b" + columns, "b": "b" if "B" in parameters else "a"}
        | {"G": "gn", "h": "g"}
        | ({"q": "sn", "probabilities": "s"} if "probabilities" in parameters else {})
    )


def require_aligned(labels: Labels, dimensions: Dimensions) -> None:
    require_one_order(labels)
    tables = [(name, *split_name(name), axes) for name, axes in labels.items()]
    lettered = [(*each, _lettered(each[-1], dimensions.get(each[1]))) for each in tables]
    lettered = [each for each in lettered if each[-1]]
    for (name, _, path, axes, own), (other, _, other_path, other_axes, known) in (
        itertools.permutations(lettered, 2) if len(lettered) > 1 else ()
    ):
        # A bound may stand for several parts of z. With more axes than they, it is a mapping.
        if path == other_path or (other_path.startswith(path) and len(axes) <= len(other_axes)):
            _require_same_axes(name, own, other, known)


def require_one_order(labels: Labels) -> None:
    """Refuse two axes that hold the same labels in different orders."""
    seen: list[tuple[str, Any]] = []
    for name, axes in labels.items():
        for axis in axes:
            alike = [(other, known) for other, known in seen if len(known) == len(axis)]
            if any(axis.equals(known) and axis.names == known.names for _, known in alike):
                continue
            for other, known in alike:
                given = _with_levels_of(known, axis)
                if not (given is None or given.equals(known) or list(given) == list(known)):
                    k = next(k for k in range(len(axis)) if given[k] != known[k])
                    raise ValueError(
                        f"{name} has the labels of {other} in another order: {_label(axis, k)} "
                        f"where that has {_label(known, k)}. Entries are matched by position, so "
                        f"reindex {name} first."
                    )
            seen.append((name, axis))


def require_same_orientation(name: str, axes: Axes, others: Labels) -> None:
    """For a table whose partner is not known: refuse it if it is crosswise to all of `others`."""
    errors = []
    for other, known in others.items():
        try:
            _require_same_axes(name, _lettered(axes, ""), other, _lettered(known, ""))
        except ValueError as error:
            errors.append(error)
        else:
            if all(map(_likeness, axes[::-1], known[::-1])):
                return
    if errors:
        raise errors[0]


def have_same_labels(first: Any, second: Any) -> bool:
    return not is_unlabelled(first) and _with_levels_of(first, second) is not None


def _lettered(axes: Axes, letters: str | None) -> list[tuple[Any, Any]]:
    """Each axis with its dimension. Those before the letters broadcast, so count from the last."""
    if letters is None:
        return []
    if len(letters) == 1 and len(axes) == 2 and len(axes[1]) == 1:  # a column is read as a vector
        axes = axes[:1]
    names = itertools.chain(reversed(letters), itertools.count(len(letters)))
    return list(zip(names, reversed(axes), strict=False))


def _require_same_axes(
    name: str, own: list[tuple[Any, Any]], other: str, known: list[tuple[Any, Any]]
) -> None:
    """Refuse an axis that is matched with one axis of `other`, but is more like another."""
    for dimension, axis in own:
        matched = [x for each, x in known if each == dimension and len(x) == len(axis) > 1]
        rest = [x for each, x in known if each != dimension]
        if matched and rest:
            likeness = [max(_likeness(axis, x) for x in each) for each in (matched, rest)]
            if likeness[1] > likeness[0]:
                raise ValueError(
                    f"{name}'s axis {_brief(axis)} would be matched with {other}'s "
                    f"{_brief(matched[0])}, although {other} has those labels on another axis. "
                    "Entries are matched by position, so transpose the table or broadcast it to "
                    "the full shape. If this is meant, pass an array without labels."
                )


def _likeness(first: Any, second: Any) -> int:
    """Names tell axes apart that have the same labels, such as origins and destinations."""
    return have_same_labels(first, second) + (first.name is not None and first.name == second.name)


def _with_levels_of(known: Any, axis: Any) -> Any:
    """The axis with its levels ordered as in `known`, or None if its labels are not the same."""
    if len(axis) != len(known) or axis.nlevels != known.nlevels:
        return None
    candidates = [axis]
    if axis.nlevels > 1:
        is_named = None not in known.names and set(axis.names) == set(known.names)
        orders = [known.names] if is_named else itertools.permutations(range(axis.nlevels))
        candidates = [axis.reorder_levels(list(order)) for order in orders]
    labels = set(known)
    return next((each for each in candidates if set(each) == labels), None)


def _label(axis: Any, position: int) -> str:
    label = axis[position : position + 1].tolist()[0]
    is_named = axis.nlevels > 1 and None not in axis.names
    return repr(dict(zip(axis.names, label, strict=True)) if is_named else label)


def _brief(axis: Any) -> str:
    labels = ", ".join(map(str, axis[:3])) + (", ..." if len(axis) > 3 else "")
    return f"({labels})" if axis.name is None else f"{axis.name!r} ({labels})"
