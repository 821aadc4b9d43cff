"""The rule that decides in which rows a formula's value is missing.

A value is missing where it is NaN, and where it was computed from a missing value. There are two
exceptions. A choice, such as ``np.where`` or ``&``, needs only the operands that decide the row.
An operation that names missing values, as ``fillna`` does, is trusted with the NaN that it sees.
"""

import operator
import re
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbireg._core.types import Mask
from cbireg._design.functions import is_factor

_ABOUT_MISSING = re.compile(
    r"(is|not)_?(na|nan|null|finite)|[bf]?fill(_?na|_value|_null)?|nan(?!$)\w*|(\w+_)?na"
    r"|interpolate|combine_first"
)
# As a step of the formula these leave NaN in sight. A function that uses them may yet hide it.
_MOVING = ("shift", "replace", "__getitem__")


class Value(NamedTuple):
    """What a part of a formula evaluates to."""

    data: Any
    missing: Mask | None = None  # None if it has no value per row
    is_column: bool = False  # whether it is still as the user gave it


def missing_rows(function: Any, words: list[str], operands: list[Value]) -> Mask | None:
    """Apply the rule to an operation. ``words`` are its own name and those of its keywords."""
    masks = [operand.missing for operand in operands if operand.missing is not None]
    if not masks:
        return None
    if (chosen := _of_choice(function, words, operands, np.zeros_like(masks[0]))) is not None:
        return chosen
    codes = [getattr(each, "__code__", each) for each in (function, *(o.data for o in operands))]
    if words[0] in _MOVING or any(map(_ABOUT_MISSING.fullmatch, [*words, *_names_in(codes)])):
        masks = [mask & ~is_nan(data, len(mask)) for data, mask, _ in operands if mask is not None]
    return np.logical_or.reduce(masks)


def _of_choice(function: Any, words: list[str], operands: list[Value], none: Mask) -> Mask | None:
    """Return the missing rows of a choice, or None if the operation is not one."""
    data = [operand.data for operand in operands]
    masks = [none if operand.missing is None else operand.missing for operand in operands]
    tests = [_truth(each, len(none)) for each in data]
    if function in (operator.and_, operator.or_) and all(test is not None for test in tests):
        # As in SQL: one known False settles an "and", and one known True an "or".
        settles = [
            (t == (function is operator.or_)) & ~m for t, m in zip(tests, masks, strict=True)
        ]
        return (masks[0] | masks[1]) & ~(settles[0] | settles[1])
    if function is np.where and len(data) == 3 and tests[0] is not None:
        return masks[0] | np.where(tests[0], masks[1], masks[2])
    if words[0] in ("where", "mask") and len(data) == 3 and tests[1] is not None:
        return masks[1] | np.where(tests[1] == (words[0] == "where"), masks[0], masks[2])
    return None


def _truth(data: Any, n: int) -> Mask | None:
    """Return a condition as booleans, with False where it is NaN; or None if it is no condition."""
    if getattr(data, "shape", None) != (n,):
        return None
    known = pd.Series(data).dropna()
    if not known.isin([0, 1]).all():
        return None
    return np.where(pd.isna(data), False, data).astype(bool)


def _names_in(codes: Any) -> Iterator[str]:
    """Yield the names that the user's functions mention."""
    for code in codes:
        if isinstance(code, CodeType):
            yield from (*code.co_names, *_names_in(code.co_consts))


def has_rows(data: Any, n: int) -> bool:
    """Tell whether a value is an array, a column or a frame of ``n`` rows."""
    shape = getattr(data.data if is_factor(data) else data, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,)


def is_nan(data: Any, n: int) -> Mask:
    """Mark the rows of a column, a matrix or a list of columns in which some cell is NaN."""
    if isinstance(data, list | tuple):
        return np.logical_or.reduce([np.zeros(n, dtype=bool), *(is_nan(part, n) for part in data)])
    if not has_rows(data, n):
        return np.zeros(n, dtype=bool)
    cells = np.asarray(pd.isna(data.data if is_factor(data) else data))
    return np.asarray(cells.any(axis=tuple(range(1, cells.ndim))))
