"""The results of a simulation study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cbireg._core.types import Array, Mask
from cbireg._storable import Storable
from cbireg._tables import Summary, Table
from cbireg._text import advice, number
from cbireg.exceptions import DataError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COEFFICIENT_LINES = 48


@dataclass(frozen=True)
class Outcome:
    """One method's fit to one data set."""

    figures: Array  # a row per coefficient: estimate, standard error, lower, upper
    scale: float
    weights: Array
    converged: bool


@dataclass(frozen=True)
class Repetition:
    """One data set's truth, and each method's outcome or reason for failing."""

    names: tuple[list[str], list[str]]  # responses, terms
    truth: Array
    index: pd.Index
    outlying: Mask
    outcomes: dict[str, Outcome | str]


class Study(Storable):
    """The results of :func:`study`, with tables of every fit and summaries by method.

    Examples
    --------
    >>> from cbireg import simulate
    >>> found = simulate.study(simulate.vertical(40, 1), ["CBI"], reps=5, progress=False)
    >>> found.coefficients.columns.tolist()
    ['truth', 'mean', 'bias', 'mse', 'mean_se', 'min', 'max', 'range', 'iqr', 'coverage']
    """

    def __init__(self, repetitions: list[Repetition], alpha: float) -> None:
        self._alpha, self._reps = alpha, len(repetitions)
        self._methods = list(repetitions[0].outcomes)
        self._fits = _fit_frame(repetitions)
        if self._fits["failure"].notna().all():
            raise DataError(f"Every fit failed: {self._fits['failure'].iloc[0]}")
        self._estimates = _estimate_frame(repetitions)
        self._weights = _mean_weights(repetitions, self._methods)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimate, with a row for each repetition, method and coefficient.

        The columns give the true value ``truth``, the ``estimate``, its standard error ``se``, and
        the confidence limits ``lower`` and ``upper``.
        """
        return self._estimates.copy()

    @property
    def fits(self) -> pd.DataFrame:
        """Every fit, with a row for each repetition and method.

        The columns give the fit's ``scale``, the mean robustness weights ``clean_weight`` and
        ``outlier_weight`` of the clean and the contaminated rows, whether it ``converged``, and the
        reason for any ``failure``.
        """
        return self._fits.copy()

    @property
    def weights(self) -> pd.DataFrame:
        """Each row's mean robustness weight over the repetitions, with a column for each method."""
        return self._weights.copy()

    def _errors(self) -> pd.DataFrame:
        frame = self._estimates
        error = frame["estimate"] - frame["truth"]
        covered = frame["truth"].between(frame["lower"], frame["upper"])
        return frame.assign(error=error, square=error**2, covered=covered)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A summary over the repetitions, with a row for each method and coefficient.

        ``bias`` is the mean of the estimate minus the ``truth``, and ``mse`` is the mean square of
        that difference. ``mean_se`` is the mean standard error, and ``coverage`` is the share of
        the intervals that hold the true value. ``mean``, ``min``, ``max``, ``range`` and ``iqr``
        (the interquartile range) describe the estimates themselves.
        """
        keys = ["method", "response", "term"]
        if self._estimates["response"].nunique() == 1:
            keys.remove("response")
        groups = self._errors().groupby(keys, sort=False)
        estimate = groups["estimate"]
        columns = {
            "truth": groups["truth"].mean(),
            "mean": estimate.mean(),
            "bias": groups["error"].mean(),
            "mse": groups["square"].mean(),
            "mean_se": groups["se"].mean(),
            "min": estimate.min(),
            "max": estimate.max(),
            "range": estimate.max() - estimate.min(),
            "iqr": estimate.quantile(0.75) - estimate.quantile(0.25),
            "coverage": groups["covered"].mean(),
        }
        return pd.DataFrame(columns)

    @property
    def performance(self) -> pd.DataFrame:
        """A summary over all the coefficients, with a row for each method.

        ``bias`` is the root mean square of the biases in `coefficients`, and ``mse``, ``mean_se``
        and ``coverage`` are the means of those columns. ``scale`` is the mean scale.
        ``clean_weight`` and ``outlier_weight`` are the mean robustness weights of the clean and the
        contaminated rows. ``failures`` counts the fits that failed.
        """
        by_method = self.coefficients.assign(bias=lambda f: f["bias"] ** 2).groupby(
            "method", sort=False
        )
        table = by_method[["bias", "mse", "mean_se", "coverage"]].mean().reindex(self._methods)
        fits = self._fits.groupby("method", sort=False)
        table = table.join(fits[["scale", "clean_weight", "outlier_weight"]].mean())
        return table.assign(bias=np.sqrt(table["bias"]), failures=fits["failure"].count())

    def summary(self) -> Summary:
        """Return a summary of the study, which prints as text or HTML and has ``as_latex()``."""
        performance = self.performance
        names = ["bias", "MSE", "mean se", "cover", "scale", "w clean", "w outlier", "failed"]
        rows = [
            [method, *map(_figure, figures, performance), str(failed)]
            for method, *figures, failed in performance.itertuples()
        ]
        parts: list[Table | str] = [Table(["Method", *names], rows, "l" + "r" * len(names))]
        detail = self.coefficients[["bias", "mse", "mean_se", "range", "iqr", "coverage"]]
        if len(detail) <= _MOST_COEFFICIENT_LINES:
            rows = [
                [key[0], ": ".join(key[1:]), *map(_figure, rest, detail)]
                for key, *rest in detail.itertuples()
            ]
            heading = ["Method", "term", "bias", "MSE", "mean se", "range", "IQR", "cover"]
            parts.append(Table(heading, rows, "llrrrrrr"))
        else:
            parts.append(advice("See .coefficients for the figures of each coefficient."))
        parts.append(
            f"cover is the coverage of {100 * (1 - self._alpha):g}% intervals, and w a mean weight."
        )
        failed = self._fits.dropna(subset="failure").drop_duplicates("method")
        parts += [f"{row.method} failed, first with: {row.failure}" for row in failed.itertuples()]
        stalled = (
            (~self._fits["converged"] & self._fits["failure"].isna())
            .groupby(self._fits["method"])
            .sum()
        )
        parts += [
            f"{name} did not converge in {count} fits." for name, count in stalled.items() if count
        ]
        return Summary(f"Simulation study: {self._reps:,} repetitions", parts)

    def plot(self) -> "Figure":
        """Plot the squared errors of each method's estimates, and the coverage of its intervals."""
        from cbireg._plots import comparison

        squares = self._errors().groupby(["method", "rep"], sort=False)["square"].mean()
        return comparison.study(squares, self.performance["coverage"].dropna(), self._alpha)


def _figure(value: float, column: str) -> str:
    """Give a share three decimals. The other figures have the data's units, and may be tiny."""
    is_share = column in ("coverage", "clean_weight", "outlier_weight")
    return "" if np.isnan(value) else f"{value:.3f}" if is_share else number(value, 3)


def _fit_frame(repetitions: list[Repetition]) -> pd.DataFrame:
    records = []
    for rep, repetition in enumerate(repetitions):
        for method, outcome in repetition.outcomes.items():
            if isinstance(outcome, str):
                records.append([rep, method, np.nan, np.nan, np.nan, False, outcome])
                continue
            kinds = (outcome.weights[~repetition.outlying], outcome.weights[repetition.outlying])
            means = [weights.mean() if len(weights) else np.nan for weights in kinds]
            records.append([rep, method, outcome.scale, *means, outcome.converged, None])
    columns = ["rep", "method", "scale", "clean_weight", "outlier_weight", "converged", "failure"]
    return pd.DataFrame(records, columns=columns)


def _estimate_frame(repetitions: list[Repetition]) -> pd.DataFrame:
    keys, figures = [], []
    for rep, repetition in enumerate(repetitions):
        responses, terms = repetition.names
        for method, outcome in repetition.outcomes.items():
            if not isinstance(outcome, str):
                keys += [(rep, method, response, term) for response in responses for term in terms]
                figures.append(np.column_stack([repetition.truth, outcome.figures]))
    numbers = pd.DataFrame(
        np.concatenate(figures), columns=["truth", "estimate", "se", "lower", "upper"]
    )
    return pd.DataFrame(keys, columns=["rep", "method", "response", "term"]).join(numbers)


def _mean_weights(repetitions: list[Repetition], methods: list[str]) -> pd.DataFrame:
    """Average by position, as far as the longest data set reaches."""
    index = max((repetition.index for repetition in repetitions), key=len)
    totals, counts = np.zeros((2, len(methods), len(index)))
    for repetition in repetitions:
        for row, outcome in enumerate(repetition.outcomes.values()):
            if not isinstance(outcome, str):
                totals[row, : len(outcome.weights)] += outcome.weights
                counts[row, : len(outcome.weights)] += 1
    return pd.DataFrame((totals / np.where(counts > 0, counts, np.nan)).T, index, methods)
