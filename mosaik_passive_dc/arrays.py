"""The array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
#: A number, or an array of them that is acted on entry by entry. NumPy's types cannot say that.
Signal = Any
