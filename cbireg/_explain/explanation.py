"""What ``explain`` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.columns import least_squares
from cbireg._core.linalg import gram, inverse
from cbireg._core.types import Array, Mask, Rows
from cbireg._explain.columns import Variable, gather_columns
from cbireg._explain.grouping import LEVEL, Group, find_groups, signed_distances
from cbireg._explain.report import Report
from cbireg._explain.traits import (
    advise,
    at_bounds,
    describe,
    describe_suspect,
    find_traits,
)
from cbireg._fit.fit import Fit
from cbireg._labels import coefficient_name
from cbireg._summary.causes import first_slips
from cbireg._summary.rows import downweighted_rows, in_sigmas, row_names, weight_share, weight_text
from cbireg._summary.summary import extreme_rows_note
from cbireg._tables import WIDTH, Bullets, Part, Summary, Table
from cbireg._text import advice, counted, figure, first_few, joined, label, row_list, to_error

_ONE_SIDED = 0.8  # A group lies on one side of the fit if this share of its rows does.
_MOST_TERMS, _MOST_NAMED, _MOST_SLIPS = 8, 8, 6
_SMALL_GROUP = 5  # In a group of at most this many rows, each row gets a line.
_WILD = 1000  # A coefficient that would grow this many times is shown to three digits only.
_NOTHING = "nothing found"
_NONE_REJECTED = "No row is rejected."
_OWN_LINE = "They are of a second population, with a line of its own. " + advice(
    "Call populations(data)."
)

# A response is named if its median residual is this share of the largest response's.
_NEAR_WORST = 0.8


class Explanation(Report):
    """The groups of outliers that :meth:`cbireg.Results.explain` found.

    It prints as text in a terminal, and as HTML in Jupyter.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> why = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).explain()
    >>> why.groups.loc[1, ["size", "members"]].tolist()
    [np.int64(10), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]]
    """

    _positions: Sequence[Rows] | None = None  # of each group's rows; 0.2 did not store them

    def __init__(self, fit: Fit, data: Any) -> None:
        index, rejected = fit.design.index, fit.rejected
        columns = gather_columns(fit, data)
        distances, kept = signed_distances(fit), ~rejected
        second = _second_population(fit)
        groups = find_groups(fit, columns, distances, second) if rejected.any() else []
        # Each group, and the downweighted rows, are searched alone and given a first trait.
        level = LEVEL / (2 * (len(groups) + 1))
        records, accounts = [], []
        for number, group in enumerate(groups, start=1):
            rules = find_traits(group, columns, kept, level)
            slips = group.slips
            # The group's heading already counts the rows of a single slip.
            traits = [slips[0].words()] if len(slips) == 1 else first_slips(fit, slips, _MOST_SLIPS)
            traits += [describe_suspect(fit, group.suspect)] if group.suspect else []
            traits += [describe(rule, group.rows, kept) for rule in rules]
            members, resid = index[group.rows], distances[group.rows]
            records.append(
                (len(members), members.tolist(), np.median(resid), "; ".join(traits) or _NOTHING)
            )
            two_sided = 1 - _ONE_SIDED < np.mean(resid > 0) < _ONE_SIDED
            nothing = f"Nothing found that sets {'them' if len(resid) > 1 else 'it'} apart."
            next_step = advise(fit, group, rules, columns, two_sided=bool(two_sided))
            bounds = at_bounds(group, rules, columns, kept)
            lines = [*(traits or [nothing] * (not bounds)), *filter(None, [next_step]), *bounds]
            # A wrong value, or a term that brings the rows back, is the more useful account.
            if second[group.rows].mean() > _ONE_SIDED and (group.is_population or not next_step):
                lines = [line for line in lines if line != nothing] + [_OWN_LINE]
            lines += _shared_levels(fit, group.rows, lines)
            accounts.append(_account(fit, number, group, lines, resid))

        self._positions = [np.flatnonzero(group.rows) for group in groups]
        numbers = pd.RangeIndex(1, len(groups) + 1, name="group")
        self._groups = pd.DataFrame(records, numbers, ["size", "members", "resid", "traits"])
        self._groups = self._groups.astype({"size": np.dtype(int), "resid": np.dtype(float)})
        moved = fit.params.ravel() + _moves(fit, [group.rows for group in groups])
        self._params = pd.DataFrame(moved.T, fit.coefficient_index(), numbers)
        low = downweighted_rows(fit)
        self._downweighted = pd.DataFrame(
            {"weight": fit.weights[low], "resid": distances[low]}, index[low]
        )
        parts: list[Part] = [_overview(fit, len(groups), columns, searched=data is not None)]
        if np.sum(second & kept) > second.sum() / 4:  # the groups alone would tell half the story
            some = f"{np.sum(second & kept):,} of the" if (second & rejected).any() else "all"
            parts[0] = _NONE_REJECTED if not groups else parts[0]
            parts.append(
                f"The rows form two populations, each with its own line, and the fit keeps {some} "
                f"{second.sum():,} rows of the smaller. "
                + advice("Call populations(data) for both lines.")
            )
        parts += [
            *accounts,
            *_moves_table(fit, self._params),
        ]
        if len(low):
            faint = Group(np.bincount(low, minlength=len(kept)) > 0)
            others = kept & ~faint.rows
            rules = find_traits(faint, columns, others, level)
            traits = [describe(rule, faint.rows, others) for rule in rules]
            parts.append(self._downweighted_note(fit, row_names(fit.design, low), traits))
        elif not groups:
            parts += extreme_rows_note(fit)
        parts += ["Warning: " + message for message in fit.warnings]
        self._summary = Summary(f"Outliers of the {fit.title}", parts)

    @property
    def groups(self) -> pd.DataFrame:
        """A table of the groups, with the largest first. Each rejected row is in one group.

        ``size`` is the number of rows in the group, and ``members`` lists their labels. ``resid``
        is their median scaled residual. ``traits`` says in words what sets them apart from the kept
        rows, or is ``"nothing found"``.
        """
        return self._groups.copy()

    @property
    def params_if_kept(self) -> pd.DataFrame:
        """The coefficients that the fit would have if a group were kept, with a column per group.

        That group's rows get a robustness weight of 1, and all other weights stay as they are.
        """
        return self._params.copy()

    @property
    def downweighted(self) -> pd.DataFrame:
        """The rows that were kept with a robustness weight under 0.25, with the lowest first.

        The columns are the ``weight`` and the scaled residual, ``resid``.
        """
        return self._downweighted.copy()

    def _downweighted_note(self, fit: Fit, rows: pd.Index, traits: list[str]) -> Bullets:
        count, first = len(self._downweighted), self._downweighted.set_axis(rows).head(_MOST_NAMED)
        names = [
            f"{label(row)} ({weight_text(weight)}, {in_sigmas(fit, resid)})"
            for row, weight, resid in first.itertuples()
        ]
        more = f" and {count - len(names):,} more" if count > len(names) else ""
        heading = f"Kept, but heavily downweighted: {counted(count, 'row')}"
        return Bullets(heading, [*traits, f"Weight and residual: {', '.join(names)}{more}"])


def _second_population(fit: Fit) -> Mask:
    """Mark the rows of a second population, if a quick search finds one."""
    if len(fit.params) == 1 and not fit.design.absorbed:
        return fit.population_search(hurried=True).second_population()
    return np.zeros(fit.row_count, dtype=bool)


def _account(fit: Fit, number: int, group: Group, lines: list[str], resid: Array) -> Bullets:
    """Put a group's size and place above some lines about it, and its rows below them."""
    members = row_names(fit.design, group.rows)
    rows = [f"Rows: {row_list(members, WIDTH - 10)}"]
    if len(group.slips) == 1 and len(members) <= _SMALL_GROUP:
        found = group.slips[0]
        named = enumerate(row_names(fit.design, found.rows))
        rows = [
            f"Row {label(n)}: {found.repair(at)}" for at, n in named if group.rows[found.rows[at]]
        ]
    elif len(members) <= _SMALL_GROUP and not group.slips:
        rows = observed_and_fitted(fit, np.flatnonzero(group.rows))
    size = counted(len(members), "row") + weight_share(fit, group.rows)
    return Bullets(f"Group {number}: {size}, {place(fit, group.rows, resid)}", [*lines, *rows])


def _shared_levels(fit: Fit, rows: Mask, lines: list[str]) -> list[str]:
    """Name each absorbed level that holds all of a group, unless the other ``lines`` do."""
    found = []
    for name, factor in fit.design.absorbed.items():
        codes = factor.values[rows]
        is_named = any(line.startswith(f"{name} ") for line in lines)
        if len(codes) > 1 and (codes == codes[0]).all() and not is_named:
            level = label(factor.levels[codes[0]])
            size = counted(int(np.count_nonzero(factor.values == codes[0])), "row")
            found.append(f"All belong to {name} = {level}, which has {size}.")
    return found


def _overview(fit: Fit, groups: int, columns: list[Variable], *, searched: bool) -> str:
    count = int(fit.rejected.sum())
    if not count:
        return f"None of the {fit.row_count:,} rows is rejected, so there is nothing to explain."
    where = "the model's variables" + advice(
        "; explain(data) also searches the other columns and the index"
    )
    if searched:
        others = sum(column.role == "unused" for column in columns)
        parts = ["the model's variables"]
        if others:
            parts.append(counted(others, "more column"))
        if any(column.role == "index" for column in columns):
            parts.append("the index")
        where = joined(parts)
    return (
        f"{count:,} of {fit.row_count:,} rows {'are' if count > 1 else 'is'} rejected, in "
        f"{counted(groups, 'group')}. Each is compared with the rows kept (the others) on "
        + where
        + "."
    )


def _moves(fit: Fit, groups: list[Mask]) -> Array:
    """Return the change in the coefficients from giving each group full weight."""
    design, estimate = fit.design, fit.estimate
    problem = design.raw_problem if design.suspects else design.problem
    moves = np.zeros((len(groups), estimate.params.size))
    if not groups:
        return moves
    weights = estimate.weights
    if np.isin(weights, (0, 1)).all():  # a trimmed fit is judged as one to all its kept rows
        weights = 1.0 - estimate.rejected
    weights, resid = weights[problem.order], problem.weigh(fit.residuals()[:, problem.order])
    information = gram(problem.x, weights * problem.cases)
    for move, group in zip(moves, groups, strict=True):
        rows = np.flatnonzero(group[problem.order])
        x, added = problem.x[rows], ((1 - weights) * problem.cases)[rows]
        if problem.effects is None:
            step = (resid[:, rows] * added) @ x @ inverse(information + gram(x, added))
        else:
            raised = np.where(group[problem.order], 1, weights)
            step = least_squares(problem, resid, raised)[:, : problem.p]
        move[:] = problem.user_directions(step).ravel()
    return moves


def _moves_table(fit: Fit, moved: pd.DataFrame) -> list[Part]:
    """Show the coefficients that some group would move most, in standard errors."""
    if moved.empty:
        return []
    params, errors = fit.params.ravel(), fit.errors.ravel()
    shifts = (moved.to_numpy() - params[:, None]) / errors[:, None]
    shown = np.sort(np.argsort(-np.abs(shifts).max(axis=1), kind="stable")[:_MOST_TERMS])
    rows = []
    for term in shown:
        name = moved.index[term]
        values = [params[term], errors[term], *moved.iloc[term]]
        reach = _WILD * max(abs(params[term]), errors[term])
        cells = [f"{v:.3g}" if abs(v) > reach else to_error(v, errors[term], 2) for v in values]
        marks = ["", "", *("*" if abs(shift) > 2 else " " for shift in shifts[term])]
        cells = [cell + mark for cell, mark in zip(cells, marks, strict=True)]
        rows.append([coefficient_name(name), *cells])
    heading = ["If a group were kept", "coef", "std err", *(f"with {n} " for n in moved)]
    notes = ["* A move of over two standard errors."] if (np.abs(shifts) > 2).any() else []
    if len(shown) < len(moved):
        most = f"These {len(shown)} of {len(moved)} move most"
        notes.append(most + advice("; see params_if_kept for all") + ".")
    return [Table(heading, rows, "l" + "r" * (len(heading) - 1)), *notes]


def place(fit: Fit, rows: Mask, resid: Array) -> str:
    """Say how far from the fit a group lies, and on which side. ``resid`` is in sigma."""
    unit = "σ" if fit.has_scale else ""
    names, above, below = fit.design.endog_names, resid[resid >= 0], -resid[resid < 0]
    if len(names) == 1 and len(above) and len(below):
        return (
            f"on both sides of the fit: {len(above):,} above ({_span(above, unit)}) and "
            f"{len(below):,} below ({_span(below, unit)})"
        )
    sizes = np.abs(resid)
    median, span = figure(np.median(sizes), 2) + unit, _span(sizes, unit)
    spread = f" (median; {span})" if span != median else ""
    if len(names) == 1:
        return f"{median} {'above' if len(above) else 'below'} the fit{spread}"
    each = fit.residuals()[:, rows]
    scaled = np.nan_to_num(np.median(np.abs(each), axis=1) / fit.scales)
    worst = np.flatnonzero(scaled >= _NEAR_WORST * scaled.max())
    side = "above" if (each[worst] > 0).all() else "below" if (each[worst] < 0).all() else "off"
    responses = first_few([names[which] for which in worst], 3)
    return f"{side} the fit, most of all in {responses}, at a distance of {median}{spread}"


def _span(sizes: Array, unit: str) -> str:
    return " to ".join(dict.fromkeys(figure(end, 2) + unit for end in (sizes.min(), sizes.max())))


def observed_and_fitted(fit: Fit, rows: Rows) -> list[str]:
    """Return a line for each row, on the response in which it lies farthest from the fit."""
    design, scales = fit.design, fit.scales
    resid, fitted = fit.residuals()[:, rows], fit.fitted_values()[:, rows]
    worst = np.nan_to_num(np.abs(resid) / scales[:, None]).argmax(axis=0)
    lines = []
    for at, (name, which) in enumerate(zip(row_names(design, rows), worst, strict=True)):
        # Each value has the digits that show the residual, or sigma if that is smaller.
        unit = min(abs(resid[which, at]), scales[which] or np.inf)
        response, observed = design.endog_names[which], design.endog[rows[at], which]
        expected = fitted[which, at]
        if own := fit.diagnosers[which].in_own_units(rows[at]):
            response, observed, expected, unit = own
        exact = f"{observed:.6g}"
        shown = exact if float(exact) == observed else to_error(observed, unit, 2)
        lines.append(
            f"Row {label(name)}: {response} is {shown}, and the fit gives "
            f"{to_error(expected, unit, 2)}"
        )
    return lines
