"""What sets a group apart from the rows kept, in words, and what to do about it.

A *trait* is a `Rule` that most of a group meets. If a trait suggests a new term for the model, that
term is advised only after a trial fit has brought most of the group back.
"""

import keyword
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from cbireg._caller import quiet
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._explain.columns import Variable, rank_misfit
from cbireg._explain.grouping import Group, outside_range
from cbireg._explain.rules import Rule, search, sharpen
from cbireg._fit.fit import Fit
from cbireg._fit.refits import Refitter, on_rows
from cbireg._text import advice, as_typed, first_few, label, limit_text, percent
from cbireg._values.suspects import Suspect
from cbireg.exceptions import CBIRegError

_MOST_TRAITS, _MOST_LEVELS = 3, 6
_LEAST_COVER = 0.7  # At least this share of a group must have each of its traits.
# At most this share of the rows kept may have a trait that narrows the first one.
_MOST_SHARED = 0.5
_FAR_OUT = 3  # Tukey's outer fence, in interquartile ranges
# A trait with this share of the first one's evidence is named too, as the data cannot choose.
_AS_GOOD = 0.85
# Rows are noisier if their residuals' interquartile range is this many times the others'.
_NOISIER = 2
# A response has a floor or a ceiling only if this many rows of the table are at it.
_FEWEST_AT_BOUND = 3
_BOUNDED = "If that is a {} of {}, a linear model does not suit it."
_CODED = "If {} is a code for a missing value, replace it with NaN."
_CHECK = {
    "unit": "Check the unit of these values.",
    "typo": "Check these values against their source.",
    "swap": "Check the order of these columns.",
}

# A trial fit uses a sample of about this many rows, with at least so many of the group.
_TRIAL_ROWS, _TRIAL_MEMBERS = 30_000, 100
_MOST_TRIALS = 5  # At most this many terms are tried for one group.
_MOST_DUMMIES, _ROWS_PER_LEVEL, _MOST_NAMED = 50, 5, 3
_FEWEST_FOR_STEP = 10  # A step that fewer rows take would only be an indicator of those rows.
_BACK = 0.6  # A term is advised only if this share of the group is kept in the trial fit.
# A column is taken for a form of the response if 1 - |Spearman's correlation| is below this.
_RESTATES = 0.1

Term = tuple[str, Array]  # as it is written in a formula, and its columns


def find_traits(group: Group, columns: list[Variable], kept: Mask, level: float) -> list[Rule]:
    """Return the best rule, any that is as good, and those that narrow it further."""
    rows = group.rows

    def shared(rules: list[Rule], controls: Mask) -> list[Rule]:
        """Return the first few rules that most of the group meets."""
        sharp = (sharpen(rule, rows, controls) for rule in rules[: 2 * _MOST_TRAITS])
        return [rule for rule in sharp if rule.covers()[rows].mean() >= _LEAST_COVER]

    def unnamed(rule: Rule) -> bool:
        return all(rule.column is not trait.column for trait in traits)

    if group.leftover:
        return _beyond_range(rows, columns)
    if group.is_population:
        columns = [column for column in columns if not column.in_model]
    if group.slips:  # the wrong values themselves are no news
        wrong = {name for each in group.slips for name in each.names}
        columns = [c for c in columns if c.role != "response" and c.name not in wrong]
    if group.suspect:  # what matters is where the value was recorded, or what was lost with it
        others = [column for column in columns if column.name != group.suspect.variable]
        return shared(search(others, rows, kept, level), kept)[:1]
    found = search(columns, rows, kept, level)
    traits = [group.rule] if group.rule else shared(found, kept)[:1]
    if not traits:
        return _beyond_range(rows, columns)
    own = [rule.evidence for rule in found if not unnamed(rule)] or [traits[0].evidence]
    rivals = [rule for rule in found if unnamed(rule) and rule.evidence >= _AS_GOOD * own[0]]
    alike = kept & traits[0].covers()
    narrower = [rule for rule in search(columns, rows, alike, level) if unnamed(rule)]
    traits += [r for r in shared(narrower, alike) if r.covers()[kept].mean() <= _MOST_SHARED][:1]
    return [*traits, *filter(unnamed, shared(rivals, kept))][:_MOST_TRAITS]


def _beyond_range(rows: Mask, columns: list[Variable]) -> list[Rule]:
    """Name a code in the response, and regressors outside the range kept. These need no test."""
    rules = []
    for column in columns:
        if column.role == "response" and column.numbers is not None and _code(column, rows):
            rules.append(Rule(column, np.inf, (column.numbers[rows][0],)))
        excess = outside_range(column, rows)
        if column.numbers is not None and abs(np.sign(excess).mean()) >= _LEAST_COVER:
            values, size = column.numbers[rows], float(np.median(np.abs(excess)))
            if np.median(excess) > 0:
                rules.append(Rule(column, size, low=values[excess > 0].min()))
            else:
                rules.append(Rule(column, size, high=values[excess < 0].max()))
    return sorted(rules, key=lambda rule: -rule.evidence)[:_MOST_TRAITS]


def describe(rule: Rule, rows: Mask, kept: Mask) -> str:
    """Say which values the rows have, and how the others compare."""
    column, covered = rule.column, rule.covers()
    inside, share = rows & covered, float(covered[kept].mean())
    part = f" in {percent(inside.sum() / rows.sum())} of them" if (rows & ~covered).any() else ""
    if column.parts:
        cells = (zip(column.parts, cell, strict=True) for cell in rule.levels)
        named = [" with ".join(f"{name} = {label(level)}" for name, level in c) for c in cells]
        return f"{first_few(named, _MOST_NAMED)}{part}, {_shared_by(share)}"
    if rule.levels:
        return f"{column.name} {_levels(rule)}{part}, {_shared_by(share)}"
    assert column.numbers is not None
    low, high = column.numbers[inside].min(), column.numbers[inside].max()
    span = f"= {column.show(low)}" if low == high else f"{column.show(low)} to {column.show(high)}"
    values = column.numbers[kept]
    values = values[~np.isnan(values)]
    if np.isinf(rule.low) == np.isinf(rule.high) or column.role == "index" or not len(values):
        # The rule may reach beyond these rows' own range, which is the one that is quoted.
        within = replace(rule, low=low, high=high).covers()
        return f"{column.name} {span}{part}, {_shared_by(float(within[kept].mean()))}"
    sign, edge = (1, low) if np.isinf(rule.high) else (-1, high)
    words = ("before", "after") if column.values.dtype.kind == "M" else ("under", "over")
    others = f"{percent(np.mean(sign * values < sign * edge))} of the others are {words[sign < 0]}"
    if not share:
        others = f"the others run from {column.show(values.min())} to"
        edge = values.max()
    return f"{column.name} {span}{part}, where {others} {column.show(edge)}"


def describe_suspect(fit: Fit, suspect: Suspect) -> str:
    """Name a suspect value beside the range of its variable in the rows kept."""
    variable = next(v for v in fit.variables if v.name == suspect.variable)
    others = variable.values[~fit.rejected]
    low, high = as_typed(others.min()), as_typed(others.max())
    return f"{suspect.words()}, where the others run from {low} to {high}"


def _shared_by(share: float) -> str:
    return f"shared by {percent(share) if share else 'none'} of the others"


def _levels(rule: Rule) -> str:
    if rule.levels == (None,):
        return "missing"
    show = label if rule.column.numbers is None else partial(rule.column.show, exact=True)
    levels = [level for level in rule.levels if level is not None]
    names = [*map(show, levels if rule.column.numbers is None else sorted(levels))]
    if len(rule.levels) > 1:  # a level must not read as two
        names = [f'"{name}"' if ", " in name or " or " in name else name for name in names]
    if len(levels) < len(rule.levels):
        names.append("missing")
    if 1 < len(names) <= _MOST_LEVELS:
        return f"= {', '.join(names[:-1])} or {names[-1]}"
    return f"= {first_few(names, _MOST_LEVELS)}"


def advise(
    fit: Fit, group: Group, traits: list[Rule], columns: list[Variable], *, two_sided: bool
) -> str:
    """Return the next step that the group's traits suggest, if the data bear it out."""
    if group.slips:
        return advice(_CHECK[group.slips[0].slip.cause if len(group.slips) == 1 else "typo"])
    if group.suspect and group.suspect.is_code:
        return advice(_CODED.format(as_typed(group.suspect.values[0])))
    if group.suspect:
        return advice("Check these values. If they are true, pass check_values=False.")
    if not traits:
        return ""
    column, kept = traits[0].column, ~fit.rejected
    name, inside = column.name, group.rows & traits[0].covers()
    if code := _code(column, inside):
        return advice(_CODED.format(code))
    if column.role == "response":
        limit = _limit(column, inside)
        return limit and advice(_BOUNDED.format(limit, name))
    if column.role == "regressor" and _is_far_out(column, inside, kept):
        return advice(
            f"Check these values of {name}. If right, the trend does not hold that far out."
        )
    if traits[0].levels == (None,):
        return advice(f"Find out why {name} is missing in these rows.")
    if term := checked_term(fit, group.rows, traits, columns):
        return advice(f"If these rows are sound, add {term}: a refit with it keeps most of them.")
    if two_sided and _is_noisier(fit.scaled_residuals(), traits[0].covers()):
        return "Rows of this kind are noisier than the rest. " + advice(
            "Try smaller weights= for them."
        )
    return ""


def at_bounds(group: Group, traits: list[Rule], columns: list[Variable], kept: Mask) -> list[str]:
    """Count a group's rows at the response's least or greatest value, if rows pile up there."""
    if group.slips or group.suspect or any(trait.column.role == "response" for trait in traits):
        return []
    lines = []
    for column in columns:
        if column.role != "response" or (values := column.numbers) is None:
            continue
        for bound, end, value in (
            ("floor", "least", np.nanmin(values)),
            ("ceiling", "greatest", np.nanmax(values)),
        ):
            there = values == value
            count, size = np.count_nonzero(there & group.rows), np.count_nonzero(group.rows)
            if not count or np.count_nonzero(there) < _FEWEST_AT_BOUND:
                continue
            shown = column.show(value, exact=True)
            remedy = _BOUNDED.format(bound, column.name)
            if value in column.codes:
                remedy = _CODED.format(shown)
            part = f"{count:,} of these {size:,} rows" if size > 1 else "this row"
            lines.append(
                f"{column.name} = {shown}, its {end} value, in {part} and in "
                f"{np.count_nonzero(there & kept) or 'none'} of the others. " + advice(remedy)
            )
    return lines


def _limit(column: Variable, rows: Mask) -> str:
    """Say whether the rows hold the response's least value or its greatest."""
    if (values := column.numbers) is None:
        return ""
    if (values[rows] == np.nanmax(values)).all():
        return "ceiling"
    return "floor" if (values[rows] == np.nanmin(values)).all() else ""


def _is_noisier(abs_scaled: Array, rows: Mask) -> bool:
    """Tell whether the middle half of these rows' residuals is far wider than the others'."""
    if rows.all():
        return False
    theirs, others = (np.ptp(np.quantile(abs_scaled[some], [0.25, 0.75])) for some in (rows, ~rows))
    return bool(theirs > _NOISIER * others)


def _is_far_out(column: Variable, rows: Mask, kept: Mask) -> bool:
    if column.numbers is None or not column.has_order:
        return False
    low, high = np.nanquantile(column.numbers[kept], [0.25, 0.75])
    off = np.abs(column.numbers - (low + high) / 2)
    as_far = np.count_nonzero(off[kept] >= off[rows].min())
    far = high > low and off[rows].min() > (_FAR_OUT + 0.5) * (high - low)
    return bool(far and as_far <= rows.sum() / 2)


def _code(column: Variable, rows: Mask) -> str:
    """Return the rows' one value, if it may be a code."""
    if column.numbers is None or np.ptp(values := column.numbers[rows]) != 0:
        return ""
    return column.show(values[0]) if values[0] in column.codes else ""


def checked_term(fit: Fit, group: Mask, traits: list[Rule], columns: list[Variable]) -> str:
    """Return the first term that brings most of a group back in a trial fit, if any does."""
    if fit.design.formula is None:
        return ""
    terms = (
        term
        for trait in traits
        if trait.column.in_model or not _follows_response(fit, trait.column)
        for term in _candidates(trait, columns)
    )
    tried = islice(terms, _MOST_TRIALS)
    return next((text for text, added in tried if _brings_back(fit, group, added)), "")


def _follows_response(fit: Fit, column: Variable) -> bool:
    """Tell whether a column is so near the response that it is likely a part or a form of it."""
    if column.numbers is None:
        return False
    rows = spread_rows(fit.row_count, _TRIAL_ROWS)
    return rank_misfit(column.numbers[rows], fit.design.endog[rows, 0]) < _RESTATES


def _candidates(rule: Rule, columns: list[Variable]) -> Iterator[Term]:
    """Yield the terms to try, the plainest first."""
    column = rule.column
    if not _can_be_term(column):
        return
    name, x = quoted(column.name), column.numbers
    codes, levels = pd.factorize(column.values)
    few = 1 < len(levels) <= min(_MOST_DUMMIES, len(codes) / _ROWS_PER_LEVEL)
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
        slopes, partner = dummies * other.numbers[:, None], quoted(other.name)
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


def quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def _brings_back(fit: Fit, group: Mask, added: Array) -> bool:
    """Fit the model again with more columns, which must all be new, on a sample of large data."""
    design, count = fit.design, added.shape[1]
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
    try:
        wider, redundant = on_rows(wider, np.arange(len(rows)))
        if max(redundant, default=0) >= first:
            return False
        with quiet():
            rejected = Refitter.of(fit).fit_all(wider)[0].rejected
    except CBIRegError:
        return False
    fewer = rejected @ part.cases < fit.rejected[rows] @ part.cases
    return bool(fewer and np.mean(~rejected[group[rows]]) >= _BACK)


def _trial_rows(design: Design, group: Mask) -> Rows:
    """Return a sample with enough of the group, and with whole levels if those are short."""
    n, members = len(group), np.flatnonzero(group)
    if n <= 2 * _TRIAL_ROWS:
        return np.arange(n)
    rng = np.random.default_rng(0)  # an evenly spaced sample could fall in step with a column
    units: Rows = np.arange(n)
    for factor in design.absorbed.values():
        if len(factor.levels) * _TRIAL_MEMBERS > n:
            units = factor.values
            break
    chosen = rng.random(units.max() + 1) < _TRIAL_ROWS / n
    chosen[units[members[spread_rows(len(members), _TRIAL_MEMBERS)]]] = True
    return np.flatnonzero(chosen[units])
