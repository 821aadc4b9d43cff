"""The data's own variables behind a design's columns: the x of np.log(x), or the g of C(g)."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask
from cbireg._design.arrays import Columns
from cbireg._design.design import Design
from cbireg._design.values import FLOAT, OBJECT, item, plain
from cbireg._formula.functions import FUNCTIONS
from cbireg._formula.recipe import Recipe
from cbireg._formula.syntax import split_outside_brackets, uncoded
from cbireg._values.suspects import Variable
from cbireg.exceptions import CBIRegError, DataError

# Values this close, relative to their size, are equal: a frame may have been through a file.
_SAME = 1e-5
_GLANCE = 1000  # This many rows show whether a transform keeps the order of the values.
_EQUALS = re.compile(r"[=!]= *(-?\d+(?:\.\d+)?)")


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
    return variables_in_code(design, recipe, term)


def variables_in_code(design: Design, recipe: Recipe, code: str) -> list[str]:
    """Return the variables that the code of a factor or a response reads, in their order there."""
    columns = {_as_in_code(name): name for name in design.variables}
    found = (
        columns.get(name, name)
        for name in _names_in(code, frozenset(columns))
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


def numeric_variables(design: Design) -> list[Variable]:
    """Return the numeric variables behind the model columns and the responses.

    A column is its own variable if no plain one is behind it, as with a date. So is one whose value
    comes from other rows, such as ``x.shift(1)``.
    """
    found, covered = [], set[str]()
    unstable = design.recipe.unstable() if design.sources else []
    for name, source in design.sources.items():
        codes = set(source.factors).difference(unstable)
        terms = [t for t in design.terms if codes.intersection(split_outside_brackets(t, ":"))]
        if terms or codes.intersection(design.endog_names):
            columns = [column for term in terms for column in design.terms[term]]
            handled = tuple(float(text) for code in codes for text in _EQUALS.findall(code))
            entered = [j for j, code in enumerate(design.endog_names) if code in codes]
            found.append(
                Variable(name, source.values, columns, None if terms else entered[0], handled)
            )
            covered.update(terms, codes)
    for term, columns in design.terms.items():
        for column in columns if term not in covered and term != "Intercept" else ():
            if not design.categorical[column]:
                found.append(Variable(design.exog_names[column], design.exog[:, column], [column]))
    for j, name in enumerate(design.endog_names):
        if name not in covered:
            found.append(Variable(name, design.endog[:, j], [], j))
    return found


def own_units(design: Design, code: str, column: Array) -> tuple[str, Array, bool]:
    """Return the x behind a model column or a response such as np.log(x), with its name.

    The last result tells whether x falls as the column rises. If the column is no monotone function
    of one variable, it is returned itself.
    """
    behind = [(name, s.values) for name, s in design.sources.items() if code in s.factors]
    if len(behind) == 1:
        name, values = behind[0]
        rows = spread_rows(len(values), _GLANCE)
        rows = rows[np.argsort(values[rows])]
        steps, is_tied = np.diff(column[rows]), np.diff(values[rows]) == 0
        if not steps[is_tied].any() and (
            (steps[~is_tied] > 0).all() or (steps[~is_tied] < 0).all()
        ):
            return name, values, bool(steps.sum() < 0)
    return code, column, False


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


def check_same_rows(design: Design, frame: pd.DataFrame) -> None:
    """Refuse an aligned frame in which a column of the model has other values than were fitted."""
    for name, fitted, given in _pairs(design, frame):
        fitted, given = (
            plain(pd.Series(values).reset_index(drop=True)) for values in (fitted, given)
        )
        if fitted.dtype.kind in "biuf" and given.dtype.kind in "biuf":
            ours, theirs = fitted.to_numpy(FLOAT), given.to_numpy(FLOAT)
            differs = ~np.isclose(theirs, ours, rtol=_SAME, atol=0, equal_nan=True)
        else:  # text may have been spelt anew, but must part the rows alike
            ours, theirs = (pd.factorize(values.astype(OBJECT))[0] for values in (fitted, given))
            differs = ours != theirs
        _refuse(design, name, differs)


def check_same_columns(design: Design, frame: pd.DataFrame) -> None:
    """Refuse an aligned frame that does not give the model columns of a fit that was loaded.

    Such a fit cannot compare a variable that it holds only under a function in any other way.
    """
    if design.table.source is None and design.formula is not None:
        columns = design.without_aliased(design.recipe(frame)[0])
        for name, fitted, given in zip(design.exog_names, design.exog.T, columns.T, strict=True):
            typical = np.median(np.abs(fitted[fitted != 0]))
            _refuse(design, name, ~np.isclose(given, fitted, rtol=_SAME, atol=_SAME * typical))


def _refuse(design: Design, name: str, differs: Mask) -> None:
    if differs.any():
        raise DataError(
            f"data is not the frame that was fitted: {name!r} has another value in row "
            f"{item(design.index, int(differs.argmax()))!r}. If it was sorted or changed "
            "since, fit it again, or pass the rows with their original labels or order."
        )


def _pairs(design: Design, frame: pd.DataFrame) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, the fitted values and the frame's, for each part that both have."""
    frame = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    known: dict[str, Any] = dict(zip(design.exog_names, design.exog.T, strict=True))
    known |= zip(design.endog_names, design.endog.T, strict=True)
    factors = design.factors | design.absorbed
    known |= {name: f.cells() for name, f in factors.items() if name not in design.misnamed}
    if design.table.source is not None:
        fitted = design.align()
        known |= {name: fitted[name] for name in design.variables}
    # Arrays name their columns by position, which says nothing of a frame's.
    named = design.formula is not None or getattr(design.recipe, "named", False)
    shared = [name for name in known if name in frame and named]
    yield from ((name, known[name], frame[name]) for name in shared)
    if named and not shared:  # a loaded fit has only its transformed columns
        with suppress(CBIRegError):
            columns = design.new_rows(frame)[0].T
            yield from zip(design.exog_names, design.exog.T, columns, strict=True)
