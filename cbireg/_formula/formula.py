"""The one path from a formula and a frame to a `Design`."""

import re
from collections import defaultdict
from collections.abc import Container
from typing import Any

import numpy as np

from cbireg._caller import caller_scope
from cbireg._core.types import Mask
from cbireg._design.design import Design, Source, check_width
from cbireg._design.selection import DataOptions, Selection
from cbireg._design.table import DataTable
from cbireg._design.values import OBJECT, Levels, Numbers, check_finite, is_single, plain
from cbireg._design.zeros import without_rounding
from cbireg._formula.coding import Values, code_terms, multiply_out
from cbireg._formula.expression import Expression, evaluate
from cbireg._formula.names import Names
from cbireg._formula.recipe import Recipe
from cbireg._formula.syntax import Formula, expand_dot, has_dot, parse, respell, uncoded
from cbireg.exceptions import DataError, FitWarning

_COMPARISON = re.compile(r"[<>]|\bcut\(")


def formula_design(formula: str, data: Any, options: DataOptions) -> Design:
    """Evaluate a formula on a frame, with names from the user's scope."""
    if not isinstance(formula, str):
        raise DataError(f'formula must be text such as "y ~ x", not a {type(formula).__name__}.')
    selection = Selection.of(DataTable.of(data), options)
    table, whole = selection.table, options.subset is None and not len(selection.weightless)
    names = Names(table, caller_scope(), None if whole else selection.positions, fitting=True)
    formula, values, response_codes = _formula_and_responses(respell(formula), names, selection)
    parsed = parse(formula)
    codes = list(dict.fromkeys(code for term in parsed.terms for code in term))
    for code in parsed.responses:
        if code in codes:
            raise DataError(f"{code!r} is both a response and a regressor.")
    expressions = {code: Expression(code, names, {}) for code in codes}
    values = {code: evaluate(expressions[code], "any") for code in codes} | values

    kept = selection.complete(
        {code: factor.missing for code, factor in values.items()}, options.missing
    )
    rows = selection.fields(kept)
    index = rows["index"]
    values = values if kept.all() else {code: factor.take(kept) for code, factor in values.items()}
    for code, factor in values.items():
        if isinstance(factor, Numbers):
            check_finite(factor.values, [code] * factor.values.shape[1], index)
    responses = {code: without_rounding(values.pop(code).values) for code in parsed.responses}

    warnings = [*parsed.slips, *names.warnings, *selection.warnings]
    coding = code_terms(parsed.terms, values, warnings, absorbing=bool(selection.absorbed))
    factors = {c: v.without_unused() for c, v in values.items() if isinstance(v, Levels)}
    regressors: Values = values | factors
    numbers = {
        c: Numbers(without_rounding(v.values)) for c, v in values.items() if c not in factors
    }
    exog = multiply_out(coding.blocks, regressors | numbers, len(index), len(coding.names))
    if any(len(block) > 1 for block in coding.blocks):
        check_finite(exog, coding.names, index)
    # A spline basis is like a factor: bounded, and zero in most rows.
    discrete = {code for code in codes if code in factors or expressions[code].spline}
    by_block = np.array([any(c in discrete for c, _ in block) for block in coding.blocks], bool)
    columns = names.inputs.columns
    return Design(
        exog=exog,
        endog=np.hstack(list(responses.values())),
        exog_names=coding.names,
        endog_names=[name for c, y in responses.items() for name in _column_names(c, y.shape[1])],
        categorical=by_block.repeat(coding.widths),
        factors=factors,
        recipe=Recipe.of(coding, regressors, expressions, names.inputs, np.flatnonzero(kept)),
        formula=formula,
        single_precision=any(is_single(columns.get(code)) for code in responses),
        variables=[name for name in columns if name in table.names],
        terms=coding.terms,
        sources=_sources(parsed, expressions | response_codes, factors, names, kept),
        warnings=tuple(map(FitWarning, dict.fromkeys(warnings))),
        **rows,
    ).resolve(options.collinear)


def _formula_and_responses(
    formula: str, names: Names, selection: Selection
) -> tuple[str, Values, dict[str, Expression]]:
    """Write out a dot as the columns that serve as no response, weight or absorbed factor."""
    responses = parse(formula.partition("~")[0] + "~ 1" if has_dot(formula) else formula).responses
    expressions = {code: Expression(code, names, {}) for code in responses}
    values = {code: evaluate(expressions[code], "response") for code in responses}
    if not has_dot(formula):
        return formula, values, expressions
    taken = {*names.inputs.columns, *selection.weights.names.values()}
    taken.update(column for ids in selection.absorbed.values() for column in ids.columns)
    others = [name for name in selection.table.names if name not in taken]
    check_width(len(others), ".")
    return expand_dot(formula, others), values, expressions


def _sources(
    parsed: Formula,
    expressions: dict[str, Expression],
    factors: Container[str],
    names: Names,
    kept: Mask,
) -> dict[str, Source]:
    """Keep the numeric variables that are not simply a column or a response of the model."""
    readers: dict[Any, list[str]] = defaultdict(list)
    for code, expression in expressions.items():
        read = [code] if code in names.inputs.columns else expression.columns
        for name in dict.fromkeys(read):
            # The numbers in C(x) are mere labels, but those in I(x > 65) are not.
            if code not in factors or _COMPARISON.search(uncoded(code)):
                readers[name].append(code)
    multiplied = {code for term in parsed.terms if len(term) > 1 for code in term}
    sources = {}
    for name, codes in readers.items():
        if codes == [name] and name not in multiplied:
            continue
        column = plain(names.inputs.columns[name])
        if np.ndim(column) == 1 and getattr(column, "dtype", OBJECT).kind in "iuf":
            values = np.asarray(column, dtype=float)[kept]
            if (known := np.isfinite(values)).any():  # the formula may have filled the others
                filled = (
                    values if known.all() else np.where(known, values, np.median(values[known]))
                )
                sources[str(name)] = Source(filled, codes)
    return sources


def _column_names(code: str, count: int) -> list[str]:
    return [code] if count == 1 else [f"{code}[{column}]" for column in range(count)]
