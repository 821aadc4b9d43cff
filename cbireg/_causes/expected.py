"""What the other values of a row say that one of its values should be."""

from dataclasses import dataclass

import numpy as np

from cbireg._causes.bulk import Bulk, hashed_sample
from cbireg._causes.equation import Equation, Sides
from cbireg._core.psi import log_t4
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design

_STEPS = 4, 8  # of the search for a regressor's value, and for a transformed response's
_MOST_INNOVATION = 3.0  # A response that no ordinary value could explain counts for less.
_MOST_BANDS, _ROWS_PER_BAND = 8, 30
_EXACT = 1e-7  # In an exact fit, sigma is taken to be this share of the response's spread.
_UNKNOWN = 100.0  # An unknown response adds this many of its variances to that of the error.
_SMALL_STEP = 1e-4
_UPPER_QUARTILE = 1.15  # of the absolute value of a standard normal


@dataclass(frozen=True)
class Expected:
    """The distribution of one variable's u in m rows, given their other values; see `Scale`."""

    centre: Array
    error: Array  # its standard deviation
    log_rest: Array  # the log density of the row's other values
    added: Array  # what not knowing the value adds to the variance of the residual


class RowModel:
    """The density of a whole row: that of its regressors, times that of its residual.

    The residual follows a t on 4 df. Its scale is that of the rows kept with a like fitted value,
    so that a row is not blamed for lying where the errors are large.
    """

    def __init__(self, design: Design, params: Array, sigma: float, kept: Mask) -> None:
        self.equation = equation = Equation(design, params)
        self.variables, self.predicted = equation.variables, equation.predicted
        computed = {code for source in design.sources.values() for code in source.factors}
        factors = [
            f.values for c, f in (design.factors | design.absorbed).items() if c not in computed
        ]
        columns = [variable.values for variable in self.variables]
        self.bulk = Bulk(columns, kept, factors, self.predicted, equation.is_plain_response)
        self._roots = None if design.weights is None else np.sqrt(design.weights)
        rows = hashed_sample(columns, np.flatnonzero(kept))
        values = equation.values(rows)
        response, fit = equation.varying(rows, values, ())(values)
        self._spread = float(response.std()) or 1.0
        self._bands = _bands(fit, np.abs(response - fit) * self._root(rows), sigma)
        self._least = max(_EXACT * self._spread * float(np.median(self._root(rows))), 1e-300)

    def _root(self, rows: Rows) -> Array:
        return np.ones(len(rows)) if self._roots is None else self._roots[rows]

    def sigmas(self, rows: Rows, fit: Array) -> Array:
        """Return the standard deviation of the errors in some rows, at these fitted values."""
        return np.maximum(np.interp(fit, *self._bands), self._least) / self._root(rows)

    def sigmas_at(self, rows: Rows, values: Array) -> Array:
        """Return the `sigmas` at (k, m) values."""
        return self.sigmas(rows, self.equation.varying(rows, values, ())(values)[1])

    def misfit(self, rows: Rows, values: Array, extra: Array | float = 0.0) -> Array:
        """Return the residuals at (k, m) values, in sigmas. ``extra`` adds to their variance."""
        response, fit = self.equation.varying(rows, values, ())(values)
        return np.asarray((response - fit) / np.sqrt(self.sigmas(rows, fit) ** 2 + extra))

    def misfit_with_slopes(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        """Return the `misfit` at (k, m) values, and its (k, m) slopes in them at a fixed sigma."""
        sides = self.equation.varying(rows, values, range(len(values)))
        (response, fit), moved, slopes = sides(values), values.copy(), np.empty(values.shape)
        for j, step in enumerate(_SMALL_STEP * (self.bulk.high - self.bulk.low)):
            moved[j] += step
            slopes[j] = (np.subtract(*sides(moved)) - (response - fit)) / step
            moved[j] = values[j]
        sigmas = self.sigmas(rows, fit)
        return (response - fit) / sigmas, slopes / sigmas

    def log_density(self, rows: Rows, values: Array, extra: Array | float = 0.0) -> Array:
        """Return the log density of rows with these (k, m) values, but for a constant."""
        j = self.predicted
        sides = self.equation.varying(rows, values, () if j is None else (j,))
        response, fit = sides(values)
        variance = self.sigmas(rows, fit) ** 2 + extra
        # Where the formula has no value, the residual is taken to say nothing either way.
        squares = np.nan_to_num((response - fit) ** 2 / variance, nan=1.0, posinf=1e300)
        density = log_t4(squares) - np.log(np.nan_to_num(variance, nan=self._spread**2)) / 2
        if j is not None and not self.equation.is_plain_response:
            moved, step = values.copy(), 1e-6 * (np.abs(values[j]) + self._tiny(j))
            moved[j] += step
            slopes = np.abs(sides(moved)[0] - response) / step
            density += np.log(np.where(slopes > 0, slopes, 1e-300))
        return np.asarray(density + self.bulk.log_density(rows, values))

    def _tiny(self, j: int) -> float:
        return float(1e-6 * (self.bulk.high[j] - self.bulk.low[j]))

    def typical(self, rows: Rows) -> Array:
        """Return the (k, m) values that the levels of some rows alone suggest."""
        pairs = zip(self.bulk.scales, self.bulk.centres(rows), self.bulk.limits, strict=True)
        return np.array([scale.back(u.clip(*limits)) for scale, u, limits in pairs])

    def expected(self, j: int, rows: Rows, values: Array, extra: Array | None) -> Expected:
        """Return the distribution of the variable ``j``, given the others among (k, m) values.

        The other regressors give its u a normal prior of mean m and variance s². Near the current
        estimate c, the residual is a line r + g (u - c), with errors of variance v. The steps are
        those of an iterated Kalman filter::

            c = m - g s² (r + g (m - c)) / (v + g² s²)

        The variable that the fit predicts has a flat prior, so its c makes the residual zero.
        ``extra`` adds to v. If it is None, the response is not heard on a regressor.
        """
        if extra is None:
            extra = np.full(len(rows), 0 if j == self.predicted else (_UNKNOWN * self._spread) ** 2)
        scale, values = self.bulk.scales[j], values.copy()
        sides = self.equation.varying(rows, values, (j,))
        if j == self.predicted:
            centre, error = self._solve(j, rows, values, sides, extra)
            added = np.full(len(rows), _UNKNOWN * self._spread**2)
        else:
            centre, error, added = self._filter(j, rows, values, sides, extra)
        values[j] = scale.back(centre)
        peak = self.log_density(rows, values, extra) - scale.log_slope(values[j])
        return Expected(centre, error, peak + np.log(error) - log_t4(0.0), added)

    def _line(
        self, j: int, values: Array, sides: Sides, centre: Array, step: Array | float
    ) -> tuple[Array, Array, Array]:
        """Return the residual near a ``centre`` of u, its slope in u, and the fitted value."""
        ends = []
        for u in (centre - step, centre + step):
            values[j] = self.bulk.scales[j].back(u)
            ends.append(sides(values))
        low, high = (response - fit for response, fit in ends)
        return (low + high) / 2, (high - low) / (2 * step), (ends[0][1] + ends[1][1]) / 2

    def _filter(
        self, j: int, rows: Rows, values: Array, sides: Sides, extra: Array
    ) -> tuple[Array, Array, Array]:
        mean, spread = self.bulk.given_others(j, rows, self.bulk.deviations(rows, values))
        centre, error, added = mean, np.full(len(rows), spread), np.zeros(len(rows))
        low, high = self.bulk.to(np.column_stack([self.bulk.low, self.bulk.high]))[j]
        for step in range(_STEPS[0]):
            reach = error.clip(_SMALL_STEP * spread, max((high - low) / 2, _SMALL_STEP * spread))
            inside = centre.clip(low + reach, high - reach)
            resid, slope, fit = np.nan_to_num(self._line(j, values, sides, inside, reach))
            innovation, explained = resid + slope * (mean - inside), (slope * spread) ** 2
            variance = self.sigmas(rows, fit) ** 2 + extra
            total = np.maximum(variance + explained, (innovation / _MOST_INNOVATION) ** 2)
            centre = (mean - slope * spread**2 * innovation / total).clip(*self.bulk.limits[j])
            error = spread * np.sqrt(np.maximum(total - explained, variance) / total)
            added = added if step else explained
        return centre, error, added

    def _solve(
        self, j: int, rows: Rows, values: Array, sides: Sides, extra: Array
    ) -> tuple[Array, Array]:
        scale, spread = self.bulk.scales[j], self.bulk.spread[j]
        centre, step = self.bulk.centres(rows)[j], _SMALL_STEP * spread
        resid, slope, fit = self._line(j, values, sides, centre, step)
        for _ in range(0 if self.equation.is_plain_response else _STEPS[1]):
            tried = centre - np.nan_to_num(resid / slope).clip(-3 * spread, 3 * spread)
            line = self._line(j, values, sides, tried, step)
            is_defined = np.isfinite(line[1])
            centre = np.where(is_defined, tried, centre)
            slope = np.where(is_defined, line[1], 2 * slope)  # the next step is half as long
            resid = np.where(is_defined, line[0], resid)
        sigma = np.sqrt(self.sigmas(rows, fit) ** 2 + extra)
        if self.equation.is_plain_response:
            return scale.to(fit), sigma * np.exp(scale.log_slope(fit))
        return centre, np.nan_to_num(sigma / np.abs(slope), nan=spread, posinf=spread)


def _bands(fit: Array, sizes: Array, sigma: float) -> tuple[Array, Array]:
    """Return the middles of some bands of fitted values, and the scale of the errors in each."""
    count = min(len(fit) // _ROWS_PER_BAND, _MOST_BANDS)
    if count < 2 or not sigma:
        return np.zeros(1), np.array([sigma])
    bands = np.searchsorted(np.unique(np.quantile(fit, np.arange(1, count) / count)), fit)
    found = []
    for band in np.unique(bands):
        own, size = np.quantile(sizes[bands == band], 0.75) / _UPPER_QUARTILE, np.sum(bands == band)
        trust = size / (size + _ROWS_PER_BAND / 2)
        found.append(
            (np.median(fit[bands == band]), max(own, sigma / 20) ** trust * sigma ** (1 - trust))
        )
    return np.array(found).T[0], np.array(found).T[1]
