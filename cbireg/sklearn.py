"""CBI as a scikit-learn regressor. It needs ``pip install "cbireg[sklearn]"``."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cbireg._cbi.model import CBI
from cbireg._cbi.settings import Scatter
from cbireg._core.types import Array, Mask
from cbireg._design.design import check_width
from cbireg._design.weights import check_weights
from cbireg._options import check_flag
from cbireg.exceptions import DataError

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'cbireg.sklearn needs scikit-learn 1.6 or later: pip install "cbireg[sklearn]".'
    ) from error

__all__ = ["CBIRegressor"]

_FLOATS = [np.float64, np.float32]  # CBI allows for the rounding of single precision


class CBIRegressor(RegressorMixin, BaseEstimator):
    """Cluster-based bounded influence (CBI) regression, for pipelines and cross-validation.

    A column that is a linear combination of earlier ones, such as the last of a full set of
    dummies, gets the coefficient 0.

    Parameters
    ----------
    fit_intercept : bool
        Whether to add a constant column.
    variant, delta, tuning, efficiency, scatter, check_values
        As in :func:`cbireg.cbi`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes.
    intercept_ : float
        The intercept, or 0 if ``fit_intercept`` is False.
    outliers_ : ndarray of shape (n_samples,)
        True for each training row that the fit rejects.
    results_ : cbireg.CBIResults
        The whole fit, with its summary, tests and plots.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the columns of ``X``, if they had any.

    Examples
    --------
    >>> from cbireg import datasets
    >>> from cbireg.sklearn import CBIRegressor
    >>> data = datasets.load("hbk")
    >>> fitted = CBIRegressor().fit(data[["x1", "x2", "x3"]], data["y"])
    >>> data.index[fitted.outliers_].tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    """

    # These serve an estimator that was pickled without them.
    efficiency: float | None = None
    check_values: bool | Sequence[str] = True

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        variant: str = "refined",
        delta: float = 4.0,
        tuning: float | None = None,
        efficiency: float | None = None,
        scatter: Scatter | None = None,
        check_values: bool | Sequence[str] = True,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.variant = variant
        self.delta = delta
        self.tuning = tuning
        self.efficiency = efficiency
        self.scatter = scatter
        self.check_values = check_values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A sparse ``X`` is made dense, and no value may be missing.

        If every ``sample_weight`` is a whole number, the weights count repeated rows, like the
        ``freq_weights`` of :func:`cbireg.cbi`. Otherwise they are treated as ``sampling_weights``.
        """
        constant = check_flag("fit_intercept", self.fit_intercept)
        _refuse_masked(X=X, y=y, sample_weight=sample_weight)
        index = X.index if isinstance(X, pd.DataFrame) else None
        response = str(getattr(y, "name", None) or "y")
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=_FLOATS, y_numeric=True, ensure_min_samples=2
        )
        check_width(X.shape[1] + constant, "X")
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1]))))
        exog = pd.DataFrame(X.toarray() if sparse.issparse(X) else X, index, names)
        if constant:
            if "Intercept" in names:
                raise DataError("X has a column named 'Intercept': pass fit_intercept=False.")
            exog.insert(0, "Intercept", 1.0)
        used, weights = _case_weights(sample_weight, exog.index)
        model = CBI(pd.Series(y, exog.index, name=response), exog, collinear="drop", **weights)
        options = ("variant", "delta", "tuning", "efficiency", "scatter", "check_values")
        self.results_ = results = model.fit(**{name: getattr(self, name) for name in options})
        self.coef_ = results.params.reindex(names, fill_value=0.0).to_numpy(copy=True)
        self.intercept_ = float(results.params["Intercept"]) if constant else 0.0
        self.outliers_ = np.zeros(len(used), dtype=bool)
        self.outliers_[used] = results._fit.rejected
        return self

    def predict(self, X: Any) -> Array:
        """Return ``X @ coef_ + intercept_``."""
        check_is_fitted(self)
        _refuse_masked(X=X)
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        return np.asarray(X @ self.coef_ + self.intercept_)


def _refuse_masked(**arrays: Any) -> None:
    """Refuse masked values as NaN is refused. scikit-learn would use what lies under the mask."""
    for name, values in arrays.items():
        if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
            row = np.argwhere(np.atleast_1d(values.mask))[0, 0]
            raise DataError(
                f"{name} is masked in row {row}, and CBIRegressor takes no missing values. Drop "
                "such rows or impute them, or use cbireg.CBI, which drops them."
            )


def _case_weights(sample_weight: Any, index: pd.Index) -> tuple[Mask, dict[str, Any]]:
    """Return the rows that have weight, and the option that stands for ``sample_weight``."""
    if sample_weight is None:
        return np.ones(len(index), dtype=bool), {}
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape not in ((), (len(index),)):
        raise DataError(f"sample_weight has shape {weights.shape}, for {len(index)} rows.")
    weights = weights * np.ones(len(index))
    used = weights != 0
    if not used.any():
        raise DataError("sample_weight is zero in every row.")
    check_weights(weights[used], index[used], "sample_weight")
    whole = (weights == np.round(weights)).all()
    return used, {"freq_weights" if whole else "sampling_weights": weights}
