"""Fit a model again, with its options, on changed data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbireg._core.standardize import dependencies
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._fit.fit import Fit
from cbireg._fit.model import Model
from cbireg.exceptions import CBIRegError, DataError


@dataclass(frozen=True)
class Refit:
    """The part of a refit that is kept."""

    params: Array  # (q, p), NaN where the rows used do not determine a coefficient
    outliers: int


@dataclass(frozen=True)
class Refitter:
    """Repeats a fit, with its method and options, on changed data.

    To repeat a rival, the rows that it left out are left out again. The refit may have a rival of
    its own, and of the two, the one that lies nearer the original rival is taken.
    """

    model: Model
    options: dict[str, Any]
    set_aside: Rows | None = None  # for a rival, the rows that it was made without
    fitted: Array | None = None  # and its own fitted values, less any absorbed effects

    @classmethod
    def of(cls, fit: Fit) -> "Refitter":
        """Return the means to repeat a fit."""
        if fit.set_aside is None:
            return cls(fit.model, fit.options)
        with np.errstate(all="ignore"):
            return cls(fit.model, fit.options, fit.set_aside, fit.design.exog @ fit.params[0])

    @property
    def design(self) -> Design:
        """The data of the fit that is repeated."""
        return self.model._design

    def __call__(self, design: Design, used: Mask | None = None) -> Refit | str:
        """Fit the ``used`` rows of a design like the model's; or say why that fails."""
        used = np.ones(len(design.index), dtype=bool) if used is None else used
        try:
            fit, rows, redundant = self.fit(design, used)
        except CBIRegError as error:
            return str(error)
        params = np.full((design.endog.shape[1], design.exog.shape[1]), np.nan)
        params[:, np.delete(np.arange(params.shape[1]), list(redundant))] = fit.params
        for combination in redundant.values():
            params[:, combination != 0] = np.nan
        return Refit(params, int(fit.rejected.sum() + used.sum()) - len(rows))

    def fit(self, design: Design, used: Mask) -> tuple[Fit, Rows, dict[int, Array]]:
        """Return the fit, the rows that they are of, and the columns that those leave open."""
        rows = np.flatnonzero(used)
        if self.set_aside is not None:
            rows = np.setdiff1d(rows, self.set_aside)
        part, redundant = replace(design, level_fit=None), dict[int, Array]()
        if len(rows) < len(design.index):
            part, redundant = on_rows(design, rows)
        fits = self.fit_all(part)
        if self.fitted is None:
            return fits[0], rows, redundant
        return min(fits, key=lambda fit: self._distance(fit, rows)), rows, redundant

    def fit_all(self, design: Design) -> list[Fit]:
        """Fit all the rows of any design. Return the fit, and then its rival if it has one."""
        options = {name: value for name, value in self.options.items() if name[:4] != "cov_"}
        results = self.model._from_design(design).fit(**options)
        return [each._fit for each in (results, getattr(results, "rival", None)) if each]

    def take(self, rows: Rows) -> "Refitter":
        """Return the refitter for a design on these of the model's rows, which may repeat."""
        if self.set_aside is None or self.fitted is None:
            return self
        set_aside = np.flatnonzero(np.isin(rows, self.set_aside))
        return replace(self, set_aside=set_aside, fitted=self.fitted[rows])

    def _distance(self, fit: Fit, rows: Rows) -> float:
        """Return how far a refit's fitted values lie from the rival's that it repeats."""
        fitted = fit.design.exog @ fit.params[0]
        return float(np.abs(fitted - np.asarray(self.fitted)[rows]).mean())


def on_rows(design: Design, rows: Rows) -> tuple[Design, dict[int, Array]]:
    """Return the design on some of its rows, without the columns that are redundant on those rows.

    Also return those columns, each with its coefficients on the others.
    """
    if not len(rows):
        raise DataError("No rows are left.")
    part = design.take(rows)
    factors, absorbed = (
        {name: factor.without_unused() for name, factor in some.items()}
        for some in (part.factors, part.absorbed)
    )
    part = replace(part, factors=factors, absorbed=absorbed, level_fit=None, aliases=None)
    redundant = part.absorbed_columns() if absorbed else dependencies(part.exog)
    # With the whole fit's aliases, a factor of many levels takes the path that it took there.
    part = part.without(redundant)
    return part if absorbed else replace(part, aliases=design.aliases), redundant
