"""The rule that decides in which rows the value of a formula's factor is missing.

A value is missing where it is NaN, and where it was computed from a missing value. So ``x > 0`` is
missing where x is, although NumPy gives False there. The exceptions are these.

A choice, such as ``np.where(a, b, c)`` or ``a & b``, is missing only where an operand that decides
the row is missing. And an operation that deals with missing values on purpose, such as
``x.fillna(0)``, is shown them as NaN, and its result is taken as it comes. An operation on a frame
or a matrix is missing only where the cells that it reads are. A summary of a column, such as
``x.mean()``, has no rows, and so is never missing.

A function of several columns may fill one and compare another; see `lost_in_comparison`.
"""

import ast
import dis
import inspect
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbireg._core.types import Mask
from cbireg._formula.functions import is_factor
from cbireg._formula.operations import Operation

# Code that has one of these words deals with missing values on purpose.
_NA = r"(\w+_)?na(_\w+)?"
_IN_ANY_CODE = re.compile(
    rf"(is|not)_?(na|nan|null|finite)|[bf]?fill(_?na|_value)?|nan_to_num|{_NA}"
    r"|interpolate|combine_first"
)
# These words pass NaN on, or skip it. They count only in a function that makes no comparison, since
# a comparison would turn that NaN into False.
_UNLESS_COMPARED = re.compile(r"nan\w+|shift|replace|case_when|groupby|rolling|expanding|ewm|index")
_COMPARISONS = {"COMPARE_OP", "CONTAINS_OP", "gt", "ge", "lt", "le", "eq", "ne", "between", "isin"}
# With these words, pandas' NA is lost on the way to a comparison, or is not taken for NaN.
_BLIND_TO_NA = re.compile(r"(as)?array|to_numpy|isin|isnan|isfinite|nan_to_num|apply|map")
_LIBRARIES = ("cbireg", "numpy", "pandas", "patsy", "scipy")


class Value(NamedTuple):
    """The value of one node of a factor's code, with the rows in which it is missing."""

    data: Any
    missing: Mask | None = None  # None for a constant, which has no rows
    is_column: bool = False  # whether it is still as the user gave it
    parts: tuple["Value", ...] = ()  # the items, if it is a list or a tuple


def any_missing(operands: list[Value]) -> Mask | None:
    """Mark the rows in which some operand is missing. Return None if no operand has any rows."""
    masks = [operand.missing for operand in operands if operand.missing is not None]
    return np.logical_or.reduce(masks) if masks else None


def missing_in_result(
    node: ast.expr,
    operation: Operation,
    function: Any,
    operands: list[Value],
    data: list[Any],
    inherited: Mask,
) -> tuple[Mask, list[Any]]:
    """Apply the rule to one operation. Return its missing rows, and the data to call it with.

    ``data`` are the values of the ``operands``, and ``inherited`` marks the rows in which one of
    them is missing. The result may be NaN in further rows, which the caller finds.
    """
    n = len(inherited)
    if not inherited.any():
        return inherited, data
    is_function_call = isinstance(node, ast.Call) and operands[0].missing is None
    arguments = operands[1:] if is_function_call else operands
    if operation.words[1:] == ["other", "cond"]:  # as in x.mask(other=0, cond=x > 5)
        arguments = [arguments[0], *arguments[:0:-1]]
    if (chosen := _missing_in_choice(function, arguments, n)) is not None:
        return chosen, data
    # Comparing a value with itself, as in x != x, is a way to test it for NaN.
    is_nan_test = isinstance(node, ast.Compare) and len({*map(ast.dump, operation.operands)}) == 1
    if is_nan_test or _deals_with_missing(operation.words, [Value(function), *operands]):
        shown = [_with_nan(each, o.missing) for each, o in zip(data, operands, strict=True)]
        return np.zeros(n, dtype=bool), shown
    # An operation on a frame or a matrix may read only some of its columns. A NaN in one of those
    # shows in the result, so a NaN elsewhere in the row must not count.
    frames = [each for each in data if isinstance(each, pd.DataFrame)]
    if isinstance(node, ast.Subscript):
        frames.append(data[0])
    if frames and not isinstance(node, ast.Compare):
        return inherited & ~is_nan(frames[0], n), data
    return inherited, data


def _missing_in_choice(function: Any, operands: list[Value], n: int) -> Mask | None:
    """Return the missing rows of a choice among values, or None if the operation is not one.

    The choices are ``np.where``, ``np.select``, the methods ``where`` and ``mask``, and the
    operators ``&`` and ``|`` with their NumPy functions. A row of the first four is missing if a
    condition that it reaches is missing, or if the value chosen for it is.
    """
    count, none = len(operands), np.zeros(n, dtype=bool)

    def missing(value: Value) -> Mask:
        return is_nan(value.data, n) if value.missing is None else value.missing

    def holds(value: Value) -> Mask:
        return np.where(missing(value), False, value.data).astype(bool)

    def branches(tests: Any, choices: Any, rows: Mask) -> Mask:
        for test, choice in reversed(list(zip(tests, choices, strict=True))):
            rows = missing(test) | np.where(holds(test), missing(choice), rows)
        return rows

    if any(np.ndim(o.data) > 1 for o in operands if has_rows(o.data, n)):
        return None
    if function is np.where and count == 3:
        return branches(operands[:1], operands[1:2], missing(operands[2]))
    if function is np.select and count > 1:
        tests, choices = (each.parts or map(Value, each.data) for each in operands[:2])
        return branches(tests, choices, missing(operands[2]) if count > 2 else none)
    if (
        function in (pd.Series.where, pd.Series.mask)
        and count == 3
        and has_rows(operands[1].data, n)
    ):
        kept, other = operands[::2] if function is pd.Series.where else operands[::-2]
        return branches(operands[1:2], [kept], missing(other))
    if function in (operator.and_, np.logical_and, operator.or_, np.logical_or) and count == 2:
        if not all(pd.api.types.infer_dtype(np.ravel(o.data)) == "boolean" for o in operands):
            return None
        # As in SQL: one known False settles an "and", and one known True an "or".
        is_or = function in (operator.or_, np.logical_or)
        left, right = ((holds(each) == is_or) & ~missing(each) for each in operands)
        return (missing(operands[0]) | missing(operands[1])) & ~(left | right)
    return None


def _deals_with_missing(words: list[str], operands: list[Value]) -> bool:
    """Tell whether an operation handles missing values on purpose.

    The evidence is a word such as ``fillna`` or ``isnan``. It may be in ``words``, which are the
    operation's name and keywords, or in the code of any function of the user's among the operands.
    """
    found = _all_words(words, operands)
    if any(map(_IN_ANY_CODE.fullmatch, found)) or _UNLESS_COMPARED.fullmatch(words[0]):
        return True
    found.discard("index")  # most functions that read it only label their result
    return any(map(_UNLESS_COMPARED.fullmatch, found)) and not found & _COMPARISONS


def lost_in_comparison(
    operation: Operation, call: Callable[..., Any], operands: list[Value], data: list[Any], n: int
) -> Mask | None:
    """Mark the rows in which an operation that handles missing values also compares one.

    ``(x > 0) * z.fillna(0)`` within a function handles z, but is False where x is missing. To find
    such rows, the operation is run on ``data`` again with pandas' NA for NaN, since a comparison
    passes NA on. The result is None if the code cannot work with NA. With only one column, the
    handling must be meant for that column.
    """
    found = _all_words(operation.words, operands)
    columns = sum(np.prod(np.shape(each)[1:]) for each in data if has_rows(each, n))
    if columns < 2 or not (found & _COMPARISONS and any(map(_IN_ANY_CODE.fullmatch, found))):
        return np.zeros(n, dtype=bool)
    if any(map(_BLIND_TO_NA.fullmatch, found)):
        return None
    try:
        result = call(*(_with_na(each) if has_rows(each, n) else each for each in data))
        return is_nan(pd.Series(result) if isinstance(result, list) else result, n)
    except Exception:  # as when np.where or astype(int) meets NA
        return None


def _with_na(column: Any) -> Any:
    """Return a copy of a column or a frame, with NA where a value is missing."""
    if isinstance(column, pd.DataFrame):
        return column.apply(_with_na)
    if not is_nan(column, len(column)).any():
        return column.copy()
    return column.astype("Float64") if column.dtype.kind == "f" else column.convert_dtypes()


def _all_words(words: list[str], operands: list[Value]) -> set[str]:
    return {*words, *(word for each in operands for word in _words_in(each.data, {}, set()))}


def _words_in(code: Any, scope: Mapping[str, Any], seen: set[int]) -> Iterator[str]:
    """Yield the names and the opcodes in a user's function, and in each of theirs that it calls.

    The names of data are left out; see `_names_data`. ``scope`` has the global variables.
    ``seen`` holds the identities of the objects already visited, so that recursion ends.
    """
    if id(code) in seen:
        return
    seen.add(id(code))
    inner: list[Any] = []
    if isinstance(code, CodeType):
        for step in dis.get_instructions(code):
            yield step.opname
            if step.opcode in dis.hasname and not _names_data(step, scope):
                yield step.argval
        inner += code.co_consts
    elif isinstance(code, partial | np.vectorize):
        inner.append(code.func if isinstance(code, partial) else code.pyfunc)
    elif isinstance(code, FunctionType):
        if str(code.__module__).partition(".")[0] not in _LIBRARIES:
            scope, outer = code.__globals__, inspect.getclosurevars(code)
            inner += [code.__code__, *outer.globals.values(), *outer.nonlocals.values()]
    elif callable(code) and not isinstance(code, type):
        inner.append(getattr(code, "__func__", type(code).__call__))
    for part in inner:
        yield from _words_in(part, scope, seen)


def _names_data(step: dis.Instruction, scope: Mapping[str, Any]) -> bool:
    """Tell whether an instruction reads a variable such as ``na_limit``, or ``data.serum_na``.

    What the user calls their data says nothing of what the function does with missing values.
    """
    if step.opname == "LOAD_GLOBAL":
        return step.argval in scope and not callable(scope[step.argval])
    return re.fullmatch(_NA, step.argval) is not None


def _with_nan(data: Any, missing: Mask | None) -> Any:
    """Return a column with NaN in its missing rows, such as those in which ``x > 0`` has False."""
    if missing is None or getattr(data, "shape", None) != missing.shape:
        return data
    if not (missing & ~is_nan(data, len(missing))).any():
        return data
    column = pd.Series(data).mask(missing)
    return column if isinstance(data, pd.Series) else column.to_numpy()


def has_rows(data: Any, n: int) -> bool:
    """Tell whether a value is an array, a column or a frame of ``n`` rows."""
    shape = getattr(data.data if is_factor(data) else data, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,)


def is_nan(data: Any, n: int) -> Mask:
    """Mark the rows of a column or a matrix in which some cell is NaN."""
    if not has_rows(data, n):
        return np.zeros(n, dtype=bool)
    cells = np.asarray(pd.isna(data.data if is_factor(data) else data))
    return np.asarray(cells.any(axis=tuple(range(1, cells.ndim))))
