"""Names for the array types."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # floats
Mask: TypeAlias = NDArray[Any]  # booleans, one per row
Rows: TypeAlias = NDArray[Any]  # integer positions or labels
