"""What ``populations`` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cbireg._core.search import spread_rows
from cbireg._core.types import Array
from cbireg._explain.columns import Variable, gather_columns, rank_misfit
from cbireg._explain.grouping import LEVEL
from cbireg._explain.picture import picture_of
from cbireg._explain.report import Report
from cbireg._explain.rules import Rule, search, sharpen
from cbireg._explain.traits import describe, quoted
from cbireg._fit.fit import Fit
from cbireg._postfit.lines import Lines, find_lines
from cbireg._postfit.suspects import require_one_response
from cbireg._tables import Bullets, Part, Summary, Table
from cbireg._text import advice, counted, figure, limit_text, percent, to_error
from cbireg.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COUNTS = {1: "one population", 2: "two populations", 3: "three populations"}
_TELLS = 0.6  # A condition must hold in this much more of a population than of the others.
_AS_GOOD = 0.85  # A factor is named before a number, if it has this share of that one's evidence.
_SLOPES_LEVEL = 0.01  # A slope gets an interaction if it differs at this significance level.
_MOST_LEVELS, _MOST_RULES, _GLANCE = 12, 10, 1000
_RESTATES = 0.1  # A column restates the residuals if 1 - |Spearman's correlation| is below this.


class Populations(Report):
    """The populations that :meth:`cbireg.Results.populations` found, each with its own line.

    They are numbered from 1, with the largest first. The object prints as text in a terminal, and
    as HTML in Jupyter.

    Examples
    --------
    >>> import numpy as np
    >>> from cbireg import methods
    >>> x, e = np.random.default_rng(0).normal(size=(2, 300))
    >>> y = np.where(np.arange(300) < 100, 8 - x, 2 * x) + e
    >>> found = methods.ols("y ~ x", {"y": y, "x": x}).populations()
    >>> found.params.loc["x"].round().tolist(), found.shares.round(1).tolist()
    ([2.0, -1.0], [0.7, 0.3])
    """

    def __init__(self, fit: Fit, data: Any) -> None:
        require_one_response(fit, "populations")
        design = fit.design
        if design.absorbed:
            raise OptionError(
                "populations cannot be used with absorb, as each population would need effects of "
                "its own. Put the factors in the formula, if they have few levels."
            )
        columns, lines = gather_columns(fit, data), find_lines(fit)
        numbers = pd.RangeIndex(1, len(lines.params) + 1, name="population")
        self._params = pd.DataFrame(lines.params.T, design.exog_names, numbers)
        self._bse = pd.DataFrame(lines.errors.T, design.exog_names, numbers)
        shares = lines.probabilities @ design.cases / design.cases.sum()
        self._shares = pd.Series(shares, numbers, name="share")
        self._scales = pd.Series(lines.scales, numbers, name="scale")
        self._labels = pd.Series(lines.labels, design.index, name="population")
        self._probabilities = pd.DataFrame(lines.probabilities.T, design.index, numbers)
        self._picture = picture_of(fit, lines)
        parts: list[Part] = [self._overview(fit), self._table()]
        if self.count > 1:
            parts += _what_tells(fit, lines, columns, searched=data is not None)
            within = " and for the fit's clusters or lags" * fit.cov_kind.correlated
            parts.append(
                "Standard errors are in brackets. They allow for not knowing each row's "
                f"population{within}, but not for the choice of the number of lines."
            )
        self._summary = Summary(f"Populations in the {fit.title}", parts)

    @property
    def count(self) -> int:
        """The number of populations: 1, 2 or 3. If it is 1, the line is the fit itself."""
        return len(self._shares)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each population."""
        return self._params.copy()

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`, from a sandwich for the whole mixture."""
        return self._bse.copy()

    @property
    def shares(self) -> pd.Series:
        """Each population's share of the rows, counted by any case weights."""
        return self._shares.copy()

    @property
    def scales(self) -> pd.Series:
        """The standard deviation of each population's errors."""
        return self._scales.copy()

    @property
    def labels(self) -> pd.Series:
        """Each row's likeliest population, or 0 for an outlier or a row with a suspect value."""
        return self._labels.copy()

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each row's probability of being in each population. The rest is that of an outlier."""
        return self._probabilities.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the rows, coloured by population, with the lines; on ``ax`` or in a new figure.

        With several regressors, the plot is against the variable in which the lines differ most.
        Each response is then moved along its own line to the means of the other regressors.
        """
        from cbireg._plots import populations

        return populations.plot(self._picture, self._labels.to_numpy(), self._shares, ax)

    def _overview(self, fit: Fit) -> str:
        left = int((self._labels == 0).sum())
        outliers = f" {counted(left, 'row')} {'are' if left > 1 else 'is'} in none." * (left > 0)
        if self.count > 1:
            return f"The rows form {_COUNTS[self.count]}, each with its own line.{outliers}"
        if not fit.has_scale or not fit.population_search(hurried=True).has_room:
            why = "There are too few rows" if fit.has_scale else "An exact fit leaves no scale"
            return f"{why} to look for a second population, so the line is the fit itself."
        return "There is no sign of a second population, so the line is the fit itself."

    def _table(self) -> Table:
        rows = []
        for name in self._params.index:
            pairs = zip(self._params.loc[name], self._bse.loc[name], strict=True)
            rows.append(
                [name, *(f"{to_error(b, se, 2)} ({to_error(se, se, 2)})" for b, se in pairs)]
            )
        sizes = (int((self._labels == number).sum()) for number in self._shares.index)
        rows += [
            ["Scale (sigma)", *map(figure, self._scales)],
            ["Share", *map(percent, self._shares)],
            ["Rows", *(f"{size:,}" for size in sizes)],
        ]
        heading = ["", *(f"Population {number}" for number in self._shares.index)]
        return Table(heading, rows, "l" + "r" * self.count, rules=[len(self._params)])


def _what_tells(fit: Fit, lines: Lines, columns: list[Variable], *, searched: bool) -> list[Part]:
    """Name the condition that marks each smaller population, and a term to stand for it."""
    items, terms = [], []
    rows = np.flatnonzero(lines.labels == 1)
    rows = rows[spread_rows(len(rows), _GLANCE)]
    resid = fit.design.endog[rows, 0] - fit.design.exog[rows] @ lines.params[0]
    columns = [
        c
        for c in columns
        if c.role != "response"
        and (c.numbers is None or rank_misfit(c.numbers[rows], resid) > _RESTATES)
    ]
    for number in range(2, len(lines.params) + 1):
        own, others = lines.labels == number, (lines.labels > 0) & (lines.labels != number)
        found = (sharpen(r, own, others) for r in search(columns, own, others, LEVEL)[:_MOST_RULES])
        rules = [r for r in found if r.covers()[own].mean() - r.covers()[others].mean() > _TELLS]
        if rules:
            least = _AS_GOOD * max(rule.evidence for rule in rules)
            rule = max(rules, key=lambda r: (r.evidence >= least and _is_group(r), r.evidence))
            items.append(f"Population {number}: {describe(rule, own, others)}")
            terms.append(_term(fit, lines, rule))
    if not items:
        where = "No column" if searched else "No variable of the model"
        more = "" if searched else advice(" Call populations(data) to search the other columns.")
        return [f"{where} tells them apart." + more]
    items += [
        advice(f"To fit them in one model, add {term}.") for term in dict.fromkeys(terms) if term
    ]
    if not searched:
        items.append(advice("Call populations(data) to search the other columns too."))
    return [Bullets("What tells them apart", items)]


def _is_group(rule: Rule) -> bool:
    return bool(rule.levels) and rule.column.role == "unused"


def _term(fit: Fit, lines: Lines, rule: Rule) -> str:
    """Return the term for a column outside the model, crossed with the slopes that differ."""
    design, column = fit.design, rule.column
    if design.formula is None or column.role != "unused" or column.is_time or None in rule.levels:
        return ""
    name = quoted(column.name)
    if rule.levels and column.values.nunique() <= _MOST_LEVELS:
        term = f"C({name})"
    elif rule.levels:
        levels = pd.Index(rule.levels).tolist()
        term = f"I({name}.isin({levels}))" if len(rule.levels) <= _MOST_LEVELS else ""
    else:
        assert column.numbers is not None
        sides = ((">=", rule.low), ("<=", rule.high))
        parts = [
            f"{name} {sign} {limit_text(column.numbers, limit, upper=sign == '<=')}"
            for sign, limit in sides
            if np.isfinite(limit)
        ]
        term = f"I({parts[0]})" if len(parts) == 1 else f"I(({parts[0]}) & ({parts[1]}))"
    z = _differences(lines).max(axis=0)
    least = -special.ndtri(_SLOPES_LEVEL / 2 / len(z))
    slopes = [t for t, at in design.terms.items() if t != "Intercept" and z[at].max() > least]
    if not (term and slopes):
        return term
    return f"{term} * {slopes[0]}" if len(slopes) == 1 else f"{term} * ({' + '.join(slopes)})"


def _differences(lines: Lines) -> Array:
    """Return the (k - 1, p) |z| of each smaller population's coefficients against the largest's."""
    k, p = lines.params.shape
    variances = np.einsum("ajbj->abj", lines.cov.reshape(k, p, k, p))
    spread = variances[0, 0] + np.einsum("aaj->aj", variances)[1:] - 2 * variances[0, 1:]
    return np.asarray(np.abs(lines.params[1:] - lines.params[0]) / np.sqrt(spread))
