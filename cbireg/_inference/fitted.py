"""The numbers that every fit offers."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd
from scipy import special
from statsmodels.regression.linear_model import PredictionResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from cbireg._core.scatter import regressor_distances
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.caller import warn_caller
from cbireg._design.options import check_positive, check_share, first_few, known_options
from cbireg._inference import constraints, hypotheses
from cbireg._inference.bootstrap import BootstrapResults, bootstrap
from cbireg._inference.cov_options import CovChoice, choose_covariance
from cbireg._inference.estimate import to_user_units, with_covariance
from cbireg._inference.model import Model
from cbireg._inference.outliers import deletion_tests
from cbireg._inference.solution import Solution
from cbireg.exceptions import OptionError


class Fitted:
    """The numbers of a fit under statsmodels' names; `Results` adds its tables and plots."""

    def __init__(
        self, model: Model, solution: Solution, setup: str = "", choice: CovChoice | None = None
    ) -> None:
        self._model = model
        self._design = model._design
        self._estimate = to_user_units(model._design, solution, choice or CovChoice())
        self._method = setup  # the options in words, for the summary
        self._options: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_options": cloudpickle.dumps(self._options)}  # may hold a lambda

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _options=cloudpickle.loads(state["_options"]))

    def __repr__(self) -> str:
        model = self.model.formula or ", ".join(self._design.endog_names)
        counts = f"{self.nobs:,} rows, {len(self.outliers):,} outliers"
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

    def _labelled(self, values: Array, index: pd.Index) -> Any:
        """Label (q, m) values: a Series, or a column per response if there can be several."""
        if self._model._several_responses:
            return pd.DataFrame(values.T, index, self._design.endog_names, copy=True)
        return pd.Series(values[0], index, copy=True)

    def _by_term(self, values: Array) -> Any:
        return self._labelled(values, pd.Index(self._design.exog_names))

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    def _coefficient_index(self) -> pd.Index:
        names = [self._design.endog_names, self._design.exog_names]
        if self._model._several_responses:
            return pd.MultiIndex.from_product(names, names=["response", "term"])
        return pd.Index(names[1])

    def _errors(self) -> Array:
        estimate = self._estimate
        return np.outer(*(np.linalg.norm(r, axis=1) for r in (estimate.error_root, estimate.root)))

    def _t_ratios(self) -> Array:
        with np.errstate(all="ignore"):
            return self._estimate.params / self._errors()

    def _fitted(self, exog: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._estimate.params @ exog.T

    def _residuals(self) -> Array:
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
        return self._by_row(np.ones(self.nobs) if given is None else given, "prior_weight")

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
    def robust_distances(self) -> pd.Series:
        """Each row's robust Mahalanobis distance in the continuous regressors."""
        return self._by_row(np.sqrt(self._square_distances()), "robust_distance")

    @property
    def nobs(self) -> int:
        """The number of rows used, rejected ones included."""
        return len(self._design.index)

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
        """The reasons to doubt this fit, as they were issued when it was made."""
        return [str(doubt) for doubt in self._estimate.doubts]

    @known_options
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 - ``alpha`` confidence intervals, with the limits in columns 0 and 1."""
        half = (
            special.stdtrit(self.df_resid_inference, 1 - check_share("alpha", alpha) / 2)
            * self._errors()
        )
        params = self._estimate.params
        limits = np.column_stack([(params - half).ravel(), (params + half).ravel()])
        return pd.DataFrame(limits, self._coefficient_index())

    @known_options
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        error, root, index = (
            self._estimate.error_root,
            self._estimate.root,
            self._coefficient_index(),
        )
        return pd.DataFrame(np.kron(error @ error.T, root @ root.T), index, index)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwds: Any
    ) -> Self:
        """Return the same fit with another covariance, without refitting.

        Parameters
        ----------
        cov_type : str
            As in :func:`cbireg.cbi`.
        use_t : bool, optional
            Accepted as in statsmodels, but it cannot be False: tests use t and F.
        **kwds
            What would go in ``cov_kwds``, such as ``groups`` or ``maxlags``.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.ols("y ~ x1 + x2 + x3", datasets.load("education"))
        >>> res.get_robustcov_results("HC3").cov_type
        'HC3'
        """
        if not self._estimate.formulas:
            raise OptionError(
                f"{self._model._name} has only its own covariance. For a choice, use cbi, ols, m, "
                "bi, mm, s1s, m1s or rewls; or call bootstrap(), which also takes groups."
            )
        if use_t is not None and not use_t:
            raise OptionError(
                "use_t cannot be False. For the normal and chi-square, call "
                "t_test(..., use_t=False) or wald_test(..., use_f=False)."
            )
        choice = choose_covariance(self._design, cov_type, kwds, tuple(self._estimate.formulas))
        results = copy.copy(self)
        with np.errstate(all="ignore"):
            results._estimate = estimate = with_covariance(
                self._design.problem, self._estimate, choice
            )
        for doubt in estimate.doubts[len(estimate.doubts) - estimate.cov_doubts :]:
            warn_caller(doubt)
        return results

    def _new_rows(self, exog: Any) -> tuple[Array, pd.Index]:
        design = self._design
        return (design.exog, design.index) if exog is None else design.new_rows(exog)

    @known_options
    def predict(self, exog: Any = None) -> Any:
        """Predict the response for a new frame, with NaN where a regressor is missing."""
        columns, index = self._new_rows(exog)
        return self._labelled(self._fitted(columns), index)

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
    def get_prediction(self, exog: Any = None, *, weights: Any = None) -> PredictionResults:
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
        """
        columns, index = self._new_rows(exog)
        estimate = self._estimate
        error, noise = (
            np.square(r).sum(axis=1) for r in (estimate.error_root, estimate.resid_root)
        )
        with np.errstate(all="ignore"):
            variance = np.outer(np.square(columns @ estimate.root).sum(axis=1), error)
            noise = np.outer(1 / self._new_weights(exog, index, weights), noise)
        if self._model._several_responses:
            responses = np.tile(self._design.endog_names, len(index))
            rows = index.to_flat_index().repeat(len(error))
            index = pd.MultiIndex.from_arrays([rows, responses], names=[rows.name, "response"])
        mean, df = self._fitted(columns).T.ravel(), self.df_resid_inference
        return PredictionResults(mean, variance.ravel(), noise.ravel(), df, "t", index)

    def _read(self, hypothesis: Any) -> tuple[Array, Array]:
        several = self._model._several_responses
        return constraints.read_hypothesis(self._design, hypothesis, several=several)

    def _contrast_root(self, matrix: Array, root: Array) -> Array:
        estimate = self._estimate
        mapped = estimate.error_root.T @ matrix.reshape(-1, *estimate.params.shape) @ root
        return mapped.reshape(len(matrix), -1)

    def _t_test(self, matrix: Array, target: Array | float, df: float) -> ContrastResults:
        root = self._contrast_root(matrix, self._estimate.root)
        return hypotheses.t_test(matrix @ self._estimate.params.ravel(), target, root, df)

    def _wald_test(
        self, matrix: Array, target: Array | float = 0, *, use_f: bool = True
    ) -> ContrastResults:
        estimate, full_root = self._estimate, None
        if self.cov_type == "cluster":
            full_root = self._contrast_root(matrix, next(iter(estimate.formulas.values())).root)
        return hypotheses.wald_test(
            matrix @ estimate.params.ravel() - target,
            self._contrast_root(matrix, estimate.root),
            self.df_resid_inference,
            use_f=use_f,
            full_root=full_root,
        )

    @known_options
    def t_test(self, r_matrix: Any, *, use_t: bool = True) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"x1 = 0, x2 = x3"``.

        ``r_matrix`` may also be a list of terms, a matrix R, or a tuple (R, r). With several
        responses, a coefficient is named as in ``"y1:x2"``. ``use_t=False`` takes the normal.
        """
        return self._t_test(*self._read(r_matrix), self.df_resid_inference if use_t else np.inf)

    @known_options
    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses jointly with F. They are written as for `t_test`.

        The name of a term, such as a factor, stands for "all its coefficients are 0".
        """
        return self.wald_test(r_matrix)

    @known_options
    def wald_test(
        self, r_matrix: Any, *, use_f: bool = True, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly, with F or else with chi-square.

        The statistic is always a scalar; ``scalar`` is accepted as in statsmodels.
        """
        return self._wald_test(*self._read(r_matrix), use_f=use_f)

    @known_options
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the model with F, given all the others; see ``.table``.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms of one column.
        extra_constraints : list of (name, hypothesis), optional
            Further tests, written as for `f_test`.
        combine_terms : list of str, optional
            For each, one more test: of all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels. The statistics are always scalars.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.mm("y ~ x2 + C(region)", datasets.load("education"))
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'C(region)': 3, 'x2': 1}
        """
        design, terms = self._design, self._design.terms
        sets = [(name, [name]) for name in terms if len(terms[name]) > 1 or not skip_single]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
            sets.append((part, [name for name in terms if part in name]))
            if not sets[-1][1]:
                raise OptionError(
                    f"combine_terms has {part!r}, which is in none of {first_few(list(terms), 12)}."
                )
        tests = [(n, self._wald_test(constraints.term_constraints(design, s))) for n, s in sets]
        tests += [(name, self.wald_test(extra)) for name, extra in extra_constraints or []]
        return hypotheses.wald_table(tests)

    @known_options
    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor; see ``.result_frame``.

        Parameters
        ----------
        term_name : str
            The factor, which must be a term of its own.
        method : str or list of str
            How statsmodels' ``multipletests`` adjusts the p-values; by default Holm-Šidák.
        alpha : float
            The level for all the pairs together. As in statsmodels, the intervals are at 95%
            and not adjusted.
        factor_labels : list of str, optional
            Names for the levels.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.mm("y ~ x2 + C(region)", datasets.load("education"))
        >>> res.t_test_pairwise("C(region)").result_frame.index.tolist()
        ['2-1', '3-1', '4-1', '3-2', '4-2', '4-3']
        """
        design, alpha = self._design, check_share("alpha", alpha)
        term = constraints.find_term(list(design.factors), str(term_name)) or term_name
        labels, matrix, coding = constraints.level_differences(design, term, factor_labels)
        if self._model._several_responses:
            labels = [f"{name}:{label}" for name in design.endog_names for label in labels]
        test = self._t_test(matrix, 0, self.df_resid_inference)
        frame = test.summary_frame(xname=labels)
        for name in method if isinstance(method, list) else [method]:
            reject, pvalues = hypotheses.adjusted(np.ravel(test.pvalue), name, alpha)
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = pvalues, reject
        return MultiCompResult(frame, matrix, term, labels, coding)

    @known_options
    def compare_f_test(self, restricted: "Fitted") -> tuple[float, float, float]:
        """Test a smaller model within this one. Return F, its p-value and the difference in df.

        This is the Wald test, in this fit, of the constraints that give the smaller model. Only
        the columns of ``restricted`` count, so it does not matter which rows that fit rejected.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> data = datasets.load("hbk")
        >>> larger = methods.mm("y ~ x1 + x2 + x3", data)
        >>> larger.compare_f_test(methods.mm("y ~ x1", data))[2]
        2.0
        """
        if not isinstance(restricted, Fitted):
            raise OptionError(f"restricted must be a cbireg fit, not {type(restricted).__name__}.")
        with np.errstate(all="ignore"):
            matrix = constraints.nested_constraints(self._design, restricted._design)
        test = self._wald_test(matrix)
        return float(test.fvalue), float(test.pvalue), float(test.df_num)

    @known_options
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """Test every row for being an outlier, allowing for the number of rows.

        Each row is compared with least squares on the other regular rows: those kept, and those
        rejected that this test cannot convict at 5%. It assumes normal errors whose variances
        follow the prior weights.

        Parameters
        ----------
        method : str
            How statsmodels' ``multipletests`` adjusts the p-values.
        alpha : float
            The level, which only its two-stage methods use.
        labels : array_like, optional
            Labels for the rows used, in place of the data's index.
        order : bool
            Whether to put the largest residuals first.
        cutoff : float, optional
            Return only the rows whose adjusted p-value is below this.

        Returns
        -------
        DataFrame
            ``student_resid`` (for several responses, a distance), ``unadj_p``, and the adjusted
            p-value, as in ``bonf(p)``. They are NaN for a row that alone fixes a coefficient.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).outlier_test(cutoff=0.05).index.tolist()
        [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
        """
        problem, estimate = self._design.problem, self._estimate
        if labels is not None and len(labels) != self.nobs:
            raise OptionError(f"labels has {len(labels)} values for {self.nobs} rows used.")
        if estimate.resid_root.any():
            with np.errstate(all="ignore"):
                found = deletion_tests(problem, estimate.rejected[problem.order])
            sizes, pvalues = map(problem.user_rows, found)
        else:
            sizes, pvalues = self._standardized()[0], 1.0 - estimate.rejected
        raised = hypotheses.adjusted(pvalues, method, check_share("alpha", alpha))[1]
        columns = {"student_resid": sizes, "unadj_p": pvalues, f"{method}(p)": raised}
        table = pd.DataFrame(columns, self._design.index if labels is None else pd.Index(labels))
        if order:
            table = table.sort_values("student_resid", key=np.abs, ascending=False, kind="stable")
        return (
            table if cutoff is None else table[table.iloc[:, -1] < check_positive("cutoff", cutoff)]
        )

    @known_options
    def bootstrap(
        self,
        reps: int = 999,
        *,
        groups: Any = None,
        refit: bool = False,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> BootstrapResults:
        """Resample the residuals, for percentile intervals.

        Each kept row's residual gets a random sign, which allows for unequal variances. The
        outliers stay as they are, so that no resample holds more of them than the data do.

        Parameters
        ----------
        reps : int
            The number of resamples.
        groups : str or array_like, optional
            A column's name or a value per row. The rows of a group share their sign, which
            allows for correlation within it.
        refit : bool
            Whether to fit each resample from the start, which is far slower than taking one
            Newton step from this fit. LTS and the methods for several responses always refit.
        seed : int
            The same seed gives the same result, for any ``n_jobs``.
        n_jobs : int
            The number of joblib workers for refits; -1 uses every core.
        progress : bool
            Whether to show a progress bar.
        """
        draws = bootstrap(
            self._model,
            self._options,
            self._estimate,
            reps,
            groups=groups,
            refit=refit,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        return BootstrapResults(pd.DataFrame(draws, columns=self._coefficient_index()), reps)

    def _cluster_status(self) -> tuple[Rows, Mask] | None:
        """Return each row's cluster and which clusters are active, if there are clusters."""
        return None

    def _anchors(self) -> Array | None:
        """Return the anchor points, if there are any."""
        return None
