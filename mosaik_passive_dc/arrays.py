"""The array types used throughout, and a quick clip."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
#: A number, or an array of them that is acted on entry by entry. NumPy's types cannot say that.
Signal = Any


def within(values: Signal, low: Signal, high: Signal) -> Floats:
    """`np.clip`, which takes several times as long on the few numbers of a small grid."""
    clipped: Floats = np.minimum(np.maximum(values, low), high)
    return clipped
