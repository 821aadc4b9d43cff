"""Several fits of one model, in one table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cbireg._compare.column import read_column
from cbireg._compare.lineup import attempt, read_lineup
from cbireg._design.caller import warn_caller
from cbireg._design.formula import formula_design
from cbireg._design.options import known_options
from cbireg._design.table import Table as DataTable
from cbireg._report.plots import drawing
from cbireg._report.tables import WIDTH, Summary, Table
from cbireg._results.base import Results
from cbireg._text import number, row_list
from cbireg.exceptions import DataError, OptionError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """What :func:`cbireg.compare` returns. A method that failed has a column of NaN.

    Examples
    --------
    >>> from cbireg import compare, datasets
    >>> table = compare("y ~ x", datasets.load("cbi_example"), ["OLS", "CBI"])
    >>> table.params.loc["x"].round(1).to_dict()
    {'OLS': -1.4, 'CBI': -3.8}
    """

    def __init__(self, outcomes: Mapping[str, Any], title: str) -> None:
        self._names, self._title = list(outcomes), title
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
            rows.append(
                [": ".join(term) if isinstance(term, tuple) else str(term), *_cells(values)]
            )
            rows.append(["", *_cells(errors, "({})")])
        for response, values in zip(scale.index, scale.to_numpy(), strict=True):
            rows.append(["Scale" if len(scale) == 1 else f"{response}: scale", *_cells(values)])
        width = WIDTH - 18 - max(0, max(map(len, fitted)) - 6)
        rejected = [[name, f"{len(o):,}", row_list(o, width)] for name, o in self.outliers.items()]
        parts: list[Table | str] = [
            Table(["", *fitted], rows, "l" + "r" * len(fitted)),
            Table(["Method", "rejects", "rows"], rejected, "lrl"),
            "Standard errors are in parentheses.",
        ]
        parts += [f"{name} failed: {why}" for name, why in self._failures.items()]
        doubted: dict[str, list[str]] = {}
        for name, column in self._columns.items():
            for message in column.warnings:
                doubted.setdefault(message, []).append(name)
        parts += [f"Warning ({', '.join(names)}): {message}" for message, names in doubted.items()]
        return Summary(self._title, parts)

    def plot(self) -> "Figure":
        """Draw the coefficients with 95% intervals, and which method rejects which row."""
        fitted = list(self._columns)
        figures = [self._figures(which)[fitted] for which in ("params", "lower", "upper")]
        return drawing("comparison").plot(*figures, self._rejected()[fitted])


def _cells(values: Any, form: str = "{}") -> list[str]:
    return ["" if np.isnan(value) else form.format(number(value, 3)) for value in values]


def _number_repeats(column: pd.Series) -> pd.Series:
    occurrence = column.groupby(pd.factorize(column.index)[0]).cumcount()
    return column.to_frame().set_index(occurrence.to_numpy(), append=True).iloc[:, 0]


@known_options
def compare(
    formula: str | Mapping[str, Any],
    data: Any = None,
    methods: Any = None,
    *,
    subset: Any = None,
    missing: str = "drop",
) -> Comparison:
    """Fit several methods to one model, or set finished fits side by side.

    Parameters
    ----------
    formula : str or dict
        A formula, or a dict of names and results, which may be statsmodels'.
    data, subset, missing
        As in :func:`cbireg.cbi`.
    methods : list or dict, optional
        Each method is a name such as ``"MM"``, a pair such as ``("M", {"psi": "bisquare"})``, or
        a function of formula and data. A dict names the columns. The default is OLS, M, BI, LTS,
        S1S, REWLS, MM and CBI, or for several responses OLS, MLTS, MCDreg, MSreg and CMR.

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
    if isinstance(formula, Mapping):
        if not formula or data is not None or methods is not None:
            raise OptionError("Pass compare() a dict of results alone, or a formula with data.")
        return Comparison({str(name): fit for name, fit in formula.items()}, "Comparison of fits")
    design = formula_design(formula, data, subset, missing)
    lineup = read_lineup(methods, len(design.endog_names))
    if subset is not None and not all(isinstance(entry.method, str) for entry in lineup.values()):
        table = DataTable.of(data)
        data = table.frame().iloc[table.select(subset)]
    outcomes = {name: attempt(entry, design, data) for name, entry in lineup.items()}
    doubts: dict[tuple[type[Warning], str], list[str]] = {}
    for name, outcome in outcomes.items():
        for doubt in outcome._estimate.doubts if isinstance(outcome, Results) else ():
            doubts.setdefault((type(doubt), str(doubt)), []).append(name)
    for (kind, message), names in doubts.items():
        warn_caller(kind(f"{', '.join(names)}: {message}"))
    return Comparison(outcomes, f"Comparison of methods: {formula}")
