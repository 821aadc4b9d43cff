"""Run a step of a formula so that no missing value or overflow passes for a number.

NumPy takes a comparison with NaN for False, and lets integers wrap around. Either is found by
running the step again on altered operands, whatever the function is and whoever wrote it.
"""

import ast
import contextlib
import copy
from collections.abc import Callable, Iterator
from inspect import isfunction
from itertools import chain
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Mask, Rows
from cbireg._design.functions import is_factor
from cbireg._design.steps import Operands, Step, run
from cbireg._design.values import FLOAT, OBJECT, plain

_Run = Callable[[Operands], Any]
_ABOUT_GAPS = {"fillna", "nan_to_num", "isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_FAR, _MOST_TRIES = 1.2345e99, 12


def run_with_care(step: Step, operands: Operands, gaps: dict[str, Mask]) -> tuple[Any, Any]:
    """Return a step's value, and the rows that it does not know for the ``gaps`` of its columns."""

    def attempt(operands: Operands) -> Any:
        # Copies, since the user's function may write to its argument.
        shared = gaps if isinstance(step.node, ast.Call) else ()
        return run(step, operands | {name: copy.deepcopy(operands[name]) for name in shared})

    lacking = {name: gap for name, gap in gaps.items() if gap.any()}
    try:
        result = _without_overflow(attempt, operands, step.is_elementary(operands))
    except (TypeError, KeyError, AttributeError):  # as np.where raises for pd.NA
        columns = [name for name in lacking if np.ndim(operands[name]) == 1]
        if not columns:
            raise
        operands = operands | {name: _stand_in(operands[name], gaps[name]) for name in columns}
        result = _without_overflow(attempt, operands, step.is_elementary(operands))
    n = len(next(iter(gaps.values()), ()))
    if gaps and isinstance(result, list) and len(result) == n:
        result = pd.Series(result).to_numpy()
    if not lacking or not has_rows(result, n):
        return result, np.False_
    if step.is_blind() and not any(isinstance(operands[name], pd.DataFrame) for name in lacking):
        return result, any_of(lacking)
    return result, _swallowed(step, attempt, operands, lacking, result)


def has_rows(value: Any, n: int) -> bool:
    """Tell whether a value is an array, a column or a frame of ``n`` rows."""
    shape = getattr(value.data if is_factor(value) else value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,)


def any_of(gaps: dict[str, Mask]) -> Any:
    """Mark the rows that have some gap."""
    return np.any(list(gaps.values()), axis=0)


def gaps_in(value: Any) -> Mask:
    """Mark the rows that have a missing cell."""
    gaps = np.asarray(pd.isna(value.data if is_factor(value) else value))
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=tuple(range(1, gaps.ndim))))


def same(left: Any, right: Any) -> Mask:
    """Mark the rows in which two results agree."""
    a, b = _cells(left), _cells(right)
    if a.shape != b.shape:
        return np.zeros(len(a), dtype=bool)
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        return np.asarray(np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True).all(axis=1))
    a, b = (np.where(pd.isna(cells), None, cells.astype(object)) for cells in (a, b))
    return np.asarray(np.equal(a, b).all(axis=1))


def _cells(value: Any) -> Any:
    cells = np.atleast_1d(plain(value.data if is_factor(value) else value))
    return cells.reshape(len(cells), -1) if cells.size else cells.reshape(0, 1)


def _without_overflow(attempt: _Run, operands: Operands, elementary: bool) -> Any:
    """Run a step on integers, or on floats where the integers fail or wrap around."""
    whole = [name for name, value in operands.items() if _kind(value) in "iu"]

    def run_as(dtype: np.dtype[Any]) -> Any:
        with contextlib.suppress(Exception):  # the step may need integers, to index with
            return attempt(operands | {name: operands[name].astype(dtype) for name in whole})
        return None

    try:
        result = attempt(operands)
    except (ValueError, OverflowError):  # as in x**-1
        if not whole or (floats := run_as(FLOAT)) is None:
            raise
        return floats
    if not whole or _kind(result) not in ("iu" if elementary else "biuf"):
        return result
    if (floats := run_as(FLOAT)) is None or same(result, floats).all():
        return result
    # Floats can be the wrong ones, as in id % 10. Python's own integers decide.
    exact = None if (_cells(floats) == np.inf).any() else run_as(OBJECT)
    return result if exact is not None and same(result, exact).all() else floats


def _kind(value: Any) -> str:
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _swallowed(
    step: Step, attempt: _Run, operands: Operands, gaps: dict[str, Mask], result: Any
) -> Mask:
    """Mark the rows whose result passes a missing operand off as some ordinary value.

    Such a result depends on what is filled in, and equals what an arbitrary value gives. That
    is so for ``x.gt(0)``, but not where ``np.where`` takes its other branch (the filling does
    not matter), nor for ``x.fillna(0)`` (no arbitrary value gives 0).
    """
    lacking = any_of(gaps)
    suspects = lacking & ~gaps_in(result)
    codes = list(
        _code_objects(step.code, *(f.__code__ for f in operands.values() if isfunction(f)))
    )
    # The results alone cannot tell a function that fills and then compares from a comparison.
    if not suspects.any() or any(_ABOUT_GAPS.intersection(code.co_names) for code in codes):
        return np.zeros_like(suspects)
    # Complete rows with different results lend their operands, and the code its constants.
    complete = np.flatnonzero(~lacking)
    kinds, _ = pd.factorize(_cells(result)[complete, 0], use_na_sentinel=False)
    firsts = complete[np.unique(kinds, return_index=True)[1]]
    donors = firsts if len(firsts) <= _MOST_TRIES else firsts[:3]
    constants = (c if isinstance(c, tuple) else (c,) for code in codes for c in code.co_consts)
    special = [0, *(c for c in chain(*constants) if isinstance(c, str | Real))][:_MOST_TRIES]
    columns = {name: operands[name] for name in gaps if np.ndim(operands[name]) == 1}
    fillings = [_fillings(plain(pd.Series(c)), donors, special) for c in columns.values()]
    # What an earlier step has swallowed cannot be seen as missing by this one.
    ordinary = np.any([gaps[name] & ~gaps_in(operands[name]) for name in gaps], axis=0)
    matters = np.zeros_like(suspects)
    for turn, values in enumerate(zip(*fillings, strict=True)):
        with contextlib.suppress(Exception):  # the step may not take such a value
            pairs = zip(columns.items(), values, strict=True)
            filled = {name: _filled(column, gaps[name], value) for (name, column), value in pairs}
            agrees = same(result, attempt(operands | filled))
            matters |= ~agrees
            ordinary |= agrees & (turn < len(donors) + 2)
    return np.asarray(suspects & matters & ordinary)


def _code_objects(*candidates: Any) -> Iterator[CodeType]:
    for code in candidates:
        if isinstance(code, CodeType):
            yield from (code, *_code_objects(*code.co_consts))


def _fillings(column: pd.Series, donors: Rows, special: list[Any]) -> list[Any]:
    """Return two arbitrary values and one near each donor's, and then particular values."""
    lent = column.iloc[donors].tolist()
    if pd.api.types.infer_dtype(column) == "boolean":
        return [turn % 2 == 1 for turn in range(2 + 2 * len(lent) + len(special))]
    if _kind(column) in "iuf":
        return [-_FAR, _FAR, *(value * (1 + 1e-6) + 1e-7 for value in lent), *lent, *special]
    return ["\uffff"] * (2 + len(lent)) + lent + special


def _stand_in(operand: Any, gap: Mask) -> Any:
    """Fill the gaps with a value that the column has."""
    return _filled(operand, gap, next(iter(pd.Series(operand)[~gap]), False))


def _filled(operand: Any, gap: Mask, value: Any) -> Any:
    column = plain(pd.Series(operand))
    cells = column.to_numpy(dtype=FLOAT if _kind(column) in "iuf" else OBJECT, copy=True)
    cells[gap] = value
    cells = cells.astype(bool) if pd.api.types.infer_dtype(cells) == "boolean" else cells
    return pd.Series(cells, operand.index) if isinstance(operand, pd.Series) else cells
