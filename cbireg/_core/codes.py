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

    The gap is over ``CODE_GAP`` standard deviations of the column's other rows. A true value that
    far out would show in the response, unless the regressor had no effect at all.
    """
    codes = []
    for column, values in enumerate(columns.T):
        low, high = values.min(), values.max()
        for distances in (values - low, high - values):
            rows = distances <= _SAME * (high - low)
            if not 2 <= np.count_nonzero(rows) < len(rows) / 2:
                continue
            others = distances[~rows]
            if others.min() > constants.CODE_GAP * others.std() and _varies(values[~rows]):
                bottom, top = np.quantile(response[~rows], constants.ORDINARY_RESPONSES)
                if bottom <= np.median(response[rows]) <= top:
                    codes.append(Code(column, rows))
    return codes


def _varies(values: Array) -> bool:
    """Tell whether the other rows leave a slope to fit, as those of a dummy do not."""
    return bool(np.ptp(values) > _SAME * np.abs(values).max())
