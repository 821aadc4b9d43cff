"""The numbers of a fit, in the form in which reports, plots and tests of hypotheses read them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cbireg._causes.diagnosis import Diagnoser, all_slipped, diagnosers
from cbireg._causes.findings import Slipped
from cbireg._core.effects import Effects
from cbireg._core.linalg import gram, square_norms, whitener
from cbireg._core.problem import error_unit
from cbireg._core.scatter import regressor_distances
from cbireg._core.standardize import CLIP
from cbireg._core.types import Array, Mask, Rows
from cbireg._covariance.sandwich import SandwichEstimator
from cbireg._covariance.table import COV_TYPES, CovChoice, CovType
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate, with_covariance
from cbireg._fit.model import Model
from cbireg._formula.variables import numeric_variables
from cbireg._options import check_choice, check_share
from cbireg._populations.search import Search
from cbireg._supports import Supports
from cbireg._text import message_of
from cbireg._values.suspects import Variable
from cbireg.exceptions import FitWarning, OptionError

TIDY_COLUMNS = ("coef", "std_err", "t", "pvalue", "ci_lower", "ci_upper")


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit to n rows, with p coefficients for each of q responses.

    Every public results object holds one as ``_fit``, and only adds labels and documentation. The
    summaries, explanations, plots and tests are functions of a `Fit`, and never see the results
    object. All arrays are in the user's units and order of rows.
    """

    model: Model
    estimate: Estimate
    setup: str = ""  # the method's options in words, for the summary
    options: dict[str, Any] = field(default_factory=dict)  # the keywords of ``fit``, for refits

    # Only some methods have the rest.
    cluster_labels: Rows | None = None  # (n,): each row's cluster, where 0 is the main one
    activated: Mask | None = None  # by cluster: whether it is part of the fit
    anchor_distances: Array | None = None  # (n,): CBI's own `square_distances`
    resid_distances: Array | None = None  # (n,): the Mahalanobis length of each residual vector
    set_aside: Rows | None = None  # for a rival, the rows that it was made without, if any

    # --- The model ---

    @property
    def design(self) -> Design:
        """The data that were fitted, with their labels."""
        return self.model._design

    @property
    def method(self) -> str:
        """The name of the method, such as "CBI"."""
        return self.model._name

    @property
    def supports(self) -> Supports:
        """What the method can do."""
        return self.model._supports

    @property
    def by_response(self) -> bool:
        """Whether the method takes several responses, so that its output is labelled by them."""
        return self.supports.several_responses

    @property
    def subject(self) -> str:
        """The formula, or without one the names of the responses."""
        return self.design.formula or ", ".join(self.design.endog_names)

    @property
    def title(self) -> str:
        """The fit's name in a heading, such as "CBI fit of y ~ x"."""
        return f"{self.method} fit of {self.subject}"

    @property
    def row_count(self) -> int:
        """n, in which a row counts once whatever its frequency weight."""
        return len(self.design.index)

    @cached_property
    def variables(self) -> list[Variable]:
        """The data's own numeric variables behind the model."""
        return numeric_variables(self.design)

    def checks(self, variable: str) -> bool:
        """Tell whether the fit leaves out the suspect values of a variable."""
        option = self.options.get("check_values", self.supports.doubts_far_rows)
        if isinstance(option, bool | np.bool_):
            return bool(option) and self.options.get("variant") != "published"
        return variable in ([option] if isinstance(option, str) else list(option))

    def response_number(self, response: str | None) -> int:
        """Return the position of a response that the user names; the first by default."""
        names = self.design.endog_names
        return 0 if response is None else names.index(check_choice("response", response, names))

    def coefficient_index(self) -> pd.Index:
        """Return the labels of ``params.ravel()``: the terms, or the responses and terms."""
        names = [self.design.endog_names, self.design.exog_names]
        if self.by_response:
            return pd.MultiIndex.from_product(names, names=["response", "term"])
        return pd.Index(names[1])

    # --- The coefficients ---

    @property
    def params(self) -> Array:
        """The (q, p) coefficients."""
        return self.estimate.params

    @property
    def errors(self) -> Array:
        """The (q, p) standard errors."""
        estimate = self.estimate
        if estimate.joint_root is not None:
            return np.linalg.norm(estimate.joint_root, axis=2)
        return np.outer(*(np.linalg.norm(r, axis=1) for r in (estimate.error_root, estimate.root)))

    @property
    def cov_type(self) -> str:
        """The name of the covariance behind the standard errors and tests."""
        return self.estimate.cov_type

    @property
    def cov_kind(self) -> CovType:
        """That covariance's line in the table of all of them."""
        return COV_TYPES[self.cov_type]

    @property
    def df_model(self) -> int:
        """p, less one for an intercept."""
        return self.estimate.df_model

    @property
    def df_resid(self) -> float:
        """The error degrees of freedom."""
        return self.estimate.df_resid

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of tests and intervals: the covariance's own, or `df_resid`."""
        return float(self.estimate.cov_df or self.df_resid)

    def t_ratios(self) -> Array:
        """Return each coefficient over its standard error, as a (q, p) array."""
        with np.errstate(all="ignore"):
            return self.params / self.errors

    def pvalues(self) -> Array:
        """Return the (q, p) two-sided p-values of the `t_ratios`."""
        return np.asarray(2 * special.stdtr(self.df_resid_inference, -np.abs(self.t_ratios())))

    def intervals(self, alpha: float) -> Array:
        """Return the (q p, 2) limits of 1 - ``alpha`` confidence intervals."""
        quantile = special.stdtrit(self.df_resid_inference, 1 - check_share("alpha", alpha) / 2)
        half = quantile * self.errors
        return np.column_stack([(self.params - half).ravel(), (self.params + half).ravel()])

    def coefficient_table(self, alpha: float) -> Array:
        """Return a row of the `TIDY_COLUMNS` for each of the q p coefficients."""
        figures = self.params, self.errors, self.t_ratios(), self.pvalues()
        return np.column_stack([*map(np.ravel, figures), self.intervals(alpha)])

    def choose_covariance(self, cov_type: Any, cov_kwds: Any) -> CovChoice:
        """Read the options for another covariance; None gives the method's default."""
        return self.model._covariance(cov_type, cov_kwds)

    def sandwich_estimator(self) -> SandwichEstimator | None:
        """Return the estimator behind the covariance, or None for a method's own formula."""
        kind = self.cov_kind
        if self.estimate.estimator is not None or kind.read is None:
            return self.estimate.estimator
        if kind.correlated:  # release 0.2 stored no estimator
            raise OptionError(
                f"This fit was stored without the groups or lags of cov_type={self.cov_type!r}. "
                "Give them again with get_robustcov_results()."
            )
        return kind.read(self.design)[0]

    def with_covariance(self, choice: CovChoice) -> "Fit":
        """Return the same fit with another covariance."""
        return replace(self, estimate=with_covariance(self.design, self.estimate, choice))

    def beside_rival(self, warning: FitWarning, set_aside: Rows | None = None) -> "Fit":
        """Return one of two rival fits with its warning, which only the finished pair can word."""
        estimate = replace(self.estimate, warnings=(warning, *self.estimate.warnings))
        return replace(self, estimate=estimate, set_aside=set_aside)

    # --- The rows ---

    @property
    def weights(self) -> Array:
        """The (n,) robustness weights, from 0 to 1."""
        return self.estimate.weights

    @property
    def rejected(self) -> Mask:
        """The (n,) mask of the outliers."""
        return self.estimate.rejected

    @property
    def scales(self) -> Array:
        """The (q,) standard deviations sigma of the errors, for a row of precision weight 1."""
        return np.linalg.norm(self.estimate.resid_root, axis=1)

    @property
    def has_scale(self) -> bool:
        """False for an exact fit, in which all the rows that are kept have no residual."""
        return bool(self.estimate.resid_root.any())

    @property
    def warnings(self) -> list[str]:
        """The text of each warning about the fit."""
        return list(map(message_of, self.estimate.warnings))

    @property
    def clusters(self) -> tuple[Rows, Mask] | None:
        """Each row's cluster, and which clusters are active; or None for a method without any."""
        if self.cluster_labels is None or self.activated is None:
            return None
        return self.cluster_labels, self.activated

    def predictions(self, exog: Array, levels: Effects | None = None) -> Array:
        """Return the (q, m) fit at m rows of model columns, whose absorbed ``levels`` are given.

        Beside absorbed factors, rows without ``levels`` are taken to be the rows that were fitted.
        """
        level_fit = self.design.level_fit
        if level_fit is None:
            with np.errstate(all="ignore"):
                return self.params @ exog.T
        if levels is None:
            return level_fit.fitted_values(self.design.panel)[None]
        return level_fit.predictions(exog, levels, float(self.scales[0]))[None]

    def fitted_values(self) -> Array:
        """Return the (q, n) fitted values, of the rejected rows too."""
        return self.predictions(self.design.exog)

    def residuals(self) -> Array:
        """Return the (q, n) responses less their fitted values."""
        return self.design.residuals(self.params)

    def weighted_residuals(self) -> Array:
        """Return the (q, n) residuals times the roots of the precision weights."""
        return self.design.weighted_residuals(self.params)

    def standardized_residuals(self) -> Array:
        """Return the (q, n) `weighted_residuals` over sigma; in an exact fit, 0 or infinite."""
        scales = self.scales[:, None]
        with np.errstate(all="ignore"):
            ratios = self.weighted_residuals() / scales
        return np.where((scales > 0) | self.rejected, ratios, 0)

    def scaled_residuals(self) -> Array:
        """Return one finite number for each row that says how far it lies from the fit.

        That is the standardized residual, or for several responses the residual distance. An exact
        fit has no sigma, so its outliers get their plain residuals.
        """
        if self.resid_distances is not None and len(self.params) > 1:
            return self.resid_distances
        if self.estimate.resid_root[0].any():
            return self.standardized_residuals()[0]
        return self.residuals()[0] * self.rejected

    @cached_property
    def diagnosers(self) -> list[Diagnoser]:
        """What finds the wrong values in the rejected rows, for each response; if there are any."""
        return diagnosers(self.design, self.params, self.scales, self.rejected)

    @property
    def slipped(self) -> list[Slipped]:
        """The rejected rows whose values a repair would mend, by their cause."""
        return all_slipped(self.diagnosers)

    def population_search(self, *, hurried: bool) -> Search:
        """Return the search for several lines, for one response and no absorbed factors."""
        problem = self.design.problem
        scaled = np.nan_to_num(self.standardized_residuals()[0, problem.order]).clip(-CLIP, CLIP)
        scale = float(self.scales[0] / error_unit(problem)[0])
        return Search(problem, scaled, scale, ~self.rejected[problem.order], hurried)

    def square_distances(self) -> Array:
        """Return each row's squared robust Mahalanobis distance in the continuous regressors."""
        design, distances = self.design, self.anchor_distances
        with np.errstate(all="ignore"):
            if distances is None:
                distances = design.problem.user_rows(regressor_distances(design.problem))
            if not design.suspects:
                return distances
            # The fit never saw the suspect rows, so they are measured from the rows that it kept.
            whole = design.raw_problem
            kept = whole.z[~self.rejected[whole.order]]
            centre = kept.mean(axis=0)
            root = whitener(gram(kept - centre, np.ones(len(kept))) / len(kept))
            theirs = whole.user_rows(square_norms(whole.z - centre, root))
        return np.where(design.suspect_rows, theirs, distances)
