"""Terms that a trait suggests, and the trial fit that one must pass before it is advised."""

import keyword
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from cbireg._caller import quiet
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._explain.columns import Variable, rank_misfit
from cbireg._explain.rules import Rule
from cbireg._fit.fitted import Fitted
from cbireg._fit.refits import on_rows
from cbireg._text import limit_text
from cbireg.exceptions import CBIRegError

_TRIAL_ROWS, _TRIAL_MEMBERS = 30_000, 100  # a trial's sample, and at least so many of the group
_MOST_TRIALS = 5  # for one group
_MOST_LEVELS, _ROWS_PER_LEVEL, _MOST_NAMED = 50, 5, 3
_FEWEST_FOR_STEP = 10  # a step that only fewer rows take is just their indicator
_BACK = 0.6  # of the group must return
_RESTATES = 0.1  # 1 - |Spearman's correlation|

Term = tuple[str, Array]  # as it is written in a formula, and its columns


def checked_term(fit: Fitted, group: Mask, traits: list[Rule], columns: list[Variable]) -> str:
    """Return the first term that brings most of a group back in a trial fit, if any does."""
    if fit._design.formula is None:
        return ""
    terms = (
        term
        for trait in traits
        if trait.column.in_model or not _follows_response(fit, trait.column)
        for term in _candidates(trait, columns)
    )
    tried = islice(terms, _MOST_TRIALS)
    return next((text for text, added in tried if _brings_back(fit, group, added)), "")


def _follows_response(fit: Fitted, column: Variable) -> bool:
    """Tell whether a column is so near the response that it is likely a part or a form of it."""
    if column.numbers is None:
        return False
    rows = spread_rows(fit._row_count, _TRIAL_ROWS)
    return rank_misfit(column.numbers[rows], fit._design.endog[rows, 0]) < _RESTATES


def _candidates(rule: Rule, columns: list[Variable]) -> Iterator[Term]:
    """Yield the terms to try, the plainest first."""
    column = rule.column
    if not _can_be_term(column):
        return
    name, x = _quoted(column.name), column.numbers
    codes, levels = pd.factorize(column.values)
    few = 1 < len(levels) <= min(_MOST_LEVELS, len(codes) / _ROWS_PER_LEVEL)
    dummies = (codes[:, None] == np.arange(1, len(levels))) if few else None
    if x is not None and not column.is_factor and not (rule.levels and column.has_levels):
        if not column.in_model:
            yield name, x[:, None]
            yield f"{name} + I({name}**2)", np.c_[x, x**2]
        else:
            yield f"I({name}**2)", x[:, None] ** 2
            if x.min() > 0:
                yield f"np.log({name})", np.log(x)[:, None]
        is_tail = not rule.levels and np.isinf(rule.low) != np.isinf(rule.high)
        if is_tail and rule.covers().sum() >= _FEWEST_FOR_STEP:
            sign, limit = (">=", rule.low) if np.isinf(rule.high) else ("<=", rule.high)
            text = limit_text(x, limit, upper=sign == "<=")
            yield f"I({name} {sign} {text})", rule.covers()[:, None]
    elif not column.in_model:
        if dummies is not None:
            yield f"C({name})", dummies
        elif 0 < len(rule.levels) <= _MOST_NAMED and all(map(_is_literal, rule.levels)):
            listed = [level if isinstance(level, str) else int(level) for level in rule.levels]
            yield f"I({name}.isin({listed}))", rule.covers()[:, None]
    if dummies is None or not rule.levels or not (column.has_levels or len(levels) == 2):
        return
    for other in _measured_regressors(columns, column):
        assert other.numbers is not None
        slopes, partner = dummies * other.numbers[:, None], _quoted(other.name)
        if not column.in_model:
            yield f"C({name}) * {partner}", np.c_[dummies, slopes]
        elif column.is_factor or x is None:
            yield f"C({name}):{partner}", slopes
        else:
            yield f"{name}:{partner}", (x * other.numbers)[:, None]


def _measured_regressors(columns: list[Variable], besides: Variable) -> list[Variable]:
    """Return the other numbers that are terms of the model as they stand."""
    return [c for c in columns if c.is_term and c.numbers is not None and c is not besides]


def _can_be_term(column: Variable) -> bool:
    """Tell whether a formula can name the column, and would lose no row or learn no label by it."""
    if column.role in ("index", "response") or column.is_time or not column.in_frame:
        return False
    if column.values.isna().any():
        return False
    x = column.numbers
    if x is None:
        return True
    is_serial = column.has_levels and np.ptp(x) < 2 * len(x) and len(np.unique(x)) > len(x) / 2
    return bool(np.isfinite(x).all() and not is_serial)


def _is_literal(level: Any) -> bool:
    return isinstance(level, str) or (isinstance(level, float) and level.is_integer())


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def _brings_back(fit: Fitted, group: Mask, added: Array) -> bool:
    """Fit the model again with more columns, which must all be new, on a sample of large data."""
    design, count = fit._design, added.shape[1]
    rows = _trial_rows(design, group)
    names = [f"added {column}" for column in range(count)]
    part, added = design.take(rows), added[rows]
    first = len(design.exog_names)
    wider = replace(
        part,
        exog=np.hstack([part.exog, added]),
        exog_names=design.exog_names + names,
        categorical=np.append(design.categorical, (added == 0).mean(axis=0) > 0.5),
        terms=design.terms | {"added": list(range(first, first + count))},
    )
    options = {k: v for k, v in fit._options.items() if not k.startswith("cov_")}
    try:
        wider, redundant = on_rows(wider, np.arange(len(rows)))
        if max(redundant, default=0) >= first:
            return False
        with quiet():
            rejected = fit.model._from_design(wider).fit(**options)._estimate.rejected
    except CBIRegError:
        return False
    fewer = rejected @ part.cases < fit._estimate.rejected[rows] @ part.cases
    return bool(fewer and np.mean(~rejected[group[rows]]) >= _BACK)


def _trial_rows(design: Design, group: Mask) -> Rows:
    """Return a sample with enough of the group, and with whole levels if those are short."""
    n, members = len(group), np.flatnonzero(group)
    if n <= 2 * _TRIAL_ROWS:
        return np.arange(n)
    rng = np.random.default_rng(0)  # an evenly spaced sample could fall in step with a column
    units = np.arange(n)
    for factor in design.absorbed.values():
        if len(factor.levels) * _TRIAL_MEMBERS > n:
            units = factor.values
            break
    chosen = rng.random(units.max() + 1) < _TRIAL_ROWS / n
    chosen[units[members[spread_rows(len(members), _TRIAL_MEMBERS)]]] = True
    return np.flatnonzero(chosen[units])
