"""The one path from a formula and a frame to a `Design`, and back to new frames.

patsy parses the formula, runs its transforms and chooses the contrasts. The factors are
evaluated and multiplied out here, because patsy's builder fails on pd.NA, keeps unused
levels, loops over text in Python, and cannot be pickled.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from cbireg._core.types import Array, Mask
from cbireg._design.caller import caller_scope
from cbireg._design.design import Design, check_finite, check_width
from cbireg._design.factors import Inputs, read_source
from cbireg._design.selection import Selection
from cbireg._design.table import Table
from cbireg._design.values import Levels, Numbers, is_single
from cbireg.exceptions import DataError

_Values = dict[str, Numbers | Levels]
# The factors of a run of columns, each with its contrast matrix if it is categorical.
_Block = list[tuple[str, Array | None]]


@dataclass
class Recipe:
    """How to build the same model columns from a new frame."""

    blocks: list[_Block]
    levels: dict[str, pd.Index | None]  # of each factor; None for a numeric one
    training: Inputs  # what transforms such as bs() learn from, and the user's functions
    width: int

    def __call__(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the model columns, NaN in rows with a missing value, and the labels."""
        table = Table.of(data)
        inputs = Inputs.gather(list(self.levels), table, self.training.others, fitting=False)
        kinds = {
            code: "numbers" if known is None else "levels" for code, known in self.levels.items()
        }
        values, kept = _evaluate(inputs, kinds, None, "drop", self.training)
        for code, factor in values.items():
            if isinstance(factor, Levels):
                values[code] = factor.recode(code, self.levels[code], table.index[kept])
        exog = np.full((len(kept), self.width), np.nan)
        exog[kept] = _multiply_out(self.blocks, values, int(kept.sum()), self.width)
        return exog, table.index

    def __getstate__(self) -> dict[str, Any]:
        # pickle cannot store modules, lambdas or local functions.
        packed = {}
        for name, value in self.training.others.items():
            with contextlib.suppress(Exception):  # predict() then names what is missing
                packed[name] = cloudpickle.dumps(value)
        return {
            **vars(self),
            "training": Inputs(self.training.columns, packed, self.training.index),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        others = self.training.others
        others.update({name: cloudpickle.loads(value) for name, value in others.items()})


def formula_design(
    formula: str,
    data: Any,
    subset: Any = None,
    missing: str = "drop",
    *,
    weights: Any = None,
    collinear: str = "raise",
    absorb: Any = None,
) -> Design:
    """Evaluate a formula on a frame, with names from the user's scope."""
    if not isinstance(formula, str):
        raise DataError(f'formula must be text such as "y ~ x", not a {type(formula).__name__}.')
    responses, terms = _parse(formula)
    regressors = list(dict.fromkeys(code for term in terms for code in term))
    kinds = dict.fromkeys(regressors, "any") | dict.fromkeys(responses, "response")
    for code in set(responses) & set(regressors):
        raise DataError(f"{code!r} is both a response and a regressor.")
    table = Table.of(data)
    inputs = Inputs.gather(list(kinds), table, caller_scope())
    selection = Selection.of(table, subset, weights, absorb)
    if subset is not None or len(selection.weightless):
        inputs = inputs.take(selection.positions)
    values, kept = _evaluate(inputs, kinds, selection, missing)
    rows = selection.fields(kept)
    index = rows["index"]

    factors = {c: v.without_unused() for c, v in values.items() if isinstance(v, Levels)}
    values |= factors
    # A spline basis is like a factor: bounded, and zero in most rows.
    splines = {c for c in regressors if values[c].values.shape[1:] > (1,) and inputs.learns(c)}
    if selection.absorbed:
        terms = ((), *(term for term in terms if term))
    blocks, names, categorical, spans = _code_terms(terms, values, splines)
    if selection.absorbed:  # the effects take the intercept's place
        blocks, names, categorical = blocks[1:], names[1:], categorical[1:]
        spans = {term: [c - 1 for c in span] for term, span in list(spans.items())[1:]}
    levels = {code: factors[code].levels if code in factors else None for code in regressors}
    exog = _multiply_out(blocks, values, len(index), len(names))
    if any(len(block) > 1 for block in blocks):
        check_finite(exog, names, index)
    return Design(
        exog=exog,
        endog=np.hstack([values[code].values for code in responses]),
        exog_names=names,
        endog_names=[n for c in responses for n in _column_names(c, values[c].values.shape[1])],
        categorical=categorical,
        factors=factors,
        recipe=Recipe(blocks, levels, _training(inputs, regressors), len(names)),
        formula=formula,
        single_precision=any(is_single(inputs.columns.get(code)) for code in responses),
        variables=[name for name in inputs.columns if name in table.names],
        terms=spans,
        **rows,
    ).resolve(collinear)


@lru_cache(maxsize=64)
def _parse(formula: str) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """Return the code of each response, and of each factor of each term."""
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError) as error:
        raise DataError(f"Cannot read the formula: {error}") from None
    left = description.lhs_termlist
    if not left or any(len(term.factors) != 1 for term in left):
        raise DataError(f'The formula {formula!r} needs a response before the "~".')
    if not description.rhs_termlist:
        raise DataError(f"The formula {formula!r} has no terms to fit.")
    terms = tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist)
    return tuple(term.factors[0].code for term in left), terms


def _training(inputs: Inputs, codes: list[str]) -> Inputs:
    """Keep a copy of the columns that transforms learnt from."""
    learnt = {name for code in codes if inputs.learns(code) for name in read_source(code).names}
    columns = {name: inputs.columns[name].copy() for name in learnt & inputs.columns.keys()}
    return Inputs(columns, inputs.others, inputs.index if columns else inputs.index[:0])


def _evaluate(
    inputs: Inputs,
    kinds: Mapping[str, str],
    selection: Selection | None,
    missing: str,
    training: Inputs | None = None,
) -> tuple[_Values, Mask]:
    """Return each factor on the complete rows, and which rows those are."""
    values = {}
    if len(inputs.index):
        values = {code: inputs.evaluate(code, kind, training) for code, kind in kinds.items()}
    gaps = {code: factor.missing for code, factor in values.items()}
    complete = (
        selection.complete(gaps, missing)
        if selection
        else ~np.any([np.zeros(len(inputs.index), dtype=bool), *gaps.values()], axis=0)
    )
    index = inputs.index
    if not complete.all():
        values = {code: factor.take(complete) for code, factor in values.items()}
        index = index[complete]
    for code, factor in values.items():
        if isinstance(factor, Numbers):
            check_finite(factor.values, [code] * factor.values.shape[1], index)
    return values, complete


def _code_terms(
    terms: tuple[tuple[str, ...], ...], values: _Values, splines: set[str]
) -> tuple[list[_Block], list[str], Mask, dict[str, list[int]]]:
    """Let patsy order, code and name the columns, from a one-row stand-in for the data."""
    template: dict[str, Any] = {}
    fewest = {}
    for code, factor in values.items():
        if isinstance(factor, Levels):
            template[code] = patsy.builtins.C([], factor.contrast, factor.levels.tolist())
            fewest[code] = max(len(factor.levels) - 1, 1)
        else:
            template[code], fewest[code] = factor.values[:1], factor.values.shape[1]
    widths = {":".join(term): prod(fewest[code] for code in term) for term in terms}
    check_width(sum(widths.values()), max(widths, key=widths.__getitem__))
    termlist = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([template]), 0)
    except (patsy.PatsyError, ValueError) as error:
        names = ", ".join(repr(code) for code in values if isinstance(values[code], Levels))
        raise DataError(f"Cannot code the levels of {names}: {error}") from error
    spans = info.term_name_slices
    check_width(len(info.column_names), max(spans, key=lambda t: spans[t].stop - spans[t].start))
    blocks, categorical = [], []
    for subterm in (subterm for coding in info.term_codings.values() for subterm in coding):
        contrasts = {f.name(): c.matrix for f, c in subterm.contrast_matrices.items()}
        blocks.append([(f.name(), contrasts.get(f.name())) for f in subterm.factors])
        discrete = bool(contrasts) or any(code in splines for code, _ in blocks[-1])
        categorical += [discrete] * subterm.num_columns
    columns = {term: list(range(span.start, span.stop)) for term, span in spans.items()}
    return blocks, info.column_names, np.array(categorical, dtype=bool), columns


def _multiply_out(blocks: list[_Block], values: _Values, n: int, width: int) -> Array:
    """Return the model columns; within a block the first factor varies fastest."""
    exog = np.empty((width, n))
    filled = 0
    for block in blocks if n else []:
        product = np.ones((1, 1))
        for code, contrast in block:
            raw = values[code].values
            part = raw.T if contrast is None else contrast.T[:, raw]
            with np.errstate(over="ignore", invalid="ignore"):
                product = (part[:, None, :] * product).reshape(-1, n)
        exog[filled : filled + len(product)] = product
        filled += len(product)
    return exog.T


def _column_names(code: str, count: int) -> list[str]:
    return [code] if count == 1 else [f"{code}[{column}]" for column in range(count)]
