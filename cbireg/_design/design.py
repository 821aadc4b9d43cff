"""A validated regression design: arrays for the core, labels for the results."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from cbireg._absorb.level_fit import LevelFit, fit_levels, solved_problem
from cbireg._absorb.panel import (
    Idle,
    Panel,
    RedundantColumnsError,
    absorbed_problem,
    informative_problem,
)
from cbireg._caller import warn_caller
from cbireg._core.cases import CaseWeights
from cbireg._core.effects import Effects
from cbireg._core.irls import Fits
from cbireg._core.problem import Problem
from cbireg._core.standardize import ALIASED, CollinearColumnsError, dependencies, standardize
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.absorbed import check_room, effects_of, new_levels
from cbireg._design.aliases import Aliases, describe
from cbireg._design.ids import Ids, read_ids
from cbireg._design.table import DataTable, is_table
from cbireg._design.values import Levels, item
from cbireg._design.weights import check_weights, read_weights
from cbireg._options import check_choice, suggestion
from cbireg._text import counted, first_few
from cbireg._values.suspects import Suspect
from cbireg.exceptions import DataError, FitWarning, OptionError

MAX_COLUMNS = 500
_NO_TABLE = DataTable(None, [], pd.RangeIndex(0))
_UNSTABLE = (
    "The predictions may be wrong: a row's value of {!r} depends on the other rows that come with "
    "it, or on a variable that has changed since the fit. Use center() or standardize(), which "
    "remember the fitted data, or make the term a column of the data."
)


class NewRows(Protocol):
    """Builds the model columns of new data, from a formula or from arrays."""

    def __call__(self, data: Any) -> tuple[Array, pd.Index]:
        """Return all the columns, NaN in rows with a missing value, and the labels."""

    def unstable(self) -> list[str]:
        """Return the factors that need not repeat for new data what they did in the fit."""


@dataclass(frozen=True)
class Source:
    """A numeric variable that a formula transforms or multiplies, as it was before that."""

    values: Array
    factors: list[str]  # the code of each factor or response that reads it


@dataclass(frozen=True, eq=False)
class Design:
    """Finite model columns and responses, in the user's row order and units."""

    exog: Array
    endog: Array  # (n, q)
    exog_names: list[str]
    endog_names: list[str]
    index: pd.Index
    categorical: Mask  # the columns that involve a factor or a spline basis
    factors: dict[str, Levels]
    dropped: pd.Index  # the rows with a missing value
    recipe: NewRows
    formula: str | None = None
    single_precision: bool = False  # whether the response came as float32
    table: DataTable = _NO_TABLE  # the data as given; a pickle keeps only their row labels
    positions: Rows = field(default_factory=lambda: np.arange(0))  # of the rows, in the table
    variables: list[str] = field(default_factory=list)  # the table's columns in the formula
    terms: dict[str, list[int]] = field(default_factory=dict)  # the columns of each term
    weights: Array | None = None  # precision weights, all positive
    weights_name: Any = None  # their column, if they were given by name
    case_weights: CaseWeights | None = None
    weightless: pd.Index = field(default_factory=lambda: pd.Index([]))  # the rows of weight 0
    absorbed: dict[str, Levels] = field(default_factory=dict)
    misnamed: list[str] = field(default_factory=list)  # those that differ from their column
    level_fit: LevelFit | None = None
    aliases: Aliases | None = None
    warnings: tuple[FitWarning, ...] = ()  # about the formula or the frame
    sources: dict[str, Source] = field(default_factory=dict)
    suspects: tuple[Suspect, ...] = ()  # the wrong values, whose rows a fit has left out

    def __post_init__(self) -> None:
        self.exog.flags.writeable = self.endog.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("problem")}

    @property
    def cases(self) -> Array:
        """How many cases each row stands for; sampling weights are scaled to mean 1."""
        return np.ones(len(self.index)) if self.case_weights is None else self.case_weights.cases

    @property
    def counts(self) -> Array | float:
        """The frequency weights, or 1."""
        return 1.0 if self.case_weights is None or self.sampled else self.case_weights.values

    @property
    def precisions(self) -> Array:
        """The precision weights, or ones."""
        return np.ones(len(self.index)) if self.weights is None else self.weights

    @property
    def sampled(self) -> bool:
        """Whether there are sampling weights."""
        return self.case_weights is not None and not self.case_weights.counted

    @property
    def nobs(self) -> int:
        """The number of observations: of the rows, or the sum of their frequency weights."""
        return len(self.index) if self.case_weights is None else self.case_weights.nobs

    @property
    def suspect_rows(self) -> Mask:
        """The rows that have one of the ``suspects``."""
        rows = np.zeros(len(self.index), dtype=bool)
        for suspect in self.suspects:
            rows[suspect.rows] = True
        return rows

    @cached_property
    def problem(self) -> Problem:
        """The `Problem` that goes with a finished fit, for covariances, tests and reports.

        It lacks the `suspect_rows`. With absorbed factors, it has the fitted effects taken out.
        """
        fit = self.level_fit
        if fit is None:
            return self._checked_problem
        problem = self._checked_problem if fit.idle is None else self.robust_problem
        return solved_problem(problem, fit, fit.residuals(self.panel))

    @property
    def panel(self) -> Panel:
        """The arrays of a design with absorbed factors."""
        effects = effects_of(self.absorbed)
        return Panel(
            self.exog, self.endog, self.categorical, self.weights, effects, self.case_weights
        )

    @cached_property
    def _informative_problem(self) -> tuple[Problem, Idle] | None:
        fit, usable = self.level_fit, ~self.suspect_rows
        if fit is not None and fit.idle is not None:
            return absorbed_problem(self.panel, np.flatnonzero(usable & ~fit.idle.rows)), fit.idle
        return informative_problem(self.panel, usable) if self.absorbed else None

    @property
    def robust_problem(self) -> Problem:
        """The `raw_problem`, less the `suspect_rows` and any levels that say nothing of slopes."""
        found = self._informative_problem
        return self._checked_problem if found is None else found[0]

    def solved(
        self, fit: Fits, weight: Callable[[Array], Array] | None = None
    ) -> tuple["Design", Fits]:
        """Return a new design with the absorbed effects of an IRLS fit, and that fit's slopes.

        A robust method fits the `robust_problem`, and gives its ``weight`` function so that the
        rows set aside can be judged afterward. Least squares fits all the rows, and gives none.
        """
        if not self.absorbed:
            return self, fit
        problem, idle = (weight and self._informative_problem) or (self._checked_problem, None)
        names, usable = list(self.absorbed), ~self.suspect_rows
        level_fit = fit_levels(self.panel, names, problem, fit, idle, weight, usable)
        design = replace(self, level_fit=level_fit)
        # These do not depend on the fit, and take long to build again.
        for name in vars(self).keys() & {
            "_built_problem",
            "_checked_problem",
            "_informative_problem",
        }:
            vars(design)[name] = vars(self)[name]
        return design, replace(fit, coefs=fit.coefs[..., : problem.p])

    @cached_property
    def _built_problem(self) -> Problem:
        """The `raw_problem`, or for collinear columns the numerical code's own error."""
        return self._build(None)

    def _build(self, rows: Rows | None) -> Problem:
        if self.absorbed:
            problem = absorbed_problem(self.panel, rows)
        else:
            problem = standardize(
                self.exog, self.endog, self.categorical, self.weights, self.case_weights, rows
            )
        return replace(problem, single_precision=True) if self.single_precision else problem

    @property
    def raw_problem(self) -> Problem:
        """All the rows as a `Problem`, before any fit. Collinear columns are refused here."""
        return self._unless_collinear(lambda: self._built_problem)

    @cached_property
    def _checked_problem(self) -> Problem:
        """The `raw_problem` of the rows without a suspect value."""
        if not self.suspects:
            return self.raw_problem
        return self._unless_collinear(lambda: self._build(np.flatnonzero(~self.suspect_rows)))

    def _unless_collinear(self, build: Callable[[], Problem]) -> Problem:
        try:
            return build()
        except RedundantColumnsError as error:
            names, (column, combination) = self.exog_names, min(error.combinations.items())
            reason = describe(names[column], combination, names, [*self.absorbed])
            raise DataError(
                f"The terms are collinear: {reason}, so its coefficient cannot be estimated. "
                'Remove it, or pass collinear="drop".'
            ) from None
        except CollinearColumnsError as error:
            names, found = self.exog_names, dependencies(self.exog)
            reason = f"{names[error.column]!r} is all but a combination of the other columns"
            if found:
                reason = describe(names[min(found)], found[min(found)], names)
            raise DataError(
                f"The terms are collinear: {reason}, so its coefficient cannot be estimated. "
                "Remove a term or merge levels"
                + (', or pass collinear="drop" to leave such columns out.' if found else ".")
                + _sentences(self.warnings)
            ) from None

    def resolve(self, collinear: str) -> "Design":
        """Apply the option ``collinear``. As in R, the later of two aliased columns goes."""
        drop = check_choice("collinear", collinear, ("raise", "drop")) == "drop"
        if not self.absorbed:
            return (
                self.without(dependencies(self.exog, ALIASED)) if drop and self.exog_names else self
            )
        redundant = self.absorbed_columns()
        if redundant and not drop:
            _ = self.raw_problem  # refuses them
        return self.without(redundant)

    def absorbed_columns(self) -> dict[int, Array]:
        """Find the columns that the effects and earlier columns give, with their coefficients."""
        check_room(self.absorbed, self.nobs, self.exog.shape[1])
        try:
            if self.endog.shape[1] == 1:  # no method absorbs for several responses
                _ = self._built_problem
        except RedundantColumnsError as error:
            return error.combinations
        except CollinearColumnsError:  # `raw_problem` has the message
            pass
        return {}

    def without(self, redundant: dict[int, Array]) -> "Design":
        """Leave out columns, each given with its coefficients on all the columns."""
        if not redundant:
            return self
        out = np.isin(np.arange(len(self.exog_names)), list(redundant))
        if out.all():
            reason = describe(self.exog_names[0], redundant[0], self.exog_names, [*self.absorbed])
            raise DataError(f"Nothing is left to fit: {reason}.")
        names, place = np.array(self.exog_names, dtype=object), np.cumsum(~out) - 1
        term = {column: name for name, columns in self.terms.items() for column in columns}
        terms = {t: [int(place[c]) for c in cs if not out[c]] for t, cs in self.terms.items()}
        aliases = replace(Aliases.of(redundant, self.exog_names, term), factors=[*self.absorbed])
        return replace(
            self,
            exog=self.exog[:, ~out],
            exog_names=list(names[~out]),
            categorical=self.categorical[~out],
            terms={name: columns for name, columns in terms.items() if columns},
            aliases=aliases.fitted_to(self.exog, effects_of(self.absorbed)),
        )

    @property
    def printed_names(self) -> list[str]:
        """Every name that a table or a figure may print, and so that ``labels`` may hold."""
        levels = [str(level) for factor in self.factors.values() for level in factor.levels]
        names = [*self.exog_names, *self.endog_names, *self.terms, *self.absorbed, *self.aliased]
        return names + levels

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that ``collinear="drop"`` left out."""
        return list(self.aliases.names) if self.aliases else []

    def estimable(self, matrix: Array) -> Array:
        """Cut hypotheses on ``exog_names + aliased`` (last axis) to ``exog_names``, or refuse."""
        kept, aliased = np.split(matrix, [len(self.exog_names)], axis=-1)
        if self.aliases:
            misfit, allowance = self.aliases.misfit(self.exog, kept, aliased)
            broken = np.argwhere(np.abs(misfit) > allowance)
            if len(broken):
                which = broken[0, -1]
                raise OptionError(
                    "The hypothesis is not estimable, because in the data "
                    f"{self.aliases.explain(which, self.exog_names)}."
                )
        return kept

    def refuse_absorbed(self, term: str) -> None:
        """Refuse a test of a factor that has no coefficients."""
        if term in self.absorbed:
            raise OptionError(f"{term!r} is absorbed. To test its levels, put it in the formula.")

    def level_rows(self, term: str) -> tuple[list[str], Array]:
        """Return a factor's levels, and how each is coded on ``exog_names + aliased``."""
        factors = [name for name in self.factors if name in self.terms or name in self._lost_terms]
        self.refuse_absorbed(term)
        if term not in factors:
            hint = suggestion(term, factors) or f" It has {first_few(factors, 8) or 'none'}."
            raise OptionError(f"The model has no factor {term!r} as a term of its own.{hint}")
        factor = self.factors[term]
        firsts = np.unique(factor.values, return_index=True)[1]
        examples = self.exog[firsts]
        rows = examples * np.isin(np.arange(len(self.exog_names)), self.terms.get(term, []))
        if self.aliases:
            offsets = self.aliases.offsets(effects_of(self.absorbed).take(firsts))
            aliased = (examples @ self.aliases.combinations + offsets).round(9)
            rows = np.hstack([rows, aliased * [name == term for name in self._lost_terms]])
        return [str(level) for level in factor.levels], rows

    @property
    def _lost_terms(self) -> list[str]:
        return self.aliases.terms if self.aliases else []

    def new_rows(self, data: Any, absorb: Any = None) -> tuple[Array, pd.Index, Effects]:
        """Return new data's model columns, NaN where missing, their labels, and absorbed levels."""
        if absorb is not None and not self.absorbed:
            raise OptionError("absorb gives the levels of new rows, for a fit with absorb.")
        exog, index = self.recipe(data)
        levels = effects_of({})
        if self.absorbed:
            table = _table_of(data, index, named=self.formula is not None)
            levels = new_levels(self.absorbed, self.misnamed, table, index, absorb)
        if self.aliases:
            exog, aliased = exog[:, ~self.aliases.columns], exog[:, self.aliases.columns]
            offsets = self.aliases.offsets(levels)
            misfit, allowance = self.aliases.misfit(self.exog, exog, aliased, offsets)
            beyond = np.abs(misfit) > allowance + self.aliases.slack
            if beyond.any():
                row, which = np.argwhere(beyond)[0]
                raise DataError(
                    f"The prediction for row {item(index, row)!r} is not estimable: in the fitted "
                    f"data {self.aliases.explain(which, self.exog_names)}, but not in this row."
                )
        if not self.is_own(exog):
            for code in self.recipe.unstable():
                warn_caller(FitWarning(_UNSTABLE.format(code)))
        return exog, index, levels

    def without_aliased(self, columns: Array) -> Array:
        """Drop from all of the recipe's columns those that were left out as collinear."""
        return columns[:, ~self.aliases.columns] if self.aliases else columns

    def is_own(self, exog: Array) -> bool:
        """Tell whether model columns are the fitted ones, with or without the rows dropped."""
        rows = self.positions if len(exog) == len(self.table.index) else slice(None)
        return np.array_equal(exog[rows], self.exog)

    def residuals(self, params: Array) -> Array:
        """Return the (q, n) responses less their fit by (q, p) coefficients and any effects."""
        if self.level_fit is not None:
            return self.level_fit.residuals(self.panel)[None]
        with np.errstate(all="ignore"):
            return self.endog.T - params @ self.exog.T

    def weighted_residuals(self, params: Array) -> Array:
        """Return the `residuals` times the roots of the precision weights."""
        resid = self.residuals(params)
        with np.errstate(all="ignore"):
            return resid if self.weights is None else resid * np.sqrt(self.weights)

    def new_weights(self, data: Any, index: pd.Index, weights: Any = None) -> Array | None:
        """Return the weights of the new rows ``index``: those given, or the fit's column."""
        table = _table_of(data, index, named=self.formula is not None)
        if weights is None:
            if self.weights_name is None or self.weights_name not in table.names:
                return None
            weights = self.weights_name
        elif np.ndim(weights) == 0 and not isinstance(weights, str):
            weights = np.full(len(index), weights)
        return check_weights(read_weights(table, weights, np.arange(len(index))), index)

    def per_row(self, value: Any, option: str) -> pd.Series:
        """Read a column's name, or a value per row given or used. None may be missing."""
        values = self.table.per_row(value, option, self.positions)
        self._require(option, values.isna().to_numpy())
        return values

    def ids(self, value: Any, option: str) -> list[Ids]:
        """Read the factors that an option gives, on the rows used. No level may be missing."""
        found = read_ids(self.table, value, option, self.positions)
        for ids in found:
            self._require(option, ids.levels.missing)
        return [replace(ids, levels=ids.levels.without_unused()) for ids in found]

    def one_factor(self, value: Any, option: str) -> Ids:
        """Read `ids` for an option that takes one factor."""
        found = self.ids(value, option)
        if len(found) != 1:
            raise OptionError(
                f"{option} must give one factor, not {len(found)}. For a group per combination of "
                'two columns, write "a:b".'
            )
        return found[0]

    def _require(self, option: str, missing: Mask) -> None:
        if missing.any():
            row = item(self.index, int(missing.argmax()))
            raise DataError(f"{option} is missing in row {row!r}.")

    def align(self, data: Any = None) -> pd.DataFrame:
        """Return a table, by default the one fitted, on the rows used and in their order."""
        table = self.table if data is None else DataTable.of(data)
        if table.source is None:
            raise DataError("A fit that was loaded, or made from arrays, has no table: pass data.")
        frame, by_label = table.frame(), table.labelled and self.table.labelled
        for index, rows in ((self.table.index, self.positions), (self.index, slice(None))):
            if table.index.equals(index) if by_label else len(frame) == len(index):
                return frame.iloc[rows].set_axis(self.index)
        if not by_label:
            raise DataError(f"data has {len(frame)} rows, not {len(self.table.index)} as fitted.")
        if len(absent := self.index[~self.index.isin(table.index)]):
            raise DataError(f"data has no row {item(absent, 0)!r}, which the fit used.")
        if not (table.index.is_unique and self.table.index.is_unique):
            raise DataError("Row labels repeat, so data must have the fitted rows in their order.")
        return frame.reindex(self.index)

    def require_rows(self, method: str, least: int, reason: str = "") -> None:
        """Refuse a design with fewer than ``least`` rows."""
        n, p, q = self.nobs, self.exog.shape[1], self.endog.shape[1]
        if n < least:
            model = counted(p, "coefficient") + (f" and {q} responses" if q > 1 else "")
            lost = ""
            if len(self.dropped):
                lost = f" after dropping {len(self.dropped)} with missing values"
            raise DataError(
                f"{method} needs at least {least} rows for {model}, but has {n}{lost}.{reason}"
                + self._widest_factor()
            )

    def _widest_factor(self) -> str:
        """Name a factor that has about a level for every other row, as an identifier has."""
        for name, factor in self.factors.items():
            if 2 * len(factor.levels) >= max(len(self.index), 6):
                return _sentences(self.warnings) or (
                    f" {name!r} has {len(factor.levels)} levels: drop it, or merge them."
                )
        return ""

    def largest_value(self) -> str:
        """Say where the largest magnitude is."""
        cells = np.column_stack([self.exog, self.endog])
        row, column = np.unravel_index(np.abs(cells).argmax(), cells.shape)
        name = [*self.exog_names, *self.endog_names][column]
        return f"{name!r} is {cells[row, column]:g} in row {item(self.index, int(row))!r}"

    def take(self, rows: Rows) -> "Design":
        """Return the design on some rows, which may repeat. Its values are not yet checked."""
        parts = {n: getattr(self, n)[rows] for n in ("exog", "endog", "index", "positions")}
        for name in ("factors", "absorbed"):
            parts[name] = {key: factor.take(rows) for key, factor in getattr(self, name).items()}
        parts["weights"] = None if self.weights is None else self.weights[rows]
        parts["case_weights"] = self.case_weights and self.case_weights.take(rows)
        parts["sources"] = {
            name: replace(source, values=source.values[rows])
            for name, source in self.sources.items()
        }
        return replace(self, suspects=(), **parts)

    def representative_rows(self) -> Rows | slice:
        """Return rows, repeated or thinned, that stand for the data without case weights.

        None of them has a suspect value.
        """
        if self.case_weights is None:
            return np.flatnonzero(~self.suspect_rows) if self.suspects else slice(None)
        problem = self._checked_problem
        return problem.order[problem.representative(problem.n)]

    def groups(self) -> dict[str, Levels]:
        """Return the factors, and the numeric columns that take just two values."""
        found = dict(self.factors)
        for column in np.flatnonzero(~self.problem.continuous & ~self.categorical):
            values = self.exog[:, column]
            low, high = values.min(), values.max()
            if low < high and ((values == low) | (values == high)).all():
                levels = pd.Index([f"{low:g}", f"{high:g}"])
                found[self.exog_names[column]] = Levels((values == high).astype(int), levels)
        return found


def _table_of(data: Any, index: pd.Index, *, named: bool) -> DataTable:
    """Wrap new data, which in the class form may be a bare matrix."""
    return DataTable.of(data) if named or is_table(data) else DataTable({}, [], index, False)


def check_width(count: int, widest: str, warnings: Iterable[object] = ()) -> None:
    """Refuse a model with more columns than the package supports."""
    if count > MAX_COLUMNS:
        raise DataError(
            f"The model would have at least {count:,} columns, and the limit is {MAX_COLUMNS}. "
            f"The widest term is {widest!r}: drop terms, merge levels, or fit a factor "
            f"without dummies by naming its column in absorb=.{_sentences(warnings)}"
        )


def _sentences(warnings: Iterable[object]) -> str:
    """Add to an error the warnings that may explain it."""
    return "".join(f" {warning}" for warning in warnings)
