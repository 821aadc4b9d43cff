"""Results for one response, which add the analysis of variance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from cbireg._labels import Labels
from cbireg._results.base import Results
from cbireg._summary.anova import sums_of_squares_section, wald_section
from cbireg._summary.summary import Layout
from cbireg._tables import Table
from cbireg._text import number


class RegressionResults(Results[pd.Series, float]):
    """The results of a fit to one response; see also :class:`cbireg.Results`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> formula = "stack_loss ~ air_flow + water_temp + acid_conc"
    >>> round(methods.m(formula, datasets.load("stackloss")).fvalue, 2)
    87.63
    """

    @property
    def fvalue(self) -> float:
        """The Wald F statistic for the hypothesis that all coefficients but the intercept are 0.

        It is b'V⁻¹b / q, where b holds those q coefficients and V is their covariance. It is NaN if
        the standard errors are clustered on too few groups.
        """
        return self._fit.estimate.fvalue

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(special.fdtrc(self.df_model, self.df_resid_inference, self.fvalue))

    @property
    def rsquared(self) -> float:
        """R², the share of the response's variance that the model explains, apart from outliers.

        It is (T - E) / (T - E + a E), as in R's ``lmrob``. T and E are the total and the error sum
        of squares under bisquare weights. Those weights make E too small, and the factor a, which
        is 1.21 at the default tuning constant, corrects for that. For ``ols`` and ``rewls`` it is
        the usual R² of the kept rows. :doc:`/statistics` covers the other methods.

        For the published variant of CBI, and for a fit that was saved before release 0.4, this is
        `rsquared_weighted` instead.
        """
        return float(self._fit.estimate.reported_rsquared[0])

    @property
    def rsquared_weighted(self) -> float:
        """The weighted R², 1 - E / T, which the papers on CBI report.

        E and T are the error and the total sum of squares in `anova`. A robust fit gives large
        residuals less weight, so this R² is too high even when there are no outliers.
        """
        return float(self._fit.estimate.weighted_rsquared[0])

    @property
    def rsquared_adj(self) -> float:
        """The adjusted R², which is 1 - (1 - R²)(df_resid + df_model) / df_resid."""
        return float(self._fit.estimate.adjusted_rsquared[0])

    @property
    def anova(self) -> pd.DataFrame:
        """Birch's robust analysis of variance, with the columns ``df``, ``sum_sq`` and ``mean_sq``.

        Its rows are the regression, the error and the total. The sums of squares are weighted by
        the robustness weights. `fvalue` is a Wald statistic that uses the fit's covariance, so in
        general it is not the ratio of these mean squares.
        """
        error, total = self._fit.estimate.error_squares[0], self._fit.estimate.total_squares[0]
        df = np.array([self.df_model, self.df_resid, self.df_model + self.df_resid])
        with np.errstate(invalid="ignore"):  # both may have overflowed
            squares = np.array([total - error if self.df_model else 0, error, total])
        means = np.append(squares[:2] / np.where(df[:2] > 0, df[:2], np.nan), np.nan)
        columns = {"df": df, "sum_sq": squares, "mean_sq": means}
        return pd.DataFrame(columns, ["Regression", "Error", "Total"])

    def _facts(self) -> list[tuple[str, str]]:
        return [("Scale (sigma)", number(self.scale)), self._rsquared_fact()]

    def _rsquared_fact(self) -> tuple[str, str]:
        name = "Weighted R²" if self._fit.estimate.rsquared is None else "R²"
        return name, number(self.rsquared, 3)

    def _layout(self, rename: Labels, *, full: bool) -> Layout:
        layout = super()._layout(rename, full=full)
        if full and self._fit.estimate.rsquared is not None and (self._fit.weights < 1).any():
            layout.facts.append(("Weighted R²", number(self.rsquared_weighted, 3)))
        return layout

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        terms = [name for name, columns in self._fit.design.terms.items() if len(columns) > 1]
        sums = sums_of_squares_section(self._fit, self.anova, self.f_pvalue) if full else []
        # The table of sums has the model's F already.
        return [*sums, *wald_section(self._fit, terms, rename)] if terms or not full else sums
