"""Run the code of one factor, once, and follow the missing values through it.

patsy and formulaic run such code whole. They take ``x > 0`` for False where x is missing, and one
NaN spoils ``center(x)`` in every row. So the syntax tree is walked here, an operation at a time.
"""

import ast
import copy
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Mask
from cbireg._design.functions import FUNCTIONS, MARKERS, poly
from cbireg._design.integers import without_overflow
from cbireg._design.missing import Value, has_rows, is_nan, missing_rows
from cbireg._design.names import Names, take
from cbireg._design.values import OBJECT, check_finite, item, plain
from cbireg.exceptions import CBIRegError, DataError

_LOST = 1e-9
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.USub: operator.neg, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


@dataclass
class Expression:
    """The code of a factor, and what running it came across."""

    code: str
    names: Names
    transforms: dict[int, Any]  # what each, such as bs(), has learnt, by its place in the code
    columns: list[Any] = field(default_factory=list)
    spline: bool = False
    foreign: bool = False  # whether it ran code that might look at other rows

    def run(self, node: ast.AST) -> Value:
        """Evaluate a part of the code."""
        match node:
            case ast.Constant(value):
                return Value(value)
            case ast.Name(name):
                return self.look_up(name)
            case ast.Attribute() if ast.unparse(node) in self.names.table.names:  # Sepal.Length
                return self.look_up(ast.unparse(node))
            case ast.Attribute(owner, name):
                return self._attribute(self.run(owner), name)
            case ast.Call(ast.Name("Q"), [name]):
                return self.look_up(self.run(name).data)
            case ast.Call(_, args, keywords) if not any(map(_is_unpacked, args + keywords)):
                return self._call(node)
            case ast.Compare(left, [_], [right]) if ast.dump(left) == ast.dump(right):
                # "x != x" asks whether x is missing.
                return Value(self._whole(node).data, np.zeros(len(self.names.index), dtype=bool))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return self._operate(_OPERATORS[type(op)], [self.run(left), self.run(right)])
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._operate(_OPERATORS[type(op)], [self.run(operand)])
            case ast.Subscript(owner, key) if not isinstance(key, ast.Slice | ast.Tuple):
                self.foreign = True
                return self._apply(
                    operator.getitem, [self.run(owner), self.run(key)], "__getitem__"
                )
            case ast.List(parts) if not any(map(_is_unpacked, parts)):
                return self._list([self.run(part) for part in parts])
        return self._whole(node)

    def look_up(self, name: Any, called: bool = False) -> Value:
        """Return what a name stands for."""
        data, column = self.names.find(name, called, self.code)
        if column is None:
            return Value(data)
        self.columns.append(column)
        return Value(data, is_nan(data, len(data)), is_column=True)

    def _attribute(self, owner: Value, name: str) -> Value:
        data = self._operand(owner)
        if isinstance(data, pd.DataFrame) and name in data.columns:
            return self._apply(operator.getitem, [owner, Value(name)], "__getitem__")
        return Value(_attribute_of(data, name), owner.missing)

    def _list(self, parts: list[Value]) -> Value:
        masks = [part.missing for part in parts if part.missing is not None]
        data = [self._operand(part) for part in parts]
        return Value(data, np.logical_or.reduce(masks) if masks else None)

    def _operate(self, function: Callable[..., Any], operands: list[Value]) -> Value:
        """Apply an operator, and catch those that do not mean in Python what they do in R."""
        sides = [self._operand(operand) for operand in operands]
        if function is operator.add and all(getattr(s, "dtype", None) == np.bool_ for s in sides):
            self.names.warnings.append(
                f'In {self.code!r}, the sum of True and True is True, not 2. Write "1 * a + b" '
                'to count, or "a | b" for either.'
            )
        if function is operator.xor and not all(
            np.ndim(s) and np.isin(s, (0, 1)).all() for s in sides
        ):
            power = self.code.replace(" ^ ", "**")
            raise DataError(
                f'In {self.code!r}, "^" is Python\'s exclusive or. For a power, write '
                f"{power if power.startswith('I(') else f'I({power})'}."
            )
        operands = [
            Value(without_overflow(side, self.names.index), operand.missing)
            for side, operand in zip(sides, operands, strict=True)
        ]
        return self._apply(function, operands)

    def _call(self, node: ast.Call) -> Value:
        owners, name = [], getattr(node.func, "id", getattr(node.func, "attr", ""))
        if isinstance(node.func, ast.Name):
            function = self.look_up(name, called=True).data
        elif not isinstance(node.func, ast.Attribute):
            function = self.run(node.func).data
        else:
            root, path = node.func.value, [name]
            if isinstance(root, ast.Attribute) and root.attr in ("str", "cat", "dt"):
                path, root = [root.attr, name], root.value
            function, owners = partial(_call_method, path), [self.run(root)]
            if owners[0].missing is None:  # a module, say
                function, owners = reduce(getattr, path, owners[0].data), []
        keys = [str(keyword.arg) for keyword in node.keywords]
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if function in MARKERS.values() and node.args:
            return self._mark(function, arguments, keys)
        if function is np.select and len(arguments) > 1 and (nested := _as_where(*arguments)):
            return self.run(nested)
        operands = [*owners, *map(self.run, arguments)]
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._transform(function, operands, keys, node.col_offset)
        self.foreign |= not (isinstance(function, np.ufunc) or function is FUNCTIONS["I"])
        return self._apply(function, operands, name, keys)

    def _mark(
        self, marker: Callable[..., Any], arguments: list[ast.expr], keys: list[str]
    ) -> Value:
        """Call ``C`` or its like on a column as it was given, whose levels keep their type."""
        levels, options = self.run(arguments[0]), arguments[1:]
        if not self.names.fitting:  # new data need no contrast, which may not have been stored
            return levels
        # A column named Sum is no contrast.
        others = [FUNCTIONS.get(getattr(each, "id", "")) or self.run(each).data for each in options]
        return Value(_call_with(marker, keys, levels.data, *others), levels.missing)

    def _whole(self, node: Any) -> Value:
        """Run a part as it stands, such as a lambda or a comprehension."""
        nodes = list(ast.walk(node))
        names = [each for each in nodes if isinstance(each, ast.Name)]
        bound = {each.arg for each in nodes if isinstance(each, ast.arg)}
        bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
        called = {getattr(each.func, "id", "") for each in nodes if isinstance(each, ast.Call)}
        free = list(dict.fromkeys(name.id for name in names if name.id not in bound))
        operands = [self.look_up(name, name in called) for name in free]
        code = compile(ast.Expression(node), "<formula>", "eval")
        self.foreign |= any(operand.missing is not None for operand in operands)

        def evaluate(_: Any, *values: Any) -> Any:
            return eval(code, dict(zip(free, values, strict=True)))

        return self._apply(evaluate, [Value(code), *operands])

    def _apply(
        self, function: Any, operands: list[Value], name: str = "", keys: list[str] | None = None
    ) -> Value:
        """Run one operation, and mark the rows in which its result is missing."""
        call, n = partial(_call_with, function, keys or []), len(self.names.index)
        missing = missing_rows(function, [name, *(keys or [])], operands)
        data = [self._operand(operand) for operand in operands]
        try:
            result = call(*data)
        except CBIRegError:
            raise
        except Exception:  # as len() does for None, and np.where for pd.NA
            if missing is None or not missing.any():
                raise
            result = self._on_known_rows(call, data, missing)
        if missing is None:
            return Value(result, is_nan(result, n) if has_rows(result, n) else None)
        if isinstance(result, list) and len(result) == n:
            result = pd.Series(result).to_numpy()
        if has_rows(result, n) or callable(result) or isinstance(result, tuple | Iterator):
            return Value(result, missing | is_nan(result, n))
        return Value(result)  # such as a mean, or a grouping

    def _operand(self, value: Value) -> Any:
        """Return a column as a copy, since a function may write to it, and in NumPy's types."""
        if not value.is_column:
            return value.data
        return without_overflow(copy.deepcopy(plain(value.data)), self.names.index)

    def _on_known_rows(self, call: Callable[..., Any], data: list[Any], missing: Mask) -> Any:
        """Call without the missing rows. They get NaN, or in other types a neighbour's value."""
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
        self, function: Any, operands: list[Value], keys: list[str], place: int
    ) -> Value:
        """Run a stateful transform, such as ``center``, on the rows that are known."""
        missing = self._list(operands).missing
        missing = np.zeros(len(self.names.index), dtype=bool) if missing is None else missing
        index = self.names.index[~missing]

        def learn_and_apply(*data: Any) -> Any:
            first = np.asarray(data[0]) if data else np.empty((0, 0))
            is_number = first.shape == index.shape and first.dtype.kind in "if"
            if is_number:
                check_finite(first[:, None], [self.code], index)
            if is_new := place not in self.transforms:
                self.transforms[place] = function.__patsy_stateful_transform__()
                _call_with(self.transforms[place].memorize_chunk, keys, *data)
                self.transforms[place].memorize_finish()
            result = np.asarray(_call_with(self.transforms[place].transform, keys, *data))
            is_spline = result.ndim == 2 and result.shape[1] > 1 and function is not poly
            self.spline |= is_spline
            if is_new and is_number and not is_spline and result.dtype.kind == "f":
                self._check_not_swamped(first, result.reshape(len(result), -1)[:, 0], index)
            return result

        data = [self._operand(operand) for operand in operands]
        result = self._on_known_rows(learn_and_apply, data, missing)
        return Value(result, missing | is_nan(result, len(missing)))

    def _check_not_swamped(self, before: Any, after: Any, index: pd.Index) -> None:
        """Refuse a transform whose mean a wild code has taken so far that the rest is lost."""
        low, high = np.quantile(after, [0.25, 0.75], method="nearest")
        deviations = np.abs(before - np.median(before))
        if high - low < _LOST * abs(high) and deviations.max() * _LOST > np.median(deviations) > 0:
            name, row = self.columns[0], int(deviations.argmax())
            raise DataError(
                f"{name!r} is {before[row]:g} in row {item(index, row)!r}, which swamps the "
                f"other rows in {self.code!r}. Use {name} untransformed, or correct the value."
            )


def _is_unpacked(node: ast.AST) -> bool:
    return isinstance(node, ast.Starred) or (isinstance(node, ast.keyword) and node.arg is None)


def _call_with(function: Callable[..., Any], keys: list[str], *values: Any) -> Any:
    """Call a function, with the last values as the keywords ``keys``."""
    split = len(values) - len(keys)
    return function(*values[:split], **dict(zip(keys, values[split:], strict=True)))


def _call_method(path: list[str], owner: Any, /, *args: Any, **keywords: Any) -> Any:
    return reduce(_attribute_of, path, owner)(*args, **keywords)


def _attribute_of(data: Any, name: str) -> Any:
    if name == "str" and isinstance(data, pd.Series) and data.isna().all():
        data = data.astype(OBJECT)  # with no value, a column cannot show that it is text
    return getattr(data, name)


def _as_where(conditions: ast.expr, choices: ast.expr, default: Any = None) -> ast.expr | None:
    """Rewrite the arguments of ``np.select`` as nested calls of ``np.where``."""
    if not (isinstance(conditions, ast.List) and isinstance(choices, ast.List)):
        return None
    nested = default or ast.Constant(0)
    for test, choice in reversed(list(zip(conditions.elts, choices.elts, strict=True))):
        nested = ast.Call(ast.Constant(np.where), [test, choice, nested], [])  # type: ignore[arg-type]
    return nested
