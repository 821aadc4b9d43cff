"""CBI as a class and as a function."""

from collections.abc import Callable, Sequence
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
from cbireg._text import advice
from cbireg.exceptions import DataError, FitWarning, OptionError

_MOST_PUBLISHED_ROWS = 20_000
_LOW_TUNING = 3.0


class CBI(Model):
    """Cluster-based bounded influence (CBI) regression, as a model class like statsmodels'.

    It takes arrays. To fit a formula, use :func:`cbireg.cbi`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix. As in statsmodels, no intercept is added.
    missing : {"drop", "raise"}
        Whether to leave out the rows that have a missing value, or to raise ``DataError``.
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
    _supports = Supports(
        covariances=("adaptive", "vw2", "v2"), absorb=True, case_weights=True, doubts_far_rows=True
    )

    @fit_method
    def fit(
        self,
        *,
        variant: str = "refined",
        delta: float = 4.0,
        tuning: float | None = None,
        efficiency: float | None = None,
        scatter: Scatter | None = None,
        check_values: bool | Sequence[str] = True,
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
        if published and not isinstance(check_values, bool | np.bool_):
            raise OptionError('check_values needs variant="refined".')
        model, doubts = self._checked(False if published else check_values)
        model._problem()  # refuses too few rows
        settings = choose_settings(variant, n, p, delta, chosen, scatter, efficiency)
        is_low = published and settings.tuning < _LOW_TUNING
        warnings = (_low_tuning(settings.tuning, n),) if is_low else ()
        results, trace = model._run(settings, choice, warnings)
        if published or not results.scale:
            return results

        def run(proposal: Proposal) -> CBIResults:
            other = replace(settings, without=proposal.without, runner_up=proposal.runner_up)
            return model._run(other, choice)[0]

        finals = [trace.activation.fit]
        if found := find_rival(results._fit, finals, doubts, trace.groups, trace.runners_up, run):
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
        "intervals cover about half the time. " + advice('Prefer variant="refined".')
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
    check_values: bool | Sequence[str] = True,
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
    """Fit a cluster-based bounded influence (CBI) regression.

    CBI sorts the rows into clusters by how they pull the regression, and fits the main cluster,
    which holds more than half of them. Each other cluster is activated, which means that it
    joins the fit, if adding it moves the fit only a little. The rows of a cluster that is not
    activated are rejected as outliers. :doc:`/method` gives the steps, and :doc:`/glossary` defines
    the terms. Below, n is the number of rows, p the number of coefficients, and σ the standard
    deviation of the errors.

    Parameters
    ----------
    formula : str
        A patsy formula, such as ``"y ~ x1 + np.log(x2) + C(group)"``. Names are looked up in
        the data, then in the caller's scope.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is never changed.
    variant : {"refined", "published"}
        The default, ``"refined"``, begins with a robust fit that finds the bulk of the data, called
        the robust start. ``"published"`` follows Lawrence (2003) exactly, and performs worse as n
        grows.
    delta : float
        The largest DFFITS² at which a minor cluster is activated. DFFITS² measures how much the
        fitted values change when the cluster is added to the fit. At 4, a cluster may move its own
        fitted values by about 2σ, or by about 4σ if the robust start kept its rows. :doc:`/method`
        has the formula.
    tuning : float, optional
        The tuning constant of the bisquare weight function. The default is 4.685 in the refined
        variant, and 4.685 √(2pn) / (n - 2p) in the published one. It applies to the trial fits of
        the clusters and to the final fit, but not to the robust start.
    efficiency : float, optional
        The efficiency that the fit should have at normal errors, such as 0.85. This is another way
        to set ``tuning``.
    scatter : {"mve", "mcd"} or callable, optional
        How to choose the rows from which the first anchor points are computed: by the minimum
        volume ellipsoid (MVE), by the minimum covariance determinant (MCD), or by a function of
        your own. By default the published variant uses the MVE, and the refined one uses the rows
        that its robust start keeps.

        A function is given a matrix, and returns a boolean mask of the rows whose mean and
        covariance are to be used. It is called first with [Z, y], which holds the continuous
        regressors and the response. It is then called with B, which holds the coefficients that
        each row suggests; see :class:`cbireg.AnchorClustering`.
    check_values : bool or list of str
        Whether to look for wrong values in the numeric variables before the fit, such as an age of
        999 or a weight with a shifted decimal point. A row with such a value is rejected, and the
        summary names the value. A list names the only variables to check, as the data name them.
        The published variant checks none. See :doc:`/method`.
    cov_type : str, optional
        The covariance on which the standard errors and tests are based. :doc:`/inference` helps to
        choose one, and :doc:`/statistics` has the formulas.

        - ``"adaptive"`` allows for unequal variances. It is the refined variant's default.
        - ``"vw2"`` and ``"v2"`` assume that all errors have one variance. ``"vw2"`` is the
          published variant's default.
        - ``"HC0"`` to ``"HC3"`` are White's sandwich covariances, for unequal variances.
        - ``"cluster"`` allows for correlation within groups of rows that you name.
        - ``"HAC"`` (Newey-West) allows for serial correlation. ``"hac-panel"`` and
          ``"hac-groupsum"`` (Driscoll-Kraay) do so in a panel.
        - ``"design"`` is the sandwich covariance for a survey. It is the default when there are
          sampling weights or strata.
    cov_kwds : dict, optional
        The settings that ``cov_type`` needs.

        - ``"cluster"`` takes ``{"groups": g}``, where g is a column's name or an array, or a list
          of two for two-way clustering.
        - ``"design"`` takes ``{"strata": s, "groups": g}``, or either alone, where the groups are
          the primary sampling units. With groups it is the same sandwich as ``"cluster"``, and the
          fit's ``cov_type`` has that name.
        - ``"HAC"`` takes ``{"maxlags": k}``. The rows of ``data`` must be in order of time.
        - ``"hac-panel"`` takes ``{"groups": g, "time": t, "maxlags": k}``, and ``"hac-groupsum"``
          takes the same without the groups; see :doc:`/panels`.
    weights : str or array_like, optional
        Precision weights, or the name of their column. The variance of a row's error is
        ``scale**2`` divided by its weight. A weight of 0 leaves the row out.
    freq_weights : str or array_like, optional
        Frequency weights, which are whole numbers, or the name of their column. The coefficients
        and standard errors are those that you would get by repeating each row that many times.
    sampling_weights : str or array_like, optional
        Inverse probabilities of selection, or the name of their column. They multiply a row's
        contribution to the estimating equations and to the scale. Unlike a precision weight, a
        large sampling weight does not make the row's residual look larger. See :doc:`/weights`.
    absorb : str or list of str, optional
        Factors, such as firms and years, whose fixed effects are fitted without dummy columns. The
        model then has no intercept, and the effects are in the results' ``effects``.
        ``"industry:year"`` makes a factor with a level for each combination. A level of the frame's
        index can be named like a column. See :doc:`/panels`.
    subset : array_like, optional
        The rows to use, as a boolean mask or as labels.
    missing : {"drop", "raise"}
        Whether to leave out the rows that have a missing value, or to raise ``DataError``.
    collinear : {"raise", "drop"}
        Whether a column that is a linear combination of earlier ones raises ``DataError``, or is
        dropped. The dropped columns are listed in the results' ``aliased``.

    Returns
    -------
    CBIResults

    Raises
    ------
    DataError, OptionError
        If the data cannot be fitted, or an option is invalid. The message names the column, row or
        option at fault.

    Warns
    -----
    FitWarning
        If there is reason to doubt the fit, or if the data support a different fit about as well,
        which is then the results' ``rival``. The summary repeats the warning, and :doc:`/warnings`
        says when each is given.

    References
    ----------
    Lawrence, D. E. (2003). Cluster-Based Bounded Influence Regression. PhD dissertation, Virginia
    Polytechnic Institute and State University. Chapter 5 defines the method.

    Lawrence, D. E., Birch, J. B. and Chen, Y. (2014). Cluster-based bounded influence regression.
    Quality and Reliability Engineering International, 30, 97-109.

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
        check_values=check_values,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
    )
