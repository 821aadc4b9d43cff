"""One operation of a formula's code, as a Python function whose integers do not wrap around."""

import ast
import copy
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbireg._design.values import FLOAT

# These nodes decide for themselves what to evaluate, and how often, so they cannot be taken apart.
_INDIVISIBLE = (
    ast.Lambda | ast.IfExp | ast.BoolOp | ast.JoinedStr
    | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
)  # fmt: skip
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
}
_ACCESSORS = ("str", "cat", "dt")

_PRODUCTS = (np.prod, np.cumprod, np.dot, np.polyval, np.vander)


class Operation(NamedTuple):
    """One node of a syntax tree, split into a function and the nodes of its operands.

    For ``np.log(x + 1)``, the operands are the nodes ``np`` and ``x + 1``, and ``apply`` is
    ``lambda _0, _1: _0.log(_1)``. For a plain call such as ``log(x)``, the first operand is the
    function.
    """

    apply: Callable[..., Any]
    operands: list[ast.expr]
    words: list[str]  # its name, and those of its keywords
    called: set[ast.expr]  # the operands that are called
    is_method: bool = False  # then the first operand is the method's owner
    operator: Any = None  # the function of +, &, | or ^, which need checks of their own


def operation_of(node: ast.expr) -> Operation:
    """Split a node into its immediate operands and a function that combines their values."""
    if isinstance(node, _INDIVISIBLE):
        return _indivisible(node)
    operands: list[ast.expr] = []

    def hollow(part: Any, is_kept: bool = False) -> Any:
        """Copy a part, with an argument in place of each operand."""
        if isinstance(part, list):
            return [hollow(each) for each in part]
        if not isinstance(part, ast.AST):
            return part
        if isinstance(part, ast.expr) and not (
            is_kept or isinstance(part, ast.Starred | ast.Slice)
        ):
            operands.append(part)
            return ast.Name(f"_{len(operands) - 1}", ast.Load())
        twin = copy.copy(part)
        for name, child in ast.iter_fields(part):
            setattr(twin, name, hollow(child, name in ("func", "value") and _is_path(part, child)))
        return twin

    apply = _function(hollow(node, True), [f"_{place}" for place in range(len(operands))])
    if isinstance(node, ast.Call):
        words = [_called_name(node), *(keyword.arg or "" for keyword in node.keywords)]
        is_method = isinstance(node.func, ast.Attribute)
        return Operation(apply, operands, words, set() if is_method else {node.func}, is_method)
    words = [getattr(node, "attr", "")]
    return Operation(
        apply, operands, words, set(), False, _OPERATORS.get(type(getattr(node, "op", 0)))
    )


def _called_name(call: ast.Call) -> str:
    """Return the name of the function or method that is called, if it has one."""
    return str(getattr(call.func, "id", getattr(call.func, "attr", "")))


def _is_path(parent: ast.AST, child: Any) -> bool:
    """Tell whether a child node only leads to a method, as ``g.str`` does in ``g.str.lower()``.

    Such a node stays in the operation, so that the operand is the column ``g`` itself.
    """
    if not isinstance(child, ast.Attribute):
        return False
    return isinstance(parent, ast.Call) or (
        isinstance(parent, ast.Attribute | ast.Subscript) and child.attr in _ACCESSORS
    )


def _indivisible(node: ast.expr) -> Operation:
    """Return the operation of a node that must run whole, such as a lambda or a comprehension.

    Its operands are the names that it reads from outside.
    """
    nodes = list(ast.walk(node))
    loops = [each for each in nodes if isinstance(each, ast.comprehension)]
    bound = {each.arg for each in nodes if isinstance(each, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    if loops:  # the first sequence is evaluated outside the comprehension
        bound -= {each.id for each in ast.walk(loops[0].iter) if isinstance(each, ast.Name)}
    names = {n.id: n for n in nodes if isinstance(n, ast.Name) and n.id not in bound}
    calls = [each for each in nodes if isinstance(each, ast.Call)]
    called = {
        names[c.func.id] for c in calls if isinstance(c.func, ast.Name) and c.func.id in names
    }
    # The code looks up Q("a b") itself. It is an operand too, so that its missing rows are seen.
    quoted = [
        c for c in calls if ast.unparse(c.func) == "Q" and isinstance(c.args[0], ast.Constant)
    ]
    apply = _function(node, [*names, *(f"_{place}" for place in range(len(quoted)))])
    words = ["", *map(_called_name, calls)]
    words += ["COMPARE_OP" for each in nodes if isinstance(each, ast.Compare)]
    return Operation(apply, [*names.values(), *quoted], words, {*called})


def _function(body: ast.expr, names: list[str]) -> Callable[..., Any]:
    """Compile ``lambda <names>: <body>``, which can see no variable but its arguments."""
    arguments = ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])
    tree = ast.fix_missing_locations(ast.Expression(ast.Lambda(arguments, body)))
    return eval(compile(tree, "<formula>", "eval"), {})


def _fits(floats: Any, whole: Any) -> bool:
    """Tell whether a result in floats lies within the range of the same result's integer type."""
    limits = np.iinfo(np.asarray(whole).dtype)
    return bool(np.all((floats >= limits.min) & (floats < limits.max)))


def _checked(name: str) -> Callable[..., Any]:
    """Return a method of Series that gives floats wherever its integer result would overflow."""
    operation = getattr(pd.Series, name)

    def method(column: pd.Series, *args: Any, **options: Any) -> Any:
        if column.dtype.kind not in "iu":
            return operation(column, *args, **options)
        floats = operation(pd.Series(column, dtype=FLOAT), *args, **options)
        with suppress(ValueError, OverflowError):  # as for x**-1
            whole = operation(column, *args, **options)
            if np.asarray(whole).dtype.kind not in "iu" or _fits(floats, whole):
                return whole
        return floats

    return method


class Integers(pd.Series):
    """A Series of integers whose sums, products and powers become floats if they would overflow.

    NumPy's integers wrap around in silence, so ``I(income ** 4)`` could be negative. Since this is
    a Series, the guard also holds inside the user's own functions.
    """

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
    """Wrap an operation so that arithmetic on NumPy arrays of integers cannot wrap around either.

    ``call`` runs the operation, and ``function`` is what it calls, if that is known.
    """

    def in_floats(*data: Any) -> Any:
        return call(*(np.asarray(each, float) if _is_whole(each) else each for each in data))

    def on_matrices(*data: Any) -> Any:
        result = call(*data)
        if _is_whole(result):
            with suppress(TypeError):  # as for a & b, which floats do not have
                return result if _fits(floats := in_floats(*data), result) else floats
        return result

    def on_series(*data: Any) -> Any:
        data = tuple(e.item() if isinstance(e, np.generic) and _is_whole(e) else e for e in data)
        shapes = {np.shape(each) for each in data if hasattr(type(each), "shape")} - {()}
        if any(len(shape) > 1 for shape in shapes):
            return on_matrices(*data)
        if any(isinstance(each, pd.Series) for each in data) or [*map(len, shapes)] != [1]:
            return call(*data)
        result = call(*(Integers(e) if np.ndim(e) == 1 and _is_whole(e) else e for e in data))
        return result.to_numpy() if isinstance(result, pd.Series) else result

    if any(function is product for product in _PRODUCTS):
        return in_floats
    return on_series if is_operator or isinstance(function, np.ufunc) else call


def may_have_wrapped(result: Any, operands: list[Any]) -> bool:
    """Tell whether a function made integers beyond 2**62 from smaller ones, as overflow does."""

    def is_huge(data: Any) -> bool:
        if not (isinstance(data, np.ndarray | pd.Series) and data.dtype == np.int64):
            return False  # unsigned integers are usually hashes, which are meant to be huge
        # NaN cast to an integer is -2**63. Its absolute value is negative, so it does not count.
        return bool((np.abs(data) > 2**62).any())

    return is_huge(result) and not any(map(is_huge, operands))


def _is_whole(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(map(_is_whole, data))
    return str(getattr(getattr(data, "dtype", None), "kind", "O")) in "iu"
