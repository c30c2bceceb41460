"""Linear algebra that is dense for small grids, where sparse formats cost more than they save."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mosaik_passive_dc.arrays import Floats, Ints

Numbers = NDArray[Any]
Solve = Callable[[Numbers], Numbers]
#: Either a dense or a sparse matrix; both are used only through `@` and `.T`.
Operator = Any
_DENSE_SIZE = 48


def operator(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Operator:
    """A matrix from its entries; entries at the same place add up."""
    if max(shape) > _DENSE_SIZE:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (rows, columns), values)
    return matrix


class Pattern:
    """The places of a square matrix's entries, for factorising it with changing values."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        self._size = size
        self._places = columns * size + rows
        if size > _DENSE_SIZE:
            kept, self._places = np.unique(self._places, return_inverse=True)
            self._rows = (kept % size).astype(np.int32)
            self._starts = np.searchsorted(kept, np.arange(size + 1) * size).astype(np.int32)

    def factorise(self, values: Numbers) -> Solve:
        """Return a solver, or raise LinAlgError for a singular matrix."""
        size = self._size
        data = np.zeros(size**2 if size <= _DENSE_SIZE else len(self._rows), values.dtype)
        np.add.at(data, self._places, values)
        if size <= _DENSE_SIZE:
            return np.linalg.inv(data.reshape(size, size).T).dot
        matrix = sparse.csc_array((data, self._rows, self._starts), shape=(size, size))
        return sparse_solver(matrix)


def sparse_solver(matrix: sparse.csc_array[Any]) -> Solve:
    """Factorise a grid's matrix, or raise LinAlgError if it is singular."""
    try:
        # Grid matrices are symmetric in shape and have almost no dense blocks.
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def components(size: int, first: Ints, second: Ints) -> Ints:
    """Label each node with the lowest node that the edges (first, second) join it to."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    lowest: Ints = np.unique(labels, return_index=True)[1][labels]
    return lowest


def totals(labels: Ints, values: Numbers, size: int) -> Floats:
    """Sum values by label."""
    return np.bincount(labels, values, size).astype(float, copy=False)
