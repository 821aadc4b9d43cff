"""CBI as a class and as a function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cbireg._cbi.algorithm import run_cbi, run_wide, without_dummies
from cbireg._cbi.cluster_phase import SCATTERS
from cbireg._cbi.history import Trace
from cbireg._cbi.results import CBIResults
from cbireg._cbi.rival import Proposal, find_rival
from cbireg._cbi.settings import Scatter, Settings, choose_settings
from cbireg._core.psi import bisquare_weight, choose_tuning
from cbireg._core.types import Array, Mask
from cbireg._covariance.table import CovChoice
from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._options import check_choice, check_positive, known_options
from cbireg._supports import Supports
from cbireg.exceptions import DataError, FitWarning, OptionError

_MOST_PUBLISHED_ROWS = 20_000
_LOW_TUNING = 3.0


class CBI(Model):
    """Cluster-based bounded influence regression, in statsmodels' class form.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The model columns. As in statsmodels, no intercept is added.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    weights, freq_weights, sampling_weights, collinear, absorb
        As in :func:`cbireg.cbi`.

    Examples
    --------
    >>> from cbireg import CBI, datasets
    >>> data = datasets.load("cbi_example").assign(const=1.0)
    >>> CBI(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [10, 11]
    """

    _name = "CBI"
    _supports = Supports(covariances=("adaptive", "vw2", "v2"), absorb=True, case_weights=True)

    @fit_method
    def fit(
        self,
        *,
        variant: str = "refined",
        delta: float = 4.0,
        tuning: float | None = None,
        efficiency: float | None = None,
        scatter: Scatter | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> CBIResults:
        """Fit the model. The options are those of :func:`cbireg.cbi`."""
        published = check_choice("variant", variant, ("refined", "published")) == "published"
        if self._design.sampled and published:
            raise OptionError('sampling_weights needs variant="refined".')
        default = "vw2" if published else None
        choice = self._covariance(cov_type, cov_kwds, default)
        delta = check_positive("delta", delta, infinite=True)
        chosen = choose_tuning(tuning, efficiency, bisquare_weight)
        if callable(scatter):
            scatter = partial(_checked_scatter, scatter)
        elif scatter is not None:
            check_choice("scatter", scatter, SCATTERS, "a function")
        n, p = self._design.nobs, self.exog.shape[1]
        if self._design.absorbed and (published or scatter is not None):
            raise OptionError('absorb needs variant="refined", and no scatter.')
        if published:
            self._check_published_size(n, p)
        self._problem()  # refuses too few rows
        settings = choose_settings(variant, n, p, delta, chosen, scatter, efficiency)
        is_low = published and settings.tuning < _LOW_TUNING
        warnings = (_low_tuning(settings.tuning, n),) if is_low else ()
        results, trace = self._run(settings, choice, warnings)
        if published or not results.scale:
            return results

        def run(proposal: Proposal) -> CBIResults:
            other = replace(settings, without=proposal.without, runner_up=proposal.runner_up)
            return self._run(other, choice)[0]

        finals = [trace.activation.fit]
        if found := find_rival(results._fit, finals, trace.groups, trace.runners_up, run):
            results._meet(*found)
        return results

    def _run(
        self, settings: Settings, choice: CovChoice, warnings: tuple[FitWarning, ...] = ()
    ) -> tuple[CBIResults, Trace]:
        """Make one fit, with no search for its rival."""
        plain = settings.variant == "published" or settings.scatter is not None
        narrow = None if plain else without_dummies(self._design)
        if narrow is None:
            trace = run_cbi(self._problem(), settings)
        else:
            trace = run_wide(self._design, narrow, settings)
        model, fit = self._settled(trace.activation.fit, settings.weight)
        trace = replace(trace, activation=replace(trace.activation, fit=fit))
        return CBIResults(model, trace, settings, choice, warnings), trace

    def _check_published_size(self, n: int, p: int) -> None:
        reason = (
            " The published tuning constant, 4.685 sqrt(2pn) / (n - 2p), is undefined for "
            f'n <= 2p. The default, variant="refined", needs only {p + 2} rows.'
        )
        self._design.require_rows("The published variant of CBI", 2 * p + 1, reason)
        if n > _MOST_PUBLISHED_ROWS:
            raise DataError(
                f"The published variant clusters every row, and the distance matrix of {n:,} rows "
                f"would take {8 * n * n / 2**30:,.1f} GiB of memory; its limit is "
                f'{_MOST_PUBLISHED_ROWS:,} rows. The default, variant="refined", has no limit.'
            )


def _low_tuning(tuning: float, n: int) -> FitWarning:
    return FitWarning(
        f"The tuning constant is {tuning:.2f} at n = {n:,}. Below 3 it rejects good rows, which "
        "costs efficiency and makes intervals too narrow: on clean data the published variant has "
        "about 3 times the error of OLS at n = 100 and 30 times at n = 1,000, where its 95% "
        'intervals cover about half the time. Prefer variant="refined".'
    )


def _checked_scatter(scatter: Callable[[Array], Mask], points: Array) -> Mask:
    kept = np.asarray(scatter(points))
    n, width = points.shape
    if kept.dtype != bool or kept.shape != (n,):
        raise OptionError(
            f"scatter must return a boolean mask of {n} rows, "
            f"not {kept.dtype} of shape {kept.shape}."
        )
    if kept.sum() <= width:
        raise OptionError(f"scatter must keep more than {width} rows, but kept {kept.sum()}.")
    return kept


@known_options
def cbi(
    formula: str,
    data: Any,
    *,
    variant: str = "refined",
    delta: float = 4.0,
    tuning: float | None = None,
    efficiency: float | None = None,
    scatter: Scatter | None = None,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    absorb: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> CBIResults:
    """Fit a cluster-based bounded influence regression.

    Parameters
    ----------
    formula : str
        A patsy formula, such as ``"y ~ x1 + np.log(x2) + C(group)"``. Names are looked up in
        the data, then in the caller's scope.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is never changed.
    variant : {"refined", "published"}
        ``"published"`` follows the dissertation to the letter, and degrades as n grows.
    delta : float
        The largest DFFITS² at which a minor cluster is activated. At 4, a cluster may move its own
        fitted values by about 2 sigma; :doc:`/method` has the formula.
    tuning : float, optional
        The bisquare constant: 4.685 in the refined variant, and 4.685 sqrt(2pn) / (n - 2p) in
        the published one. It shapes the trial fits and the final one, but not the start.
    efficiency : float, optional
        The efficiency at normal errors, such as 0.85, as another way to give ``tuning``.
    scatter : {"mve", "mcd"} or callable, optional
        Chooses the rows that the first anchors rest on. By default the published variant takes
        the MVE, and the refined one its robust start. A callable gets a matrix, first [Z, y] and
        then B, and returns a boolean mask of the rows whose mean and covariance to use.
    cov_type : str, optional
        The covariance behind the standard errors and tests. ``"adaptive"``, the refined
        variant's default, allows for unequal variances. ``"vw2"``, the published variant's, and
        ``"v2"`` assume one variance. The sandwiches are ``"HC0"`` to ``"HC3"``, ``"cluster"``,
        ``"HAC"``, ``"hac-panel"``, ``"hac-groupsum"``, and ``"design"``, the default with
        sampling weights.
    cov_kwds : dict, optional
        For ``"cluster"``, ``{"groups": g}`` with a column's name, an array, or a list of two;
        and for a stratified sample ``{"strata": s}``, with one-way groups or without.
        For ``"HAC"``, ``{"maxlags": k}``; time is the order of the rows in ``data``.
        For ``"hac-panel"``, ``{"groups": g, "time": t, "maxlags": k}``, and for
        ``"hac-groupsum"`` the same without groups; see :doc:`/panels`.
    weights : str or array_like, optional
        Precision weights, or their column: a row's error variance is ``scale**2`` over its
        weight. Weight 0 leaves a row out.
    freq_weights : str or array_like, optional
        Whole numbers, or their column: the fit and its errors are those of the repeated rows.
    sampling_weights : str or array_like, optional
        Inverse probabilities of selection, or their column. They multiply a row's score and its
        share in the scale, and never make its residual look larger; see :doc:`/weights`.
    absorb : str or list of str, optional
        Factors to fit without dummy columns, such as firms and years. The formula then has no
        intercept, and their effects are in ``effects``. ``"industry:year"`` has a level for each
        combination. A level of the index counts as a column.
    subset : array_like, optional
        The rows to use, as a boolean mask or as labels.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    collinear : {"raise", "drop"}
        What to do about columns that are linear combinations of earlier ones. Those dropped
        are listed in ``aliased``.

    Returns
    -------
    CBIResults

    Raises
    ------
    DataError, OptionError
        With the column, row or option at fault.

    Warns
    -----
    FitWarning
        If the fit is doubtful, or has a ``rival``. The summary repeats the reason.

    References
    ----------
    Lawrence, D. E. Dissertation, chapter 5, "Proposed Regression Methodology".

    Lawrence, D. E., Birch, J. B. and Chen, Y. (2014). Cluster-based bounded influence regression.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> res = cbi("stack_loss ~ air_flow + water_temp + acid_conc", datasets.load("stackloss"))
    >>> res.outliers.tolist()
    [1, 3, 4, 21]
    >>> res.params.round(2).tolist()
    [-37.3, 0.81, 0.54, -0.07]
    """
    model = CBI._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(
        variant=variant,
        delta=delta,
        tuning=tuning,
        efficiency=efficiency,
        scatter=scatter,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
    )
