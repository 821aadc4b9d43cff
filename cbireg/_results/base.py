"""The results that every estimator returns.

This file is the public face of a fit: its names, labels and documentation. The numbers come from
`Fit`, and each longer computation from the file in ``_postfit``, ``_summary``, ``_explain`` or
``_plots`` that the method calls.
"""

import copy
from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from cbireg._caller import warn_caller
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array
from cbireg._covariance.table import CovChoice
from cbireg._explain.explanation import Explanation
from cbireg._fit.estimate import to_user_units
from cbireg._fit.fit import TIDY_COLUMNS, Fit
from cbireg._fit.model import Model, model_options
from cbireg._fit.solution import Solution
from cbireg._formula.transform import Transform, response_transform
from cbireg._labels import Labels
from cbireg._options import check_flag, check_share, known_options
from cbireg._postfit.bootstrap import BootstrapResults, bootstrap
from cbireg._postfit.cells import reference_grid
from cbireg._postfit.hausman import HausmanTest
from cbireg._postfit.marginal import MarginalMeans, MarginalSlopes
from cbireg._postfit.outliers import outlier_table
from cbireg._postfit.prediction import predict_with_intervals, read_new_rows
from cbireg._postfit.row_check import check_rows
from cbireg._postfit.suspects import suspect_table
from cbireg._results.habits import ADVICE
from cbireg._results.leave_one_out import LeaveOneOut, delete_each
from cbireg._results.maketables import tell_maketables
from cbireg._results.populations import Populations
from cbireg._storable import Storable
from cbireg._summary.summary import Layout, assemble
from cbireg._supports import methods_that
from cbireg._tables import Summary, Table, with_named_limits
from cbireg.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.regression.linear_model import PredictionResults
    from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

# A fit to one response gives Series and floats. A fit to several gives DataFrames and Series.
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)
PerResponse = TypeVar("PerResponse", float, pd.Series)


@lru_cache(maxsize=16)
def _term_index(names: tuple[str, ...]) -> pd.Index:
    """Return an index of text, which takes pandas 3% of the time of a small fit to build."""
    return pd.Index(names)


class Results(Storable, Generic[Labelled, PerResponse]):
    """The attributes and methods that every fit has, named as in statsmodels.

    Values for each row are indexed like the data, and values for each coefficient by its name.
    Results can be saved, pickled and copied; see :doc:`/saving`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.mm("y ~ x", datasets.load("cbi_example"))
    >>> res.outliers.tolist()
    [10, 11]
    >>> res.predict({"x": [12]}).round().tolist()
    [152.0]
    """

    def __init__(
        self,
        model: Model,
        solution: Solution,
        setup: str = "",
        choice: CovChoice | None = None,
        **by_method: Any,
    ) -> None:
        # ``by_method`` are the fields of `Fit` that only some methods have.
        estimate = to_user_units(model._design, solution, choice or CovChoice())
        self._fit = Fit(model, estimate, setup, model_options(), **by_method)

    def __repr__(self) -> str:
        counts = f"{self._fit.row_count:,} rows, {len(self.outliers):,} outliers"
        return f"<{self._fit.title}: {counts}; see summary()>"

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if name == "_results":  # statsmodels' MICE pools the plain arrays that it finds there
                covariance = self.cov_params().to_numpy
                return SimpleNamespace(params=np.asarray(self.params), cov_params=covariance)
            if name in ADVICE:
                # With obj=None, Python adds no guess of its own to the message.
                message = f"{type(self).__name__} has no {name!r}. {ADVICE[name]}"
                raise AttributeError(message, name=name, obj=None)
            return object.__getattribute__(self, name)

    # --- The numbers ---

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._fit.model

    @property
    def params(self) -> Labelled:
        """The coefficients, as a Series.

        For a method that takes several responses, they are a DataFrame with a column for each.
        """
        return self._by_term(self._fit.params)

    @property
    def bse(self) -> Labelled:
        """The standard errors of the coefficients."""
        return self._by_term(self._fit.errors)

    @property
    def tvalues(self) -> Labelled:
        """Each coefficient divided by its standard error."""
        return self._by_term(self._fit.t_ratios())

    @property
    def pvalues(self) -> Labelled:
        """The two-sided p-values of t tests on `df_resid_inference` degrees of freedom."""
        if self._fit.design.absorbed:
            tell_maketables(Results)
        return self._by_term(self._fit.pvalues())

    @property
    def fittedvalues(self) -> Labelled:
        """The fitted value of each row, including the rejected rows."""
        return self._labelled(self._fit.fitted_values(), self._fit.design.index)

    @property
    def resid(self) -> Labelled:
        """The response minus the fitted value."""
        return self._labelled(self._fit.residuals(), self._fit.design.index)

    @property
    def sresid(self) -> Labelled:
        """The scaled residuals, ``resid * sqrt(prior_weights) / scale``.

        An exact fit has a scale of 0. Its kept rows then get 0, and its rejected rows infinity.
        """
        return self._labelled(self._fit.standardized_residuals(), self._fit.design.index)

    @property
    def weights(self) -> pd.Series:
        """The robustness weight that the fit gives each row, between 0 and 1.

        In the fit it multiplies any weights that you supplied. Those are in `prior_weights` and
        `case_weights`.
        """
        return self._by_row(self._fit.weights, "weight")

    @property
    def prior_weights(self) -> pd.Series:
        """The precision weights that were given as the option ``weights``, or else ones."""
        return self._by_row(self._fit.design.precisions, "prior_weight")

    @property
    def case_weights(self) -> pd.Series:
        """The ``freq_weights`` or ``sampling_weights`` that were given, or else ones."""
        design = self._fit.design
        given = design.cases if design.case_weights is None else design.case_weights.values
        return self._by_row(given, "case_weight")

    @property
    def outlier_share(self) -> float:
        """The share of the rows that are rejected, with each row counted by its `case_weights`."""
        return float(np.average(self._fit.rejected, weights=self._fit.design.cases))

    @property
    def scale(self) -> PerResponse:
        """The estimate of σ, the standard deviation of the errors.

        In statsmodels' OLS, ``scale`` is the variance instead. With precision weights, σ applies to
        a row of weight 1. For a method that takes several responses, this is a Series with a value
        for each.
        """
        if self._fit.by_response:
            return pd.Series(self._fit.scales, self._fit.design.endog_names, name="scale")
        return float(self._fit.scales[0])

    @property
    def outliers(self) -> pd.Index:
        """The labels of the rows that the fit rejects."""
        return self._fit.design.index[self._fit.rejected]

    @property
    def dropped(self) -> pd.Index:
        """The labels of the rows that were left out because they have a missing value."""
        return self._fit.design.dropped

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that ``collinear="drop"`` left out."""
        return self._fit.design.aliased

    @property
    def effects(self) -> dict[str, pd.Series]:
        """The effects of the absorbed factors, as a Series by level for each factor.

        The effects of the first factor include the intercept.
        """
        design = self._fit.design
        effects = {} if design.level_fit is None else design.level_fit.effects
        return {
            name: pd.Series(values, design.absorbed[name].labels(name), name="effect", copy=True)
            for name, values in effects.items()
        }

    @property
    def robust_distances(self) -> pd.Series:
        """Each row's robust Mahalanobis distance in the continuous regressors."""
        return self._by_row(np.sqrt(self._fit.square_distances()), "robust_distance")

    @property
    def nobs(self) -> int:
        """The number of rows used, including the rejected ones.

        With ``freq_weights``, it is the sum of those weights.
        """
        return self._fit.design.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients for each response, not counting the intercept."""
        return self._fit.df_model

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom.

        For CBI they are by default the sum of the robustness weights minus the number of
        coefficients, and so need not be a whole number.
        """
        return self._fit.df_resid

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom that tests and intervals use.

        They equal `df_resid`, unless the covariance has its own. With clustered standard errors,
        for example, they are the number of groups minus one. See :doc:`/statistics`.
        """
        return self._fit.df_resid_inference

    @property
    def cov_type(self) -> str:
        """The name of the covariance on which the standard errors and tests are based."""
        return self._fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether the iteratively reweighted least squares (IRLS) converged.

        It is False if the iteration went round in a cycle, or reached its limit of steps.
        """
        return self._fit.estimate.converged

    @property
    def warnings(self) -> list[str]:
        """The messages of the warnings that were issued when this fit was made."""
        return list(map(str, self._fit.warnings))

    @known_options
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 - ``alpha`` confidence intervals, with the limits in columns 0 and 1."""
        limits = pd.DataFrame(self._fit.intervals(alpha), self._fit.coefficient_index())
        return with_named_limits(limits, alpha)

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
        index = self._fit.coefficient_index()
        index = index if index.nlevels > 1 else index.rename("term")
        return pd.DataFrame(self._fit.coefficient_table(alpha), index, list(TIDY_COLUMNS))

    @known_options
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        estimate, index = self._fit.estimate, self._fit.coefficient_index()
        error, root = estimate.error_root, estimate.root
        if estimate.joint_root is None:
            return pd.DataFrame(np.kron(error @ error.T, root @ root.T), index, index)
        root = estimate.joint_root.reshape(len(index), -1)
        return pd.DataFrame(root @ root.T, index, index)

    @known_options
    def predict(self, exog: Any = None, *, absorb: Any = None) -> Labelled:
        """Predict the response for the new rows in ``exog``, or by default for the fitted rows.

        The prediction is NaN where a regressor is missing. If the fit has absorbed factors and
        ``exog`` does not hold them, give the new rows' levels as ``absorb``. One warning names any
        new values that the fit would have left out, such as an age of 999; see `check_rows`.
        """
        columns, index, levels = read_new_rows(self._fit, exog, absorb)
        return self._labelled(self._fit.predictions(columns, levels), index)

    @known_options
    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, absorb: Any = None, errors: str = "normal"
    ) -> "PredictionResults":
        """Return predictions with intervals, as statsmodels' ``PredictionResults``.

        Its ``summary_frame()`` has confidence limits for the mean (``mean_ci_*``), and prediction
        limits for a new observation (``obs_ci_*``). With several responses, it has a row for each
        response of each new row.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The new rows; by default those that were fitted.
        weights : str, float or array_like, optional
            The new rows' precision weights, for the prediction limits. By default they are read
            from the column that the fit's ``weights`` named.
        absorb : array_like, optional
            As in `predict`.
        errors : {"normal", "empirical"}
            How the prediction limits are set. By default the error is normal, so they hold for an
            observation that is not an outlier. With ``"empirical"``, they come from the quantiles
            of the fit's own residuals, the outliers' included, and so allow for long or skewed
            tails. See :doc:`/explain`.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ x2", datasets.load("education"))
        >>> limits = res.get_prediction({"x2": [5000]}, errors="empirical").summary_frame()
        >>> bool(limits.loc[0, "obs_ci_lower"] < limits.loc[0, "mean_ci_lower"])
        True
        """
        return predict_with_intervals(self._fit, exog, weights, absorb, errors)

    @known_options
    def check_rows(
        self, data: Any = None, *, endog: Any = None, weights: Any = None, absorb: Any = None
    ) -> pd.DataFrame:
        """Give a verdict on each fitted row, or screen new rows against the fit.

        See :doc:`/explain`.

        Parameters
        ----------
        data : DataFrame, dict or array_like, optional
            The new rows, which need not have the response. By default, the rows that were fitted.
        endog : array_like, optional
            The new rows' responses, for a fit to arrays.
        weights, absorb : optional
            As in `get_prediction`.

        Returns
        -------
        DataFrame
            For each row, it has the ``fitted`` value, the residual ``resid``, that residual in
            ``sigmas`` as in `sresid`, the ``distance`` of its regressors as in `robust_distances`,
            a ``verdict``, and the ``variable`` at fault if there is one. The verdict is the first
            of these that holds, or is missing if a regressor is:

            - ``"suspect value"``: the fit would leave the row out for one of its values.
            - ``"outlier"``: the fit would reject it.
            - ``"extrapolated"``: a new row lies beyond the rows kept, or has a new level.
            - ``"ordinary"``

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("stack_loss ~ air_flow", datasets.load("stackloss"))
        >>> new = {"air_flow": [60, 60, 999, 90], "stack_loss": [16, 55, 16, 48]}
        >>> res.check_rows(new)["verdict"].tolist()
        ['ordinary', 'outlier', 'suspect value', 'extrapolated']
        """
        cutoff = getattr(self, "tuning", BISQUARE_TUNING)
        return check_rows(self._fit, cutoff, data, endog=endog, weights=weights, absorb=absorb)

    # --- Other covariances, tests, refits and means ---

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwds: Any
    ) -> Self:
        """Return the same fit with another covariance, without refitting.

        Parameters
        ----------
        cov_type : str
            As in :func:`cbireg.cbi`.
        use_t : bool, optional
            Accepted for compatibility with statsmodels. The tests use the t and F distributions, so
            False raises ``OptionError``.
        **kwds
            The settings that :func:`cbireg.cbi` takes in ``cov_kwds``, such as ``groups`` or
            ``maxlags``.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.ols("y ~ x1 + x2 + x3", datasets.load("education"))
        >>> res.get_robustcov_results("HC3").cov_type
        'HC3'
        """
        if self._fit.supports.covariances and not self._fit.estimate.formulas:
            raise OptionError("This fit was stored with only one covariance. Fit it again.")
        if not self._fit.estimate.formulas:
            others = methods_that(lambda other: other.covariances)
            raise OptionError(
                f"{self._fit.method} has only its own covariance. For a choice, use {others}; or "
                "call bootstrap(), which also takes groups."
            )
        if use_t is not None and not use_t:
            raise OptionError(
                "use_t cannot be False. For the normal and chi-square, call "
                "t_test(..., use_t=False) or wald_test(..., use_f=False)."
            )
        choice = self._fit.choose_covariance(cov_type, kwds)
        with np.errstate(all="ignore"):
            results = self._with_covariance(choice)
        warnings, count = results._fit.estimate.warnings, results._fit.estimate.cov_warnings
        for warning in warnings[len(warnings) - count :]:
            warn_caller(warning)
        return results

    @known_options
    def t_test(self, r_matrix: Any, *, use_t: bool = True) -> "ContrastResults":
        """Test linear hypotheses one by one, such as ``"x1 = 0, x2 = x3"``.

        ``r_matrix`` may also be a list of terms, a matrix R for the hypotheses Rβ = 0 about the
        coefficients β, or a tuple (R, r) for Rβ = r. With several responses, name a coefficient by
        its response and term, as in ``"y1:x2"``. With ``use_t=False``, the p-values come from the
        normal distribution instead of t.
        """
        from cbireg._postfit import hypotheses

        return hypotheses.t_test(self._fit, r_matrix, use_t=use_t)

    @known_options
    def f_test(self, r_matrix: Any) -> "ContrastResults":
        """Test linear hypotheses jointly with a Wald F test.

        The hypotheses are written as for `t_test`. The name of a term, such as a factor, stands for
        the hypothesis that all its coefficients are 0. :doc:`/statistics` has the formula.
        """
        return self.wald_test(r_matrix)

    @known_options
    def wald_test(
        self, r_matrix: Any, *, use_f: bool = True, scalar: bool = True
    ) -> "ContrastResults":
        """Test linear hypotheses jointly with a Wald test.

        The hypotheses are written as for `f_test`. This is an F test, or with ``use_f=False`` a
        chi-square test. ``scalar`` is accepted for compatibility with statsmodels, but the
        statistic is always a scalar.
        """
        from cbireg._postfit import hypotheses

        return hypotheses.wald_test(self._fit, r_matrix, use_f=use_f)

    @known_options
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        typ: int | None = None,
    ) -> "WaldTestResults":
        """Test each term of the model with a Wald F test, as a robust analysis of variance.

        The result prints as text or HTML, and holds the numbers in its ``table``. Its methods
        ``summary(labels=)`` and ``as_latex(labels=)`` format it for a paper.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have only one coefficient.
        extra_constraints : list of (name, hypothesis), optional
            Further tests, written as for `f_test`.
        combine_terms : list of str, optional
            Each string adds a joint test of all the terms whose names contain it.
        scalar : bool
            Accepted for compatibility with statsmodels. The statistics are always scalars.
        typ : {2, 3}, optional
            The type of the tests. In type 2, each term is adjusted for all the terms that do not
            contain it, as in R's ``car::Anova``, so the coding of factors does not matter. In type
            3, the default, it is adjusted for all the other terms, so the test of a term that is
            part of an interaction depends on the coding.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.mm("y ~ x2 + C(region)", datasets.load("education"))
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'C(region)': 3, 'x2': 1}
        """
        from cbireg._postfit import hypotheses

        return hypotheses.term_tests(self._fit, skip_single, extra_constraints, combine_terms, typ)

    @known_options
    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> "MultiCompResult":
        """Test the difference between every two levels of a factor.

        The table of tests is the ``result_frame`` of the object that is returned.

        Parameters
        ----------
        term_name : str
            The factor, which must be a term of its own.
        method : str or list of str
            How statsmodels' ``multipletests`` adjusts the p-values; by default Holm-Šidák.
        alpha : float
            The significance level for the whole family of pairs. As in statsmodels, the intervals
            are always at 95%, and are not adjusted.
        factor_labels : list of str, optional
            Names for the levels.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.mm("y ~ x2 + C(region)", datasets.load("education"))
        >>> res.t_test_pairwise("C(region)").result_frame.index.tolist()
        ['2-1', '3-1', '4-1', '3-2', '4-2', '4-3']
        """
        from cbireg._postfit import hypotheses

        return hypotheses.pairwise_tests(self._fit, term_name, method, alpha, factor_labels)

    @known_options
    def compare_f_test(self, restricted: "Results") -> tuple[float, float, float]:
        """Test a smaller model that is nested in this one.

        Return the F statistic, its p-value and the difference in degrees of freedom. The test is a
        Wald test, in this fit, of the constraints that give the smaller model. Only the design
        matrix of the fit ``restricted`` is used, so it does not matter which rows that fit
        rejected.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> data = datasets.load("hbk")
        >>> larger = methods.mm("y ~ x1 + x2 + x3", data)
        >>> larger.compare_f_test(methods.mm("y ~ x1", data))[2]
        2.0
        """
        if not isinstance(restricted, Results):
            raise OptionError(f"restricted must be a cbireg fit, not {type(restricted).__name__}.")
        from cbireg._postfit import hypotheses

        return hypotheses.nested_test(self._fit, restricted._fit)

    @known_options
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """Test whether each row is an outlier, with p-values adjusted for the number of rows.

        Each row's residual is taken from a least squares fit to the other regular rows, and
        studentized. The regular rows are those that this fit keeps, together with any rejected rows
        that this test does not find significant at 5%. The test assumes normal errors whose
        variances are equal, or inversely proportional to the precision weights.

        Parameters
        ----------
        method : str
            How statsmodels' ``multipletests`` adjusts the p-values.
        alpha : float
            The significance level. Only the two-stage methods of ``multipletests`` use it.
        labels : array_like, optional
            Labels for the rows used, in place of the data's index.
        order : bool
            Whether to put the largest residuals first.
        cutoff : float, optional
            Return only the rows whose adjusted p-value is below this.

        Returns
        -------
        DataFrame
            The columns are the studentized residual ``student_resid`` (a distance, for several
            responses), its p-value ``unadj_p``, and the adjusted p-value, which is named after the
            method, as in ``bonf(p)``. They are NaN for a row that alone determines a coefficient.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).outlier_test(cutoff=0.05).index.tolist()
        [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
        """
        return outlier_table(self._fit, method, alpha, labels, order=order, cutoff=cutoff)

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
        """Run a wild bootstrap of the residuals, which gives percentile intervals.

        In each resample, the residual of each kept row gets a random sign, which allows for unequal
        variances. The rejected rows stay as they are, so that no resample has more outliers than
        the data do. See :doc:`/inference`.

        Parameters
        ----------
        reps : int
            The number of resamples.
        groups : str or array_like, optional
            A column's name, or a value for each row. The rows of a group get the same sign, which
            allows for correlation within the group.
        refit : bool
            Whether to fit each resample from scratch. By default each is approximated by one Newton
            step from this fit, which is much faster. LTS and the methods for several responses
            always refit.
        seed : int
            The same seed gives the same result, for any ``n_jobs``.
        n_jobs : int
            The number of joblib workers for refits; -1 uses every core.
        progress : bool
            Whether to show a progress bar.
        """
        return bootstrap(
            self._fit, reps, groups=groups, refit=refit, seed=seed, n_jobs=n_jobs, progress=progress
        )

    @known_options
    def leave_one_out(
        self,
        groups: Any = None,
        progress: bool = True,
        *,
        n_jobs: int = 1,
        max_refits: int | None = None,
    ) -> LeaveOneOut:
        """Refit without each row or group in turn, to see how much the coefficients change.

        Each refit is computed in full, because a linear approximation would miss the jumps that a
        robust fit can make. The refits use this fit's design matrix, so a spline keeps its knots.

        Parameters
        ----------
        groups : str or array_like, optional
            A column's name or a value per row. The rows of a group are left out together.
        progress : bool
            Whether to show a progress bar.
        n_jobs : int
            The number of joblib workers; -1 uses every core.
        max_refits : int, optional
            The largest number of refits. If there are more rows or groups than this, half of the
            refits go to the most influential ones, and half to a sample of the others. The default
            is 500 for up to 4,000 rows, and falls to 100 at 20,000 rows.

        Returns
        -------
        LeaveOneOut
            It prints as text or HTML, and has ``params``, ``moves`` and ``plot()``.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ x2 + x3", datasets.load("education"))
        >>> res.leave_one_out("region", progress=False).params.index.tolist()
        [1, 2, 3, 4]
        """
        deletions = delete_each(
            self._fit,
            groups,
            max_refits=max_refits,
            n_jobs=n_jobs,
            progress=check_flag("progress", progress),
        )
        return LeaveOneOut(self._fit, deletions, "row" if groups is None else "group")

    @known_options
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: dict[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        response: str | None = None,
        data: Any = None,
        original_scale: bool = False,
    ) -> MarginalMeans:
        """Estimate the mean response at each level of a factor, adjusted for the other variables.

        As in R's emmeans, the levels of the other factors are averaged with equal weights, and
        numeric variables are held at their means. See :doc:`/effects`, and :doc:`/statistics` for
        the exact rules.

        Parameters
        ----------
        factor : str or list of str
            The name of a column of the data. A list of names gives a mean for each combination of
            their levels.
        by : str or list of str, optional
            Further columns, within whose levels the means are given and compared.
        at : dict, optional
            Maps a variable's name to a value, or a list of values, to use in place of its mean or
            of all its levels. A numeric variable can be the ``factor`` or ``by`` only if its values
            are given here.
        alpha : float
            The intervals have level 1 - ``alpha``.
        response : str, optional
            The response to use, if there are several. The default is the first.
        data : DataFrame, optional
            The frame that was fitted. It is needed only for a fit that was loaded from a file,
            which may not hold every variable.
        original_scale : bool
            Whether to undo a log, a root or a reciprocal of the response. The means are then in the
            response's own units, and those of a log are compared by their ratios.

        Returns
        -------
        MarginalMeans
            It prints as text or HTML, and has ``table`` and ``pairwise()``.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> data = datasets.load("education")
        >>> means = methods.ols("y ~ C(region)", data).marginal_means("region")
        >>> means.table["mean"].round(1).equals(data.groupby("region")["y"].mean().round(1))
        True
        """
        which = self._fit.response_number(response)
        grid, transform = reference_grid(self._fit, at, data), self._undoing(original_scale, which)
        return MarginalMeans(self._fit, grid, factor, by, which, alpha, transform)

    def _undoing(self, original_scale: bool, response: int) -> Transform | None:
        """Return the response's transform, if the user has asked to undo it."""
        if not check_flag("original_scale", original_scale):
            return None
        return response_transform(self._fit.design, response, ~self._fit.rejected)

    @known_options
    def marginal_slopes(
        self,
        variable: str,
        by: Any = None,
        at: dict[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        response: str | None = None,
        data: Any = None,
    ) -> MarginalSlopes:
        """Estimate the slope of the response on one variable, in each group, through all its terms.

        The slope is the derivative of the marginal mean, as in ``emtrends`` of R's emmeans. It is
        on the scale of the formula's response, and for a date or a duration it is per day. If the
        fit is curved, the slope is taken at the variable's mean, or at its value in ``at``. See
        :doc:`/effects`.

        Parameters
        ----------
        variable : str
            The name of a numeric column of the data.
        by : str or list of str, optional
            The columns whose levels get a slope each. A numeric column, such as ``variable``
            itself, can be among them if its values are given in ``at``.
        at, alpha, response, data
            As in `marginal_means`.

        Returns
        -------
        MarginalSlopes
            It prints as text or HTML, and has ``table`` and ``pairwise()``.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ x2 * C(region)", datasets.load("education"))
        >>> slopes = res.marginal_slopes("x2", by="region").table["slope"]
        >>> bool(abs(slopes[2] - res.params["x2"] - res.params["x2:C(region)[T.2]"]) < 1e-9)
        True
        """
        which, grid = self._fit.response_number(response), reference_grid(self._fit, at, data)
        return MarginalSlopes(self._fit, grid, variable, by, which, alpha)

    def hausman_test(self) -> HausmanTest:
        """Test whether the coefficients differ from those of least squares, singly and jointly.

        The two fits estimate the same slopes if there are no outliers, and the errors have the same
        distribution at all values of the regressors. The covariance of the differences is estimated
        according to the fit's ``cov_type``. See :doc:`/inference`, and :doc:`/statistics` for the
        formulas.

        Returns
        -------
        HausmanTest
            It prints as text or HTML, and has ``statistic``, ``pvalue`` and ``table``.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> test = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).hausman_test()
        >>> test.table.loc["x3", ["coef", "ols"]].round(2).tolist()
        [-0.06, 0.38]
        """
        with np.errstate(all="ignore"):
            return HausmanTest(self._fit)

    # --- Saving, and accounts in words ---

    @known_options
    def save(self, path: Any) -> None:
        """Write the fit to a file that :func:`cbireg.load` can open, also in later releases.

        The file holds the model's columns, the numeric variables behind them, and the row labels.
        If the fit uses a function or object of yours that would bring other data into the file, a
        warning names it; see :doc:`/saving`.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. An existing file is replaced only once the new one is complete. An open
            file may be a pipe, or a compressed file such as ``gzip.open(path, "wb")``.
        """
        self._save(path)

    @known_options
    def summary(self, alpha: float = 0.05, *, full: bool = False, labels: Any = None) -> Summary:
        """Return a summary of the fit, which prints as text in a terminal and as HTML in Jupyter.

        The summary has the methods ``as_latex()`` and ``as_csv()``. :doc:`/summary` explains how to
        read it.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - ``alpha``.
        full : bool
            Whether to add the weighted sums of squares. For CBI and CMR, this also lists every
            cluster with its DFFITS², and for CBI the steps of the fit.
        labels : dict, optional
            Maps the name of a variable or a coefficient to the name to print. A variable is renamed
            in all its terms, so that ``{"x": "Age"}`` prints ``I(x ** 2)`` as "Age²".

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ x2 + C(region)", datasets.load("education"))
        >>> "Region: 4" in res.summary(labels={"x2": "Income", "region": "Region"}).as_latex()
        True
        """
        rename = Labels(labels, self._fit.design.printed_names)
        return assemble(self._fit, alpha, self._layout(rename, full=full), rename)

    def suspect_values(self) -> pd.DataFrame:
        """List the values that are probably wrong in the rejected rows, with their repairs.

        Each rejected row has a line for the one of the data's own variables that is most likely at
        fault, and more lines if it has several wrong values. The data are never changed. See
        :doc:`/explain`.

        Returns
        -------
        DataFrame
            ``row`` is the row's label, ``variable`` the name of the column, and ``value`` what it
            holds. ``expected`` is what the row's other values predict for it. ``cause`` is
            ``"code"`` for a code that stands for "missing", ``"unit"`` for a factor that a group of
            rows shares, ``"typo"`` for a shifted decimal point, two exchanged digits or a wrong
            sign, ``"swap"`` for two columns that changed places, and otherwise ``"unknown"``. A
            sound row in a long tail is ``"unknown"`` too. ``mended`` is the value after the repair,
            and NaN for a code or an unknown cause.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> data = datasets.load("stackloss")
        >>> data.loc[9, "air_flow"] *= 10
        >>> found = cbi("stack_loss ~ air_flow + water_temp", data).suspect_values()
        >>> found.set_index("row").loc[9, ["variable", "value", "cause", "mended"]].to_dict()
        {'variable': 'air_flow', 'value': 580.0, 'cause': 'typo', 'mended': 58.0}
        """
        return suspect_table(self._fit)

    @known_options
    def explain(self, data: Any = None) -> Explanation:
        """Sort the rejected rows into a few groups, and say how each differs from the kept rows.

        See :doc:`/explain`.

        Parameters
        ----------
        data : DataFrame, optional
            The frame that was fitted, which may have further columns. If it is given, its index and
            the columns that are not in the model are also searched for what sets a group apart.

        Returns
        -------
        Explanation
            It prints as text or HTML, and has the groups as a frame.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> data = datasets.load("education").assign(clerk=["Ann", "Bo", "Cy", "Di", "Ed"] * 10)
        >>> data.loc[data["clerk"] == "Cy", "y"] *= 10
        >>> cbi("y ~ x2 + x3", data).explain(data).groups.loc[1, "traits"]
        'y about 10 times too large; clerk = Cy, shared by none of the others'
        """
        with np.errstate(all="ignore"):  # wild values overflow harmlessly
            return Explanation(self._fit, data)

    @known_options
    def populations(self, data: Any = None) -> Populations:
        """Find out whether the rows follow one, two or three lines, and describe each.

        It fits a mixture of regressions, in which outliers belong to no line. Skewed or long-tailed
        errors, a spread that grows, a curve and the levels of a regressor do not count as
        populations. See :doc:`/populations`. It needs a fit to one response, without ``absorb``.

        Parameters
        ----------
        data : DataFrame, optional
            The frame that was fitted. Its other columns are then searched for the one that tells
            the populations apart.

        Returns
        -------
        Populations
            It prints as text or HTML, and has ``params``, ``labels`` and ``plot()``.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> cbi("y ~ x2 + x3", datasets.load("education")).populations().count
        1
        """
        with np.errstate(all="ignore"):
            return Populations(self._fit, data)

    # --- Plots ---

    @known_options
    def plot_weights(
        self, *, ax: "Axes | None" = None, explanation: Explanation | None = None, label: Any = None
    ) -> "Figure":
        """Plot each row's robustness weight. The arguments are as in `plot_fit`."""
        from cbireg._plots import rows

        return rows.single("weights", self._fit, ax, explanation, label)

    @known_options
    def plot_outlier_map(
        self, *, ax: "Axes | None" = None, explanation: Explanation | None = None, label: Any = None
    ) -> "Figure":
        """Plot the scaled residuals against the robust distances of the regressors.

        Cutoff lines divide the plot into regular rows, vertical outliers, good leverage points and
        bad leverage points. The arguments are as in `plot_fit`.
        """
        from cbireg._plots import rows

        return rows.single("map", self._fit, ax, explanation, label)

    @known_options
    def plot_fit(
        self,
        response: str | None = None,
        *,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
        labels: Any = None,
        anchors: bool = False,
    ) -> "Figure":
        """Plot the fit and its 95% confidence band over the data.

        This needs a model with one numeric variable, which may enter through several terms, and at
        most one factor. Each level of the factor gets its own line. For any other model, the plot
        shows the observed against the fitted values; see also `plot_effect`.

        Parameters
        ----------
        response : str, optional
            Which of several responses to draw; the first by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        explanation : Explanation, optional
            What `explain` returned. The rejected rows are then coloured by its groups.
        label : int or list, optional
            How many of the most extreme rows to name in the plot, or a list of the labels of the
            rows to name. The default is to name three, along with any rejected rows whose points
            overlap theirs.
        labels : dict, optional
            The names to print for the variables, as in `summary`.
        anchors : bool
            Whether to draw CBI's anchor points, for a model with one regressor.
        """
        from cbireg._plots import fit

        return fit.plot_fit(
            self._fit,
            self._fit.response_number(response),
            ax,
            explanation,
            label,
            Labels(labels, self._fit.design.printed_names),
            anchors=self._anchors() if check_flag("anchors", anchors) else None,
        )

    @known_options
    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        at: dict[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        residuals: bool = True,
        label: Any = None,
        labels: Any = None,
        response: str | None = None,
        data: Any = None,
        original_scale: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot the fitted response against one variable, through every term that contains it.

        A numeric variable is drawn as a curve with a pointwise confidence band, and a factor as
        means with intervals. The other variables are held fixed as in `marginal_means`; see
        :doc:`/effects`.

        Parameters
        ----------
        variable : str
            The name of a column of the data.
        by : str, optional
            Another column, each of whose levels gets its own line. A numeric column gets a line at
            each of its quartiles.
        at : dict, optional
            As in `marginal_means`. Two values for ``variable`` itself set the ends of the curve.
        alpha : float
            The band has level 1 - ``alpha``.
        residuals : bool
            Whether to draw the partial residuals. Each is a row's residual plus the height of the
            curve at that row.
        label, labels, response, ax
            As in `plot_fit`.
        data : DataFrame, optional
            The frame that was fitted. It is needed only for a fit that was loaded from a file,
            which may not hold every variable.
        original_scale : bool
            Whether to undo a log, a root or a reciprocal of the response, in the curve, its band
            and the partial residuals.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ np.log(x2) + x3 + C(region)", datasets.load("education"))
        >>> res.plot_effect("x2", by="region", labels={"x2": "Income"}).axes[0].get_xlabel()
        'Income'
        """
        from cbireg._plots import effects

        which, grid = self._fit.response_number(response), reference_grid(self._fit, at, data)
        return effects.plot_effect(
            self._fit,
            grid,
            grid.find(variable, "variable"),
            None if by is None else grid.find(by, "by"),
            response=which,
            alpha=check_share("alpha", alpha),
            residuals=check_flag("residuals", residuals),
            transform=self._undoing(original_scale, which),
            label=label,
            rename=Labels(labels, self._fit.design.printed_names),
            ax=ax,
        )

    @known_options
    def plot_residuals(
        self,
        response: str | None = None,
        *,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
    ) -> "Figure":
        """Plot the scaled residuals against the fitted values, with a smooth curve through them.

        The arguments are as in `plot_fit`.
        """
        from cbireg._plots import rows

        return rows.single("residuals", self._fit, ax, explanation, label, response)

    @known_options
    def plot_qq(
        self,
        response: str | None = None,
        *,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
    ) -> "Figure":
        """Plot the scaled residuals against normal quantiles.

        The arguments are as in `plot_fit`.
        """
        from cbireg._plots import rows

        return rows.single("quantiles", self._fit, ax, explanation, label, response)

    @known_options
    def plot_partial(
        self,
        term: str | None = None,
        *,
        response: str | None = None,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
        labels: Any = None,
    ) -> "Figure":
        """Draw a partial residual (component-plus-residual) plot for a variable.

        The plot shows the variable's component of the fit plus the residuals, against the variable.
        The component is the sum of all the terms that contain only this variable, such as ``x`` and
        ``I(x**2)``. If the smooth curve through the points departs from the fitted one, the
        variable may need a different transformation.

        Parameters
        ----------
        term : str, optional
            A variable, a term of the formula or a coefficient's name. The default is a grid of
            plots, one for each variable and each interaction.
        response, ax, explanation, label, labels
            As in `plot_fit`. ``ax`` can be used only when one term is drawn.
        """
        from cbireg._plots import partial

        which = self._fit.response_number(response)
        rename = Labels(labels, self._fit.design.printed_names)
        return partial.plot(self._fit, term, which, ax, explanation, label, rename)

    @known_options
    def plot_diagnostics(
        self,
        *,
        response: str | None = None,
        explanation: Explanation | None = None,
        label: Any = None,
    ) -> "Figure":
        """Draw this fit's plots in one figure, except for `plot_partial` and `plot_effect`.

        The arguments are as in `plot_fit`. With an ``explanation``, the dendrogram is left out too.
        """
        from cbireg._plots import rows

        plot_dendrogram = getattr(self, "plot_dendrogram", None)
        return rows.panel(self._fit, explanation, label, plot_dendrogram, response)

    # --- For subclasses ---

    def _layout(self, rename: Labels, *, full: bool) -> Layout:
        """Return this method's own part of the summary."""
        return Layout([], self._facts(), self._sections(rename, full=full))

    def _facts(self) -> list[tuple[str, str]]:
        """Return this method's own figures for the summary."""
        return []

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        """Return this method's own tables for the summary."""
        return []

    def _labelled(self, values: Array, index: pd.Index) -> Labelled:
        """Label (q, m) values: a Series, or a column per response if there can be several."""
        if self._fit.by_response:
            return pd.DataFrame(values.T, index, self._fit.design.endog_names, copy=True)
        return pd.Series(values[0], index, copy=True)

    def _by_term(self, values: Array) -> Labelled:
        return self._labelled(values, _term_index(tuple(self._fit.design.exog_names)).view())

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._fit.design.index, name=name, copy=True)

    def _with_covariance(self, choice: CovChoice) -> Self:
        results = copy.copy(self)
        results._fit = self._fit.with_covariance(choice)
        return results

    def _anchors(self) -> Array:
        """Return the anchor points, a row for each. Only CBI has any."""
        return np.empty((0, 0))
