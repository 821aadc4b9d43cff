"""A node of a formula's syntax tree, as a Python function of its operands."""

import ast
import copy
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

# These decide for themselves what to evaluate, or how often, so their operands are their names.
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


class Operation(NamedTuple):
    """``apply`` takes the values of the ``operands``. Of a call, the first is the function."""

    apply: Callable[..., Any]
    operands: list[ast.expr]
    words: list[str]  # its name, and those of its keywords
    called: set[ast.expr]  # the operands that are called
    is_method: bool = False  # then the first operand is the method's owner
    operator: Any = None  # if it is one that needs care


def operation_of(node: ast.expr) -> Operation:
    """Take a node apart, one level deep."""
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
    """Tell whether a child only leads to a method, as in ``g.str.lower()``."""
    if not isinstance(child, ast.Attribute):
        return False
    return isinstance(parent, ast.Call) or (
        isinstance(parent, ast.Attribute | ast.Subscript) and child.attr in _ACCESSORS
    )


def _indivisible(node: ast.expr) -> Operation:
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
    # A quoted column is looked up by the code itself, but its missing values count.
    quoted = [
        c for c in calls if ast.unparse(c.func) == "Q" and isinstance(c.args[0], ast.Constant)
    ]
    apply = _function(node, [*names, *(f"_{place}" for place in range(len(quoted)))])
    words = ["", *map(_called_name, calls)]
    words += ["COMPARE_OP" for each in nodes if isinstance(each, ast.Compare)]
    return Operation(apply, [*names.values(), *quoted], words, {*called})


def _function(body: ast.expr, names: list[str]) -> Callable[..., Any]:
    arguments = ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])
    tree = ast.fix_missing_locations(ast.Expression(ast.Lambda(arguments, body)))
    return eval(compile(tree, "<formula>", "eval"), {})
