"""The data's own variables behind a design's columns: the x of np.log(x), or the g of C(g)."""

import ast
import builtins
import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cbireg._design.arrays import Columns
from cbireg._design.design import Design
from cbireg._design.functions import FUNCTIONS
from cbireg._design.recipe import Recipe
from cbireg._design.syntax import split_outside_brackets, uncoded
from cbireg._design.values import plain
from cbireg.exceptions import DataError


def variables_of(design: Design, term: str) -> list[str]:
    """Return the variables that a term, or one of its factors, reads."""
    recipe = design.recipe
    if not isinstance(recipe, Recipe) or term in design.variables:
        return [term]
    if term not in recipe.levels:
        parts = split_outside_brackets(term, ":")
        found = (
            name for part in parts if part in recipe.levels for name in variables_of(design, part)
        )
        return list(dict.fromkeys(found))
    columns = {_as_in_code(name): name for name in design.variables}
    found = (
        columns.get(name, name)
        for name in _names_in(term, frozenset(columns))
        if name in columns or not (name in recipe.training.others or _is_built_in(name))
    )
    return list(dict.fromkeys(found))


def model_variables(design: Design) -> list[str]:
    """Return the variables of all the terms, in the order of the formula."""
    recipe = design.recipe
    if not isinstance(recipe, Recipe):
        return list(recipe.names) if isinstance(recipe, Columns) else []
    return list(
        dict.fromkeys(name for code in recipe.levels for name in variables_of(design, code))
    )


def read_variable(design: Design, name: str, frame: pd.DataFrame | None = None) -> pd.Series:
    """Return a variable on the rows used: from an aligned frame, or from what the fit holds.

    A fit that was loaded has no table. It still has the variables that are terms or factors as
    they stand, and those that a transform such as ``bs`` learnt from.
    """
    table, values = design.table, None
    if name in design.variables and table.source is not None:
        values = table.column(name)
        values = values.iloc[design.positions] if isinstance(values, pd.Series) else values
    elif (values := _held(design, name)) is None and frame is not None and name in frame:
        values = frame[name]
    if values is None:
        remedy = "Make it a column of the data, and fit again."
        if name in design.variables:
            remedy = "Pass the frame that was fitted as data=."
        raise DataError(f"The fit does not hold the values of {name!r}, only terms in it. {remedy}")
    if np.ndim(values) != 1:
        raise DataError(f"{name!r} has several columns. Make each a column of the data.")
    return pd.Series(plain(pd.Series(values).reset_index(drop=True)), name=name)


def _held(design: Design, name: str) -> Any:
    spellings = name, f'Q("{name}")', f"Q({name!r})"
    for code, factor in design.factors.items():
        if uncoded(code) in spellings:
            return pd.Series(factor.levels.take(factor.values)).infer_objects()
    for code in spellings:
        if code in design.exog_names:
            return design.exog[:, design.exog_names.index(code)]
        if design.aliases and code in design.aliased and not design.absorbed:
            return design.exog @ design.aliases.combinations[:, design.aliased.index(code)]
    learnt = design.recipe.training.columns.get(name) if isinstance(design.recipe, Recipe) else None
    if isinstance(learnt, pd.Series):  # it has the rows with a missing value too
        if len(learnt) == len(design.index):
            return learnt
        if len(learnt) == len(design.table.index):
            return learnt.iloc[design.positions]
        if learnt.index.is_unique:
            return learnt.loc[design.index]
    return None


def _as_in_code(name: str) -> str:
    """Spell a column as Python reads it, for which a micro sign is a mu."""
    return unicodedata.normalize("NFKC", str(name))


def _is_built_in(name: str) -> bool:
    return name in FUNCTIONS or hasattr(builtins, name)


@lru_cache(maxsize=256)
def _names_in(code: str, columns: frozenset[str]) -> tuple[str, ...]:
    """Return the names that code reads as values, and so not as functions or keywords."""

    def walk(node: ast.AST) -> list[str]:
        match node:
            case ast.Name(name):
                return [name]
            case ast.Attribute() if ast.unparse(node) in columns:  # Sepal.Length
                return [ast.unparse(node)]
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return [_as_in_code(str(name))]
            case ast.Call(ast.Name("C" | "factor" | "relevel"), [first, *_]):
                return walk(first)
            case ast.Call(ast.Name(), arguments, keywords):
                return [name for part in (*arguments, *keywords) for name in walk(part)]
        own = {getattr(each, "id", None) or each.arg for each in _bound_in(node)}
        found = (name for part in ast.iter_child_nodes(node) for name in walk(part))
        return [name for name in found if name not in own]

    return tuple(walk(ast.parse(code, mode="eval")))


def _bound_in(node: ast.AST) -> list[Any]:
    """Return the arguments of a lambda, or the loop variables of a comprehension."""
    if isinstance(node, ast.Lambda):
        return [*node.args.args]
    targets = (ast.walk(loop.target) for loop in getattr(node, "generators", []))
    return [each for target in targets for each in target if isinstance(each, ast.Name)]
