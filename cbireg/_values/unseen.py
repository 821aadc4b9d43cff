"""Judge new values of a variable, as the check would have if each had been among the fitted."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import partial

import numpy as np

from cbireg._core import constants
from cbireg._core.types import Array, Mask
from cbireg._values.codes import is_written_as_code
from cbireg._values.column import Column
from cbireg._values.suspects import Suspect, Variable
from cbireg._values.tail import find_tails

# Nearer values are ordinary extrapolation, however short the column's tail is. A code must lie this
# many ranges beyond the true values, unless its sign sets it apart. A stray must lie that many,
# or else be so many times too small.
_CODE_GAP, _STRAY_GAP, _TOO_SMALL = 0.25, 1.5, 4.0


@np.errstate(all="ignore")  # wild values overflow harmlessly
def judge_new_values(
    variable: Variable, suspects: Sequence[Suspect], new: Array
) -> tuple[Mask, Mask]:
    """Mark the codes and the strays among new values, given the fit's own ``suspects``.

    A response has no strays, as its residual speaks for it.
    """
    own = [suspect for suspect in suspects if suspect.variable == variable.name]
    if not (own or (new < variable.ends[0]).any() or (new > variable.ends[1]).any()):
        return np.zeros(len(new), dtype=bool), np.zeros(len(new), dtype=bool)
    true = np.delete(variable.values, np.concatenate([np.arange(0), *(s.rows for s in own)]))
    low, high = true.min(), true.max()
    gaps = np.maximum(low - new, new - high) / (high - low)
    codes = np.isin(new, [suspect.values[0] for suspect in own if suspect.is_code])
    strays, is_open = np.isinf(new), np.isfinite(new) & ~codes & ~np.isin(new, variable.handled)
    if low == high or not (is_open & (gaps > 0)).any():
        return codes, strays
    true.sort()
    is_clear = (gaps > _CODE_GAP) | ((new <= -9) & (low >= 0))
    beyond = np.unique(new[is_open & is_clear & (new != 0)])
    for value in filter(is_written_as_code, beyond[beyond == beyond.round(2)].tolist()):
        codes |= (new == value) & _is_wrong(true, value, as_code=True)
    if variable.response is None:
        is_far = (gaps > _STRAY_GAP) | ((new > 0) & (new < low / _TOO_SMALL))
        for way, edge in ((1, high), (-1, -low)):
            far = np.unique(way * new[is_open & is_far & (way * new > edge)])
            first = bisect_left(way * far, True, key=partial(_is_wrong, true))
            found = [x for s in own if not s.is_code for x in way * s.values if x > edge]
            least = min([*far[first : first + 1], *found], default=np.inf)
            strays |= is_open & (is_clear | is_far) & (way * new >= least)
    return codes, strays & ~codes


def _is_wrong(ranked: Array, value: float, *, as_code: bool = False) -> bool:
    """Tell whether a column's own evidence would reject one more value, beyond one of its ends."""
    column = np.append(ranked, value) if value > ranked[-1] else np.append(value, ranked)
    for tail in find_tails(column, strays=True):
        if tail.values[0] == value and tail.proposed:
            model = Column(tail)
            is_likely = model.log_odds()[0] > constants.STRAY_MARGIN
            return bool(is_likely and (model.is_code[0] or not as_code))
    return False
