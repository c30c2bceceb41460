"""The array types used throughout."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def from_list(*parts: list[float]) -> Floats:
    """Join messages' lists into a read-only array, in a third of the time of `np.array`."""
    return np.frombuffer(b"".join([struct.pack(f"{len(part)}d", *part) for part in parts]))
