"""A column of integers whose arithmetic does not wrap around, inside the user's functions too."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cbireg._design.values import FLOAT

_PRODUCTS = (np.prod, np.cumprod, np.dot, np.polyval, np.vander)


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


Integers.__name__ = "Series"  # as pandas' errors name it
for _name in ("add", "sub", "mul", "pow"):
    for _spelling in (_name, f"r{_name}", f"__{_name}__", f"__r{_name}__"):
        setattr(Integers, _spelling, _checked(_spelling))
for _name in ("multiply", "subtract", "sum", "cumsum", "prod", "cumprod"):
    setattr(Integers, _name, _checked(_name))


def as_integers(data: Any) -> Any:
    """Return a Series of integers as `Integers`, and anything else as it is."""
    return Integers(data) if isinstance(data, pd.Series) and _is_whole(data) else data


def without_overflow(
    call: Callable[..., Any], function: Any, is_operator: bool
) -> Callable[..., Any]:
    """Guard NumPy's own arithmetic on arrays of integers, which `Integers` does not see."""

    def in_floats(*data: Any) -> Any:
        return call(*(np.asarray(each, float) if _is_whole(each) else each for each in data))

    def on_series(*data: Any) -> Any:
        data = tuple(e.item() if isinstance(e, np.generic) and _is_whole(e) else e for e in data)
        shapes = {np.shape(each) for each in data if hasattr(type(each), "shape")} - {()}
        if any(isinstance(each, pd.Series) for each in data) or [*map(len, shapes)] != [1]:
            return call(*data)
        result = call(*(Integers(e) if np.ndim(e) == 1 and _is_whole(e) else e for e in data))
        return result.to_numpy() if isinstance(result, pd.Series) else result

    if any(function is product for product in _PRODUCTS):
        return in_floats
    return on_series if is_operator or isinstance(function, np.ufunc) else call


def may_have_wrapped(result: Any, operands: list[Any]) -> bool:
    """Tell whether a function made integers so near their limit as only overflow usually does."""

    def is_huge(data: Any) -> bool:
        if not (isinstance(data, np.ndarray | pd.Series) and data.dtype == np.int64):
            return False  # a hash is unsigned
        return bool((np.abs(data) > 2**62).any())  # the least integer, which NaN gives, is not

    return is_huge(result) and not any(map(is_huge, operands))


def _is_whole(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(map(_is_whole, data))
    return str(getattr(getattr(data, "dtype", None), "kind", "O")) in "iu"
