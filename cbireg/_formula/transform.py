"""Recognize a response that is a log, a root or a reciprocal, so that it can be undone."""

import ast
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array, Mask
from cbireg._design.design import Design
from cbireg._design.table import DataTable
from cbireg._formula.expression import Expression
from cbireg._formula.functions import FUNCTIONS
from cbireg._formula.names import Names
from cbireg._formula.recipe import Recipe
from cbireg._formula.variables import variables_in_code
from cbireg.exceptions import DataError, OptionError

_BASES = {np.log: np.e, np.log1p: np.e, np.log2: 2, np.log10: 10, FUNCTIONS["log"]: np.e}
_POWERS = {np.sqrt: 0.5, np.cbrt: 1 / 3, np.reciprocal: -1.0}


@dataclass(frozen=True)
class Transform:
    """A response z = a f(b y + c) + d, in which f is a power or the natural log.

    ``name`` is the code of y, ``outer`` is (a, d) and ``inner`` is (b, c). A ``power`` of 0 stands
    for the log. If ``is_signed``, the power keeps a negative sign, as a cube root does.
    """

    name: str
    power: float = 1.0
    outer: tuple[float, float] = (1.0, 0.0)
    inner: tuple[float, float] = (1.0, 0.0)
    is_signed: bool = True

    @property
    def has_ratios(self) -> bool:
        """Whether a difference of z is the log of a ratio of y."""
        return self.power == 0 and self.inner[1] == 0

    @property
    def is_harmonic(self) -> bool:
        """Whether a mean of z gives the harmonic mean of y."""
        return self.power == -1 and self.inner[1] == 0

    @np.errstate(all="ignore")
    def undo(self, z: Array) -> Array:
        """Return y. A z that no y gives, such as a negative root, is taken at the nearest end."""
        inside = self._inside(z)
        if self.power == 0:
            inside = np.exp(inside)
        else:
            inside = np.copysign(np.abs(inside) ** (1 / self.power), inside)
        return np.asarray((inside - self.inner[1]) / self.inner[0])

    @np.errstate(all="ignore")
    def stretch(self, z: Array) -> Array:
        """Return |dy / dz|, by which the delta method multiplies a standard error."""
        inside, power = self._inside(z), self.power
        slope = np.abs(inside) ** (1 / power - 1) / power if power else np.exp(inside)
        return np.asarray(np.abs(slope / (self.outer[0] * self.inner[0])))

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the limits of y, which change places if the transform is a falling one."""
        ends = self.undo(lower), self.undo(upper)
        return np.minimum(*ends), np.maximum(*ends)

    def is_beyond(self, z: Array) -> Mask:
        """Mark the z that no y gives."""
        return np.asarray(self._inside(z) > (z - self.outer[1]) / self.outer[0])

    def _inside(self, z: Array) -> Array:
        inside = (z - self.outer[1]) / self.outer[0]
        return inside if self.is_signed or self.power == 0 else np.maximum(inside, 0.0)


def response_transform(design: Design, response: int, kept: Mask) -> Transform:
    """Read one response's code, or refuse it if it is no transform that can be undone."""
    code, recipe = design.endog_names[response], design.recipe
    if not isinstance(recipe, Recipe) or code in design.variables:
        return Transform(code)
    try:
        found = _Reader(design, recipe, code).read(ast.parse(code, mode="eval").body)
    except DataError:  # a function of the user's was lost when the fit was saved
        found = None
    if found is None:
        raise OptionError(
            f"original_scale cannot undo the response {code!r}. It knows a log to any base, log1p, "
            "a root and a reciprocal, with constants added or multiplied."
        )
    if found.power == -1:
        signs = np.unique(np.sign((design.endog[kept, response] - found.outer[1]) / found.outer[0]))
        if len(signs) > 1:
            raise OptionError(f"original_scale cannot undo {code!r}, whose values have both signs.")
        (a, d), (b, c), sign = found.outer, found.inner, float(signs[0])
        return replace(found, outer=(sign * a, d), inner=(sign * b, sign * c))
    return found


class _Reader:
    """Builds a `Transform` from a syntax tree, from the variable outwards.

    Functions are known by what they are and not by their names, which the user may have rebound.
    """

    def __init__(self, design: Design, recipe: Recipe, code: str) -> None:
        self._design, self._recipe = design, recipe
        table = DataTable(None, [], pd.RangeIndex(0))
        self._constants = Expression(code, Names(table, recipe.training.others, fitting=False), {})

    def read(self, node: ast.expr) -> Transform | None:
        """Return the transform of a part of the code, or None if it is not one that is known."""
        variables = self._variables(node)
        match node:
            case ast.Name() | ast.Call(ast.Name("Q")):
                return Transform(variables[0]) if variables else None
            case ast.Attribute() if variables == [ast.unparse(node)]:
                return Transform(variables[0])
            case ast.UnaryOp(ast.USub(), operand):
                return _scaled(self.read(operand), -1, 0)
            case ast.BinOp(left, operator, right):
                return self._arithmetic(left, operator, right)
            case ast.Call(function, [first, *rest], keywords) if not self._variables(function):
                others = [self._number(each) for each in (*rest, *(k.value for k in keywords))]
                return _called(self._constants.run(function, True).data, self.read(first), others)
        return None

    def _arithmetic(self, left: ast.expr, sign: ast.operator, right: ast.expr) -> Transform | None:
        on_left, on_right = self._variables(left), self._variables(right)
        if on_left and on_right:
            # A quantity such as wage / hours can be the y. The odds p / (1 - p) cannot.
            sides = self.read(left), self.read(right)
            if set(on_left) & set(on_right) or not all(s and s.power == 1 for s in sides):
                return None
            return Transform(ast.unparse(ast.BinOp(left, sign, right)))
        inside = self.read(left if on_left else right)
        number = self._number(right if on_left else left)
        match sign, bool(on_left):
            case ast.Add(), _:
                return _scaled(inside, 1, number)
            case ast.Sub(), _:
                return _scaled(inside, 1, -number) if on_left else _scaled(inside, -1, number)
            case ast.Mult(), _:
                return _scaled(inside, number, 0)
            case ast.Div(), True:
                return _scaled(inside, 1 / number, 0)
            case ast.Div(), False:
                return _scaled(_raised(inside, -1), number, 0)
            case ast.Pow(), True:
                return _raised(inside, number)
        return None

    def _variables(self, node: ast.expr) -> list[str]:
        return variables_in_code(self._design, self._recipe, ast.unparse(node))

    def _number(self, node: ast.expr) -> float:
        value = None if self._variables(node) else self._constants.run(node).data
        return float(value) if isinstance(value, Real) else np.nan


def _called(function: Any, inside: Transform | None, numbers: list[float]) -> Transform | None:
    if function is FUNCTIONS["I"]:
        return inside
    if function is np.power and len(numbers) == 1:
        return _raised(inside, numbers[0])
    if function is np.log1p:
        inside = _scaled(inside, 1, 1)
    if function in _BASES:
        return _scaled(_raised(inside, 0), 1 / np.log([*numbers, _BASES[function]][0]), 0)
    raised = _raised(inside, _POWERS.get(function, np.nan))
    return raised and replace(raised, is_signed=function is np.cbrt)


def _scaled(inside: Transform | None, factor: float, term: float) -> Transform | None:
    """Return the transform of ``factor * inside + term``."""
    if inside is None or not (factor and np.isfinite(factor + term)):
        return None
    slope, constant = inside.outer
    return replace(inside, outer=(float(factor * slope), float(factor * constant + term)))


def _raised(inside: Transform | None, power: float) -> Transform | None:
    """Return the transform of ``inside ** power``, or of its log if the power is 0."""
    if inside is None or not abs(power) <= 1:
        return None
    if power == 1:
        return inside
    if inside.power == 1:
        return Transform(inside.name, power, inner=inside.outer, is_signed=False)
    # As in 1 / sqrt(y), a power of a power is one.
    slope, constant = inside.outer
    if not (power and inside.power) or constant or slope < 0:
        return None
    product = power * inside.power
    return replace(inside, power=product, outer=(slope**power, 0.0), is_signed=product == 1)
