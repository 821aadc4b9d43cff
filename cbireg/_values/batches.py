"""Find a batch of rows that have a variable in another unit, such as grams among kilograms.

On a log scale, such a batch is a small copy of the column, beyond a valley. A true second mode can
look the same. But its rows are of another kind, which shows in their other variables, while the
rows of a batch are like any others.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from cbireg._core import constants
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask
from cbireg._values.response import Pilot, Regression
from cbireg._values.suspects import Suspect, Variable

_SAMPLE, _FEWEST_ROWS = 400, 20
_FEWEST_VALUES = 3, 5  # distinct ones, in the batch and in the rest
_ROUNDING = 0.01  # A value that is moved back may miss its twin by this much in the log.


def find_batches(
    regression: Regression, variables: list[Variable], checked: set[str], suspects: list[Suspect]
) -> Iterator[Suspect]:
    """Yield the rows of each batch, less those that are among the ``suspects`` already."""
    for variable in (each for each in variables if each.name in checked):
        own = [each for each in suspects if each.variable == variable.name]
        ignored = [0, *(each.values[0] for each in own if each.is_code), *variable.handled]
        factor = constants.BATCH_FACTORS[variable.response is not None]
        if (limits := _copy_limits(variable.ranked, ignored, factor)) is None:
            continue
        sizes = np.abs(variable.values)
        rows = (limits[0] < sizes) & (sizes < limits[1]) & ~np.isin(variable.values, ignored)
        ordinary = ~rows
        for each in suspects:
            ordinary[each.rows] = False
        if _are_like_others(regression, variables, variable, rows) and _is_unconfirmed(
            regression, variable, rows, ordinary
        ):
            for each in own:
                rows[each.rows] = False
            if rows.any():
                yield Suspect(variable.name, np.flatnonzero(rows), variable.values[rows], False)


def _copy_limits(ranked: Array, ignored: list[float], factor: float) -> tuple[float, float] | None:
    """Return the limits of the absolute values that form a copy of a sorted column, if any do.

    The logs are split where two normals of one variance fit them best. With the share s on one
    side, the gain in log likelihood for each value is::

        log(total variance / variance within) / 2 + s log(s) + (1 - s) log(1 - s)
    """
    values = ranked if len(ranked) <= _SAMPLE else ranked[spread_rows(len(ranked), _SAMPLE)]
    for value in ignored:
        values = values[values != value]
    if (n := len(values)) < _FEWEST_ROWS:
        return None
    logs = np.log(values) if values[0] > 0 else np.sort(np.log(np.abs(values)))
    centred = logs - logs.sum() / n
    products, entropies = _splits(n)
    explained = np.square(centred.cumsum()[:-1]) / products / (centred @ centred / n)
    gains = entropies - np.log(np.maximum(1 - explained, 1e-12)) / 2
    gains[logs[1:] == logs[:-1]] = -np.inf
    split = int(gains.argmax()) + 1
    # Near zero, a column of both signs always has a few values far below the rest in the log.
    if not n * gains[split - 1] > constants.BATCH_GAIN * (1 + 2 * (values[0] < 0 < values[-1])):
        return None
    is_low, edge = 2 * split < n, (logs[split - 1] + logs[split]) / 2
    copy, main = (logs[:split], logs[split:]) if is_low else (logs[split:], logs[:split])
    if not _is_copy(copy, main, edge, factor):
        return None
    return (0.0, float(np.exp(edge))) if is_low else (float(np.exp(edge)), np.inf)


@lru_cache(maxsize=8)
def _splits(n: int) -> tuple[Array, Array]:
    """Return k (n - k) for each split after k values, and its entropy term; -inf if not allowed."""
    below, (least, most) = np.arange(1, n), constants.BATCH_SHARES
    shares, minor = below / n, np.minimum(below, n - below)
    entropies = shares * np.log(shares) + (1 - shares) * np.log1p(-shares)
    is_allowed = (minor >= max(_FEWEST_VALUES[0], least * n)) & (minor <= most * n)
    return below * (n - below), np.where(is_allowed, entropies, -np.inf)


def _is_copy(copy: Array, main: Array, edge: float, factor: float) -> bool:
    """Tell whether sorted logs have the shape of the ``main`` ones, with a valley at the edge."""
    centre = _median(copy)
    shift = centre - _median(main)
    bounds = np.add.outer([edge, centre], [-abs(shift) / 6, abs(shift) / 6])
    valley, peak = np.diff(copy.searchsorted(bounds) + main.searchsorted(bounds)).ravel().tolist()
    if abs(shift) < np.log(factor) or valley + 1 > constants.BATCH_VALLEY * peak:
        return False
    # In an exponential tail, the gap before the last k values has the mean scale / k.
    gap = max(copy[0] - main[-1], main[0] - copy[-1]) * len(copy) / max(main.std(), 1e-9)
    z, least_gap = constants.BATCH_SURE
    is_sure = peak - valley > z * np.sqrt(peak + valley) or gap > least_gap
    if not is_sure or len(set(copy)) < _FEWEST_VALUES[0] or len(set(main)) < _FEWEST_VALUES[1]:
        return False
    # This is Kolmogorov's distance between the two, once the copy is moved back.
    ranks = [main.searchsorted(copy - shift + side) / len(main) for side in (-_ROUNDING, _ROUNDING)]
    below, up_to = copy.searchsorted(copy) / len(copy), copy.searchsorted(copy, "right") / len(copy)
    distance = max((ranks[0] - up_to).max(), (below - ranks[1]).max())
    by_chance, least = constants.BATCH_MISFIT
    return bool(distance <= by_chance / np.sqrt(len(copy)) + least)


def _median(ranked: Array) -> float:
    return float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2


def _are_like_others(
    regression: Regression, variables: list[Variable], own: Variable, rows: Mask
) -> bool:
    """Tell whether some rows neither fill levels of a factor, nor lie to one side in a variable."""
    inside, n = np.flatnonzero(rows), len(rows)
    for levels in (*regression.factors, *(regression.effects.codes if regression.effects else ())):
        shares = np.bincount(levels, rows) / np.maximum(np.bincount(levels), 1)
        if np.median(shares[levels[inside]]) > constants.BATCH_LEVEL:
            return False
    some = inside[spread_rows(len(inside), 5 * _SAMPLE)]
    z, least = constants.BATCH_UNLIKE
    if (positive := np.mean(own.values[~rows] > 0)) != (theirs := np.mean(own.values[some] > 0)):
        by_chance = z * np.sqrt(positive * (1 - positive) / len(some))
        if abs(positive - theirs) > max(by_chance, least):  # a unit changes no sign
            return False
    for other in (each for each in variables if each is not own):
        values = other.values[some]
        ranks = (other.ranked.searchsorted(values) + other.ranked.searchsorted(values, "right")) / 2
        if abs(ranks.mean() - n / 2) / (n - len(inside)) > max(
            z / np.sqrt(12 * len(inside)), least
        ):
            return False
    return True


def _is_unconfirmed(regression: Regression, variable: Variable, rows: Mask, ordinary: Mask) -> bool:
    """Tell whether a pilot fit to the ``ordinary`` rows fails to bear a batch's values out.

    Responses that lie far off are left to the fit, as they may as well be a second population.
    """
    p = regression.exog.shape[1]
    if np.count_nonzero(ordinary) < 2 * p + 2 or (p == 1 and variable.response is not None):
        return False
    asked = np.flatnonzero(rows)
    pilot, places = Pilot(regression, ordinary, asked), np.arange(len(asked))
    if variable.response is None:
        evidence = pilot.judge(places, 0 * places, variable.columns, []).evidence
    elif abs(np.median(pilot.scaled_residuals(variable.response))) > 1.2 * BISQUARE_TUNING:
        return False
    else:
        evidence = pilot.judge_response(places, 0 * places, variable.response)
    return bool(evidence[0] > constants.RIVAL_EVIDENCE)
