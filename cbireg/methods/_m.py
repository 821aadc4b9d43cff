"""M regression."""

from typing import Any

from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._options import known_options
from cbireg._supports import Supports
from cbireg.methods._gm import MResults, fit_gm
from cbireg.methods._psi import choose_psi


class M(Model):
    """M regression on arrays, ``M(endog, exog).fit()``; see :func:`m`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> data = datasets.load("one_outlier").assign(const=1.0)
    >>> methods.M(data["y"], data[["const", "x"]]).fit().outliers.tolist()
    [9]
    """

    _name = "M"
    _supports = Supports(covariances=("birch", "wiens"), absorb=True, case_weights=True)

    @fit_method
    def fit(
        self,
        *,
        psi: Any = "huber",
        tuning: float | None = None,
        efficiency: float | None = None,
        scale: str | float = "mad",
        update_scale: bool = True,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int = 1000,
    ) -> MResults:
        """Fit the model. The options are those of :func:`m`."""
        return fit_gm(
            self,
            choose_psi(psi, tuning, efficiency=efficiency),
            scale,
            update_scale,
            cov_type,
            cov_kwds,
            maxiter,
        )


@known_options
def m(
    formula: str,
    data: Any,
    *,
    psi: Any = "huber",
    tuning: float | None = None,
    efficiency: float | None = None,
    scale: str | float = "mad",
    update_scale: bool = True,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
    maxiter: int = 1000,
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    absorb: Any = None,
    subset: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
) -> MResults:
    """Fit an M-estimator, which resists outliers in the response but not leverage points.

    It is computed by iteratively reweighted least squares (IRLS). A row's robustness weight is
    ψ(u) / u, where u is its residual divided by the scale σ.

    Parameters
    ----------
    formula, data, weights, freq_weights, sampling_weights, absorb, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    psi : {"huber", "bisquare", "hampel"} or statsmodels.robust.norms.RobustNorm
        The function ψ. The fit with Huber's ψ starts from least squares. A redescending ψ, such as
        the bisquare or Hampel's, starts from the Huber fit.
    tuning : float, optional
        The tuning constant of a ψ that is given by name. The default is 1.345 for Huber's, 4.685
        for the bisquare, and 1.5 for Hampel's.
    efficiency : float, optional
        The efficiency that the fit should have at normal errors, such as 0.85. This is another way
        to set ``tuning``.
    scale : {"mad", "mad0", "hill-holland"} or float
        How to estimate σ. ``"mad"`` uses the median absolute deviation (MAD) of the residuals about
        their median. ``"mad0"`` uses their MAD about zero, as statsmodels' ``RLM`` does.
        ``"hill-holland"`` uses the median of the n - p + 1 largest absolute residuals, for n rows
        and p coefficients. A number is taken as the known value of σ.
    update_scale : bool
        Whether to estimate the scale again at each step. If not, that of the starting fit is used.
    cov_type, cov_kwds
        ``"birch"`` is v² (X'WX)⁻¹, where v² is Birch's robust error mean square and W holds the
        robustness weights. It is the default unless there are sampling weights. ``"wiens"`` is the
        covariance of least squares on the pseudovalues, with Huber's small-sample correction. The
        sandwich covariances of :func:`cbireg.cbi` can also be named. See :doc:`/statistics`.
    maxiter : int
        The largest number of IRLS steps.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> formula = "stack_loss ~ air_flow + water_temp + acid_conc"
    >>> methods.m(formula, datasets.load("stackloss")).params.round(4).tolist()
    [-41.0512, 0.8267, 0.9385, -0.1286]
    """
    model = M._from_frame(formula, data, DataOptions.among(locals()))
    return model.fit(
        psi=psi,
        tuning=tuning,
        efficiency=efficiency,
        scale=scale,
        update_scale=update_scale,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
        maxiter=maxiter,
    )
