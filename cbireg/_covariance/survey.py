"""The design-based covariance of a sample survey, with its strata and primary sampling units."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.solver import rank
from cbireg._core.types import Array, Rows
from cbireg._covariance.clustered import (
    few_groups,
    nested_effects,
    nested_warnings,
    read_groups,
    saturated,
)
from cbireg._covariance.equations import ALONE, Equations
from cbireg._covariance.meat import Meat
from cbireg._covariance.sandwich import Sandwich, SandwichEstimator
from cbireg._design.design import Design
from cbireg._design.ids import Ids, read_ids
from cbireg._design.values import Levels
from cbireg._options import check_flag
from cbireg._text import advice, counted, first_few, label
from cbireg.exceptions import DataError, FitWarning, OptionError

_NO_DF = (
    "The model has more coefficients than the design has degrees of freedom, so the tests use 1. "
    + advice("Fit fewer terms.")
)


@dataclass(frozen=True)
class DesignBased(SandwichEstimator):
    """Binder's (1983) sandwich, for sampling units that were drawn with replacement within strata.

    With t the sum of x * score in a unit, and G units in a stratum whose mean of t is m::

        meat = sum over strata of G / (G - 1) * sum over units of (t - m)(t - m)'

    Tests have units - strata - p + 1 degrees of freedom, as in R's ``svyglm``. For a robust fit,
    the scores are first enlarged by their leverage, and the degrees of freedom are at most those of
    `_satterthwaite_df`.
    """

    units: Rows | None  # the unit of each of the user's rows; None if every observation is one
    strata: Rows  # the stratum of each of those rows
    sizes: Array  # G, by stratum; it counts the units of which no row is used
    words: str  # the design in words, for the summary
    use_correction: bool = True
    df_correction: bool = True

    @property
    def noun(self) -> str:
        """What was sampled."""
        return "rows" if self.units is None else "clusters"

    def estimate(self, equations: Equations) -> Sandwich:
        """Return the covariance."""
        units, strata, copies = self._layout(equations)
        scores = equations.scores
        if power := self.enlargement(equations):
            scores = equations.leveraged_scores(units, power, copies) * self._unabsorbing(equations)
        totals = equations.totals(scores, units)
        home = np.zeros(len(totals), dtype=int)
        home[units] = strata
        sums = np.column_stack([np.bincount(home, column, len(self.sizes)) for column in totals.T])
        meat = (totals.T * self._factors[home] / copies) @ totals
        meat -= (sums.T * self._factors / self.sizes) @ sums
        root = equations.root(meat)
        warnings = saturated(root)
        count = np.sum(copies * np.ones(len(units))) if self.units is None else self.units.max() + 1
        if self.units is not None:
            warnings += few_groups(int(count))
        words = f"the design-based sandwich{self.words}"
        if not self.df_correction:
            return Sandwich(root, words, None, warnings)
        df = round(count) - len(self.sizes) - self._parameters(equations) + 1
        if df < 1:
            df, warnings = 1, (*warnings, FitWarning(_NO_DF))
        if not equations.least_squares:
            df = round(min(df, _satterthwaite_df(np.square(totals).sum(axis=1), copies, count)))
        return Sandwich(root, f"{words}, on {df:,} df", df, warnings)

    def meats(self, equations: Equations) -> list[Meat]:
        """Return two meats: the sum of t t' over the units, and minus G m m' for each stratum."""
        units, strata, copies = self._layout(equations)
        scores = equations.scores * np.sqrt(self._factors[strata])
        if self.enlargement(equations):
            scores *= self._unabsorbing(equations)
        between = Meat(scores / np.sqrt(self.sizes[strata]), strata, -1.0)
        return [Meat(scores / np.sqrt(copies), units), between]

    def difference_meats(self, pattern: Equations) -> list[Meat]:
        """Return the `meats`, with the variance that absorbed effects take put back."""
        return self.meats(replace(pattern, scores=pattern.scores * self._unabsorbing(pattern)))

    def enlargement(self, equations: Equations) -> float:
        """Return 1 for a robust fit, as svyglm's intervals are too short under uneven weights.

        Least squares must equal them all the same, and so gets none.
        """
        return 1.0 if self.use_correction and not equations.least_squares else 0.0

    def groupings(self, time_blocks: int) -> list[Rows]:
        """Return each row's primary sampling unit, unless the rows themselves were sampled."""
        return [] if self.units is None else [self.units]

    def distinct_groups(self, codes: Rows) -> Rows:
        """Tell apart the units that share a label, as surveys number them within each stratum."""
        return codes * len(self.sizes) + self.strata

    def prediction_warnings(self, equations: Equations) -> list[str]:
        """Warn if absorbed levels lie within the sampling units."""
        return nested_warnings(equations, self.groupings(1))

    def _unabsorbing(self, equations: Equations) -> Array | float:
        """Return 1 / sqrt(1 - h) for the leverage h that absorbed effects give a sampled row.

        The effect of a level of two rows takes half of each one's variance, and this puts it back.
        A cluster's total loses nothing to the levels within it, and little to those that cross it.
        """
        if self.units is not None or not self.use_correction:
            return 1.0
        return 1 / np.sqrt(np.maximum(1 - equations.absorbed_hat, ALONE))

    def _parameters(self, equations: Equations) -> int:
        """Count the parameters. Absorbed effects within the units count only as an intercept."""
        nested = nested_effects(equations, self.groupings(1))
        uncounted = 0 if nested is None else rank(nested, equations.weights > 0) - 1
        return equations.parameters - uncounted

    @property
    def _factors(self) -> Array:
        """Each stratum's G / (G - 1), or 1 without ``use_correction``."""
        return self.sizes / (self.sizes - 1) if self.use_correction else np.ones(len(self.sizes))

    def _layout(self, equations: Equations) -> tuple[Rows, Rows, Array | float]:
        """Return the unit and stratum of each of the equations' rows, and its number of copies.

        If the observations themselves were sampled, each copy of a row with a frequency weight is a
        unit of its own. Otherwise the copies share a unit, and their number is given as 1.
        """
        strata = self.strata[equations.rows]
        if self.units is None:
            return np.arange(len(strata)), strata, equations.counts
        return self.units[equations.rows], strata, 1.0


def _satterthwaite_df(squares: Array, copies: Array | float, count: float) -> float:
    """Return Satterthwaite's (1946) degrees of freedom, 2 sum(s)² / sum((s - mean(s))²).

    s is the squared length of each unit's total t, and there are ``count`` units. A chi-square on
    that many degrees of freedom varies as much, relative to its mean, as the estimated variance
    does. Where a row stands for k ``copies``, its entry of ``squares`` is k² times that of one.
    """
    each = squares / np.square(copies)
    total = np.sum(copies * each)
    spread = np.sum(copies * each * each) - total * total / count
    return float(2 * total * total / spread) if spread > 0 else np.inf


def read_design(
    design: Design, *, strata: Any = None, use_correction: Any = True, df_correction: Any = True
) -> tuple[DesignBased, list[str]]:
    """Read the keywords of ``cov_type="design"``, for rows that were sampled one by one."""
    return _survey_design(design, None, strata, **_flags(use_correction, df_correction))


def read_cluster(
    design: Design,
    *,
    groups: Any = None,
    strata: Any = None,
    use_correction: Any = True,
    df_correction: Any = True,
) -> tuple[SandwichEstimator, list[str]]:
    """Read the keywords of ``cov_type="cluster"``.

    With strata, or with sampling weights and one-way groups, the groups are the primary sampling
    units of a survey. Otherwise the estimator is the usual one, `Clustered`.
    """
    flags = _flags(use_correction, df_correction)
    if strata is not None:
        return _survey_design(design, groups, strata, **flags)
    if groups is None:
        raise OptionError(
            """cov_type='cluster' needs cov_kwds={"groups": ...}: a column's name, an array, """
            "or a list of two."
        )
    clustered, warnings = read_groups(design, groups, **flags)
    if design.sampled and len(clustered.groups) == 1:
        return _survey_design(design, groups, **flags)
    return clustered, warnings


def _flags(use_correction: Any, df_correction: Any) -> dict[str, bool]:
    flags = {"use_correction": use_correction, "df_correction": df_correction}
    return {key: check_flag(key, value) for key, value in flags.items()}


def _survey_design(
    design: Design, groups: Any = None, strata: Any = None, **flags: bool
) -> tuple[DesignBased, list[str]]:
    """Read the sampling units and the strata, and return the estimator and any warnings.

    Units in different strata are different units, even if they have the same label.
    """
    n, parts, warnings = len(design.index), [], []
    layers = Ids(None, Levels(np.zeros(n, dtype=int), pd.Index([0])), [], [])
    if strata is not None:
        layers = design.one_factor(strata, "strata")
        count = len(layers.levels.levels)
        source = f" (column {layers.name})" if layers.name else ""
        parts.append(f"{count:,} {'strata' if count > 1 else 'stratum'}{source}")
    codes, units = layers.levels.values, None
    if groups is None:
        sizes = np.bincount(codes, design.counts * np.ones(n))
    else:
        ids = design.one_factor(groups, "groups")
        units, cells = pd.factorize(codes * len(ids.levels.levels) + ids.levels.values)
        sizes = np.bincount(cells // len(ids.levels.levels)).astype(float)
        parts.insert(0, f"{counted(len(cells), 'cluster')} of {ids.name or 'rows'}")
        warnings = ids.warnings
    if groups is not None or design.nobs == n:
        sizes = np.maximum(sizes, _units_sampled(design, groups, strata, layers))
    if sizes.min() < 2:
        raise DataError(_lonely(layers, sizes, "row" if groups is None else "cluster"))
    words = f" with {' in '.join(parts)}" if parts else ""
    return DesignBased(units, codes, sizes, words, **flags), warnings + layers.warnings


def _units_sampled(design: Design, groups: Any, strata: Any, layers: Ids) -> Array | float:
    """Count each stratum's units in the whole table, with those that the fit has no row of.

    A subset may happen to have no row of some unit, and that is part of its sampling error. The
    count is 0 if the options have values only for the rows used.
    """
    table = design.table
    if groups is None and strata is None:
        return float(len(table.index))
    everything = np.arange(len(table.index))
    if len(design.index) < len(everything):
        with suppress(DataError):  # raised if the options have values only for the rows used
            units: Rows = everything
            homes = np.zeros(len(everything), dtype=int)
            if groups is not None:
                units = read_ids(table, groups, "groups", everything)[0].levels.values
            if strata is not None:
                whole = read_ids(table, strata, "strata", everything)[0].levels
                homes = np.append(layers.levels.levels.get_indexer(whole.levels), -1)[whole.values]
            pairs = np.unique(np.c_[homes, units][(homes >= 0) & (units >= 0)], axis=0)
            return np.bincount(pairs[:, 0]).astype(float)
    return 0.0


def _lonely(layers: Ids, sizes: Array, unit: str) -> str:
    """Return the message for strata that have only one unit, and so cannot show their variance."""
    if len(sizes) == 1:
        return f"A design-based covariance needs at least 2 {unit}s, but there is 1."
    names = first_few([label(level) for level in layers.levels.levels[sizes < 2]], 5)
    return (
        f"A stratum needs 2 {unit}s to show its variance, but there is only one for "
        f"{layers.name or 'strata'} = {names}. Merge each such stratum with a similar one."
    )
