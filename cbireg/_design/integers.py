"""A column of integers whose arithmetic does not wrap around, inside the user's functions too."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cbireg._design.values import FLOAT


def _checked(name: str) -> Callable[..., Any]:
    operation = getattr(pd.Series, name)

    def method(column: pd.Series, *args: Any, **options: Any) -> Any:
        if column.dtype.kind not in "iu":
            return operation(column, *args, **options)
        floats = operation(pd.Series(column, dtype=FLOAT), *args, **options)
        with suppress(ValueError, OverflowError):  # as for x**-1
            whole = operation(column, *args, **options)
            if (dtype := np.asarray(whole).dtype).kind not in "iu":
                return whole
            if np.all((floats >= np.iinfo(dtype).min) & (floats < np.iinfo(dtype).max)):
                return whole
        return floats

    return method


class Integers(pd.Series):
    """Sums, products and powers are computed in floats where integers cannot hold them."""

    @property
    def _constructor(self) -> type:
        return Integers

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.square and method == "__call__" and not options:
            return self * self  # pandas sends the other arithmetic ufuncs to the operators itself
        return super().__array_ufunc__(ufunc, method, *inputs, **options)


for _name in ("add", "sub", "mul", "pow"):
    for _spelling in (_name, f"__{_name}__", f"__r{_name}__"):
        setattr(Integers, _spelling, _checked(_spelling))
for _name in ("sum", "cumsum", "prod", "cumprod"):
    setattr(Integers, _name, _checked(_name))


def without_overflow(data: Any, index: pd.Index) -> Any:
    """Return one integer a row as `Integers`, and anything else as it is."""
    if getattr(data, "shape", None) != index.shape or getattr(data.dtype, "kind", "O") not in "iu":
        return data
    return Integers(data) if isinstance(data, pd.Series) else Integers(data, index)
