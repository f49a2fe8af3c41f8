"""Annotations for the arguments of compiled loops: C-ordered arrays of a known type and rank.

A loop whose arguments all have these, or `int`, `float`, `bool` or a `Generator`, can be compiled
before its first call; see `compile_ahead`.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], "float64", 1]
Matrix = Annotated[NDArray[np.float64], "float64", 2]
Matrices = Annotated[NDArray[np.float64], "float64", 3]
Indices = Annotated[NDArray[np.int64], "int64", 1]
Short = Annotated[NDArray[np.int32], "int32", 1]
IndexRows = Annotated[NDArray[np.int64], "int64", 2]
Counts = Annotated[NDArray[np.int32], "int32", 2]
Mask = Annotated[NDArray[np.bool_], "bool", 2]
