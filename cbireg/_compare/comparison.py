"""Several fits of one model, in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from cbireg._compare.column import read_column
from cbireg._compare.cross_validation import cross_validate
from cbireg._compare.lineup import ABSORBING, attempt, read_lineup, with_covariance
from cbireg._design.caller import warn_caller
from cbireg._design.formula import formula_design
from cbireg._design.options import check_choice, check_flag, known_options
from cbireg._design.table import DataTable
from cbireg._inference.cov_options import choose_covariance
from cbireg._report.names import row_names
from cbireg._report.plots import drawing
from cbireg._report.summary import design_notes
from cbireg._results.base import Results
from cbireg._storable import Storable
from cbireg._tables import WIDTH, Summary, Table
from cbireg._text import number, row_list, to_error
from cbireg.exceptions import DataError, OptionError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TERMS = 12


class Comparison(Storable):
    """What :func:`cbireg.compare` returns. A method that failed has a column of NaN.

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
        """The coefficients, a column per method. Rows are terms, or responses and terms."""
        return self._figures("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out like `params`."""
        return self._figures("bse")

    @property
    def weights(self) -> pd.DataFrame:
        """The weight of each row, a column per method."""
        return self._side_by_side({name: c.weights for name, c in self._columns.items()})

    @property
    def scale(self) -> pd.DataFrame:
        """Sigma, with a row per response and a column per method."""
        return self._side_by_side({name: c.scale for name, c in self._columns.items()})

    @property
    def outliers(self) -> dict[str, pd.Index]:
        """The rows that each method rejects."""
        return {name: c.rejected.index[c.rejected.to_numpy()] for name, c in self._columns.items()}

    @property
    def results(self) -> dict[str, Any]:
        """The results object of each method that could be fitted."""
        return dict(self._results)

    @property
    def failures(self) -> dict[str, str]:
        """The reason why each other method could not."""
        return dict(self._failures)

    def summary(self) -> Summary:
        """Return the table: text in a terminal, HTML in Jupyter, and ``.as_latex()``."""
        fitted = list(self._columns)
        params, bse, scale = self.params[fitted], self.bse[fitted], self.scale[fitted]
        rows = []
        for term, values, errors in zip(
            params.index, params.to_numpy(), bse.to_numpy(), strict=True
        ):
            # One precision for the row: that of its typical standard error.
            known = errors[np.isfinite(errors)]
            error = float(np.median(known)) if len(known) else np.nan
            rows.append([_term_name(term), *_cells(values, error)])
            rows.append(["", *_cells(errors, error, "({})")])
        for response, values in zip(scale.index, scale.to_numpy(), strict=True):
            rows.append(["Scale" if len(scale) == 1 else f"{response}: scale", *_cells(values)])
        rows += self._setup_rows()
        width = WIDTH - 18 - max(0, max(map(len, fitted)) - 6)
        named = self.outliers | {
            name: row_names(fit._design, fit._estimate.rejected)
            for name, fit in self._results.items()
            if isinstance(fit, Results)
        }
        rejected = [[name, f"{len(o):,}", row_list(o, width)] for name, o in named.items()]
        parts: list[Table | str] = [
            Table(["", *fitted], rows, "l" + "r" * len(fitted)),
            Table(["Method", "rejects", "rows"], rejected, "lrl"),
            "Standard errors are in parentheses.",
            *self._notes,
        ]
        sandwiches: dict[str, list[str]] = {}
        for name, column in self._columns.items():
            if column.cov_words:
                sandwiches.setdefault(column.cov_words, []).append(name)
        parts += [f"{', '.join(names)}: {words}." for words, names in sandwiches.items()]
        parts += [f"{name} failed: {why}" for name, why in self._failures.items()]
        warned: dict[str, list[str]] = {}
        for name, column in self._columns.items():
            for message in column.warnings:
                warned.setdefault(message, []).append(name)
        parts += [f"Warning ({', '.join(names)}): {message}" for message, names in warned.items()]
        return Summary(self._title, parts)

    def _setup_rows(self) -> list[list[str]]:
        """Name each column's covariance, and the factors that it absorbs."""
        columns, rows = list(self._columns.values()), []
        if any(column.cov_type for column in columns):
            rows.append(["Covariance", *(column.cov_type for column in columns)])
        for factor in dict.fromkeys(factor for column in columns for factor in column.absorbed):
            absorbs = ("yes" if factor in column.absorbed else "no" for column in columns)
            rows.append([f"Absorbs {factor}", *absorbs])
        return rows

    @known_options
    def cross_validate(self, progress: bool = True, *, n_jobs: int = 1) -> pd.DataFrame:
        """Measure how well each fit predicts rows that it has not seen, by a robust loss.

        The fits may differ in their terms and methods, but not in their response or rows. All get
        the same ten folds, which keep the groups of a clustered covariance whole; see
        :doc:`/choosing`.

        Parameters
        ----------
        progress : bool
            Whether to show a progress bar.
        n_jobs : int
            The number of joblib workers; -1 uses every core.

        Returns
        -------
        DataFrame
            A row per fit. ``error`` is in the response's units, and is the root mean square error
            if the errors are normal. ``difference`` is its excess over the least, and ``std_err``
            the standard error of that.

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
    def plot(self, *, terms: Any = None) -> "Figure":
        """Draw the coefficients with 95% intervals, and which method rejects which row.

        Parameters
        ----------
        terms : str or list, optional
            The coefficients to draw; a term of the formula stands for all of its columns. The
            default is the twelve on which the methods differ most, in standard errors.
        """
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
        chosen = [
            frame.iloc[shown].set_axis(map(_term_name, frame.index[shown])) for frame in figures
        ]
        return drawing("comparison").plot(*chosen, self._rejected()[fitted], note)

    def _find_terms(self, index: pd.Index, terms: Any) -> list[int]:
        """Return the positions of the coefficients that the names stand for."""
        names = index.get_level_values(-1)
        known = {_term_name(term): [place] for place, term in enumerate(index)}
        known |= {name: np.flatnonzero(names == name).tolist() for name in names}
        for fit in self._results.values():
            if not isinstance(fit, Results):
                continue
            for term, columns in fit._design.terms.items():
                own = names.isin([fit._design.exog_names[column] for column in columns])
                known.setdefault(term, np.flatnonzero(own).tolist())
        several = pd.api.types.is_list_like(terms) and not (
            isinstance(terms, tuple) and index.nlevels > 1
        )
        wanted = [
            check_choice("terms", _term_name(t), known) for t in (terms if several else [terms])
        ]
        if not wanted:
            raise OptionError("terms is empty.")
        return list(dict.fromkeys(place for name in wanted for place in known[name]))


def _term_name(term: Any) -> str:
    return ": ".join(term) if isinstance(term, tuple) else str(term)


def _cells(values: Any, error: float = np.nan, form: str = "{}") -> list[str]:
    texts = [number(v, 3) if np.isnan(error) else to_error(v, error) for v in values]
    return ["" if np.isnan(v) else form.format(text) for v, text in zip(values, texts, strict=True)]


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
    """Fit several methods to one model, or set finished fits side by side.

    Parameters
    ----------
    formula : str, list or dict
        A formula; or a list of results, which may be statsmodels'; or a dict that names them.
    data, subset, missing, weights, freq_weights, sampling_weights, collinear, absorb
        As in :func:`cbireg.cbi`. A function among the methods must take the weights and
        ``absorb`` under these names, if they are given.
    cov_type, cov_kwds
        A sandwich, as in :func:`cbireg.cbi`, for every method that is not given its own. LTS and
        the methods for several responses have no choice, and functions must take these keywords.
    methods : list or dict, optional
        Each method is a name such as ``"MM"``, a pair such as ``("M", {"psi": "bisquare"})``, or
        a function of formula and data. A dict names the columns. The default is OLS, M, BI, LTS,
        S1S, REWLS, MM and CBI, or for several responses OLS, MLTS, MCDreg, MSreg and CMR.
        With ``absorb``, ``freq_weights`` or ``sampling_weights`` it is OLS, M, MM and CBI.

    Returns
    -------
    Comparison
        A method that fails leaves its reason in the summary; the others still appear.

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
    design = formula_design(
        cast(str, formula),
        data,
        subset,
        missing,
        weights=weights,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        collinear=collinear,
        absorb=absorb,
    )
    if methods is None and (design.absorbed or design.case_weights):
        methods = ABSORBING
    lineup = read_lineup(methods, len(design.endog_names))
    if cov_type is not None or cov_kwds is not None:
        if cov_type is None:
            raise OptionError("cov_kwds needs a cov_type, such as 'cluster'.")
        choose_covariance(design, cov_type, cov_kwds, ())  # a slip is refused once, not by each
        lineup = with_covariance(lineup, design, cov_type, cov_kwds)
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
    warnings: dict[tuple[type[Warning], str], list[str]] = {}
    for name, outcome in outcomes.items():
        if not isinstance(outcome, Results):
            continue
        for warning in outcome._estimate.warnings:
            warnings.setdefault((type(warning), str(warning)), []).append(name)
    for (kind, message), names in warnings.items():
        warn_caller(kind(f"{', '.join(names)}: {message}"))
    return Comparison(outcomes, f"Comparison of methods: {formula}", design_notes(design))
