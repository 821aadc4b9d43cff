"""The response's evidence on a value: whether its row lies where that value says it should.

A pilot fit is made to the rows in which no value is proposed. A true value far out in a regressor
shows in the response, as far as the regressor has an effect. A wrong one leaves the response where
the row's other values put it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbireg._absorb.sweep import sweep
from cbireg._core import constants
from cbireg._core.effects import Effects, level_medians
from cbireg._core.irls import Weighting, irls
from cbireg._core.linalg import gram, inverse, wls
from cbireg._core.psi import bisquare_weight, log_t4
from cbireg._core.scale import mad_about_zero
from cbireg._core.standardize import CLIP, hashed_share
from cbireg._core.types import Array, Mask, Rows

_LEAST_SCALE = 1e-9  # of the response's spread, for a pilot that fits exactly
# The pilot says nothing of a variable whose variance inflation factor is outside these limits.
_INFLATION = (1e-3, 1e6)


@dataclass(frozen=True)
class Regression:
    """The model columns and responses, in the user's units, with a row for each observation."""

    exog: Array  # (n, p)
    endog: Array  # (n, q)
    weights: Array | None  # precision weights
    effects: Effects | None
    factors: tuple[Rows, ...] = ()  # each row's level of each factor that has dummies


@dataclass(frozen=True)
class Verdict:
    """What the response says of each of some values of one variable."""

    evidence: Array  # the log of the likelihood if it is wrong, over that if it is true
    cost: Array  # the log odds above which leaving its rows out has the smaller expected error


class Pilot:
    """A quick robust fit to the ``ordinary`` rows, with which the ``asked`` rows are judged.

    The ordinary rows have no far regressors, so Huber's fit is a safe start for a bisquare fit.
    """

    def __init__(self, regression: Regression, ordinary: Mask, asked: Rows) -> None:
        p, rows = regression.exog.shape[1], _sample(regression, ordinary)
        self._sampled = len(rows) / np.count_nonzero(ordinary)
        table, self._level_variances, absorbed = _within(regression, ordinary, rows, asked)
        fitted, self._rows = table[: len(rows)], table[len(rows) :]
        self._roots = np.ones(len(asked))
        if regression.weights is not None:
            unit = np.median(regression.weights[rows])
            fitted = fitted * np.sqrt(regression.weights[rows, None] / unit)
            self._roots = np.sqrt(regression.weights[asked] / unit)
        x, y = fitted[:, :p], fitted[:, p:].T[:, None]
        self._centre, self._count = table[: len(rows), :p].mean(axis=0), len(rows)
        self._coefs, weights, scales = _fit(x, y)
        fitted = table[: len(rows), :p] @ self._coefs.T
        self._fitted = np.array([fitted.mean(axis=0), fitted.var(axis=0)])
        df = max(len(rows) - p - absorbed * self._sampled, 1)
        self._trust = df / (df + constants.PILOT_DF)
        self._variances = scales**2 * (1 + 2 / df) * max(len(rows) - p, 1) / df
        cross = gram(x, weights.mean(axis=0))
        self._inverse = inverse(cross)
        self._inflation = self._inverse.diagonal() * np.maximum(cross.diagonal(), 1e-300)

    def _spread(self, columns: list[int]) -> tuple[Array, Array]:
        """Return the covariance of some columns given the others, and the variance that it adds."""
        cov = inverse(self._inverse[np.ix_(columns, columns)])
        return cov, np.vecdot(self._coefs[:, columns] @ cov, self._coefs[:, columns]) / self._count

    def judge(
        self, places: Rows, values: Rows, columns: list[int], doubts: list[tuple[list[int], Mask]]
    ) -> Verdict:
        """Judge a variable in some ``places`` among the asked rows; ``values`` numbers its values.

        The variable enters the model ``columns``. Let d be how far these lie from what the row's
        other columns predict for them, and b be their coefficients. A true value leaves the pilot's
        residual r, and a wrong one r + b'd. The evidence is::

            log((t(r + b'd, v + u) + m) / (t(r, v + h s²) + m))

        t is the density of a t on 4 df with the given variance. v is that of an error, and u what
        the unknown true value adds. h s² is the variance of b'd, for the pilot's scale s. The broad
        density m allows for a row that fits neither, as when the trend bends. The rows that share a
        value are judged together, by their medians. A value is confirmed only as far as b'd is
        significant, or a weak slope would confirm every row whose response is an outlier.

        ``doubts`` has the columns of each other variable, with the places in which that is proposed
        too. It is then taken to be unknown.
        """
        p, size = len(self._centre), int(values.max()) + 1
        if (
            not (_INFLATION[0] < self._inflation[columns]).all()
            or self._inflation[columns].max() > _INFLATION[1]
        ):
            return Verdict(np.zeros(size), np.zeros(size))
        cov, unknown = self._spread(columns)
        which = int(np.argmax(unknown / self._variances))  # the response that it bears on most
        coefs, variance, roots = self._coefs[which], self._variances[which], self._roots[places]
        x, y, extra = self._rows[places, :p], self._rows[places, p + which], np.zeros(len(places))
        for others, rows in doubts:
            if others := [column for column in others if column not in columns]:
                x[np.ix_(rows, np.array(others))] = self._centre[others]
                extra[rows] += self._spread(others)[1][which]
        whitened = x @ self._inverse
        departures = whitened[:, columns] @ cov
        own = np.vecdot(departures, whitened[:, columns])
        rest = np.maximum(np.vecdot(whitened, x) - own, 0) + self._level_variances[places]
        parts = [
            y - x @ coefs,
            departures @ coefs[columns],
            own,
            variance * (roots**-2 + rest) + extra,
        ]
        counts, information = np.bincount(values), np.bincount(values, own * roots**2)
        pull = np.bincount(values, np.square(parts[1] * roots)) / variance
        if size < len(values):
            parts = [level_medians(part, values, size) for part in parts]
        else:
            parts = [np.bincount(values, part) for part in parts]
        resid, shift, own, if_true = parts
        error = variance * own * size**constants.SHARED_ERROR
        evidence = _evidence(resid, shift, if_true, unknown[which], error, counts)
        gain = information * self._sampled
        return Verdict(evidence * self._trust, np.nan_to_num(_cost(gain, pull + gain)))

    def scaled_residuals(self, which: int) -> Array:
        """Return the asked rows' residuals in one response, over the pilot's scale."""
        p = len(self._centre)
        resid = self._rows[:, p + which] - self._rows[:, :p] @ self._coefs[which]
        return np.asarray(resid * self._roots / np.sqrt(self._variances[which]))

    def judge_response(self, places: Rows, values: Rows, which: int) -> Array:
        """Return the evidence on a variable that enters only the response ``which``.

        Beside a code, the fitted values are like any others. Beside a true response y, they lie
        R² y from their mean, for the pilot's R², and vary less.
        """
        p, size = len(self._centre), int(values.max()) + 1
        coefs, (mean, explained) = self._coefs[which], self._fitted[:, which]
        share = explained / (explained + self._variances[which])
        fitted = level_medians(self._rows[places, :p] @ coefs, values, size) - mean
        shift = share * (level_medians(self._rows[places, p + which], values, size) - mean)
        if_true = np.full(size, share * self._variances[which])
        evidence = _evidence(
            fitted - shift, shift, if_true, share * explained, 0, np.bincount(values)
        )
        return evidence


def _evidence(
    resid: Array, shift: Array, variance: Array, unknown: float, error: Array | float, counts: Rows
) -> Array:
    """Return the log likelihood ratio of `Pilot.judge`, for values in ``counts`` rows each."""
    share = np.where(counts > 1, 1.5 / counts + constants.GROUP_MISFIT**2, 1)
    if_true, if_wrong = variance * share, (variance + unknown) * share
    as_true = np.exp(log_t4(resid**2 / (if_true + error))) / np.sqrt(if_true)
    as_wrong = np.exp(log_t4((resid + shift) ** 2 / if_wrong)) / np.sqrt(if_wrong)
    width = shift**2 + if_wrong
    neither = constants.MISFIT_SHARE * np.sqrt(width) / np.pi / (width + (resid + shift / 2) ** 2)
    evidence = np.log((as_wrong + neither) / (as_true + neither))
    evidence = np.maximum(
        evidence, -np.log1p(constants.CONFIRMATION * shift**2 / (if_true + error))
    )
    # One wild response proves little, but the rows of a code seldom all lie far off.
    beyond = np.log((as_wrong + neither / counts**2) / (as_wrong + neither))
    return np.nan_to_num(evidence + np.where(evidence < 0, beyond, 0))


def _cost(information: Array, pull: Array) -> Array:
    """Return the log of the loss from leaving out true rows, over that from keeping wrong ones.

    With H times the other rows' ``information``, true rows would have saved about H variances of a
    coefficient. Wrong ones, that would move their own fitted values by t² = ``pull`` variances, add
    a squared bias of t² H / (1 + H)². But the more the rows decide, the more falsely narrow the
    interval is if they are wrong, so the ratio is divided by sqrt(1 + H).
    """
    least, bias = constants.LEAST_LOSS, pull * information / (1 + information) ** 2
    ratio = np.maximum((least + information) / (least + bias), constants.LEAST_ODDS)
    return np.minimum(np.log(ratio) - np.log1p(information) / 2, constants.MOST_COST)


def _sample(regression: Regression, ordinary: Mask) -> Rows:
    """Return the ordinary rows, or of very many a sample that does not depend on their order."""
    count = np.count_nonzero(ordinary)
    most = max(constants.PILOT_ROWS, 4 * constants.ROWS_PER_COLUMN * regression.exog.shape[1])
    if count <= 2 * most:
        return np.flatnonzero(ordinary)
    chosen = ordinary & hashed_share([*regression.exog.T, *regression.endog.T], most / count)
    # Few distinct rows, each many times over, may give no fair sample.
    return np.flatnonzero(chosen if most / 2 < np.count_nonzero(chosen) < 2 * most else ordinary)


def _within(
    regression: Regression, ordinary: Mask, rows: Rows, asked: Rows
) -> tuple[Array, Array, int]:
    """Return the columns and responses of the pilot's ``rows``, and then of the ``asked`` rows.

    They are scaled, and centred if there is a constant. Absorbed effects are taken out. With the
    table come the variance of each asked row's effects, in sigma², and the number of effects.
    """
    wanted, p = np.append(rows, asked), regression.exog.shape[1]
    variances, absorbed = np.zeros(len(asked)), 0
    if (effects := regression.effects) is None:
        table = np.hstack([regression.exog[wanted], regression.endog[wanted]])
    else:
        weights = ordinary * (1.0 if regression.weights is None else regression.weights)
        weights = weights / np.median(weights[ordinary])
        columns = np.vstack([regression.exog.T, regression.endog.T])
        inside = replace(effects.take(ordinary), roots=np.sqrt(weights[ordinary]))
        parts = sweep(inside, columns[:, ordinary], p).parts
        table = (columns[:, wanted] - effects.take(wanted).expand(parts)).T
        masses = effects.masses(weights)
        variances = effects.take(asked).expand(1 / np.maximum(masses, 1e-12))
        absorbed = int(np.count_nonzero(masses)) - len(effects.sizes) + 1
    low, high = table[: len(rows)].min(axis=0), table[: len(rows)].max(axis=0)
    constant = (low == high) & (low != 0)
    if constant[:p].any():
        table -= np.sort(table[: len(rows)], axis=0)[len(rows) // 2] * ~constant
    spread = np.abs(table[: len(rows)]).mean(axis=0)
    return (table / np.where(spread > 0, spread, 1)).clip(-CLIP, CLIP), variances, absorbed


def _fit(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the (q, p) coefficients, (q, n) weights and q scales of rough fits to (q, 1, n) y."""
    p = x.shape[1]

    def rescale(resid: Array, _: Array) -> Array:
        return np.maximum(mad_about_zero(resid, min(p - 1, len(x) - 1))[:, None], _LEAST_SCALE)

    coefs, scales = wls(x, y, np.ones(len(x))), np.ones((len(y), 1))
    stages: list[Callable[[Array], Array]] = [_steep_huber, bisquare_weight]
    for weight, steps in zip(stages, constants.PILOT_STEPS, strict=True):
        fits = irls(x, y, coefs, scales, Weighting(weight, rescale=rescale), tol=0.3, maxiter=steps)
        coefs, scales = fits.coefs, fits.scale
    return coefs[:, 0], fits.weights, scales[:, 0]


def _steep_huber(scaled: Array) -> Array:
    """Return Huber's weights with so low a corner that the fit is nearly a median regression."""
    return 1 / np.maximum(np.abs(scaled) / constants.PILOT_CORNER, 1)
