"""Sandwiches for errors that are correlated over time: in one series, or in a panel."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.meat import Meat
from cbireg._core.types import Rows
from cbireg._inference.covariance import Sandwich, count_groups
from cbireg._inference.equations import Equations
from cbireg._text import counted
from cbireg.exceptions import FitWarning

_FEW_PERIODS = 20


@dataclass(frozen=True)
class Autocorrelated:
    """HAC, with the Bartlett weights 1 - l / (L + 1) of Newey and West (1987) at lag l.

    The meat is the sum over units, periods t and lags l of that weight times s[t] s[t + l]', for
    the sum s of x * score in a unit's period. Driscoll and Kraay (1998) have one unit with many
    rows a period. A rejected or missing row keeps its place in time, with a score of 0.
    """

    kind: str  # the cov_type
    units: Rows
    periods: Rows
    maxlags: int
    correction: str | None = None  # "hac" for n / (n - p), "cluster" as for clusters
    df_correction: bool = False  # whether tests have one df fewer than the units, or the periods
    name: str = ""  # of those

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        (meat,) = self.meats(equations)
        root = equations.root(meat.cross(equations.x @ equations.whitener))
        lags = counted(self.maxlags, "lag")
        if self.kind == "HAC":
            return Sandwich(root, f"the HAC sandwich with {lags}")
        count, warnings = self._count(equations), tuple[FitWarning, ...]()
        words = f"the HAC sandwich with {lags} within {self.name} ({count:,} groups)"
        if self.kind == "hac-groupsum":
            words = f"the Driscoll-Kraay sandwich with {lags} of {self.name} ({count:,} periods)"
            warnings = _few_periods(count)
        if not self.df_correction:
            return Sandwich(root, words, None, warnings)
        return Sandwich(root, f"{words}, on {count - 1:,} df", count - 1, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Lay the units end to end, so far apart that no lag reaches from one to the next."""
        periods = self.periods.max() + 1
        reach = min(self.maxlags + 1, periods)
        slots = (self.units * (periods + reach) + self.periods)[equations.rows]
        used, cells = np.unique(slots, return_inverse=True)
        places = np.cumsum(np.minimum(np.diff(used, prepend=used[0]), reach))
        weights = 1 - np.arange(reach) / (self.maxlags + 1)
        return [Meat(equations.scores, places[cells], self._factor(equations), weights)]

    def _count(self, equations: Equations) -> int:
        codes = self.periods if self.kind == "hac-groupsum" else self.units
        return count_groups(equations.weights, codes[equations.rows], self.name)

    def _factor(self, equations: Equations) -> float:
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
