"""What a report calls the rows: their labels, or in a panel their levels, as in "Rwanda 1992"."""

from itertools import combinations

import numpy as np
import pandas as pd

from cbireg._core.types import Mask, Rows
from cbireg._design.design import Design
from cbireg._design.values import Levels
from cbireg._fit.fit import Fit
from cbireg._text import label, percent

# A weight below this is low. Under the bisquare, it means a residual of 3.3 sigma.
LOW_WEIGHT = 0.25
_FARTHEST = 1e6  # In a first, rough ranking of the rows, distances are cut at this many sigma.


def row_names(design: Design, rows: Rows | Mask | slice) -> pd.Index:
    """Return the names of some rows. Labels that are not mere numbers say enough already."""
    factors = naming_factors(design) if design.index.dtype.kind in "iu" else []
    if not factors:
        return design.index[rows]
    parts = [_level_names(name, design.absorbed[name], rows) for name in factors]
    return pd.Index(parts[0] + " " + parts[1], dtype=np.dtype(object), name=" and ".join(factors))


def is_year(levels: pd.Index) -> bool:
    """Tell whether levels look like years."""
    numeric = levels.inferred_type in ("integer", "floating")
    return bool(numeric and levels.min() >= 1800 and levels.max() <= 2100)


def naming_factors(design: Design) -> list[str]:
    """Return the first two absorbed factors whose levels tell every row from the others."""
    memo = design.problem.memo
    if "naming factors" not in memo:
        found = []
        for names in combinations(design.absorbed, 2):
            first, second = (design.absorbed[name] for name in names)
            if pd.Index(first.values * len(second.levels) + second.values).is_unique:
                found = sorted(names, key=lambda name: is_year(design.absorbed[name].levels))
                break
        memo["naming factors"] = found
    return list(memo["naming factors"])


def _level_names(name: str, factor: Levels, rows: Rows | Mask | slice) -> np.ndarray:
    """Return the rows' levels as text. A number other than a year gets its factor's name."""
    used, codes = np.unique(factor.values[rows], return_inverse=True)
    numeric = factor.levels.inferred_type in ("integer", "floating")
    prefix = f"{name} " if numeric and not is_year(factor.levels) else ""
    texts = [
        f"{level:.15g}" if isinstance(level, float) else label(level)
        for level in factor.levels[used]
    ]
    return np.array([prefix + text for text in texts], dtype=object)[codes]


def weight_share(fit: Fit, rows: Mask) -> str:
    """Say how much of the case weights some rows hold, as a clause to follow their number."""
    design = fit.design
    if design.case_weights is None:
        return ""
    if design.sampled:
        return f", {percent(np.average(rows, weights=design.cases))} of the weight"
    return f", {design.cases @ rows:,.0f} of {design.nobs:,} observations"


def downweighted_rows(fit: Fit) -> Rows:
    """Return the rows that are kept with little weight, lowest first."""
    weights = fit.weights
    rows = np.flatnonzero((weights > 0) & (weights < LOW_WEIGHT) & ~fit.rejected)
    return rows[np.argsort(weights[rows], kind="stable")]


def most_extreme_rows(
    fit: Fit, count: int, *, by_weight: bool = False, among: Mask | None = None
) -> Rows:
    """Return the rows farthest from the fit, rejected ones first; or those of lowest weight."""
    estimate, distances = fit.estimate, np.nan_to_num(np.abs(fit.scaled_residuals()))
    first = estimate.weights if by_weight else 1.0 - estimate.rejected
    rows = np.arange(len(distances)) if among is None else np.flatnonzero(among)
    if 0 < count < len(rows):  # this saves sorting all of a large table
        rough = first[rows] * _FARTHEST - np.minimum(distances[rows], _FARTHEST) * (not by_weight)
        rows = rows[rough <= np.partition(rough, count - 1)[count - 1]]
    return rows[np.lexsort((-distances[rows], first[rows]))][:count]


def weight_text(weight: float) -> str:
    """Format a robustness weight, never rounding it to none."""
    return f"{weight:.2f}" if weight >= 0.005 else "<0.01"


def in_sigmas(fit: Fit, scaled: float) -> str:
    """Format a scaled residual. With several responses it is a distance, which has no side."""
    return f"{scaled:+.1f}σ" if len(fit.params) == 1 else f"{abs(scaled):.1f}σ"
