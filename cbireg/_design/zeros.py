"""Zeros that are not quite 0, as a file's reader or earlier arithmetic left them.

A robust fit scales each column by its typical deviations. If most of those were such remains, the
real values would lie 1e16 spreads out, and be taken for wild outliers.
"""

from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Array

# The least number of IBM's floating point. pandas reads it for the zeros of a SAS transport file.
_SAS_ZERO = 16.0**-65
_ROUNDING = 1e-13


def with_sas_zeros(column: Any) -> Any:
    """Return a column with true zeros in place of those that ``pd.read_sas`` gives.

    This is done as the column is read, so that ``a > 0`` and ``np.log(a)`` see the zeros too.
    """
    if not (isinstance(column, pd.Series) and column.dtype.kind == "f"):
        return column
    values = column.to_numpy(np.dtype(float), na_value=np.nan)
    # A copy that has been through a text file may have only seven digits left.
    false = (values > _SAS_ZERO * (1 - 1e-6)) & (values < _SAS_ZERO * (1 + 1e-6))
    return column.mask(false, 0.0) if false.any() else column


def without_rounding(values: Array) -> Array:
    """Return (n, k) values in which the remains of rounding, such as 0.3 - 0.1 - 0.2, are 0.

    Such values are below 1e-13, and below that share of the column's others. Measurements in very
    small units can be so too beside a code such as -99, but unlike these they seldom repeat.
    """
    small = (values < _ROUNDING) & (values > -_ROUNDING)
    if not values[small].any():
        return values
    values = values.copy()
    for column, rows in zip(values.T, small.T, strict=True):
        remains, others = column[rows], np.abs(column[~rows & np.isfinite(column)])
        if not (remains.any() and len(others)) or 2 * len(np.unique(remains)) > len(remains):
            continue
        if np.abs(remains).max() < _ROUNDING * np.median(others):
            column[rows] = 0
    return values
