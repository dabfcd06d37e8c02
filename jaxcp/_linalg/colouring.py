"""The entries of a sparse Jacobian from a few of its products (Curtis, Powell and Reid)."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import Node
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.krylov import Map
from jaxcp._linalg.operators import MatrixFree, Operator, probe
from jaxcp._linalg.pattern import Route
from jaxcp._xla.compiling import compiled
from jaxcp._xla.host import call_jax, callback_device, look_up, registered

_BATCH_ENTRIES = 2**20  # products are taken together up to about this many numbers


class Colouring(Node):
    """Columns of one colour share no row, so one product gives all their entries.

    A dense row would need a colour for each column. It comes from a transposed product instead.
    """

    _static = ("count", "route", "is_costly", "is_given")
    count: int
    route: Route
    is_costly: bool
    is_given: bool
    """Whether the pattern is the user's, and so may lack entries."""
    colours: Array
    dense_rows: Array
    rows: Array
    columns: Array
    sources: Array
    """For each entry, which product holds it. The transposed ones come last."""

    def __init__(
        self, pattern: sp.csr_array, route: Route, is_costly: bool, is_given: bool
    ) -> None:
        dense_rows = _dense_rows(np.diff(pattern.indptr))
        is_dense = np.isin(np.arange(pattern.shape[0]), dense_rows)
        colours = _colour_columns(pattern[~is_dense].tocsc())
        count, (rows, columns) = int(colours.max()) + 1, pattern.nonzero()
        sources = np.where(
            is_dense[rows], count + np.searchsorted(dense_rows, rows), colours[columns]
        )
        arrays = {
            "colours": colours,
            "dense_rows": dense_rows,
            "rows": rows,
            "columns": columns,
            "sources": sources,
        }
        self._assign(
            count=count,
            route=route,
            is_costly=is_costly,
            is_given=is_given,
            **{k: v.astype(np.int32) for k, v in arrays.items()},
        )

    @contextlib.contextmanager
    def on_host(self) -> Iterator["HostColouring"]:
        with registered(jax.device_put(self, callback_device())) as handle:
            yield HostColouring(self, handle)

    def entries(self, matrix: Operator) -> Triplets:
        """The values are NaN if two more products show that a given pattern lacks an entry."""
        size, dtype = len(self.colours), matrix.dtype

        def products(product: Map, labels: Array, wanted: Array) -> Array:
            def one(label: Array) -> Array:
                return product((labels == label).astype(dtype))

            fits = len(wanted) * size <= _BATCH_ENTRIES
            return jax.vmap(one)(wanted) if fits else lax.map(one, wanted)

        images = products(matrix.__matmul__, self.colours, jnp.arange(self.count, dtype=jnp.int32))
        if len(self.dense_rows):
            numbers = jnp.arange(size, dtype=jnp.int32)
            images = jnp.concatenate(
                [images, products(matrix.transposed_product, numbers, self.dense_rows)]
            )
        places = jnp.where(self.sources < self.count, self.rows, self.columns)
        entries = Triplets(self.rows, self.columns, images[self.sources, places])
        if not self.is_given:
            return entries
        probes = jnp.stack([probe(matrix, 0), probe(matrix, 1)])
        is_complete = jax.vmap(lambda x: gives_product(entries, x, matrix @ x))(probes).all()
        return entries._replace(values=jnp.where(is_complete, entries.values, jnp.nan))


class HostColouring(Node):
    """For a `HostFunction`, whose Jacobian is then a program of its own that the host runs.

    The entries are padded with zeros, so that after a small change of the pattern the solver's
    programs usually still serve.
    """

    _static = ("route", "is_costly", "is_given")
    route: Route
    is_costly: bool
    is_given: bool
    handle: Array
    rows: Array
    columns: Array

    def __init__(self, colouring: Colouring, handle: Any) -> None:
        count = len(colouring.rows)
        padding = 0, -count % max(1, 2 ** count.bit_length() // 8)
        rows, columns = (np.pad(each, padding) for each in (colouring.rows, colouring.columns))
        self._assign(handle=handle, rows=rows, columns=columns)
        self._assign(**{name: getattr(colouring, name) for name in self._static})

    def jacobian(self, function: Any, x: Array) -> Triplets:
        like = jax.ShapeDtypeStruct(self.rows.shape, x.dtype)
        values = call_jax(_padded_values, like, self.handle, function.handle, x, self.rows)
        return Triplets(self.rows, self.columns, values)


def _padded_values(colouring: Any, function: Any, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    values = np.asarray(_values(None, look_up(colouring), look_up(function), x))
    return np.pad(values, (0, len(rows) - len(values)))


@compiled
def _values(_: None, colouring: Colouring, function: Map, x: Array) -> Array:
    return colouring.entries(MatrixFree(jax.linearize(function, x)[1], x)).values


def gives_product(entries: Triplets, x: Array, product: Array) -> Array:
    """Whether the entries times x equal `product`, in each row to within its own terms."""
    terms = entries.values * x[entries.columns]
    sizes = jnp.zeros_like(x).at[entries.rows].add(jnp.abs(terms))
    return (jnp.abs(product.at[entries.rows].add(-terms)) <= epsilon(x.dtype) ** 0.5 * sizes).all()


def _dense_rows(lengths: np.ndarray) -> np.ndarray:
    """The longest rows, as many as make their number plus the longest remaining row least."""
    order = np.argsort(-lengths, kind="stable")
    return np.sort(order[: np.argmin(2 * np.arange(len(order)) + lengths[order])])


def _colour_columns(pattern: sp.csc_array) -> np.ndarray:
    """Each column takes the lowest colour that none of its rows has. Sets of colours are bits."""
    taken, colours, indices = [0] * pattern.shape[0], [], pattern.indices.tolist()
    for start, stop in itertools.pairwise(pattern.indptr.tolist()):
        rows, clashes = indices[start:stop], 0
        for row in rows:
            clashes |= taken[row]
        lowest = ~clashes & (clashes + 1)
        for row in rows:
            taken[row] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours)
