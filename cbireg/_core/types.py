"""Names for the array types."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # floats
Mask: TypeAlias = NDArray[np.bool_]  # one per row
Rows: TypeAlias = NDArray[np.integer[Any]]  # positions, or the codes of levels
