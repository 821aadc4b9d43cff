"""The numbers that every fit offers."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.regression.linear_model import PredictionResults

from cbireg._caller import warn_caller
from cbireg._core.effects import Effects
from cbireg._core.scatter import regressor_distances
from cbireg._core.types import Array, Mask, Rows
from cbireg._covariance.table import CovChoice
from cbireg._fit.estimate import to_user_units
from cbireg._fit.model import Model
from cbireg._fit.solution import Solution
from cbireg._options import check_choice, check_share, known_options
from cbireg._postfit.prediction import Predictions, absorbed_prediction_variances
from cbireg._storable import Storable
from cbireg._tables import with_named_limits
from cbireg.exceptions import OptionError

TIDY_COLUMNS = ("coef", "std_err", "t", "pvalue", "ci_lower", "ci_upper")


@lru_cache(maxsize=16)
def _term_index(names: tuple[str, ...]) -> pd.Index:
    """Return an index of text, which takes pandas 3% of the time of a small fit to build."""
    return pd.Index(names)


class Quantities(Storable):
    """The numbers of a fit under statsmodels' names; `Fitted` adds its tests."""

    def __init__(
        self, model: Model, solution: Solution, setup: str = "", choice: CovChoice | None = None
    ) -> None:
        self._model = model
        self._design = model._design
        self._estimate = to_user_units(model._design, solution, choice or CovChoice())
        self._method = setup  # the options in words, for the summary
        self._options: dict[str, Any] = {}

    def _remember(self, options: dict[str, Any]) -> None:
        """Keep the options of the fit, for refits."""
        self._options = options

    def __repr__(self) -> str:
        model = self.model.formula or ", ".join(self._design.endog_names)
        counts = f"{self._row_count:,} rows, {len(self.outliers):,} outliers"
        return f"<{self._model._name} fit of {model}: {counts}; see summary()>"

    @property
    def _setup(self) -> str:
        """The options and the covariance in words, for the summary."""
        words = self._estimate.cov_words
        return (
            f"{self._method} Standard errors and tests use {words}.".lstrip()
            if words
            else self._method
        )

    @property
    def _row_count(self) -> int:
        return len(self._design.index)

    def _labelled(self, values: Array, index: pd.Index) -> Any:
        """Label (q, m) values: a Series, or a column per response if there can be several."""
        if self._model._several_responses:
            return pd.DataFrame(values.T, index, self._design.endog_names, copy=True)
        return pd.Series(values[0], index, copy=True)

    def _by_term(self, values: Array) -> Any:
        return self._labelled(values, _term_index(tuple(self._design.exog_names)).view())

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    def _coefficient_index(self) -> pd.Index:
        names = [self._design.endog_names, self._design.exog_names]
        if self._model._several_responses:
            return pd.MultiIndex.from_product(names, names=["response", "term"])
        return pd.Index(names[1])

    def _response_number(self, response: str | None) -> int:
        """Return the position of a response; the first by default."""
        names = self._design.endog_names
        return 0 if response is None else names.index(check_choice("response", response, names))

    def _errors(self) -> Array:
        estimate = self._estimate
        return np.outer(*(np.linalg.norm(r, axis=1) for r in (estimate.error_root, estimate.root)))

    def _t_ratios(self) -> Array:
        with np.errstate(all="ignore"):
            return self._estimate.params / self._errors()

    def _fitted(self, exog: Array, levels: Effects | None = None) -> Array:
        """Return fitted values; with absorbed factors, at new rows' levels or else the fit's."""
        fit = self._design.level_fit
        if fit is None:
            with np.errstate(all="ignore"):
                return self._estimate.params @ exog.T
        if levels is None:
            return fit.fitted_values(self._design.panel)[None]
        return fit.predictions(exog, levels, self.scale)[None]

    def _residuals(self) -> Array:
        if (fit := self._design.level_fit) is not None:
            return fit.residuals(self._design.panel)[None]
        with np.errstate(all="ignore"):
            return self._design.endog.T - self._fitted(self._design.exog)

    def _weighted_residuals(self) -> Array:
        """Return the residuals as those of rows of weight 1."""
        resid, weights = self._residuals(), self._design.weights
        with np.errstate(all="ignore"):
            return resid if weights is None else resid * np.sqrt(weights)

    def _standardized(self) -> Array:
        scales = np.linalg.norm(self._estimate.resid_root, axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            ratios = self._weighted_residuals() / scales
        return np.where((scales > 0) | self._estimate.rejected, ratios, 0)

    def _scaled_residuals(self) -> Array:
        """Return residuals over the scale; for an exact fit, the outliers' plain residuals."""
        if self._estimate.resid_root[0].any():
            return self._standardized()[0]
        return self._residuals()[0] * self._estimate.rejected

    def _square_distances(self) -> Array:
        problem = self._design.problem
        with np.errstate(all="ignore"):
            return problem.user_rows(regressor_distances(problem))

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def params(self) -> Any:
        """The coefficients: a Series, or a DataFrame of terms by responses."""
        return self._by_term(self._estimate.params)

    @property
    def bse(self) -> Any:
        """The standard errors of the coefficients."""
        return self._by_term(self._errors())

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._by_term(self._t_ratios())

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values, from t on ``df_resid_inference`` degrees of freedom."""
        return self._by_term(2 * special.stdtr(self.df_resid_inference, -np.abs(self._t_ratios())))

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of every row used, rejected or not."""
        return self._labelled(self._fitted(self._design.exog), self._design.index)

    @property
    def resid(self) -> Any:
        """The response minus the fitted value."""
        return self._labelled(self._residuals(), self._design.index)

    @property
    def sresid(self) -> Any:
        """Each residual over its row's sigma, which is ``scale / sqrt(prior_weights)``.

        In an exact fit it is 0, or infinite for an outlier.
        """
        return self._labelled(self._standardized(), self._design.index)

    @property
    def weights(self) -> pd.Series:
        """The robustness weight of each row, which multiplies its prior weight in the fit."""
        return self._by_row(self._estimate.weights, "weight")

    @property
    def prior_weights(self) -> pd.Series:
        """The precision weights that were given, or ones."""
        given = self._design.weights
        return self._by_row(np.ones(self._row_count) if given is None else given, "prior_weight")

    @property
    def case_weights(self) -> pd.Series:
        """The ``freq_weights`` or ``sampling_weights`` that were given, or ones."""
        given = self._design.case_weights
        return self._by_row(self._design.cases if given is None else given.values, "case_weight")

    @property
    def outlier_share(self) -> float:
        """The share of the `case_weights` that the rejected rows hold."""
        return float(np.average(self._estimate.rejected, weights=self._design.cases))

    @property
    def scale(self) -> Any:
        """Sigma, the errors' standard deviation at weight 1; a Series if there can be several."""
        scales = np.linalg.norm(self._estimate.resid_root, axis=1)
        if self._model._several_responses:
            return pd.Series(scales, self._design.endog_names, name="scale")
        return float(scales[0])

    @property
    def outliers(self) -> pd.Index:
        """The labels of the rows that the fit rejects."""
        return self._design.index[self._estimate.rejected]

    @property
    def dropped(self) -> pd.Index:
        """The labels of the rows left out for a missing value."""
        return self._design.dropped

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that ``collinear="drop"`` left out."""
        return self._design.aliased

    @property
    def effects(self) -> dict[str, pd.Series]:
        """The effects of the absorbed factors, by level. The first factor holds the intercept."""
        design = self._design
        effects = {} if design.level_fit is None else design.level_fit.effects
        return {
            name: pd.Series(values, design.absorbed[name].labels(name), name="effect", copy=True)
            for name, values in effects.items()
        }

    @property
    def robust_distances(self) -> pd.Series:
        """Each row's robust Mahalanobis distance in the continuous regressors."""
        return self._by_row(np.sqrt(self._square_distances()), "robust_distance")

    @property
    def nobs(self) -> int:
        """The number of rows used, rejected ones included; or the sum of their ``freq_weights``."""
        return self._design.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients per response, less one for an intercept."""
        return self._estimate.df_model

    @property
    def df_resid(self) -> float:
        """The error degrees of freedom."""
        return self._estimate.df_resid

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of tests and intervals: `df_resid`, or the clusters less one."""
        return float(self._estimate.cov_df or self.df_resid)

    @property
    def cov_type(self) -> str:
        """The name of the covariance behind the standard errors and tests."""
        return self._estimate.cov_type

    @property
    def converged(self) -> bool:
        """False if IRLS cycled or reached its limit."""
        return self._estimate.converged

    @property
    def warnings(self) -> list[str]:
        """The warnings about this fit, as they were issued when it was made."""
        return [str(warning) for warning in self._estimate.warnings]

    @known_options
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 - ``alpha`` confidence intervals, with the limits in columns 0 and 1."""
        half = (
            special.stdtrit(self.df_resid_inference, 1 - check_share("alpha", alpha) / 2)
            * self._errors()
        )
        params = self._estimate.params
        limits = np.column_stack([(params - half).ravel(), (params + half).ravel()])
        return with_named_limits(pd.DataFrame(limits, self._coefficient_index()), alpha)

    @known_options
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients as a frame, with 1 - ``alpha`` intervals.

        It has a row for each coefficient, or with several responses for each response and
        coefficient.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> cbi("y ~ x", datasets.load("cbi_example")).tidy().columns.tolist()
        ['coef', 'std_err', 't', 'pvalue', 'ci_lower', 'ci_upper']
        """
        limits = self.conf_int(alpha)
        figures = self.params, self.bse, self.tvalues, self.pvalues
        columns = [np.ravel(each.to_numpy().T) for each in figures]
        index = limits.index if limits.index.nlevels > 1 else limits.index.rename("term")
        return pd.DataFrame(np.column_stack([*columns, limits]), index, list(TIDY_COLUMNS))

    @known_options
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        error, root, index = (
            self._estimate.error_root,
            self._estimate.root,
            self._coefficient_index(),
        )
        return pd.DataFrame(np.kron(error @ error.T, root @ root.T), index, index)

    def _new_rows(self, exog: Any, absorb: Any) -> tuple[Array, pd.Index, Effects | None]:
        design = self._design
        if absorb is not None and (exog is None or not design.absorbed):
            raise OptionError("absorb gives the levels of new rows, for a fit with absorb.")
        if exog is None:
            return design.exog, design.index, None
        return design.new_rows(exog, absorb)

    @known_options
    def predict(self, exog: Any = None, *, absorb: Any = None) -> Any:
        """Predict the response for a new frame, with NaN where a regressor is missing.

        ``absorb`` gives the new rows' levels of the absorbed factors, if ``exog`` lacks them.
        """
        columns, index, levels = self._new_rows(exog, absorb)
        return self._labelled(self._fitted(columns, levels), index)

    def _new_weights(self, exog: Any, index: pd.Index, weights: Any) -> Array:
        design = self._design
        if exog is None and weights is None:
            return self.prior_weights.to_numpy()
        if exog is None:
            exog = pd.DataFrame(index=index)
            if not pd.api.types.is_number(weights):
                weights = design.per_row(weights, "weights")
        found = design.new_weights(exog, index, weights)
        if found is None and design.weights is not None:
            message = (
                "The fit has weights but the new rows have none, so their prediction limits are "
                "those of weight 1. Pass weights= to get_prediction()."
            )
            warn_caller(UserWarning(message))
        return np.ones(len(index)) if found is None else found

    @known_options
    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, absorb: Any = None
    ) -> PredictionResults:
        """Predict with intervals, as statsmodels' ``PredictionResults``.

        Its ``summary_frame()`` has confidence limits for the mean (``mean_ci_*``) and
        prediction limits for a new row that is no outlier (``obs_ci_*``). With several
        responses, there is a row for each response of each new row.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The new rows; by default those that were fitted.
        weights : str, float or array_like, optional
            The new rows' precision weights, for the prediction limits. By default they are read
            from the column that the fit's ``weights`` named.
        absorb : array_like, optional
            As in `predict`.
        """
        columns, index, levels = self._new_rows(exog, absorb)
        estimate = self._estimate
        error, noise = (
            np.square(r).sum(axis=1) for r in (estimate.error_root, estimate.resid_root)
        )
        with np.errstate(all="ignore"):
            if self._design.absorbed:
                variance = absorbed_prediction_variances(self._design, estimate, columns, levels)
            else:
                variance = np.outer(np.square(columns @ estimate.root).sum(axis=1), error)
            noise = np.outer(1 / self._new_weights(exog, index, weights), noise)
        if self._model._several_responses:
            responses = np.tile(self._design.endog_names, len(index))
            rows = index.to_flat_index().repeat(len(error))
            index = pd.MultiIndex.from_arrays([rows, responses], names=[rows.name, "response"])
        mean, df = self._fitted(columns, levels).T.ravel(), self.df_resid_inference
        return Predictions(mean, variance.ravel(), noise.ravel(), df, "t", index)

    def _cluster_status(self) -> tuple[Rows, Mask] | None:
        """Return each row's cluster and which clusters are active, if there are clusters."""
        return None

    def _anchors(self) -> Array | None:
        """Return the anchor points, if there are any."""
        return None
