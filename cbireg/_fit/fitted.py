"""The tests that every fit offers."""

import copy
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from cbireg._caller import warn_caller
from cbireg._core.types import Array
from cbireg._covariance.heteroskedastic import probed_leverages
from cbireg._covariance.table import CovChoice, choose_covariance
from cbireg._fit.estimate import with_covariance
from cbireg._fit.quantities import Quantities
from cbireg._fit.refits import Refitter
from cbireg._options import check_positive, check_share, known_options
from cbireg._postfit import constraints, hypotheses
from cbireg._postfit.bootstrap import BootstrapResults, bootstrap
from cbireg._postfit.constraints import conditions, interaction_notes, tested_terms
from cbireg._postfit.outliers import deletion_tests
from cbireg._postfit.tested import Pairwise
from cbireg._text import first_few
from cbireg.exceptions import OptionError

TYPE_TWO = "Each term is tested after all that do not contain it (type II)."
_TYPE_THREE = "Each term is tested after all the others (type III)."


class Fitted(Quantities):
    """A fit with its tests; `Results` adds its tables and plots."""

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
        with np.errstate(all="ignore"):
            results = self._with_covariance(choice)
        warnings, count = results._estimate.warnings, results._estimate.cov_warnings
        for warning in warnings[len(warnings) - count :]:
            warn_caller(warning)
        return results

    def _with_covariance(self, choice: CovChoice) -> Self:
        results = copy.copy(self)
        results._estimate = with_covariance(self._design.problem, self._estimate, choice)
        return results

    def _refitter(self) -> Refitter:
        return Refitter(self._model, self._options)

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
        if self.cov_type in ("cluster", "hac-groupsum"):
            full_root = self._contrast_root(matrix, next(iter(estimate.formulas.values())).root)
        return hypotheses.wald_test(
            matrix @ estimate.params.ravel() - target,
            self._contrast_root(matrix, estimate.root),
            self.df_resid_inference,
            use_f=use_f,
            full_root=full_root,
        )

    def _type_two_test(self, terms: list[str]) -> ContrastResults:
        """Test some terms after all the others that do not contain them."""
        design, root = self._design, self._estimate.root
        own, higher = constraints.type_two_constraints(design, terms)
        if not len(own):  # other terms give all their columns
            return hypotheses.untestable(0, self.df_resid_inference)
        if len(higher):
            # With too few clusters for all these constraints, the regression leaves only rounding.
            joint = self._wald_test(constraints.each_response(design, np.vstack([own, higher])))
            if np.isnan(joint.fvalue):
                return hypotheses.untestable(len(own), self.df_resid_inference)
            own = hypotheses.given_others(own, higher, root)
        return self._wald_test(constraints.each_response(design, own))

    @known_options
    def t_test(self, r_matrix: Any, *, use_t: bool = True) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"x1 = 0, x2 = x3"``.

        ``r_matrix`` may also be a list of terms, a matrix R, or a tuple (R, r). With several
        responses, a coefficient is named as in ``"y1:x2"``. ``use_t=False`` takes the normal.
        """
        matrix, target = self._read(r_matrix)
        test = self._t_test(matrix, target, self.df_resid_inference if use_t else np.inf)
        each = (interaction_notes(self._design, tested_terms(self._design, row)) for row in matrix)
        test.notes = list(dict.fromkeys(note for notes in each for note in notes))
        test.tested = self._coefficient_index().tolist(), matrix, target
        return test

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
        matrix, target = self._read(r_matrix)
        test = self._wald_test(matrix, target, use_f=use_f)
        test.notes = interaction_notes(self._design, tested_terms(self._design, matrix))
        test.tested = self._coefficient_index().tolist(), matrix, target
        return test

    @known_options
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        typ: int | None = None,
    ) -> WaldTestResults:
        """Test each term of the model with a Wald F test: a robust analysis of variance.

        The result prints as text or HTML. It has the numbers in ``table``, and
        ``summary(labels=)`` and ``as_latex(labels=)`` for a paper.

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
        typ : {2, 3}, optional
            With 2, each term is tested after all the terms that do not contain it, as in R's
            ``car::Anova``, so the coding of factors does not matter. With 3, the default, it is
            tested after all the others, so a term in an interaction is tested as it is coded.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> res = methods.mm("y ~ x2 + C(region)", datasets.load("education"))
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'C(region)': 3, 'x2': 1}
        """
        if typ not in (None, 2, 3, "II", "III"):
            raise OptionError(f"typ must be 2 or 3, not {typ!r}.")
        design, terms, is_two = self._design, self._design.terms, typ in (2, "II")
        sets = [
            (name, [name])
            for name, columns in terms.items()
            if (len(columns) > 1 or not skip_single) and not (is_two and name == "Intercept")
        ]
        if is_two and design.aliases:  # as in car, a term that has no column left is listed too
            sets += [(t, [t]) for t in dict.fromkeys(design.aliases.terms) if t not in terms]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
            sets.append((part, [name for name in terms if part in name]))
            if not sets[-1][1]:
                raise OptionError(
                    f"combine_terms has {part!r}, which is in none of {first_few(list(terms), 12)}."
                )
        tests = [
            (name, self._type_two_test(some))
            if is_two
            else (name, self._wald_test(constraints.term_constraints(design, some)))
            for name, some in sets
        ]
        tests += [(name, self.wald_test(extra)) for name, extra in extra_constraints or []]
        table = hypotheses.wald_table(tests)
        table.title = f"{self._model._name} analysis of variance"
        table.response = ", ".join(design.endog_names)
        table.method = TYPE_TWO if is_two else _TYPE_THREE
        if not is_two:
            table.notes = [note for _, some in sets for note in interaction_notes(design, some)]
        return table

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
        names, levels, coding = constraints.level_contrasts(design, term, factor_labels)
        labels = [f"{second}-{first}" for first, second in combinations(names, 2)]
        if self._model._several_responses:
            labels = [f"{name}:{label}" for name in design.endog_names for label in labels]
        estimate = self._estimate
        test = hypotheses.pairwise_test(
            estimate.params @ levels.T,
            levels @ estimate.root,
            np.linalg.norm(estimate.error_root, axis=1),
            self.df_resid_inference,
        )
        frame = test.summary_frame(xname=labels)
        if where := conditions(design, term, [term]):
            frame.index.name = f"at {' and '.join(where)}"
        for name in method if isinstance(method, list) else [method]:
            reject, pvalues = hypotheses.adjusted(np.ravel(test.pvalue), name, alpha)
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = pvalues, reject
        return Pairwise(frame, term, levels, coding, interaction_notes(design, [term]))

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
        rejected that are not significant in this test at 5%. It assumes normal errors whose
        variances follow the prior weights.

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
        if labels is not None and len(labels) != self._row_count:
            raise OptionError(f"labels has {len(labels)} values for {self._row_count} rows used.")
        if estimate.resid_root.any():
            with np.errstate(all="ignore"):
                student, pvalues = deletion_tests(self._design, estimate.rejected)
            for warning in probed_leverages(problem.effects, "outlier_test"):
                warn_caller(warning)
        else:
            student, pvalues = self._standardized()[0], 1.0 - estimate.rejected
        raised = hypotheses.adjusted(pvalues, method, check_share("alpha", alpha))[1]
        columns = {"student_resid": student, "unadj_p": pvalues, f"{method}(p)": raised}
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
            self._refitter(),
            self._estimate,
            reps,
            groups=groups,
            refit=refit,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        return BootstrapResults(pd.DataFrame(draws, columns=self._coefficient_index()), reps)
