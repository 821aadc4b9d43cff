"""Choose among the repairs of each fault, and keep only those that chance would seldom equal.

A fault's row is a mixture: of an arbitrary error, and of each slip that would mend it. The weight
of each is the number of other rows that have it, plus a prior, and the EM algorithm finds them all.
So rows that share a factor bear each other out, and a row in a crowded tail gets no cause.
"""

import numpy as np

from cbireg._causes.blame import E_FOLDS, RESPONSE_ODDS, Faults
from cbireg._causes.expected import RowModel
from cbireg._causes.findings import UNKNOWN
from cbireg._causes.repairs import Repair
from cbireg._causes.units import FEWEST_ROWS
from cbireg._core.types import Array, Mask, Rows

_STEPS = 20
_SURE = 2 / 3  # A repair must be twice as probable as all else.
_BAND = (0.5, 1.5)  # The rows whose distances are in this ratio to a fault's are its crowd.
_LONG_TAIL = 20.0  # At d sigmas from the fit, this over d sound rows are expected.
_POOLING = 0.05  # Each typo in a table raises the prior of every other by this share.
# The rows of a repair need this Bayes factor over an arbitrary error, at the least, and if the
# repair changes their values by a factor of e.
_LEAST_EVIDENCE, _EVIDENCE = 3.0, 8.0
_SMALLEST_CHANGE = 0.4  # A smaller log ratio needs no more evidence than this one.
# Twice that is needed if this share of all the rows lie so many sigmas off for no known reason.
_MISFIT_SHARE, _FAR = 0.05, 4.0
# These multiply it too: for a factor that is not familiar, for values that were ordinary anyway,
# for rows with other faults, and for rows that gather at an end of the variable that is mended, or
# of another.
_UNFAMILIAR, _ORDINARY, _UNCONFIRMED, _GATHERED = 5.0, 8.0, 6.0, (50.0, 12.0)
# A shift must beat a factor in log likelihood by this much, and so much a row.
_AS_SHIFT = (2.0, 0.15)
# If a familiar factor of over 2 is within 1% of the estimate's 95% interval, it is divided by this
# number over the standard error of the log, and at most by that.
_EXACT_FACTOR = (0.12, 12.0)
_MOST_SLIPPED = (0.25, 30.0)  # Over this share of the rows, that many times as much is needed.
_END = 0.15  # Rows gather at an end if their mean rank is within this share of it.


def choose(
    model: RowModel, faults: Faults, repairs: list[Repair], scaled: Array, weights: Array
) -> Rows:
    """Return the position of each fault's repair, or `UNKNOWN`.

    ``scaled`` has the scaled residuals of all the fit's rows. In a sample, each fault stands for as
    many as its weight says.
    """
    causes = np.full(len(faults.rows), UNKNOWN)
    if not repairs:
        return causes
    which = np.concatenate([repair.faults for repair in repairs])
    kinds = np.repeat(np.arange(len(repairs)), [len(repair.faults) for repair in repairs])
    logs = np.concatenate([repair.log_densities for repair in repairs]) - faults.log_chance[which]
    ratios = np.exp(np.nan_to_num(logs, nan=-np.inf).clip(max=200))
    chance = _Chance(model, faults, scaled, weights)
    is_sure = _posteriors(chance, repairs, which, kinds, ratios) > _SURE
    is_far = np.abs(scaled[faults.rows]) > _FAR
    unexplained = weights @ (is_far & (np.bincount(which, is_sure, len(weights)) == 0))
    misfit = 1 + (unexplained / len(scaled) / _MISFIT_SHARE) ** 2
    for kind in np.unique(kinds[is_sure]):
        own, repair = is_sure & (kinds == kind), repairs[kind]
        needed = misfit * _evidence_needed(model, faults, repair, which[own])
        if RESPONSE_ODDS * np.median(ratios[own]) > needed:
            causes[which[own]] = kind
    return causes


def _posteriors(
    chance: "_Chance", repairs: list[Repair], which: Rows, kinds: Rows, ratios: Array
) -> Array:
    """Return the probability of each pair of a fault and a repair, given its likelihood ratio."""
    priors = np.array([repair.prior for repair in repairs])
    is_typo = np.array([repair.slip.cause == "typo" for repair in repairs])
    size, weights = len(chance.weights), chance.weights[which]
    # The rows of a unit are each other's crowd, so those of a familiar one begin as explained.
    shares = 1.0 * np.array([bool(repair.slip.guess) for repair in repairs])[kinds]
    shares /= np.maximum(np.bincount(which, shares, size), 1)[which]
    for _ in range(_STEPS):
        explained = np.bincount(which, shares, size)
        counts = np.bincount(kinds, shares * weights, len(repairs))
        typos = is_typo[kinds] * np.maximum(counts @ is_typo - explained[which], 0)
        odds = (priors[kinds] * (1 + _POOLING * typos) + counts[kinds] - shares) * ratios
        shares = odds / (chance.count(explained) + np.bincount(which, odds, size))[which]
    return shares


class _Crowd:
    """Counts the rows that lie about as far out as each of some faults, and on the same side."""

    def __init__(self, distances: Array, rows: Rows) -> None:
        own = distances[rows]
        bounds = np.sort(np.outer(_BAND, own), axis=0)
        near = distances[np.abs(distances) >= _BAND[0] * np.abs(own).min()]
        self._all = np.diff(np.sort(near).searchsorted(bounds), axis=0)[0]
        self._order = np.argsort(own)
        self._bounds = own[self._order].searchsorted(bounds)

    def unexplained(self, explained: Array, weights: Array) -> Array:
        """Return each count, less the fault itself and the part of the others that is explained."""
        sums = np.append(0, np.cumsum((explained * weights)[self._order]))
        return np.maximum(self._all - np.diff(sums[self._bounds], axis=0)[0] - 1 + explained, 0)


class _Chance:
    """Estimates how many rows are off for no known reason, where each fault lies.

    A fault's place is measured by its residual. If its value is beyond the range kept, that is
    measured too, and the less crowded of the two places counts.
    """

    def __init__(self, model: RowModel, faults: Faults, scaled: Array, weights: Array) -> None:
        bulk, self.weights = model.bulk, weights
        self._crowds = [(np.arange(len(faults.rows)), _Crowd(scaled, faults.rows))]
        self._farness = np.abs(scaled[faults.rows])
        for j, variable in enumerate(model.variables):
            some = np.flatnonzero((faults.blamed == j) & ~bulk.is_ordinary(j, faults.values[j]))
            if len(some) and j != model.predicted:
                u = bulk.scales[j].to(variable.values)
                distances = (u - bulk.limits[j].mean()) / bulk.spread[j]
                self._crowds.append((some, _Crowd(distances, faults.rows[some])))
                own = 2 * np.abs(distances[faults.rows[some]])
                self._farness[some] = np.maximum(self._farness[some], own)

    def count(self, explained: Array) -> Array:
        """Return the weight of an arbitrary error, given how far each fault is ``explained``."""
        crowd = np.full(len(explained), np.inf)
        for some, each in self._crowds:
            own = each.unexplained(explained[some], self.weights[some])
            crowd[some] = np.minimum(crowd[some], own)
        bands = E_FOLDS / np.log(_BAND[1] / _BAND[0])
        return np.asarray(1 + _LONG_TAIL / self._farness + crowd * bands / RESPONSE_ODDS)


def _evidence_needed(model: RowModel, faults: Faults, repair: Repair, some: Rows) -> float:
    """Return the Bayes factor that the rows of a repair need, since sound rows can imitate a slip.

    A second population lies at a modest ratio to the first. The rows that a bent trend misses
    gather at the end of some variable, while a slip falls on any row.
    """
    slip, before = repair.slip, faults.values[:, some]
    after, changed = slip.mend(model, faults, some), slip.variables
    if slip.partner is not None:
        before = model.equation.values(faults.rows[some])
    distinct = len(np.unique(before[slip.variable]))
    if distinct < min(FEWEST_ROWS, len(some) / 2) or _is_shift(model, faults, repair, some):
        return np.inf
    if slip.cause == "unit" and distinct < FEWEST_ROWS:
        return np.inf
    changes = np.nan_to_num(np.abs(np.log(before[changed] / after[changed])), nan=1.0, posinf=1.0)
    change = max(float(np.median(changes.max(axis=0))), _SMALLEST_CHANGE)
    needed = max(_EVIDENCE / change**2, _LEAST_EVIDENCE)
    if slip.cause == "unit" and not slip.guess:
        needed *= _UNFAMILIAR
    elif slip.cause == "unit":  # a second population would seldom hit a familiar factor so exactly
        j = slip.variable
        logs = np.log(after[j] / model.bulk.scales[j].back(faults.centres[j, some]))
        error = logs.std(ddof=1) / np.sqrt(len(some))
        if abs(logs.mean()) < 2 * error + 0.01 and change > np.log(2):
            needed /= float(np.clip(_EXACT_FACTOR[0] / error, 1, _EXACT_FACTOR[1]))
    if np.all([model.bulk.is_ordinary(j, before[j]) for j in changed], axis=0).mean() > 0.5:
        needed *= _ORDINARY
    if len(some) > _MOST_SLIPPED[0] * len(model.variables[0].values):
        needed *= _MOST_SLIPPED[1]
    if slip.partner is None and np.mean(faults.extra[some] > 0) > 0.5:
        needed *= _UNCONFIRMED
    gathered = _gathered(model, after)
    return needed * (_GATHERED[0] if gathered[changed].any() else _GATHERED[1] ** gathered.any())


def _gathered(model: RowModel, values: Array) -> Mask:
    """Mark the variables at an end of which some rows gather, as few random rows would."""
    k, count = values.shape
    ranks = model.bulk.ranks(values).mean(axis=1)
    # The mean of c uniform ranks is below t with a probability of about (e t)^c, or less.
    return np.asarray(np.minimum(ranks, 1 - ranks) < min(_END, (0.02 / k) ** (1 / count) / 2))


def _is_shift(model: RowModel, faults: Faults, repair: Repair, some: Rows) -> bool:
    """Tell whether rows are better described as moved by a constant than by a slip's factor."""
    j, slip = repair.slip.variable, repair.slip
    if len(some) < FEWEST_ROWS or slip.factor == 1:
        return False
    scale, x = model.bulk.scales[j], faults.values[j, some]
    expected = scale.back(faults.centres[j, some])
    errors = faults.errors[j, some] / np.exp(scale.log_slope(expected))
    as_slip, as_shift = (slip.undo(x) - expected) / errors, (x - expected) / errors
    as_shift -= np.median(x - expected) / errors
    gain = _log_normal(as_shift) - _log_normal(as_slip) + np.log(abs(slip.factor))
    return bool(gain > _AS_SHIFT[0] / len(some) + _AS_SHIFT[1])


def _log_normal(scaled: Array) -> float:
    """Return the mean log likelihood of scaled errors, under the best variance of at least 1."""
    square = float(np.mean(scaled**2))
    return float(-np.log(max(square, 1)) / 2 - min(square, 1) / 2)
