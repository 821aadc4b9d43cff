"""Several fits of one model, in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from cbireg._caller import warn_caller
from cbireg._compare.column import read_column, tidy
from cbireg._compare.cross_validation import cross_validate
from cbireg._compare.lines import leading_fit, lines_along, use_other_rows
from cbireg._compare.lineup import attempt, read_lineup, with_covariance
from cbireg._compare.table import (
    SHOWN,
    gathered_warnings,
    rejected_table,
    side_by_side_table,
    table_notes,
)
from cbireg._covariance.table import choose_covariance, is_survey
from cbireg._design.selection import DataOptions
from cbireg._design.table import DataTable
from cbireg._fit.fit import TIDY_COLUMNS
from cbireg._formula.formula import formula_design
from cbireg._labels import Labels, coefficient_name
from cbireg._options import check_choice, check_flag, check_share, known_options
from cbireg._postfit.cells import reference_grid
from cbireg._results.base import Results
from cbireg._storable import Storable
from cbireg._summary.summary import design_notes
from cbireg._tables import Summary, Table
from cbireg.exceptions import DataError, FitWarning, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TERMS = 12


class Comparison(Storable):
    """Several fits side by side, as :func:`cbireg.compare` returns them.

    A method that could not be fitted has a column of NaN.

    Examples
    --------
    >>> from cbireg import compare, datasets
    >>> table = compare("y ~ x", datasets.load("cbi_example"), ["OLS", "CBI"])
    >>> table.params.loc["x"].round(1).to_dict()
    {'OLS': -1.4, 'CBI': -3.8}
    """

    _notes: Sequence[str] = ()

    def __init__(self, outcomes: Mapping[str, Any], title: str, notes: Sequence[str] = ()) -> None:
        self._names, self._title, self._notes = list(outcomes), title, list(notes)
        self._failures = {name: why for name, why in outcomes.items() if isinstance(why, str)}
        self._results = {name: fit for name, fit in outcomes.items() if name not in self._failures}
        if not self._results:
            reasons = " ".join(dict.fromkeys(self._failures.values()))
            raise DataError(f"No method could be fitted. {reasons}")
        self._columns = {name: read_column(name, fit) for name, fit in self._results.items()}
        if len({column.table.index.nlevels for column in self._columns.values()}) > 1:
            raise DataError("Fits to one response and to several cannot share a table.")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _figures(self, which: str) -> pd.DataFrame:
        return self._side_by_side({name: c.table[which] for name, c in self._columns.items()})

    def _side_by_side(self, columns: dict[str, pd.Series]) -> pd.DataFrame:
        first, *others = (column.index for column in columns.values())
        if all(index.equals(first) for index in others):
            frame = pd.DataFrame(
                {name: column.to_numpy() for name, column in columns.items()}, first
            )
        else:  # a repeated label is matched by its occurrence
            if len({index.nlevels for index in (first, *others)}) > 1:
                columns = {name: c.set_axis(c.index.to_flat_index()) for name, c in columns.items()}
            numbered = {name: _number_repeats(column) for name, column in columns.items()}
            frame = pd.concat(numbered, axis=1, sort=False).droplevel(-1)
        return frame.reindex(columns=self._names)

    def _rejected(self) -> pd.DataFrame:
        return self._side_by_side({name: c.rejected for name, c in self._columns.items()}).eq(True)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each method.

        The rows are indexed by term, or with several responses by response and term.
        """
        return self._figures("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out like `params`."""
        return self._figures("bse")

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, laid out like `params`."""
        return self._tidy_column(self._tidy(0.05), "pvalue")

    @property
    def weights(self) -> pd.DataFrame:
        """The robustness weight of each row, with a column for each method."""
        return self._side_by_side({name: c.weights for name, c in self._columns.items()})

    @property
    def scale(self) -> pd.DataFrame:
        """The errors' standard deviation σ, with a row per response and a column per method."""
        return self._side_by_side({name: c.scale for name, c in self._columns.items()})

    @property
    def outliers(self) -> dict[str, pd.Index]:
        """The labels of the rows that each method rejects."""
        return {name: c.rejected.index[c.rejected.to_numpy()] for name, c in self._columns.items()}

    @property
    def results(self) -> dict[str, Any]:
        """The results object of each method that could be fitted."""
        return dict(self._results)

    @property
    def failures(self) -> dict[str, str]:
        """The reason for the failure of each method that could not be fitted."""
        return dict(self._failures)

    @known_options
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each fit's :meth:`~cbireg.Results.tidy` frame, indexed by fit and coefficient.

        Examples
        --------
        >>> from cbireg import compare, datasets
        >>> table = compare("y ~ x", datasets.load("cbi_example"), ["OLS", "CBI"])
        >>> table.tidy().index.tolist()
        [('OLS', 'Intercept'), ('OLS', 'x'), ('CBI', 'Intercept'), ('CBI', 'x')]
        """
        frame = pd.concat(self._tidy(alpha))
        return frame.rename_axis(
            ["fit", "response", "term"] if frame.index.nlevels > 2 else ["fit", "term"]
        )

    def _tidy(self, alpha: float) -> dict[str, pd.DataFrame]:
        alpha = check_share("alpha", alpha)
        return {name: tidy(c, self._results[name], alpha) for name, c in self._columns.items()}

    def _tidy_column(self, frames: dict[str, pd.DataFrame], which: str) -> pd.DataFrame:
        return self._side_by_side({name: frame[which] for name, frame in frames.items()})

    @known_options
    def summary(
        self, stars: bool = False, show: str = "se", labels: Any = None, alpha: float = 0.05
    ) -> Summary:
        """Return the table of the fits, which prints as text or HTML and has ``as_latex()``.

        Parameters
        ----------
        stars : bool
            Whether to mark p-values under 0.05, 0.01 and 0.001 with one, two and three stars.
        show : {"se", "ci", "t", "p"}
            What to print under each coefficient: its standard error, confidence interval, t ratio
            or p-value.
        labels : dict, optional
            The names to print, as in :meth:`cbireg.Results.summary`.
        alpha : float
            The intervals have level 1 - ``alpha``.

        Examples
        --------
        >>> from cbireg import compare, datasets
        >>> table = compare("y ~ x", datasets.load("cbi_example"), ["OLS", "CBI"])
        >>> latex = table.summary(stars=True, show="ci", labels={"x": "Dose"}).as_latex()
        """
        stars, show = check_flag("stars", stars), check_choice("show", show, SHOWN)
        columns, fits, rename = self._columns, self._results, self._labels(labels)
        frames = self._tidy(alpha)
        figures = {which: self._tidy_column(frames, which)[list(columns)] for which in TIDY_COLUMNS}
        scale = self.scale[list(columns)]
        warnings = gathered_warnings({name: column.warnings for name, column in columns.items()})
        parts: list[Table | str] = [
            side_by_side_table(figures, columns, fits, scale, rename, show=show, stars=stars),
            *table_notes(columns, fits, show=show, stars=stars, alpha=alpha),
            *self._design_notes(rename),
            *rejected_table(columns, fits),
            *(f"{name} failed: {why}" for name, why in self._failures.items()),
            *(f"Warning ({names}): " + message for message, names in warnings.items()),
        ]
        title = self._title
        if rename:
            title = f"{title.partition(':')[0]}: {', '.join(rename(str(y)) for y in scale.index)}"
        return Summary(title, parts)

    def _design_notes(self, rename: Labels) -> Sequence[str]:
        """Return the notes on the model that all the fits share, with the user's names."""
        ours = [fit._fit.design for fit in self._results.values() if isinstance(fit, Results)]
        if not (rename and self._notes and ours):
            return self._notes
        design = replace(ours[0], level_fit=None)
        renamed = dict(zip(design_notes(design), design_notes(design, rename), strict=True))
        return [renamed.get(note, note) for note in self._notes]

    def _labels(self, labels: Any) -> Labels:
        names = [str(name) for name in [*np.ravel(self.params.index.tolist()), *self.scale.index]]
        for fit in self._results.values():
            names += fit._fit.design.printed_names if isinstance(fit, Results) else []
        return Labels(labels, names)

    @known_options
    def cross_validate(self, progress: bool = True, *, n_jobs: int = 1) -> pd.DataFrame:
        """Measure each fit's prediction error by ten-fold cross-validation, with a robust loss.

        The fits may differ in their terms and methods, but must have the same response and rows.
        All use the same folds. If the standard errors are clustered, the rows of a group stay in
        one fold. See :doc:`/choosing`, and :doc:`/statistics` for the formula of the error.

        Parameters
        ----------
        progress : bool
            Whether to show a progress bar.
        n_jobs : int
            The number of joblib workers; -1 uses every core.

        Returns
        -------
        DataFrame
            It has a row for each fit. ``error`` is the prediction error in the units of the
            response, which for normal errors estimates the root mean square error. ``difference``
            is that error minus the smallest error of any fit, and ``std_err`` is the standard error
            of the difference.

        Examples
        --------
        >>> from cbireg import compare, datasets
        >>> table = compare("y ~ x1 + x2 + x3", datasets.load("hbk"), ["OLS", "CBI"])
        >>> table.cross_validate(progress=False)["error"].idxmin()
        'CBI'
        """
        errors = cross_validate(self._results, n_jobs, check_flag("progress", progress))
        return errors.reindex(self._names)

    @known_options
    def plot(self, *, terms: Any = None, labels: Any = None) -> "Figure":
        """Plot the coefficients with 95% intervals, and show which rows each method rejects.

        Parameters
        ----------
        terms : str or list, optional
            The coefficients to draw. A term of the formula stands for all of its coefficients. The
            default is the twelve on which the methods differ most, measured in standard errors.
        labels : dict, optional
            The names to print, as in `summary`.
        """
        from cbireg._plots import comparison

        fitted = list(self._columns)
        figures = [self._figures(which)[fitted] for which in ("params", "lower", "upper")]
        params, note = figures[0], ""
        if terms is not None:
            shown = self._find_terms(params.index, terms)
        else:
            spread = (params.max(axis=1) - params.min(axis=1)) / self.bse[fitted].median(axis=1)
            shown = sorted(np.argsort(-spread.fillna(0).to_numpy(), kind="stable")[:_MOST_TERMS])
            if len(shown) < len(params):
                note = f": the {len(shown)} of {len(params)} on which the methods differ most"
        rename = self._labels(labels)
        names = [coefficient_name(term, rename) for term in params.index[shown]]
        params, lower, upper = (frame.iloc[shown].set_axis(names) for frame in figures)
        return comparison.plot(params, lower, upper, self._rejected()[fitted], note)

    @known_options
    def plot_fit(
        self,
        variable: str | None = None,
        *,
        at: dict[str, Any] | None = None,
        label: Any = None,
        labels: Any = None,
        response: str | None = None,
        data: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw every method's line or curve over the data.

        If the model has one variable, the points are the data. If it has more, the other variables
        are held fixed as in :meth:`cbireg.Results.marginal_means`, at the same values for every
        fit. The points are then the partial residuals of the CBI fit, or if there is none, of the
        last robust fit in the table.

        Parameters
        ----------
        variable : str, optional
            The name of a column of the data. The default is a plot for each variable of the model.
        at, label, labels, response, data, ax
            As in :meth:`cbireg.Results.plot_effect`.

        Examples
        --------
        >>> from cbireg import compare, datasets
        >>> table = compare("y ~ x", datasets.load("cbi_example"), ["OLS", "M", "BI", "CBI"])
        >>> [line.get_label() for line in table.plot_fit().axes[0].lines]
        ['OLS', 'M', 'BI', 'CBI']
        """
        from cbireg._plots import comparison

        name = leading_fit(self._results, variable, response)
        lead = self._results[name]._fit
        grid = reference_grid(lead, at, data)
        if variable is None:  # all but those that `at` holds at one value
            axes = (grid.axes[name] for name in grid.variables)
            variables = [a.name for a in axes if not (a.is_given and len(a.points) == 1)]
        else:
            variables = [grid.find(variable, "variable")]
        return comparison.plot_lines(
            lead,
            name,
            grid,
            variables,
            partial(lines_along, self._results, lead, response=response, data=data),
            note=f"Only the rows of {name} are drawn." * use_other_rows(self._results, lead),
            response=lead.response_number(response),
            label=label,
            rename=self._labels(labels),
            ax=ax,
        )

    def _find_terms(self, index: pd.Index, terms: Any) -> list[int]:
        """Return the positions of the coefficients that the names stand for."""
        names = index.get_level_values(-1)
        known = {coefficient_name(term): [place] for place, term in enumerate(index)}
        known |= {name: np.flatnonzero(names == name).tolist() for name in names}
        for fit in self._results.values():
            if not isinstance(fit, Results):
                continue
            for term, columns in fit._fit.design.terms.items():
                own = names.isin([fit._fit.design.exog_names[column] for column in columns])
                known.setdefault(term, np.flatnonzero(own).tolist())
        several = pd.api.types.is_list_like(terms) and not (
            isinstance(terms, tuple) and index.nlevels > 1
        )
        wanted = [
            check_choice("terms", coefficient_name(t), known)
            for t in (terms if several else [terms])
        ]
        if not wanted:
            raise OptionError("terms is empty.")
        return list(dict.fromkeys(place for name in wanted for place in known[name]))


def _name_fits(fits: Sequence[Any]) -> dict[str, Any]:
    """Name each fit after its method, with its place in the list if the method repeats."""
    models = [getattr(fit, "model", fit) for fit in fits]
    names = [getattr(model, "_name", type(model).__name__) for model in models]
    return {
        (f"{name} ({place})" if names.count(name) > 1 else name): fit
        for place, (name, fit) in enumerate(zip(names, fits, strict=True), start=1)
    }


def _number_repeats(column: pd.Series) -> pd.Series:
    occurrence = column.groupby(pd.factorize(column.index)[0]).cumcount()
    return column.to_frame().set_index(occurrence.to_numpy(), append=True).iloc[:, 0]


def _warn_once(outcomes: Mapping[str, Any], notes: list[str]) -> None:
    """Issue the fits' warnings as one, with a line for each kind."""
    fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Results)}
    warnings = {name: fit.warnings for name, fit in fits.items()}
    kinds = {type(warning) for fit in fits.values() for warning in fit._fit.estimate.warnings}
    if kinds := kinds | ({FitWarning} if notes else set()):
        lines = (f"{names}: {message}" for message, names in gathered_warnings(warnings).items())
        warn_caller((kinds.pop() if len(kinds) == 1 else FitWarning)("\n".join([*lines, *notes])))


@known_options
def compare(
    formula: str | Sequence[Any] | Mapping[str, Any],
    data: Any = None,
    methods: Any = None,
    *,
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    collinear: str = "raise",
    absorb: Any = None,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
) -> Comparison:
    """Fit one model by several methods, or compare fits that you have already made.

    Parameters
    ----------
    formula : str, list or dict
        The formula to fit. To compare existing fits, pass a list of results instead, or a dict that
        maps names to results. These may include results from statsmodels.
    data, subset, missing, weights, freq_weights, sampling_weights, collinear, absorb
        As in :func:`cbireg.cbi`. If you give weights of any kind or ``absorb``, a function of your
        own in ``methods`` must accept them as keywords of the same names.
    cov_type, cov_kwds
        A sandwich covariance, as in :func:`cbireg.cbi`. It applies to every method that is not
        given one of its own in ``methods``, except for LTS and the methods for several responses
        that have no choice of covariance. A function of your own must accept these keywords.
    methods : list or dict, optional
        The methods to fit; see :mod:`cbireg.methods`. Each is a name such as ``"MM"``, a name with
        options such as ``("M", {"psi": "bisquare"})``, or a function that takes the formula and the
        data. The keys of a dict become the headings of the columns.

        The default is OLS, M, BI, LTS, S1S, REWLS, MM and CBI. For several responses it is OLS,
        MLTS, MCDreg, MSreg and CMR. With ``absorb``, ``freq_weights`` or ``sampling_weights`` it is
        OLS, M, MM and CBI.

    Returns
    -------
    Comparison
        If a method fails, the summary gives the reason, and still shows the other methods.

    Examples
    --------
    >>> from cbireg import compare, datasets
    >>> table = compare("y ~ x1 + x2 + x3", datasets.load("hbk"))
    >>> {name: len(rows) for name, rows in table.outliers.items() if name in ("OLS", "CBI")}
    {'OLS': 0, 'CBI': 10}
    """
    if isinstance(formula, Mapping | list | tuple):
        weighted = weights, freq_weights, sampling_weights
        options = data, methods, subset, *weighted, absorb, cov_type, cov_kwds
        given = any(value is not None for value in options)
        if not formula or given or collinear != "raise":
            raise OptionError(
                "Pass compare() a list or dict of results alone, or a formula with data."
            )
        fits = formula if isinstance(formula, Mapping) else _name_fits(formula)
        for name, fit in fits.items():
            if isinstance(fit, str):  # which the table would take for a failure
                raise DataError(f"{name!r} must be fitted regression results, not {fit!r}.")
        return Comparison({str(name): fit for name, fit in fits.items()}, "Comparison of fits")
    design = formula_design(cast(str, formula), data, DataOptions.among(locals()))
    lineup, notes = read_lineup(methods, design), []
    if cov_type is not None or cov_kwds is not None:
        if cov_type is None and not is_survey(design, cov_kwds):
            raise OptionError("cov_kwds needs a cov_type, such as 'cluster'.")
        # A slip is refused here, once, and not by each method.
        cov_type = choose_covariance(design, cov_type, cov_kwds, ()).name
        lineup, without_choice = with_covariance(lineup, cov_type, cov_kwds)
        if without_choice:
            notes.append(
                f"The {cov_type} covariance does not apply to {', '.join(without_choice)}, whose "
                "standard errors have one formula, for independent rows."
            )
    functions = [name for name, entry in lineup.items() if not isinstance(entry.method, str)]
    passed = {k: v for k, v in (("weights", design.weights), ("absorb", absorb)) if v is not None}
    if design.case_weights is not None:
        passed[design.case_weights.option] = design.case_weights.values
    if functions and passed:
        data = design.align()
        for name in functions:
            lineup[name] = replace(lineup[name], options=passed | lineup[name].options)
    elif functions and subset is not None:
        table = DataTable.of(data)
        data = table.frame().iloc[table.select(subset)]
    outcomes = {name: attempt(entry, design, data) for name, entry in lineup.items()}
    # With several responses most of the methods lack a choice, which a note alone would understate.
    _warn_once(outcomes, notes if len(design.endog_names) > 1 else [])
    return Comparison(outcomes, f"Comparison of methods: {formula}", design_notes(design) + notes)
