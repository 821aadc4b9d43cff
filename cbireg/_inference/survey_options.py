"""``cov_kwds`` for a sample survey: its strata and its primary sampling units."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array
from cbireg._design.design import Design
from cbireg._design.ids import Ids, read_ids
from cbireg._design.values import Levels
from cbireg._inference.survey import DesignBased
from cbireg._text import counted, first_few, label
from cbireg.exceptions import DataError


def survey_design(
    design: Design, groups: Any = None, strata: Any = None, **flags: bool
) -> tuple[DesignBased, list[str]]:
    """Read a design; return its estimator and any warnings. Units are numbered within strata."""
    n, parts, warnings = len(design.index), [], []
    layers = Ids(None, Levels(np.zeros(n, dtype=int), pd.Index([0])), [], [])
    if strata is not None:
        layers = design.one_factor(strata, "strata")
        count = len(layers.levels.levels)
        parts.append(f"{count:,} {'strata' if count > 1 else 'stratum'} of {layers.name or 'rows'}")
    codes, units = layers.levels.values, None
    if groups is None:
        sizes = np.bincount(codes, design.counts * np.ones(n))
    else:
        ids = design.one_factor(groups, "groups")
        units, cells = pd.factorize(codes * len(ids.levels.levels) + ids.levels.values)
        sizes = np.bincount(cells // len(ids.levels.levels)).astype(float)
        parts.insert(0, f"{counted(len(cells), 'cluster')} of {ids.name or 'rows'}")
        warnings = ids.warnings
    if groups is not None or (strata is not None and design.nobs == n):
        sizes = np.maximum(sizes, _units_sampled(design, groups, strata, layers))
    if sizes.min() < 2:
        raise DataError(_lonely(layers, sizes, "row" if groups is None else "cluster"))
    words = f" with {' in '.join(parts)}" if parts else ""
    return DesignBased(units, codes, sizes, words, **flags), warnings + layers.warnings


def _units_sampled(design: Design, groups: Any, strata: Any, layers: Ids) -> Array | float:
    """Count each stratum's units in the whole table, if the options cover it.

    That a subset has no row of some unit is part of its sampling error.
    """
    table = design.table
    everything = np.arange(len(table.index))
    if len(design.index) < len(everything):
        with suppress(DataError):  # as for values of the rows used alone
            units, homes = everything, np.zeros(len(everything), dtype=int)
            if groups is not None:
                units = read_ids(table, groups, "groups", everything)[0].levels.values
            if strata is not None:
                whole = read_ids(table, strata, "strata", everything)[0].levels
                homes = np.append(layers.levels.levels.get_indexer(whole.levels), -1)[whole.values]
            pairs = np.unique(np.c_[homes, units][(homes >= 0) & (units >= 0)], axis=0)
            return np.bincount(pairs[:, 0]).astype(float)
    return 0.0


def _lonely(layers: Ids, sizes: Array, unit: str) -> str:
    if len(sizes) == 1:
        return f"A design-based covariance needs at least 2 {unit}s, but there is 1."
    names = first_few([label(level) for level in layers.levels.levels[sizes < 2]], 5)
    return (
        f"A stratum needs 2 {unit}s to show its variance, but there is only one for "
        f"{layers.name or 'strata'} = {names}. Merge each such stratum with a similar one."
    )
