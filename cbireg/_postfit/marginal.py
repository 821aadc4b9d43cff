"""Marginal means and slopes as the user gets them: a table, its pairs, and their summary."""

from itertools import combinations, product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from cbireg._caller import warn_caller
from cbireg._core.types import Array
from cbireg._fit.fit import Fit
from cbireg._formula.transform import Transform
from cbireg._formula.variables import variables_of
from cbireg._labels import Labels
from cbireg._options import check_flag, check_share, known_options
from cbireg._postfit.cells import cell_means, describe_transform
from cbireg._postfit.grid import Grid, describe_conditions
from cbireg._postfit.multiplicity import adjusted, adjustment_name
from cbireg._postfit.tukey import tukey_pvalues, tukey_quantile
from cbireg._storable import Storable
from cbireg._tables import Part, Summary, Table, interval_heading
from cbireg._text import advice, degrees, p_value, paragraph, t_ratio, to_error
from cbireg.exceptions import DataError, FitWarning, OptionError

_MOST_CELLS = 100_000
_NOT_ESTIMABLE = (
    'What is "not estimable" is not determined by the rows kept, as with an empty cell or a '
    "column that was left out as collinear. " + advice("Use by= or at= to keep to other cells.")
)


class _Marginal(Storable):
    """Estimates in the cells of some ``factors``, which are compared within the cells of ``by``."""

    _noun: ClassVar[str]
    _transform: Transform | None = None  # given if the estimates are to be in the response's units
    _along: str | None = None  # the variable of a slope

    def __init__(
        self, fit: Fit, grid: Grid, factors: list[str], by: list[str], response: int, alpha: float
    ) -> None:
        self._factors, self._by, fixed = factors, by, [*by, *factors]
        _check_variables(grid, fixed)
        grid = grid.with_other_dummies_at_zero(fixed)
        axes = [grid.axes[name] for name in fixed]
        self._levels, self._texts = [a.labels for a in axes], [a.texts for a in axes]
        self._means = cell_means(grid, fit.estimate, fixed, response, along=self._along)
        self._alpha, self._df = check_share("alpha", alpha), fit.df_resid_inference
        self._method, self._response = fit.method, fit.design.endog_names[response]
        self._conditions, self._names = grid.conditions(fixed), fit.design.printed_names
        if self._transform and self._transform.is_beyond(self._means.estimates()[0]).any():
            self._means.warnings.append(
                f"The fit predicts a mean of {self._response} that no {self._transform.name} "
                "would give, so that mean is shown at the end of the possible range."
            )
        for message in self._means.warnings:
            warn_caller(FitWarning(message))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def table(self) -> pd.DataFrame:
        """Each level's ``mean`` or ``slope``, with its ``std_err``, ``ci_lower`` and ``ci_upper``.

        They are NaN if it is not estimable. If means were asked for with ``by``, its levels come
        first in the index.
        """
        values, errors = self._means.estimates()
        half = -special.stdtrit(self._df, self._alpha / 2) * errors
        lower, upper = values - half, values + half
        if transform := self._transform:
            values, errors = transform.undo(values), errors * transform.stretch(values)
            lower, upper = transform.limits(lower, upper)
        names = [*self._by, *self._factors]
        index = _crossed(self._levels, names) if names else pd.Index([self._along])
        columns = {self._noun: values, "std_err": errors, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, index)

    @known_options
    def pairwise(self, method: str = "tukey") -> pd.DataFrame:
        """Compare every two levels. Means are compared within each level of ``by``.

        Parameters
        ----------
        method : str
            How to adjust for the number of estimable pairs that are compared together. ``"tukey"``
            is Tukey's method, as in emmeans, and ``"none"`` makes no adjustment. Any method of
            statsmodels' ``multipletests``, such as ``"holm"``, can also be named; the intervals are
            then Bonferroni's.

        Returns
        -------
        DataFrame
            ``difference`` (the first level less the second), ``std_err``, ``t``, and the adjusted
            ``pvalue``, ``ci_lower`` and ``ci_upper``. They are NaN if a pair is not estimable.
            With ``original_scale=True``, a logged response has ``ratio`` (the first level over the
            second) in place of ``difference``. Any other transform keeps its differences on the
            formula's scale, and the frame's heading says so.
        """
        own, transform = self._texts[len(self._by) :], self._transform
        count, pairs = len(_cells(own)), _pair_names(own, self._sign)
        if not pairs:
            advice = "" if self._factors else " Name a factor as by=."
            raise OptionError(f"There is only one level, so there are no pairs.{advice}")
        # These transforms make a difference a multiple of one of y, or of the log of a ratio.
        is_undone = transform is not None and (transform.has_ratios or transform.power == 1)
        unit = transform.outer[0] if transform and is_undone else 1.0
        families = []
        for start in range(0, len(self._means.values), count):
            end = start + count
            found = [self._means.differences(i, np.arange(i + 1, end)) for i in range(start, end)]
            differences, errors = map(np.concatenate, zip(*found, strict=True))
            families.append(self._tests(differences / unit, errors / abs(unit), method))
        levels = [*self._levels[: len(self._by)], pd.Index(pairs)]
        index = _crossed(levels, [*self._by, " ".join(self._factors)])
        columns = ["difference", "std_err", "t", "pvalue", "ci_lower", "ci_upper"]
        table = pd.DataFrame(np.vstack(families), index, columns)
        if transform and transform.has_ratios:
            logs = ["difference", "ci_lower", "ci_upper"]
            table[logs] = np.exp(table[logs])
            table["std_err"] *= table["difference"]
            return table.rename(columns={"difference": "ratio"})
        return table.rename_axis(columns=self._response) if transform and not is_undone else table

    @property
    def _sign(self) -> str:
        return "/" if self._transform and self._transform.has_ratios else "-"

    def _tests(self, differences: Array, errors: Array, method: str) -> Array:
        """Return the columns of `pairwise` for the pairs of one set of levels.

        Tukey's method is for the k (k - 1) / 2 pairs of k means. As in emmeans, k is solved from
        the number of estimable pairs, and so may be a fraction.
        """
        with np.errstate(all="ignore"):
            t = differences / errors
        known = ~np.isnan(differences)
        count = max(int(known.sum()), 1)
        if method == "tukey":
            means = (1 + np.sqrt(1 + 8 * count)) / 2
            pvalues = tukey_pvalues(t, means, self._df)
            quantile = tukey_quantile(self._alpha, means, self._df)
        else:
            pvalues, tail = 2 * special.stdtr(self._df, -np.abs(t)), self._alpha / 2
            if method != "none":
                pvalues, tail = adjusted(pvalues, method, self._alpha)[1], tail / count
            quantile = -special.stdtrit(self._df, tail)
        half = quantile * errors
        return np.column_stack(
            [differences, errors, t, pvalues, differences - half, differences + half]
        )

    @known_options
    def summary(self, *, pairwise: bool | str = False, labels: Any = None) -> Summary:
        """Return the table, which prints as text or HTML and has ``as_latex()``.

        Parameters
        ----------
        pairwise : bool or str
            Whether to add the table of pairs. A string adds it too, and names the method of
            adjustment, as in `pairwise`.
        labels : dict, optional
            As in :meth:`cbireg.Results.summary`.
        """
        rename, table = Labels(labels, self._names), self.table
        names = [*map(rename, [*self._by, *self._factors])]
        heading = [*(names or [""]), self._noun, "std err", *interval_heading(self._alpha)]
        levels = self._level_names(rename) or [[rename(str(self._along))]]
        is_lost = table[self._noun].isna()
        parts: list[Part] = [_table(heading, levels, _figures(table), is_lost)]
        notes = [self._scale_note(rename), describe_conditions(self._conditions, rename)]
        notes += [_NOT_ESTIMABLE] * bool(is_lost.any())
        if isinstance(pairwise, str) or check_flag("pairwise", pairwise):
            method = pairwise if isinstance(pairwise, str) else "tukey"
            pairs = self.pairwise(method)
            parts.append(self._pairs_table(pairs, rename))
            if pairs.columns.name:
                notes.append(f"The differences are on the scale of {rename(self._response)}.")
            notes.append(_adjustment_note(pairs.columns[0], method, [*map(rename, self._by)]))
        notes.append(f"The intervals use t on {degrees(self._df)} df.")
        parts.append(paragraph(notes))
        parts += ["Warning: " + message for message in self._means.warnings]
        response = rename(self._transform.name if self._transform else self._response)
        along = f" on {rename(self._along)}" if self._along else ""
        return Summary(f"{self._method} marginal {self._noun}s of {response}{along}", parts)

    def _scale_note(self, rename: Labels) -> str:
        return describe_transform(self._transform, self._response, rename)

    def _level_names(self, rename: Labels) -> list[list[str]]:
        return [list(map(rename.level, texts)) for texts in self._texts]

    def _pairs_table(self, pairs: pd.DataFrame, rename: Labels) -> Table:
        figures = [
            [value, error, t_ratio(t), p_value(p), *limits]
            for (value, error, *limits), t, p in zip(
                _figures(pairs.drop(columns=["t", "pvalue"])),
                pairs["t"],
                pairs["pvalue"],
                strict=True,
            )
        ]
        levels, outer = self._level_names(rename), len(self._by)
        heading = [*map(rename, self._by), " ".join(map(rename, self._factors))]
        heading += [pairs.columns[0], "std err", "t", "P>|t|", *interval_heading(self._alpha)]
        texts = [*levels[:outer], _pair_names(levels[outer:], self._sign)]
        return _table(heading, texts, figures, pairs.iloc[:, 0].isna())


class MarginalMeans(_Marginal):
    """The adjusted means that :meth:`cbireg.Results.marginal_means` estimated.

    It prints as text or HTML.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> means = cbi("y ~ x2 + x3 + C(region)", datasets.load("education")).marginal_means("region")
    >>> means.table.columns.tolist()
    ['mean', 'std_err', 'ci_lower', 'ci_upper']
    >>> means.pairwise().index.tolist()
    ['1 - 2', '1 - 3', '1 - 4', '2 - 3', '2 - 4', '3 - 4']
    """

    _noun = "mean"

    def __init__(
        self,
        fit: Fit,
        grid: Grid,
        factor: Any,
        by: Any,
        response: int,
        alpha: float,
        transform: Transform | None = None,
    ) -> None:
        factors = _variables(grid, factor, "factor")
        if not factors:
            raise OptionError("factor must name a variable.")
        for name in set(factors) & set(grid.design.absorbed):
            raise OptionError(
                f"{name!r} is absorbed. To compare its levels, put it in the formula."
            )
        self._transform = transform
        super().__init__(fit, grid, factors, _variables(grid, by, "by"), response, alpha)


class MarginalSlopes(_Marginal):
    """The slopes by group that :meth:`cbireg.Results.marginal_slopes` estimated.

    It prints as text or HTML.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> res = cbi("y ~ x2 * C(region)", datasets.load("education"))
    >>> slopes = res.marginal_slopes("x2", by="region")
    >>> slopes.table.columns.tolist()
    ['slope', 'std_err', 'ci_lower', 'ci_upper']
    >>> slopes.pairwise().index.tolist()
    ['1 - 2', '1 - 3', '1 - 4', '2 - 3', '2 - 4', '3 - 4']
    """

    _noun = "slope"

    def __init__(
        self, fit: Fit, grid: Grid, variable: Any, by: Any, response: int, alpha: float
    ) -> None:
        design, name = grid.design, grid.find(variable, "variable")
        codes = getattr(design.recipe, "levels", [name])
        if grid.axes[name].levels is not None or not any(
            name in variables_of(design, code) for code in codes if code not in design.factors
        ):
            raise OptionError(
                f"{name!r} is a factor in this model, so it has no slope. Compare its values with "
                "marginal_means."
            )
        self._along, self._is_daily = name, grid.axes[name].clock is not None
        super().__init__(fit, grid, _variables(grid, by, "by"), [], response, alpha)

    def _scale_note(self, rename: Labels) -> str:
        return "The slopes are per day." if self._is_daily else ""


def _variables(grid: Grid, names: Any, option: str) -> list[str]:
    """Read an option that names one variable, several or none."""
    given = [] if names is None else names if isinstance(names, list | tuple) else [names]
    return [grid.find(name, option) for name in given]


def _check_variables(grid: Grid, fixed: list[str]) -> None:
    for name in fixed:
        axis = grid.axes[name]
        if fixed.count(name) > 1:
            raise OptionError(f"{name!r} is named twice.")
        if not (axis.is_discrete or axis.is_given):
            raise OptionError(
                f"{name!r} is a number in this model, so it has no levels. Give its values, as in "
                f"at={{{name!r}: [...]}}, or draw it with plot_effect({name!r})."
            )
    if (count := np.prod([float(len(grid.axes[name].points)) for name in fixed])) > _MOST_CELLS:
        raise DataError(f"There would be {count:,.0f} cells. Choose fewer levels with at=.")


def _figures(table: pd.DataFrame) -> list[list[str]]:
    """Format all rows to the typical error's decimals, or to more if a row's own error needs it."""
    errors = table["std_err"]
    units = np.fmin(errors.dropna().median() if errors.notna().any() else np.nan, 10 * errors)
    return [
        [to_error(value, unit) for value in row]
        for row, unit in zip(table.to_numpy(), units, strict=True)
    ]


def _crossed(levels: list[pd.Index], names: list[str]) -> pd.Index:
    return (
        levels[0].rename(names[0])
        if len(names) == 1
        else pd.MultiIndex.from_product(levels, names=names)
    )


def _pair_names(texts: list[list[str]], sign: str) -> list[str]:
    names = [" ".join(cell) for cell in _cells(texts)]
    return [f"{first} {sign} {second}" for first, second in combinations(names, 2)]


def _cells(texts: list[list[str]]) -> list[tuple[str, ...]]:
    return list(product(*texts))


def _table(
    heading: list[str], texts: list[list[str]], figures: list[list[str]], lost: Any
) -> Table:
    """Put the cells' levels before their figures. An outer level is printed only as it begins."""
    rows, before = [], tuple[str, ...]()
    for cell, cells, is_lost in zip(_cells(texts), figures, lost, strict=True):
        names = ["" if cell[: at + 1] == before[: at + 1] else name for at, name in enumerate(cell)]
        rows.append([*names, *(["not estimable", *[""] * (len(cells) - 1)] if is_lost else cells)])
        before = cell
    return Table(heading, rows, "l" * len(texts) + "r" * (len(heading) - len(texts)))


def _adjustment_note(noun: str, method: str, by: list[str]) -> str:
    if method == "none":
        return f"The {noun}s are not adjusted for the number of pairs."
    within = f" within each level of {' and '.join(by)}" if by else ""
    how = (
        "Tukey's method"
        if method == "tukey"
        else f"{adjustment_name(method)} (intervals: Bonferroni)"
    )
    return f"The {noun}s' p-values and intervals are adjusted{within} by {how}."
