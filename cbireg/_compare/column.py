"""The figures of one fit, ours or statsmodels', in a common form.

statsmodels' models are slow to load, so they are imported by the functions that need them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbireg._core.psi import far_rows
from cbireg._covariance.table import COV_TYPES, CovType
from cbireg._fit.fit import TIDY_COLUMNS
from cbireg._results.base import Results
from cbireg._results.regression import RegressionResults
from cbireg.exceptions import DataError

# These are the cov_type of our methods that have no choice, and those of statsmodels' RLM.
_CLASSICAL = ("own", "H1", "H2", "H3")


@dataclass(frozen=True)
class Column:
    """Coefficients are indexed by term, or by response and term if there are several."""

    table: pd.DataFrame  # params, bse, lower, upper
    scale: pd.Series  # by response
    weights: pd.Series
    rejected: pd.Series
    converged: bool
    warnings: list[str]
    cov_type: str = ""
    cov_words: str = ""  # if the name alone leaves out its groups or lags
    absorbed: tuple[str, ...] = ()


def read_column(name: str, results: Any, alpha: float = 0.05) -> Column:
    """Read a results object."""
    from statsmodels.regression.linear_model import WLS
    from statsmodels.regression.quantile_regression import QuantReg
    from statsmodels.robust.robust_linear_model import RLM

    if isinstance(results, Results):
        return _ours(results, alpha)
    if not _is_fit(results):
        raise DataError(
            f"{name!r} must be fitted regression results, not a {type(results).__name__}."
        )
    model = results.model
    terms = getattr(results.params, "index", model.exog_names)
    table = _table(results.params, results.bse, results.conf_int(alpha), pd.Index(terms))
    robust = isinstance(model, RLM)
    index = pd.Series(results.fittedvalues).index
    if isinstance(model, WLS):  # As in our own fits, a row with a weight of 0 is not used.
        index = index[np.broadcast_to(model.weights, len(index)) != 0]
    weights = pd.Series(np.asarray(results.weights, dtype=float) if robust else 1.0, index)
    scale, rejected = np.nan, weights == 0
    if robust:
        scale = results.scale
        if np.all(weights > 0):
            rejected |= far_rows(np.asarray(results.resid) / scale, weights.to_numpy())
    elif not isinstance(model, QuantReg):  # whose scale is a placeholder
        scale = np.sqrt(getattr(results, "scale", np.nan))
    scales, cov_type = pd.Series([scale], [model.endog_names]), getattr(results, "cov_type", "own")
    return Column(table, scales, weights, rejected, True, [], str(cov_type))


def _is_fit(results: Any) -> bool:
    """Tell whether an object can be read as statsmodels' results for one response."""
    needed = ("params", "bse", "conf_int", "fittedvalues", "model")
    return all(hasattr(results, attribute) for attribute in needed) and np.ndim(results.params) == 1


def tidy(column: Column, fit: Any, alpha: float) -> pd.DataFrame:
    """Return a fit's ``tidy()``. Of one that a file could not restore, only the first columns."""
    table = column.table
    if isinstance(fit, Results):
        return fit.tidy(alpha).set_axis(table.index)
    first = {"coef": table["params"], "std_err": table["bse"], "t": table["params"] / table["bse"]}
    found = pd.DataFrame(first).reindex(columns=list(TIDY_COLUMNS))
    if _is_fit(fit):
        found["pvalue"] = np.asarray(getattr(fit, "pvalues", np.nan))
        found[["ci_lower", "ci_upper"]] = np.asarray(fit.conf_int(alpha))
    return found


class FitFigures(NamedTuple):
    """The size of a fit, its R² and its weights, where it has them."""

    nobs: int | None
    rsquared: float
    rsquared_name: str
    weights: str  # their kinds


def fit_figures(fit: Any) -> FitFigures:
    """Read the figures that stand under a fit's coefficients."""
    from statsmodels.regression.linear_model import WLS

    nobs = round(fit.nobs) if hasattr(fit, "nobs") else None
    shares = np.ravel(getattr(fit, "rsquared", np.nan))  # several have rows of their own
    rsquared = float(shares[0]) if len(shares) == 1 else np.nan
    name = "" if np.isnan(rsquared) else "R²"
    kinds = {
        "precision": isinstance(getattr(fit, "model", None), WLS) and np.ptp(fit.model.weights)
    }
    if isinstance(fit, Results):
        design = fit._fit.design
        counted = design.case_weights is not None and not design.sampled
        kinds = {
            "precision": design.weights is not None,
            "frequency": counted,
            "sampling": design.sampled,
        }
    if isinstance(fit, RegressionResults):
        name = fit._rsquared_fact()[0] + " within" * bool(fit._fit.design.absorbed)
    return FitFigures(nobs, rsquared, name, ", ".join(kind for kind in kinds if kinds[kind]))


def covariance_name(column: Column, fit: Any) -> str:
    """Name a covariance by its kind, and not by the option that chose it."""
    from statsmodels.regression.quantile_regression import QuantReg

    model = getattr(fit, "model", None)
    if isinstance(model, QuantReg):  # whose cov_type is a placeholder
        return "kernel"
    if column.cov_type == "wiens":
        return "sandwich" if getattr(model, "_name", "") == "BI" else "classical"
    if column.cov_type in _CLASSICAL:
        return "classical"
    return COV_TYPES.get(column.cov_type, CovType()).label or column.cov_type


def _ours(results: Results, alpha: float) -> Column:
    names, estimate = results._fit.design.endog_names, results._fit.estimate
    index = (
        results._fit.coefficient_index()
        if len(names) > 1
        else pd.Index(results._fit.design.exog_names)
    )
    table = _table(
        estimate.params.ravel(), results._fit.errors.ravel(), results.conf_int(alpha), index
    )
    scale = pd.Series(np.atleast_1d(results.scale), names)
    rejected = results._by_row(estimate.rejected, "rejected")
    return Column(
        table,
        scale,
        results.weights,
        rejected,
        results.converged,
        results._fit.warnings,
        cov_type=estimate.cov_type if estimate.formulas else "own",
        cov_words=estimate.cov_words if results._fit.cov_kind.spelled_out else "",
        absorbed=tuple(results._fit.design.absorbed),
    )


def _table(params: Any, bse: Any, limits: Any, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        np.column_stack([params, bse, limits]), index, ["params", "bse", "lower", "upper"]
    )
