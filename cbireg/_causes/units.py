"""Find the factors by which groups of rows have a variable in another unit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbireg._causes.blame import Faults
from cbireg._causes.expected import RowModel
from cbireg._causes.repairs import Repair, Slip, log_densities, repairs_by
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows

FEWEST_ROWS = 3
# Each factor turns the second of its units into the first.
_FAMILIAR = {
    1.609344: ("kilometres", "miles"),
    2.20462: ("pounds", "kilograms"),
    2.54: ("centimetres", "inches"),
    3.28084: ("feet", "metres"),
    4.184: ("kilojoules", "kilocalories"),
    10.7639: ("square feet", "square metres"),
    12.0: ("inches or months", "feet or years"),
    25.4: ("millimetres", "inches"),
    28.3495: ("grams", "ounces"),
    30.48: ("centimetres", "feet"),
    60.0: ("minutes or seconds", "hours or minutes"),
    365.25: ("days", "years"),
    453.592: ("grams", "pounds"),
}
# A temperature's factor and offset, with the range in which a column of the weather would lie.
_TEMPERATURES = {
    "°F among °C": (1.8, 32.0, (-60, 50)),
    "°C among °F": (1 / 1.8, -32 / 1.8, (-76, 122)),
}
_LEAST_FACTOR = 1.5
_NEAR = 0.3  # Two factors are near each other if their logs differ by less than this.
_MOST_UNITS, _MOST_JUDGED, _MOST_TRIED = 3, 400, 24
_FAMILIAR_PRIOR, _OTHER_PRIOR = 0.01, 0.001
# A familiar factor is taken if its log likelihood is within this much, and so much a row, of the
# best factor's.
_AS_GOOD = (2.0, 0.15)


def units(model: RowModel, faults: Faults, usable: Mask) -> Iterator[Repair]:
    """Yield a repair for each factor that several rows seem to share, other than a power of ten."""
    chances = faults.log_chance
    for j in np.flatnonzero(model.bulk.is_graded).tolist():
        # A variable is tried only in the rows in which it is not far less likely than another.
        left = np.flatnonzero(usable & (faults.log_chances[j] > chances - 3))
        factors: list[float] = []
        for _ in range(_MOST_UNITS):
            if len(left) < FEWEST_ROWS:
                break
            some = left[np.argsort(faults.values[j, left])[spread_rows(len(left), _MOST_JUDGED)]]
            if (slip := _best_slip(model, faults, j, some, chances[some])) is None:
                break
            # A factor near one that is known already would only gather that one's worst rows.
            is_new = all(abs(np.log(slip.factor / other)) > _NEAR for other in factors)
            factors.append(slip.factor)
            if slip.cause == "unit" and is_new:
                prior = _FAMILIAR_PRIOR if slip.guess else _OTHER_PRIOR
                # Some factor brings any far group into range, so the response must bear it out.
                rows = usable if slip.guess else usable & (faults.extra == 0)
                yield from repairs_by(model, faults, {slip: prior}, rows)
            left = left[log_densities(model, faults, [slip], left)[0] < chances[left] - 1]


def _best_slip(model: RowModel, faults: Faults, j: int, some: Rows, chances: Array) -> Slip | None:
    """Return the change of unit that best explains some faults, if one explains several."""

    def gains(*slips: Slip) -> Array:
        return np.asarray(np.logaddexp(log_densities(model, faults, [*slips], some) - chances, 0))

    scale = model.bulk.scales[j]
    expected = scale.back(faults.centres[j, some])
    logs = np.log(faults.values[j, some] / expected)
    variances = np.square(faults.errors[j, some] / np.exp(scale.log_slope(expected)) / expected)
    is_apart = np.isfinite(logs) & (np.abs(logs) > np.log(_LEAST_FACTOR))
    tried = np.sort(logs[is_apart])[spread_rows(int(is_apart.sum()), _MOST_TRIED)]
    if not len(tried):
        return None
    slips = [Slip("unit", j, float(np.exp(each))) for each in tried]
    best = slips[gains(*slips).sum(axis=1).argmax()]
    for _ in range(2):
        weights = np.where(np.isfinite(logs), -np.expm1(-gains(best)[0]) / variances, 0)
        if weights.sum() > 0:
            mean = np.nan_to_num(logs) @ weights / weights.sum()
            best = replace(best, factor=float(np.exp(mean)))
    best_gains = gains(best)
    count = np.count_nonzero(best_gains > 1)
    if count < FEWEST_ROWS or abs(np.log(best.factor)) < np.log(_LEAST_FACTOR):
        return None
    least = best_gains.sum() - _AS_GOOD[0] - _AS_GOOD[1] * count
    # Two scales of temperature in one column are common, so half of the best gain is enough.
    for guess, (factor, offset, (low, high)) in _TEMPERATURES.items():
        slip = Slip("unit", j, factor, offset, guess=guess)
        if low <= model.bulk.low[j] and model.bulk.high[j] <= high:
            own = gains(slip)
            if np.count_nonzero(own > 0) >= count and own.sum() > best_gains.sum() / 2:
                return slip
    familiar = list(_near(j, best.factor))
    totals = gains(*familiar).sum(axis=1)
    return familiar[totals.argmax()] if totals.max() > least else best


def _near(j: int, factor: float) -> Iterator[Slip]:
    """Yield the power of ten that is nearest to a factor, and any familiar factors near it."""
    yield Slip("typo", j, 10.0 ** round(np.log10(factor)))
    for size, names in _FAMILIAR.items():
        if abs(abs(np.log(factor)) - np.log(size)) < _NEAR:
            own, guess = (size, _guess(*names)) if factor > 1 else (1 / size, _guess(*names[::-1]))
            yield Slip("unit", j, own, guess=guess)


def _guess(recorded: str, usual: str) -> str:
    return f"{recorded} among {usual}"
