"""Split a factor's code into steps of one operation each, so that each can be watched."""

import ast
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

Operands = dict[str, Any]

_OPERATIONS = ast.Call | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Subscript | ast.Attribute
_INDIVISIBLE = (
    ast.Lambda | ast.IfExp | ast.BoolOp | ast.JoinedStr
    | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
)  # fmt: skip


@dataclass(frozen=True)
class Step:
    """One operation, whose operands are names in the formula or earlier steps' results."""

    result: str
    node: ast.expr
    code: CodeType
    names: tuple[str, ...]
    called: frozenset[str]  # the names that are used as functions

    @property
    def function(self) -> str:
        """The name of the function that the step calls, if it has a plain one."""
        return str(getattr(getattr(self.node, "func", None), "id", ""))

    def is_elementary(self, operands: Operands) -> bool:
        """Tell whether the step is an operator or a ufunc, which treats each row by itself."""
        if not isinstance(self.node, ast.Call):
            return isinstance(self.node, ast.BinOp | ast.UnaryOp | ast.Compare)
        module, _, name = ast.unparse(self.node.func).rpartition(".")
        in_numpy = operands.get(module) is np
        return isinstance(getattr(np, name, None) if in_numpy else operands.get(name), np.ufunc)

    def is_blind(self) -> bool:
        """Tell whether the step compares or converts, and so has no way to deal with a gap."""
        node = self.node
        if isinstance(node, ast.Compare):  # "x != x" does ask whether x is missing
            return ast.dump(node.left) != ast.dump(node.comparators[0])
        return getattr(getattr(node, "func", node), "attr", "") in ("astype", "codes")


def run(step: Step, operands: Operands) -> Any:
    """Return the step's value."""
    return eval(step.code, dict(operands))


@lru_cache(maxsize=1024)
def split(code: str, dotted: tuple[str, ...] = ()) -> tuple[Step, ...]:
    """Return the steps in order. ``dotted`` are columns with names such as ``Sepal.Length``."""
    tree, steps = ast.parse(code, mode="eval").body, list[Step]()
    # A chain such as g.str.lower() is one operation on g.
    chained = {n.func for n in ast.walk(tree) if isinstance(n, ast.Call)}
    chained |= {n.value for n in ast.walk(tree) if isinstance(n, ast.Attribute)}

    class Splitter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, ast.Attribute) and ast.unparse(node) in dotted:
                node = ast.Call(ast.Name("Q"), [ast.Constant(ast.unparse(node))], [])
            elif not isinstance(node, _INDIVISIBLE):
                self.generic_visit(node)
                link = isinstance(node, ast.Attribute) and node in chained
                if node is not tree and (link or not isinstance(node, _OPERATIONS)):
                    return node
            elif node is not tree and isinstance(node, ast.Lambda | ast.GeneratorExp):
                return node
            steps.append(_step(f"_step{len(steps)}", ast.unparse(node)))
            return ast.Name(steps[-1].result)

    Splitter().visit(tree)
    return tuple(steps)


def _step(result: str, text: str) -> Step:
    tree = ast.parse(text, mode="eval")
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    called = {n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)}
    free = tuple(dict.fromkeys(name.id for name in names if name.id not in bound))
    return Step(result, tree.body, compile(tree, "<formula>", "eval"), free, frozenset(called))
