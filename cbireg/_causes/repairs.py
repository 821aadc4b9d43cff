"""The ways in which a value may have gone wrong, each with the value that would undo it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from cbireg._causes.blame import Faults, log_arbitrary, variable_odds
from cbireg._causes.expected import RowModel
from cbireg._core.psi import log_t4
from cbireg._core.types import Array, Mask, Rows

# How many values of a variable each slip is expected to spoil, beside one with an arbitrary error.
_DECIMAL_SHIFTS = {1: 1.0, 2: 0.6, 3: 0.4, 4: 0.02, 6: 0.02}
_EXCHANGE, _SIGN, _SWAP = 0.1, 0.1, 0.5
_TYPED_DIGITS = 8  # A value with more digits was computed, and not typed.
_MOST_PAIRS = 200  # So every pair is tried for a swap among up to 20 variables.
FITS_WITHIN = 4.0  # A repaired value lies within this many standard deviations of the expected.


@dataclass(frozen=True)
class Slip:
    """One way for the values of one variable to go wrong."""

    cause: str  # "typo", "unit" or "swap"
    variable: int
    factor: float = 1.0  # A true value is multiplied by this, and then has the next added.
    offset: float = 0.0
    digit: int | None = None  # or this significant digit and the next are exchanged
    partner: int | None = None  # or the value changes places with that of another variable
    guess: str = ""  # a familiar pair of units with this factor

    @property
    def variables(self) -> list[int]:
        """The one or two variables that it spoils."""
        return [self.variable] if self.partner is None else [self.variable, self.partner]

    def mend(self, model: RowModel, faults: Faults, some: Rows) -> Array:
        """Return the (k, m) values of some faults' rows, with this slip undone."""
        if self.partner is None:
            return self.mended(faults.values[:, some])
        return self.mended(model.equation.values(faults.rows[some]))

    def mended(self, values: Array) -> Array:
        """Return a copy of (k, m) values with this slip undone."""
        values = values.copy()
        if self.partner is None:
            values[self.variable] = _rounded(self.undo(values[self.variable]))
        else:
            values[self.variables] = values[self.variables[::-1]]
        return values

    def undo(self, x: Array) -> Array:
        """Return the true values of a slip other than a swap, or NaN where it cannot have been."""
        if self.digit is not None:
            return exchange_digits(x, self.digit)
        return (x - self.offset) / self.factor


@dataclass(frozen=True)
class Repair:
    """A slip, and the faults whose rows would be ordinary if it were undone."""

    slip: Slip
    prior: float  # the number of values that it is expected to spoil
    faults: Rows
    log_densities: Array  # of those rows, if the slip happened


def _rounded(x: Array) -> Array:
    """Round to 13 significant digits, so that 37.2 times ten is 372 and not its neighbour."""
    power = 10.0 ** (12 - np.floor(np.log10(np.abs(x))))
    return np.where((power >= 1) & (power < 1e23), np.rint(x * power) / power, x)


def exchange_digits(x: Array, place: int) -> Array:
    """Exchange the significant digit at ``place``, counted from 0, with the next one.

    The result is NaN if they are equal, or if the value has too many digits to have been typed.
    """
    unit = 10.0 ** (np.floor(np.log10(np.abs(x))) - _TYPED_DIGITS + 1)
    digits = np.rint(np.abs(x) / unit)
    worth = 10.0 ** (_TYPED_DIGITS - place - 2)
    # The digits are whole and few, so these floors are exact, and far quicker than // and %.
    pair = np.floor(digits / worth)
    tens = np.floor(pair / 10)
    first, second = tens - 10 * np.floor(tens / 10), pair - 10 * tens
    is_typed = np.abs(digits * unit - np.abs(x)) < 1e-4 * unit
    # A zero after the last decimal was never written, and a leading one is a shifted point.
    is_written = (second > 0) | ((place > 0) & ((digits > pair * worth) | (worth * unit >= 1)))
    mended = np.sign(x) * (digits + 9 * worth * (second - first)) * unit
    return np.where(is_typed & is_written & (first != second), mended, np.nan)


def log_densities(model: RowModel, faults: Faults, slips: list[Slip], among: Rows) -> Array:
    """Return the log density of m faults' rows under s slips of one variable, as (s, m).

    It is -inf where the slip is no repair.
    """
    j, bulk = slips[0].variable, model.bulk
    scale, values = bulk.scales[j], faults.values[j, among]
    mended, errors = np.array([slip.undo(values) for slip in slips]), faults.errors[j, among]
    u = scale.to(mended)
    squares = np.square((u - faults.centres[j, among]) / errors)
    is_mended = (squares < FITS_WITHIN**2) & bulk.is_within_limits(j, u) & (mended != 0)
    kinds, some = np.nonzero(is_mended)
    widths = errors[some] * np.abs([slip.factor for slip in slips])[kinds]
    density = log_t4(squares[is_mended]) - np.log(widths) + scale.log_slope(mended[is_mended])
    found = np.full(mended.shape, -np.inf)
    found[is_mended] = faults.log_rests[j, among[some]] + density
    return found


def repairs_by(
    model: RowModel, faults: Faults, priors: dict[Slip, float], usable: Mask
) -> Iterator[Repair]:
    """Try slips of one variable on each of the ``usable`` faults in which it is in question."""
    slips = list(priors)
    j = slips[0].variable
    among = np.flatnonzero(faults.is_open[j] & usable)
    for slip, found in zip(slips, log_densities(model, faults, slips, among), strict=True):
        if (mends := found > -np.inf).any():
            yield Repair(slip, priors[slip] * variable_odds(model, j), among[mends], found[mends])


def that_fit(model: RowModel, faults: Faults, repair: Repair) -> Repair:
    """Keep the faults whose rows lie near the fit once they are mended."""
    some = repair.faults
    extra = faults.extra[some] if repair.slip.partner is None else 0.0
    misfit = model.misfit(faults.rows[some], repair.slip.mend(model, faults, some), extra)
    fits = np.abs(misfit) < FITS_WITHIN
    return replace(repair, faults=some[fits], log_densities=repair.log_densities[fits])


def typos(model: RowModel, faults: Faults, usable: Mask) -> Iterator[Repair]:
    """Yield the repairs of a shifted decimal point, two exchanged digits and a wrong sign."""
    for j in np.flatnonzero(model.bulk.is_graded).tolist():
        slips = {Slip("typo", j, digit=place): _EXCHANGE for place in range(2)}
        for power, prior in _DECIMAL_SHIFTS.items():
            slips |= {Slip("typo", j, 10.0**power): prior, Slip("typo", j, 0.1**power): prior}
        if model.bulk.low[j] * model.bulk.high[j] > 0:
            slips[Slip("typo", j, -1.0)] = _SIGN
        yield from repairs_by(model, faults, slips, usable)


def swaps(model: RowModel, faults: Faults, usable: Mask) -> Iterator[Repair]:
    """Yield the repairs that exchange two variables, in the rows that have no other fault."""
    bulk, observed = model.bulk, model.equation.values(faults.rows)
    _, firsts, which, counts = np.unique(faults.rows, True, True, True)
    wrong = np.zeros((len(observed), len(firsts)), dtype=bool)
    wrong[faults.blamed, which] = True
    wrong, counts, is_first = wrong[:, which], counts[which], firsts[which] == np.arange(len(which))
    usable = is_first & (np.bincount(which, ~usable)[which] == 0)
    graded = np.flatnonzero(bulk.is_graded).tolist()
    for a, b in _pairs_to_try(model, faults.rows[usable], graded):
        covered = (wrong[a] * 1 + wrong[b] == counts) | (faults.is_open[a] & faults.is_open[b])
        some = np.flatnonzero(usable & covered & (observed[a] != observed[b]))
        some = some[bulk.is_ordinary(a, observed[b, some]) & bulk.is_ordinary(b, observed[a, some])]
        if not len(some):
            continue
        values = observed[:, some]
        values[[a, b]] = values[[b, a]]
        found = model.log_density(faults.rows[some], values)
        # The swap explains a second fault as well, which otherwise needs an error of its own.
        for j in (a, b):
            if (also := wrong[j, some] & (faults.blamed[some] != j)).any():
                found[also] -= _log_second_error(model, faults, j, some[also], observed[j])
        prior = _SWAP / max(len(graded) - 1, 1) ** 2
        yield Repair(Slip("swap", a, partner=b), prior, some, found)


def _pairs_to_try(model: RowModel, rows: Rows, variables: list[int]) -> list[tuple[int, int]]:
    """Return every pair of variables, or of very many those whose swap would mend most rows.

    The rows in which it brings a value into range count first. Then come those that it brings near
    the fit, as judged by the residual's slope in each variable.
    """
    pairs = list(combinations(variables, 2))
    if len(pairs) <= _MOST_PAIRS:
        return pairs
    values, bulk = model.equation.values(rows), model.bulk
    misfit, slopes = model.misfit_with_slopes(rows, values)
    limits = [scale.back(ends) for scale, ends in zip(bulk.scales, bulk.limits, strict=True)]
    low, high = np.array(limits).T[..., None]
    is_far, counts = (values < low) | (values > high), []
    for place, a in enumerate(variables):
        b = variables[place + 1 :]
        own, other = values[a], values[b]
        in_range = (low[a] <= other) & (other <= high[a]) & (low[b] <= own) & (own <= high[b])
        fits = np.abs(misfit + (slopes[a] - slopes[b]) * (other - own)) < FITS_WITHIN
        mended = in_range & (fits & (np.abs(misfit) > FITS_WITHIN), is_far[a] | is_far[b])
        counts.append(mended.sum(axis=2))
    return [pairs[at] for at in np.sort(np.lexsort(-np.hstack(counts))[:_MOST_PAIRS])]


def _log_second_error(model: RowModel, faults: Faults, j: int, some: Rows, x: Array) -> Array:
    """Return what an arbitrary error in x adds to the log density of rows where it is filled in."""
    rows, values = faults.rows[some], faults.values[:, some]
    expected = model.expected(j, rows, values, None)
    if j == model.predicted:
        error = expected.error * np.sqrt(1 + expected.added / model.sigmas_at(rows, values) ** 2)
    else:
        error = expected.error
    width = np.log(error) - model.bulk.scales[j].log_slope(values[j]) - log_t4(0.0)
    return np.asarray(width + log_arbitrary(model, j, x[some], expected))
