"""M regression."""

from typing import Any

from cbireg._design.selection import DataOptions
from cbireg._fit.model import Model, fit_method
from cbireg._options import known_options
from cbireg._supports import Supports
from cbireg.methods._gm import MResults, fit_gm
from cbireg.methods._psi import choose_psi


class M(Model):
    """M regression in class form, ``M(endog, exog).fit(...)``; see :func:`m`.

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
    """Fit an M-estimator, which resists outliers in y but not leverage points.

    Parameters
    ----------
    formula, data, weights, freq_weights, sampling_weights, absorb, subset, missing, collinear
        As in :func:`cbireg.cbi`.
    psi : {"huber", "bisquare", "hampel"} or statsmodels.robust.norms.RobustNorm
        Huber's fit starts from OLS, and a redescending one from Huber's.
    tuning : float, optional
        The constant of a named psi: by default 1.345, 4.685 and 1.5.
    efficiency : float, optional
        The efficiency at normal errors, such as 0.85, as another way to give ``tuning``.
    scale : {"mad", "mad0", "hill-holland"} or float
        The MAD about the median; the MAD about zero, as in statsmodels' ``RLM``; the median of
        the n - p + 1 largest absolute residuals; or a known sigma.
    update_scale : bool
        Whether to renew the scale at each step, or keep that of the starting fit.
    cov_type, cov_kwds
        ``"birch"``, v² (X'WX)⁻¹, the default without sampling weights; ``"wiens"``, the covariance
        of the pseudovalues with Huber's correction; or a sandwich as in :func:`cbireg.cbi`.
    maxiter : int
        The most IRLS steps.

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
