"""Values such as 99 or -1 that stand for "missing" in a regressor."""

from typing import NamedTuple

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array, Mask

_SAME = 1e-10  # relative: undoing a rotation leaves rounding error


class Code(NamedTuple):
    """The rows that repeat a far value in one column."""

    column: int
    rows: Mask


def find_codes(columns: Array, response: Array) -> list[Code]:
    """Return each repeated extreme that lies beyond a gap, beside ordinary responses.

    A true value that far out would show in the response, unless the regressor had no effect.
    """
    codes = []
    for column, values in enumerate(columns.T):
        values = np.ascontiguousarray(values)
        low, high = values.min(), values.max()
        slack = _SAME * (high - low)
        for end, rows in ((low, values <= low + slack), (high, values >= high - slack)):
            if not 2 <= np.count_nonzero(rows) < len(rows) / 2:
                continue
            others = values[~rows]
            if _beyond_a_gap(np.abs(others - end)) and _varies(others):
                bottom, top = np.quantile(response[~rows], constants.ORDINARY_RESPONSES)
                if bottom <= np.median(response[rows]) <= top:
                    codes.append(Code(column, rows))
    return codes


def _beyond_a_gap(distances: Array) -> bool:
    """Tell whether a value stands apart, given the other rows' distances from it."""
    gap, spread = distances.min(), distances.std()
    if gap > constants.CODE_DISTANCE * spread:
        return True
    if gap <= constants.NEAR_CODE_DISTANCE * spread:
        return False
    return bool(gap > constants.CODE_SPACINGS * np.diff(np.sort(distances)).max())


def _varies(values: Array) -> bool:
    """Tell whether the other rows leave a slope to fit, as those of a dummy do not."""
    return bool(np.ptp(values) > _SAME * np.abs(values).max())
