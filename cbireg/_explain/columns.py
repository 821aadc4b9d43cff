"""The columns in which an explanation is sought, in the user's units."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice, product
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._design.values import Levels, plain
from cbireg._fit.fit import Fit
from cbireg._formula.variables import check_same_rows
from cbireg._summary.rows import is_year, naming_factors
from cbireg._text import figure, label
from cbireg._values.proposals import possible_codes

Role = Literal["regressor", "response", "unused", "index"]

_GLANCE = 1000  # This many rows are enough to see what a column is like.
# Given the type float and not a dtype, pandas swaps the warning filters, which is unsafe in
# threads.
_FLOAT = np.dtype(float)
# Rows are sorted if their steps one way exceed those the other way by this share of all steps.
_SORTED = 0.8
# A column only restates the response if 1 - |Spearman's correlation| is below this.
_RESTATES = 0.01
# R and pandas give these names to an index that was saved as a column.
_COUNTERS = ("rownames", "Unnamed: 0", "index")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_SPIKE = 2  # A value stands out if this many times as many rows have it as have any other.
_MOST_CROSSED, _MOST_CELLS = 3, 10_000
_FACTOR = re.compile(r"C\((\w+)[,)].*")


@dataclass(frozen=True, eq=False)
class Variable:
    """A value for each row used. Numbers and dates also have ``numbers``, which order them."""

    name: str
    role: Role
    values: pd.Series
    kept: Mask
    numbers: Array | None = None
    labels: pd.Index | None = None  # of the rows, if the numbers are their positions
    is_factor: bool = False  # whether the model has a level for each value
    is_term: bool = False  # whether it is a column of the model as it stands
    in_frame: bool = True  # or else it is a part of the design, such as np.log(x)
    parts: tuple[str, ...] = ()  # the two factors, if the values are pairs of their levels

    @classmethod
    def read(cls, name: Any, role: Role, values: pd.Series, kept: Mask) -> "Variable":
        """Read a column of any type."""
        values = _as_dates(plain(values.reset_index(drop=True)))
        numbers = None
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(dtype=_FLOAT, na_value=np.nan)
        elif values.dtype.kind in "mM":
            times = values - values.min() if values.dtype.kind == "M" else values
            numbers = times.dt.total_seconds().to_numpy(dtype=_FLOAT, na_value=np.nan)
        return cls(label(name), role, values, kept, numbers)

    @property
    def in_model(self) -> bool:
        """Whether the formula reads this column."""
        return self.role in ("regressor", "response")

    @property
    def is_time(self) -> bool:
        """Whether the values are dates or durations."""
        return self.values.dtype.kind in "mM"

    @cached_property
    def has_levels(self) -> bool:
        """Whether the values may be names: text, or whole numbers that the model does not use."""
        if self.numbers is None or self.is_factor:
            return True
        some = np.nan_to_num(self.numbers[spread_rows(len(self.numbers), _GLANCE)])
        return not (self.is_time or self.in_model) and bool((some == some.round()).all())

    @property
    def has_order(self) -> bool:
        """Whether a range of the values means something, as one of firms' numbers does not."""
        return not self.is_factor or self.is_time or is_year(pd.Index(self.kept_range))

    @cached_property
    def kept_range(self) -> tuple[float, float]:
        """The least and greatest of the ``numbers`` in the rows kept."""
        assert self.numbers is not None
        values = self.numbers[self.kept]
        return np.fmin.reduce(values), np.fmax.reduce(values)

    @cached_property
    def codes(self) -> list[float]:
        """The ``numbers`` that may be codes for a missing value."""
        if self.numbers is None or self.is_time or self.is_factor or self.role == "index":
            return []
        return possible_codes(self.numbers)

    @cached_property
    def marked_values(self) -> list[float]:
        """The repeated ``numbers`` that end the column, are much the commonest, or are `codes`."""
        assert self.numbers is not None
        values, counts = np.unique(self.numbers[~np.isnan(self.numbers)], return_counts=True)
        marked = counts > _SPIKE * np.sort(counts)[-2:][0]
        marked[[0, -1]] = True
        return [*values[marked & (counts > 1)], *self.codes]

    def show(self, number: float, *, exact: bool = False) -> str:
        """Write one of the ``numbers``, with the digits that tell it from its neighbours."""
        if self.labels is not None:
            return label(self.labels[int(number)])
        if self.is_time:
            return label(self.values.iloc[int(np.argmax(self.numbers == number))])
        if not np.isfinite(number) or number == 0:
            return f"{number:g}"
        # A value that was written with few digits, such as a price, is quoted with all of them.
        short = next(
            (d for d in range(3, 7) if abs(float(f"{number:.{d}g}") / number - 1) < 1e-12), 0
        )
        if short or (number.is_integer() and abs(number) < 1e12):
            return figure(number, short or 3)
        if exact:
            return figure(number, 7)
        return figure(number, int(np.clip(np.log10(abs(number) / self._spread) + 3, 3, 12)))

    @cached_property
    def _spread(self) -> float:
        assert self.numbers is not None
        some = self.numbers[spread_rows(len(self.numbers), _GLANCE)]
        distinct = np.unique(some[np.isfinite(some)])
        return float(np.ptp(np.quantile(distinct, [0.25, 0.75]))) if len(distinct) > 1 else 1.0


def gather_columns(fit: Fit, data: Any) -> list[Variable]:
    """Return the model's variables, and given the frame, its other columns and its index."""
    design, rejected = fit.design, fit.rejected
    kept, known = ~rejected, data is not None or design.table.source is not None
    frame = design.align(data) if known else pd.DataFrame(index=design.index)
    if data is not None:
        check_same_rows(design, frame)
    variables = [
        name
        for name in dict.fromkeys([*design.variables, *design.absorbed])
        if name in frame and name not in design.misnamed
    ]
    measured = [
        n for n, flag in zip(design.exog_names, design.categorical, strict=True) if not flag
    ]
    factors = [_FACTOR.sub(r"\1", name) for name in (*design.factors, *design.absorbed)]
    columns, others = _model_columns(design, variables, kept), []
    for position, name in enumerate(frame.columns):
        if name in variables:
            role: Role = "response" if mentions(design.endog_names, name) else "regressor"
            is_factor = name in factors and not mentions(measured, name)
            column = Variable.read(name, role, frame.iloc[:, position], kept)
            columns.append(replace(column, is_factor=is_factor, is_term=name in measured))
        elif data is not None and name not in {column.name for column in columns}:
            others.append(Variable.read(name, "unused", frame.iloc[:, position], kept))
    columns += _cells(design, kept)
    if data is not None:
        others = [column for column in others if not _counts_rows(column)]
        if not naming_factors(design):  # in a panel, a run of rows only stands for some levels
            others += _index_columns(design.index, kept)
    if others and _is_sorted_by_response(fit):  # then a run of rows is a range of the response
        others = [c for c in others if c.numbers is None or not c.values.is_monotonic_increasing]
    rows = np.union1d(spread_rows(len(rejected), _GLANCE), np.flatnonzero(rejected)[:_GLANCE])
    ranked = rows[np.argsort(design.endog[rows, 0], kind="stable")]
    fitted = rank_misfit(fit.fitted_values()[0, ranked], design.endog[ranked, 0])
    response = design.endog[ranked, 0]
    return columns + [c for c in others if _can_explain(c, ranked, response, fitted)]


def mentions(codes: list[str], name: Any) -> bool:
    """Tell whether any of these parts of a formula reads a variable."""
    return any(re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.(])", code) for code in codes)


def _model_columns(design: Design, variables: list[str], kept: Mask) -> list[Variable]:
    """Return the parts of the design that no column of the frame stands for."""
    found: list[tuple[str, Role, Any]] = []
    for position, name in enumerate(design.endog_names):
        found.append((name, "response", design.endog[:, position]))
    for position in np.flatnonzero(~design.categorical).tolist():
        if position != design.problem.constant:
            found.append((design.exog_names[position], "regressor", design.exog[:, position]))
    for name, factor in (design.factors | design.absorbed).items():
        found.append((_FACTOR.sub(r"\1", name), "regressor", factor))
    return [
        replace(
            Variable.read(name, role, _series(values), kept),
            is_factor=isinstance(values, Levels),
            in_frame=False,
        )
        for name, role, values in found
        if not any(mentions([name], variable) for variable in variables)
    ]


def _cells(design: Design, kept: Mask) -> list[Variable]:
    """Return the pairs of levels of each two of the model's first factors, if pairs recur."""
    found = []
    for pair in combinations(islice(design.factors.items(), _MOST_CROSSED), 2):
        (_, first), (_, second) = pair
        if len(first.levels) * len(second.levels) <= min(len(kept) / 2, _MOST_CELLS):
            cells = pd.Index(list(product(first.levels, second.levels)), tupleize_cols=False)
            values = pd.Categorical.from_codes(
                first.values * len(second.levels) + second.values, cells
            )
            parts = tuple(_FACTOR.sub(r"\1", name) for name, _ in pair)
            name = " with ".join(parts)
            found.append(
                Variable(
                    name,
                    "regressor",
                    pd.Series(values),
                    kept,
                    is_factor=True,
                    in_frame=False,
                    parts=parts,
                )
            )
    return found


def _series(values: Array | Levels) -> pd.Series:
    if isinstance(values, Levels):
        return pd.Series(values.levels.take(values.values)).infer_objects()
    return pd.Series(values, copy=False)


def _index_columns(index: pd.Index, kept: Mask) -> list[Variable]:
    """Return each level of the index, and the order of the rows if no level gives it."""
    columns = [
        Variable.read(name or "index", "index", pd.Series(index.get_level_values(level)), kept)
        for level, name in enumerate(index.names)
    ]
    if not any(c.numbers is not None and c.values.is_monotonic_increasing for c in columns):
        places = pd.Series(np.arange(len(index)))
        columns.append(
            Variable("rows in order from", "index", places, kept, places.to_numpy(_FLOAT), index)
        )
    return columns


def _counts_rows(column: Variable) -> bool:
    """Tell whether a column only numbers the rows, as the index does already."""
    return column.name in _COUNTERS and column.values.is_monotonic_increasing


def _is_sorted_by_response(fit: Fit) -> bool:
    """Tell whether the response rises or falls from row to row, though the fit does not."""
    observed = fit.design.endog[:, 0]
    steps = (np.sign(np.diff(values)) for values in (observed, observed - fit.residuals()[0]))
    response, fitted = (abs(step.sum()) / max(np.count_nonzero(step), 1) for step in steps)
    return bool(fitted < _SORTED < response and len(np.unique(observed[:_GLANCE])) > 2)


def _as_dates(values: pd.Series) -> pd.Series:
    """Turn periods, date objects and ISO dates in text into timestamps."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if not types.is_string_dtype(values.dtype) and values.dtype.kind != "M":
        return values
    some = values.iloc[spread_rows(len(values), 20)].dropna()
    if len(some) and all(_ISO_DATE.fullmatch(str(value)) for value in some):
        try:
            return pd.to_datetime(values, format="ISO8601")
        except (ValueError, TypeError):
            pass  # then they are levels
    return values


def rank_misfit(values: Array, response: Array) -> float:
    """Return 1 - |Spearman's correlation|, where neither is missing."""
    ranks = pd.DataFrame({"values": values, "response": response}).dropna().rank()
    return 1 - abs(np.nan_to_num(ranks.corr().iloc[0, 1]))


def _can_explain(column: Variable, by_response: Rows, response: Array, fitted: float) -> bool:
    """Pass over a column of lists, and one that only restates the response.

    That is one in the response's order, or but for rounding far nearer to it than the fit is.
    """
    if column.numbers is None:
        return column.values.dtype != object or all(map(types.is_hashable, column.values))
    values = column.numbers[by_response]
    steps = np.sign(np.diff(values[~np.isnan(values)]))
    if np.count_nonzero(steps) > len(steps) / 4 and abs(steps.sum()) == abs(steps).sum():
        return False
    return rank_misfit(values, response) > min(_RESTATES, fitted / 10)
