"""Evaluate one factor of a formula, and follow the missing values through it.

patsy and formulaic run a factor's code whole. They then take ``x > 0`` for False where x is
missing, and one NaN spoils ``center(x)`` in every row. So the syntax tree is walked here, one
operation at a time, and each partial result is a `Value` that carries a mask of its missing rows.
Each operation is run once, unless it fails beside a missing value. `evaluate` is the way in.
"""

import ast
import copy
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Mask
from cbireg._design.design import check_width
from cbireg._design.table import DataTable
from cbireg._design.text import check_categorical, check_text, level_warnings
from cbireg._design.values import (
    OBJECT,
    UNLABEL,
    Levels,
    Numbers,
    as_levels,
    as_numbers,
    check_finite,
    classify,
    example,
    holds_numbers,
    item,
    plain,
)
from cbireg._formula.functions import FUNCTIONS, MARKERS, is_factor, least_width, poly
from cbireg._formula.missing import (
    Value,
    any_missing,
    has_rows,
    is_nan,
    lost_in_comparison,
    missing_in_result,
)
from cbireg._formula.names import Names, take
from cbireg._formula.operations import (
    Operation,
    as_integers,
    may_have_wrapped,
    operation_of,
    without_overflow,
)
from cbireg._formula.syntax import in_python
from cbireg._text import advice, counted
from cbireg.exceptions import CBIRegError, DataError

_LOST = 1e-9  # Values that differ by less than this share of their size have lost their digits.


@dataclass
class Expression:
    """The code of one factor, with the means to run it and a note of what running it found."""

    code: str
    names: Names
    transforms: dict[int, Any]  # the state of each, such as bs(), by its place in the code
    columns: list[Any] = field(default_factory=list)  # the names of the columns that it read
    spline: bool = False  # whether it made a spline basis
    foreign: bool = False  # whether it called a function whose result might depend on other rows

    def run(self, node: ast.expr, called: bool = False) -> Value:
        """Evaluate one node of the syntax tree, after its operands.

        ``called`` says that the node is the function of a call. A name is then looked up among the
        functions, so that a column named ``log`` does not hide ``log(x)``.
        """
        match node:
            case ast.Constant(value):
                return Value(value)
            case ast.Name(name):
                return self._look_up(name, called)
            case ast.Attribute() if ast.unparse(node) in self.names.table.names:  # Sepal.Length
                return self._look_up(ast.unparse(node))
            case ast.Call(ast.Name("Q"), [name]):
                return self._look_up(self.run(name).data)
        operation = operation_of(node)
        operands = [self.run(part, part in operation.called) for part in operation.operands[:1]]
        function = operation.operator
        if isinstance(node, ast.Call):
            function = self._function(node, operation, operands[0])
            if any(function is marker for marker in MARKERS.values()) and node.args:
                return self._mark(operation, operands[0])
        operands += [self.run(part, part in operation.called) for part in operation.operands[1:]]
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._transform(node, operation, function, operands)
        if isinstance(node, ast.List | ast.Tuple):
            data = operation.apply(*map(self._operand, operands))
            return Value(data, any_missing(operands), parts=tuple(operands))
        if isinstance(node, ast.BinOp):
            self._check_operator(function, [plain(operand.data) for operand in operands])
        return self._apply(node, operation, function, operands)

    def _look_up(self, name: Any, called: bool = False) -> Value:
        """Return the value of a name, and if it is a column, note that the factor reads it."""
        data, column = self.names.find(name, called, self.code)
        if column is None:
            return Value(data)
        self.columns.append(column)
        return Value(data, is_nan(data, len(data)), is_column=True)

    def _function(self, node: ast.Call, operation: Operation, first: Value) -> Any:
        """Return the function that a call will run, so that special ones can be recognized.

        ``first`` is the value of the call's first operand, which for a method is its owner. For a
        method of a column, such as ``x.where``, the result is that method of ``pd.Series``.
        """
        if not operation.is_method:
            return first.data
        owner = first.data if first.missing is None else pd.Series
        is_direct = getattr(node.func, "value", None) is operation.operands[0]
        return getattr(owner, operation.words[0], None) if is_direct else None

    def _operand(self, value: Value) -> Any:
        """Return a value's data, ready to be passed to an operation.

        Data with one value per row are copied, since the user's function may write to them. A
        column is converted from pandas' nullable types to NumPy's, and its integers are kept from
        overflowing.
        """
        if value.missing is None or not has_rows(value.data, len(value.missing)):
            return value.data
        return as_integers(copy.deepcopy(plain(value.data) if value.is_column else value.data))

    def _mark(self, operation: Operation, marker: Value) -> Value:
        """Evaluate ``C()``, ``factor()`` or ``relevel()``, which mark their argument as levels.

        The argument is not converted as an `_operand` would be, so that its levels keep their type
        and their order.
        """
        levels, options = self.run(operation.operands[1]), operation.operands[2:]
        if not self.names.fitting:  # new data need no contrast, which may not have been stored
            return levels
        # In C(g, Sum), Sum is patsy's contrast even if the data have a column of that name.
        others = [FUNCTIONS.get(getattr(each, "id", "")) or self.run(each).data for each in options]
        return Value(operation.apply(marker.data, levels.data, *others), levels.missing)

    def _apply(
        self, node: ast.expr, operation: Operation, function: Any, operands: list[Value]
    ) -> Value:
        """Run one ordinary operation on its evaluated operands, and mark its missing rows.

        The operation sees all the rows, missing ones too. If that makes it fail, it is run once
        more on the complete rows alone.
        """
        n, inherited = len(self.names.index), any_missing(operands)
        data = [self._operand(operand) for operand in operands]
        is_operator = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
        call = without_overflow(operation.apply, function, is_operator)
        if inherited is None:
            result = call(*data)
            is_new_column = self.names.fitting and has_rows(result, n)
            return Value(result, is_nan(result, n) if is_new_column else None)
        self.foreign |= not (
            is_operator or isinstance(function, np.ufunc) or function is FUNCTIONS["I"]
        )
        if ".str" in self.code and isinstance(data[0], pd.Series) and data[0].isna().all():
            data[0] = data[0].astype(OBJECT)  # with no value, a column cannot show that it is text
        missing, data = missing_in_result(node, operation, function, operands, data, inherited)
        try:
            result = call(*data)
        except CBIRegError:
            raise
        except Exception:  # a missing value can cause it, as None does in len()
            if not inherited.any():
                raise
            missing = inherited if not missing.any() else missing
            result = self._on_known_rows(call, data, missing)
        if not missing.any() and (filled := inherited & ~is_nan(result, n)).any():
            if (lost := lost_in_comparison(operation, call, operands, data, n)) is None:
                self._warn_of_comparison(filled)
            else:
                missing = lost & filled
        if not is_operator and may_have_wrapped(result, data):
            self.names.warnings.append(
                f"In {self.code!r}, a function gives integers near their limit of 9e18, so they "
                "may have wrapped around. " + advice("Convert its input with .astype(float).")
            )
        if isinstance(result, list) and len(result) == n:
            result = pd.Series(result).to_numpy()
        if isinstance(result, pd.Series) and result.dtype == OBJECT and not result.isna().all():
            result = plain(result)
        # An attribute or a container, such as x.str or a tuple of columns, still stands for rows.
        is_container = callable(result) or isinstance(result, tuple | dict | Iterator)
        if is_container or isinstance(node, ast.Attribute) or n in _shape(result):
            return Value(result, missing | is_nan(result, n))
        if np.isscalar(result) or hasattr(type(result), "shape"):  # a summary, such as x.mean()
            return Value(result)
        return Value(result, np.zeros(n, dtype=bool))  # anything else, such as x.groupby(g)

    def _warn_of_comparison(self, rows: Mask) -> None:
        """Say that a function may have taken a missing value in some ``rows`` for False."""
        columns = self.names.inputs.columns
        names = [
            repr(c) for c in dict.fromkeys(self.columns) if is_nan(columns[c], len(rows)).any()
        ]
        self.names.warnings.append(
            f"{self.code!r} handles missing values, but also makes a comparison, which takes a "
            f"missing value for False. {' or '.join(names) or 'An argument'} is missing in "
            f"{counted(int(rows.sum()), 'row')}. "
            + advice(
                "If the function does not allow for that, drop such rows first. If it does, make "
                "the term a column of the data."
            )
        )

    def _check_operator(self, function: Any, sides: list[Any]) -> None:
        """Catch the operators that do not mean in Python what they do in R."""
        if function is operator.add and all(getattr(s, "dtype", None) == np.bool_ for s in sides):
            self.names.warnings.append(
                f"In {self.code!r}, the sum of True and True is True, not 2. "
                + advice('Write "1 * a + b" to count, or "a | b" for either.')
            )
        if function is operator.xor and not all(
            np.ndim(s) and np.isin(s, (0, 1)).all() for s in sides
        ):
            power = self.code.replace(" ^ ", "**")
            raise DataError(
                f'In {self.code!r}, "^" is Python\'s exclusive or. For a power, write '
                f"{power if power.startswith('I(') else f'I({power})'}."
            )

    def _on_known_rows(self, call: Callable[..., Any], data: list[Any], missing: Mask) -> Any:
        """Run an operation on the rows that are not ``missing``, and return a result for all rows.

        In a result of floats, a missing row gets NaN. In any other, it gets a known row's value as
        a placeholder, which is harmless because the row stays marked as missing.
        """
        index = self.names.index
        if missing.all():
            return pd.Series(np.nan, index)
        known = [plain(take(d, ~missing)) if has_rows(d, len(index)) else d for d in data]
        result = call(*known)
        result = result.array if isinstance(result, pd.Series) else np.asarray(result)
        result = result[np.cumsum(~missing) - 1]
        if result.dtype.kind == "f":
            result[missing] = np.nan
        return pd.Series(result, index) if result.ndim == 1 else result

    def _transform(
        self, node: ast.expr, operation: Operation, function: Any, operands: list[Value]
    ) -> Value:
        """Run a stateful transform of patsy's, such as ``center`` or ``bs``, on the known rows.

        The first run learns the transform's state, such as a mean or the knots, and keeps it in
        ``transforms``. Later runs, on new data, use that state.
        """
        missing = any_missing(operands)
        missing = np.zeros(len(self.names.index), dtype=bool) if missing is None else missing
        index, place = self.names.index[~missing], node.col_offset

        def learn_and_apply(*args: Any, **keywords: Any) -> Any:
            first = np.asarray(args[0]) if args else np.empty((0, 0))
            is_number = first.shape == index.shape and first.dtype.kind in "if"
            if is_number:
                check_finite(first[:, None], [self.code], index)
            if is_new := place not in self.transforms:
                check_width(least_width(function, args, keywords), self.code)
                self.transforms[place] = function.__patsy_stateful_transform__()
                self.transforms[place].memorize_chunk(*args, **keywords)
                self.transforms[place].memorize_finish()
            result = np.asarray(self.transforms[place].transform(*args, **keywords))
            is_spline = result.ndim == 2 and result.shape[1] > 1 and function is not poly
            self.spline |= is_spline
            if is_new and is_number and not is_spline and result.dtype.kind == "f":
                self._check_not_swamped(first, result.reshape(len(result), -1)[:, 0], index)
            return result

        callee: Any = learn_and_apply
        if operation.is_method:  # as in patsy.center(x)
            callee = SimpleNamespace(**{operation.words[0]: learn_and_apply})
        data = [callee, *map(self._operand, operands[1:])]
        result = self._on_known_rows(operation.apply, data, missing)
        return Value(result, missing | is_nan(result, len(missing)))

    def _check_not_swamped(self, before: Any, after: Any, index: pd.Index) -> None:
        """Refuse a transform such as ``center`` if one huge value has rounded all the others away.

        Subtracting a mean of 1e18 from ordinary values leaves them all equal, and no robust fit
        could then recover them.
        """
        low, high = np.quantile(after, [0.25, 0.75], method="nearest")
        deviations = np.abs(before - np.median(before))
        if high - low < _LOST * abs(high) and deviations.max() * _LOST > np.median(deviations) > 0:
            name, row = self.columns[0], int(deviations.argmax())
            raise DataError(
                f"{name!r} is {before[row]:g} in row {item(index, row)!r}, which swamps the "
                f"other rows in {self.code!r}. Use {name} untransformed, or correct the value."
            )


def _shape(data: Any) -> tuple[int, ...]:
    return data.shape if hasattr(type(data), "shape") else ()


def evaluate(factor: Expression, kind: str) -> Numbers | Levels:
    """Run a factor's code, and return its values as numbers or as levels.

    ``kind`` says what they must be. It is "response" or "any" when a model is fitted, and for new
    data "numbers" or "levels", whichever the factor was in the fit.
    """
    code, names = factor.code, factor.names
    if code in names.table.names or code.isidentifier():
        data, missing = names.find(code, False, code)[0], None
        if np.ndim(data) == 0:
            raise DataError(names.table.no_column(code))
    else:
        data, missing = _run(factor)[:2]
    values = _interpret(factor, data, kind)
    if len(values.values) != len(names.index):
        raise DataError(f"{code!r} has {len(values.values)} rows, not {len(names.index)}.")
    return values.without(missing) if missing is not None and missing.any() else values


def _run(factor: Expression) -> Value:
    """Parse and run a factor's code, and turn any failure into an error that names the factor."""
    code = factor.code
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        quote = ' Write a column name that has spaces or symbols in it as Q("the name").'
        raise DataError(f"Cannot read {code!r} in the formula.{in_python(code) or quote}") from None
    try:
        with np.errstate(all="ignore"):
            return factor.run(tree.body)
    except CBIRegError:
        raise
    except Exception as error:  # the user's own code can raise anything
        if "outermost knots" in str(error):  # patsy's message is addressed to programmers
            raise DataError(
                f"Cannot evaluate {code!r} beyond its outermost knots. Widen them with lower_bound "
                "and upper_bound, or use cr(), which goes on as a straight line."
            ) from error
        hint = in_python(code) or _text_among(factor)
        raise DataError(f"Cannot evaluate {code!r}: {str(error).rstrip('.')}.{hint}") from error


def _text_among(factor: Expression) -> str:
    """Return a hint that names a column of text among those that a failed factor read, if any."""
    for name in factor.columns:
        column = factor.names.inputs.columns[name]
        if holds_numbers(column):
            return f" {name!r} is categorical, with {example(column)}. {UNLABEL}"
        if np.ndim(column) == 1 and pd.api.types.infer_dtype(column).startswith(("str", "mixed")):
            return f" {name!r} is text, with {example(column)}."
    return ""


def _interpret(factor: Expression, raw: Any, kind: str) -> Numbers | Levels:
    """Convert what a factor's code returned to numbers or levels; ``kind`` is as in `evaluate`."""
    code, index, warnings = factor.code, factor.names.index, factor.names.warnings
    marked = is_factor(raw)
    data = raw.data if marked else raw
    if isinstance(data, pd.Series | pd.DataFrame) and len(data) == len(index):
        data = DataTable(None, [], index).align(code, data, warnings, computed=True)
    if kind in ("response", "numbers"):
        role = "The response" if kind == "response" else "The column"
        if marked:
            raise DataError(f"{role} {code!r} must be numeric, but is categorical.")
        return as_numbers(code, data, role)
    if kind == "levels":
        return as_levels(code, data)
    values = as_levels(code, data, raw.contrast) if marked else classify(code, data)
    if isinstance(values, Levels):
        if marked and raw.levels is not None:
            return values.recode(code, pd.Index(list(raw.levels)), index)
        if not marked and getattr(data, "dtype", None) == "category":
            warnings += check_categorical(code, values, data)
        elif not marked:
            warnings += check_text(code, values, index)
        warnings += level_warnings(code, values, data)
    return values
