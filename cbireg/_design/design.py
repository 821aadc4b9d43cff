"""A validated regression design: arrays for the core, labels for the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.problem import Problem
from cbireg._core.standardize import CollinearColumnsError, standardize
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.options import check_choice, first_few
from cbireg._design.values import Levels, item
from cbireg.exceptions import DataError

MAX_COLUMNS = 500


@dataclass(frozen=True, eq=False)
class Design:
    """Finite model columns and responses, in the user's row order and units."""

    exog: Array
    endog: Array  # (n, q)
    exog_names: list[str]
    endog_names: list[str]
    index: pd.Index
    categorical: Mask  # the columns that involve a factor or a spline basis
    factors: dict[str, Levels]
    dropped: pd.Index  # the rows with a missing value
    recipe: Callable[[Any], tuple[Array, pd.Index]]  # builds the columns of new data
    formula: str | None = None
    single_precision: bool = False  # whether the response came as float32

    def __post_init__(self) -> None:
        self.exog.flags.writeable = self.endog.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    @cached_property
    def problem(self) -> Problem:
        """The design as the core wants it. Collinear columns are refused here."""
        try:
            problem = standardize(self.exog, self.endog, self.categorical)
            return replace(problem, single_precision=self.single_precision)
        except CollinearColumnsError as error:
            name = self.exog_names[error.column]
            partners = self._partners(error)
            reason = f"an exact linear combination of {partners}" if partners else "all zeros"
            raise DataError(
                f"The terms are collinear: {name!r} is {reason}, so its coefficient cannot be "
                "estimated. Remove a term, or merge levels that have no rows."
            ) from None

    def _partners(self, error: CollinearColumnsError) -> str:
        if not self.exog[:, error.column].any():
            return ""
        # Centring turns a constant column into zeros, which leaves it without partners.
        partners = error.partners if len(error.partners) else self._constants()[:1]
        return first_few([repr(self.exog_names[column]) for column in partners], 6)

    def _constants(self) -> Rows:
        return np.flatnonzero(np.ptp(self.exog, axis=0) == 0)

    def require_rows(self, method: str, least: int, reason: str = "") -> None:
        """Refuse a design with fewer than ``least`` rows."""
        (n, p), q = self.exog.shape, self.endog.shape[1]
        if n < least:
            model = f"{p} coefficient{'s' * (p > 1)}" + f" and {q} responses" * (q > 1)
            lost = f" after dropping {len(self.dropped)} with missing values" * len(
                self.dropped[:1]
            )
            raise DataError(
                f"{method} needs at least {least} rows for {model}, but has {n}{lost}.{reason}"
            )

    def largest_value(self) -> str:
        """Say where the largest magnitude is."""
        cells = np.column_stack([self.exog, self.endog])
        row, column = np.unravel_index(np.abs(cells).argmax(), cells.shape)
        name = [*self.exog_names, *self.endog_names][column]
        return f"{name!r} is {cells[row, column]:g} in row {item(self.index, int(row))!r}"

    def take(self, rows: Rows) -> "Design":
        """Return the design on some rows, which may repeat."""
        factors = {name: factor.take(rows) for name, factor in self.factors.items()}
        parts = {"exog": self.exog[rows], "endog": self.endog[rows], "index": self.index[rows]}
        return replace(self, factors=factors, **parts)

    def groups(self) -> dict[str, Levels]:
        """Return the factors, and the numeric columns that take just two values."""
        found = dict(self.factors)
        for column in np.flatnonzero(~self.problem.continuous & ~self.categorical):
            values = self.exog[:, column]
            low, high = values.min(), values.max()
            if low < high and ((values == low) | (values == high)).all():
                levels = pd.Index([f"{low:g}", f"{high:g}"])
                found[self.exog_names[column]] = Levels((values == high).astype(int), levels)
        return found


def check_width(count: int, widest: str) -> None:
    """Refuse a model with more columns than the package supports."""
    if count > MAX_COLUMNS:
        raise DataError(
            f"The model would have at least {count:,} columns, and the limit is {MAX_COLUMNS}. "
            f"The widest term is {widest!r}: drop it, or merge its levels."
        )


def check_finite(values: Array, names: list[str], index: pd.Index) -> None:
    """Refuse infinite values."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise DataError(
            f"{names[column]!r} is infinite in row {item(index, row)!r}. Correct the value, or "
            "replace it with NaN to have the row dropped."
        )


def complete_rows(
    gaps: Mapping[str, Mask], index: pd.Index, missing: str, *, required: bool
) -> Mask:
    """Mark the rows in which nothing is missing. If ``required``, there must be some."""
    check_choice("missing", missing, ("drop", "raise"))
    complete = np.ones(len(index), dtype=bool)
    for name, gap in gaps.items():
        if missing == "raise" and gap.any():
            raise DataError(
                f"{name!r} is missing in {gap.sum()} of {len(gap)} rows, first in row "
                f'{item(index, int(gap.argmax()))!r}. Pass missing="drop" to leave such rows out.'
            )
        complete &= ~gap
    if required and not len(index):
        raise DataError("The data have no rows.")
    if required and not complete.any():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise DataError(
            f"No row is complete: {worst!r} is missing in {gaps[worst].sum()} of {len(index)} rows."
        )
    return complete
