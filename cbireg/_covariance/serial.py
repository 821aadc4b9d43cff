"""Sandwiches for errors that are correlated over time: in one series, or in a panel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Rows
from cbireg._covariance.clustered import count_groups, saturated
from cbireg._covariance.equations import Equations
from cbireg._covariance.meat import Meat
from cbireg._covariance.sandwich import Sandwich, SandwichEstimator
from cbireg._design.design import Design
from cbireg._design.text import check_time_order
from cbireg._design.values import item
from cbireg._options import check_choice, check_count, check_flag
from cbireg._text import counted
from cbireg.exceptions import DataError, FitWarning, OptionError

_FEW_PERIODS = 20


@dataclass(frozen=True)
class Autocorrelated(SandwichEstimator):
    """The sandwich of Newey and West (1987), for one series or for the units of a panel.

    Let s[t] be the sum of x * score in one unit's period t, and L be ``maxlags``. The meat is::

        sum over units, periods t and lags l from -L to L of (1 - |l| / (L + 1)) s[t] s[t + l]'

    "HAC" has one unit with a row for each period, and "hac-panel" has many such units.
    "hac-groupsum" has one unit with many rows in each period, which gives the estimator of Driscoll
    and Kraay (1998). A rejected row keeps its place in time, with a score of 0.
    In a panel, so does a period that one unit lacks.
    """

    kind: str  # the cov_type
    units: Rows  # the unit of each of the user's rows, from 0
    periods: Rows  # the period of each of those rows, from 0 and in order of time
    maxlags: int
    correction: str | None = None  # "hac" for n / (n - p), "cluster" as for clusters
    df_correction: bool = False  # whether tests have one df fewer than the units, or the periods
    name: str = ""  # the column of those units or periods, for the summary

    @property
    def noun(self) -> str:
        """What the lags run over."""
        return "periods" if self.kind == "hac-groupsum" else "rows"

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        root = self.root_of_meats(equations)
        lags = counted(self.maxlags, "lag")
        if self.kind == "HAC":
            return Sandwich(root, f"the HAC sandwich with {lags}")
        count, warnings = self._count(equations), tuple[FitWarning, ...]()
        words = f"the HAC sandwich with {lags} within {self.name} ({count:,} groups)"
        if self.kind == "hac-groupsum":
            words = f"the Driscoll-Kraay sandwich with {lags} of {self.name} ({count:,} periods)"
            warnings = _few_periods(count) + saturated(root, "period")
        if not self.df_correction:
            return Sandwich(root, words, None, warnings)
        return Sandwich(root, f"{words}, on {count - 1:,} df", count - 1, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return the meat, with the units laid end to end on one axis of time.

        They lie so far apart that no lag reaches from one to the next. An empty stretch of time is
        shortened to that same distance, which keeps the axis short and changes no lag that counts.
        """
        periods = self.periods.max() + 1
        reach = min(self.maxlags + 1, periods)
        slots = (self.units * (periods + reach) + self.periods)[equations.rows]
        used, cells = np.unique(slots, return_inverse=True)
        places = np.cumsum(np.minimum(np.diff(used, prepend=used[0]), reach))
        weights = 1 - np.arange(reach) / (self.maxlags + 1)
        return [Meat(equations.scores, places[cells], self._factor(equations), weights)]

    def groupings(self, time_blocks: int) -> list[Rows]:
        """Return the units of a panel, or where the lags cross units, stretches of time."""
        if self.kind == "hac-panel":
            return [self.units]
        return [self.periods * time_blocks // (self.periods.max() + 1)]

    def _count(self, equations: Equations) -> int:
        """Count the periods with weight for "hac-groupsum", and otherwise the units."""
        codes = self.periods if self.kind == "hac-groupsum" else self.units
        return count_groups(equations.weights, codes[equations.rows], self.name)

    def _factor(self, equations: Equations) -> float:
        """Return the correction: 1, n / (n - p), or G / (G - 1) * (n - 1) / (n - p)."""
        if self.correction == "cluster":
            count = self._count(equations)
            return count / (count - 1) * (equations.count - 1) / equations.df
        return equations.count / equations.df if self.correction else 1


def _few_periods(count: int) -> tuple[FitWarning, ...]:
    if count >= _FEW_PERIODS:
        return ()
    message = (
        f"There are only {count} periods. With fewer than {_FEW_PERIODS}, Driscoll-Kraay standard "
        "errors are unreliable, and usually too small."
    )
    return (FitWarning(message),)


def read_hac(
    design: Design, *, maxlags: Any = None, use_correction: Any = False, kernel: Any = "bartlett"
) -> tuple[Autocorrelated, list[str]]:
    """Read the keywords of "HAC"; return the estimator and any warnings."""
    _refuse_repeated_rows(design, "HAC")
    sequence = np.argsort(design.positions, kind="stable")
    periods, warnings = np.argsort(sequence), []
    lags = _read_lags(design, "HAC", maxlags, kernel, periods)
    correction = "hac" if check_flag("use_correction", use_correction) else None
    for name, factor in design.absorbed.items():
        if lags and np.mean(np.diff(factor.values[sequence]) != 0) > 0.5:
            warnings = [
                "cov_type='HAC' takes the rows, in their order, for one time series, but most "
                f"neighbours lie in different levels of {name}. For a panel, use 'hac-panel', "
                "'hac-groupsum' or 'cluster'."
            ]
            break
    return Autocorrelated("HAC", np.zeros_like(periods), periods, lags, correction), warnings


def read_hac_panel(
    design: Design,
    *,
    groups: Any = None,
    time: Any = None,
    maxlags: Any = None,
    use_correction: Any = "hac",
    df_correction: Any = True,
    kernel: Any = "bartlett",
) -> tuple[Autocorrelated, list[str]]:
    """Read the keywords of "hac-panel"; return the estimator and any warnings."""
    _refuse_repeated_rows(design, "hac-panel")
    if groups is None:
        raise OptionError(
            """cov_type='hac-panel' needs cov_kwds={"groups": ..., "time": ..., "maxlags": k}."""
        )
    ids = design.one_factor(groups, "groups")
    units, warnings = ids.levels.values, ids.warnings
    if time is None:  # as in statsmodels, each unit's rows are then in order
        sequence = np.argsort(design.positions, kind="stable")
        periods = np.empty_like(units)
        periods[sequence] = pd.Series(units[sequence]).groupby(units[sequence]).cumcount()
    else:
        periods, _, more = _read_time(design, time)
        warnings = warnings + more
    repeated = pd.Series(units * (periods.max() + 1) + periods).duplicated().to_numpy()
    if repeated.any():
        row = int(repeated.argmax())
        raise DataError(
            f"Row {item(design.index, row)!r} has the same time as an earlier row of the group "
            f"{item(ids.levels.levels, units[row])!r}. cov_type='hac-panel' needs one row for "
            "each; with several, use 'cluster'."
        )
    name = ids.name or "groups"
    options = maxlags, use_correction, df_correction, kernel
    return _panel(design, "hac-panel", units, periods, name, *options), warnings


def read_hac_groupsum(
    design: Design,
    *,
    time: Any = None,
    maxlags: Any = None,
    use_correction: Any = "cluster",
    df_correction: Any = True,
    kernel: Any = "bartlett",
) -> tuple[Autocorrelated, list[str]]:
    """Read the keywords of "hac-groupsum"; return the estimator and any warnings."""
    if time is None:
        raise OptionError("""cov_type='hac-groupsum' needs cov_kwds={"time": ..., "maxlags": k}.""")
    periods, name, warnings = _read_time(design, time)
    units = np.zeros_like(periods)
    options = maxlags, use_correction, df_correction, kernel
    return _panel(design, "hac-groupsum", units, periods, name, *options), warnings


def _panel(
    design: Design,
    kind: str,
    units: Rows,
    periods: Rows,
    name: str,
    maxlags: Any,
    use_correction: Any,
    df_correction: Any,
    kernel: Any,
) -> Autocorrelated:
    """Check the keywords that "hac-panel" and "hac-groupsum" share, and return the estimator."""
    lags = _read_lags(design, kind, maxlags, kernel, periods)
    if isinstance(use_correction, str):
        correction = check_choice("use_correction", use_correction, ("hac", "cluster"), "False")
    elif check_flag("use_correction", use_correction):
        correction = "hac" if kind == "hac-panel" else "cluster"
    else:
        correction = None
    df_correction = check_flag("df_correction", df_correction)
    return Autocorrelated(kind, units, periods, lags, correction, df_correction, name)


def _refuse_repeated_rows(design: Design, kind: str) -> None:
    if design.nobs > len(design.index):
        raise OptionError(
            f"cov_type={kind!r} needs one row for each time, but freq_weights repeats rows. Use "
            "'hac-groupsum' or 'cluster'."
        )


def _read_time(design: Design, time: Any) -> tuple[Rows, str, list[str]]:
    """Return each row's place among the distinct times, their name, and any warnings."""
    ids = design.one_factor(time, "time")
    if not ids.ordered:
        check_time_order(ids.name or "time", ids.levels)
    return ids.levels.values, ids.name or "time", ids.warnings


def _read_lags(design: Design, kind: str, maxlags: Any, kernel: Any, periods: Rows) -> int:
    """Check ``maxlags`` and ``kernel``. There is no default lag, but the error suggests one."""
    check_choice("kernel", kernel, ["bartlett"])
    if maxlags is None:
        count = int(periods.max()) + 1
        raise OptionError(
            f"""cov_type={kind!r} needs cov_kwds={{"maxlags": k}}. For {count:,} """
            f"{'rows' if kind == 'HAC' else 'periods'}, Newey and West's rule gives "
            f"{int(4 * (count / 100) ** (2 / 9))}."
        )
    return check_count("maxlags", maxlags, 0, len(design.index) - 1)
