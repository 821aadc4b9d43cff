"""Refits without each row, or each group of rows, in turn."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cbireg._absorb.columns import absorbed_variances
from cbireg._absorb.solver import FOR_SUMS
from cbireg._caller import warn_caller
from cbireg._core.constants import RIVAL_MOVE
from cbireg._core.linalg import gram, inverse_root
from cbireg._core.problem import problem_coefs
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Rows
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate
from cbireg._fit.fit import Fit
from cbireg._fit.refits import Refit, Refitter
from cbireg._labels import coefficient_name
from cbireg._options import check_count
from cbireg._parallel import run_each
from cbireg._storable import Storable
from cbireg._tables import Part, Summary, Table
from cbireg._text import advice, counted, first_few, label, number, to_error
from cbireg.exceptions import DataError, FitWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By default there are as many refits as hold this many rows in all, within these limits.
_REFITTED_ROWS, _FEWEST_REFITS, _MOST_REFITS = 2_000_000, 100, 500

_MOST_LINES, _MOST_NAMED = 8, 5
# In an exact fit, a change below this share of the largest coefficient is no change.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class LeftOut:
    """The outcome of leaving out each of some rows or groups."""

    labels: pd.Index
    outcomes: list[Refit | str]  # text says why a refit failed
    total: int  # the number of rows or groups, refitted or not
    influential: int  # how many were chosen for their influence, unless all were refitted


@dataclass(frozen=True)
class _Without:
    refitter: Refitter
    units: Rows

    def __call__(self, unit: int) -> Refit | str:
        return self.refitter(self.refitter.design, self.units != unit)


def delete_each(
    fit: Fit,
    groups: Any,
    *,
    max_refits: int | None,
    n_jobs: int,
    progress: bool,
) -> LeftOut:
    """Refit without each row or group; of too many, the most influential and a sample."""
    design = fit.design
    units, labels = _read_units(design, groups)
    if max_refits is None:
        max_refits = min(max(_REFITTED_ROWS // len(units), _FEWEST_REFITS), _MOST_REFITS)
    chosen, influential = np.arange(len(labels)), 0
    if len(labels) > check_count("max_refits", max_refits, 1):
        with np.errstate(all="ignore"):
            ranked = np.argsort(-_influence(design, fit.estimate, units), kind="stable")
        influential = (max_refits + 1) // 2
        rest = ranked[influential:]
        sample = rest[spread_rows(len(rest), max_refits // 2)] if max_refits > 1 else rest[:0]
        chosen = np.sort(np.append(ranked[:influential], sample))
    outcomes = run_each(_Without(Refitter.of(fit), units), chosen.tolist(), n_jobs, progress)
    if all(isinstance(outcome, str) for outcome in outcomes):
        raise DataError(f"No refit could be made: {outcomes[0]}")
    return LeftOut(labels[chosen], outcomes, len(labels), influential)


def _read_units(design: Design, groups: Any) -> tuple[Rows, pd.Index]:
    """Return each row's group as a code, and the groups' labels. By default a row is its own."""
    if groups is None:
        return np.arange(len(design.index)), design.index
    ids = design.one_factor(groups, "groups")
    for warning in ids.warnings:
        warn_caller(FitWarning(warning))
    codes, by_first_row = pd.factorize(ids.levels.values)
    if len(by_first_row) < 2:
        raise DataError("groups has one value, so leaving it out leaves no rows.")
    return codes, ids.levels.labels(ids.name)[by_first_row]


def _influence(design: Design, estimate: Estimate, units: Rows) -> Array:
    """Return Cook's distance, up to a factor, of each unit in least squares at the fit's weights.

    That is the squared length of the unit's sum of w r x / (1 - h), in whitened coordinates.
    """
    problem = design.problem
    weights = estimate.weights[problem.order] * problem.cases
    kept = np.flatnonzero(weights > 0)
    white = problem.x[kept] @ inverse_root(gram(problem.x, weights))
    absorbed = absorbed_variances(problem, FOR_SUMS)[kept]
    hat = np.minimum(weights[kept] * (np.vecdot(white, white) + absorbed), 1 - 1e-8)
    resid = problem.y[:, kept] - problem_coefs(problem, estimate.params) @ problem.x[kept].T
    codes, count = units[problem.order[kept]], units.max() + 1
    totals = (
        np.bincount(codes, score * column, count)
        for score in resid * weights[kept] / (1 - hat)
        for column in white.T
    )
    return np.asarray(sum(total * total for total in totals))


class LeaveOneOut(Storable):
    """The refits that :meth:`cbireg.Results.leave_one_out` made.

    Printing it shows the largest changes in the coefficients.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.ols("y ~ x", datasets.load("one_influential"))
    >>> refits = res.leave_one_out(progress=False)
    >>> refits.params.shape, int(refits.moves["x"].abs().idxmax())
    ((9, 2), 9)
    """

    def __init__(self, fit: Fit, deletions: LeftOut, noun: str) -> None:
        index, columns = deletions.labels, fit.coefficient_index()
        self._whole = pd.Series(fit.params.ravel(), columns)
        self._errors = pd.Series(fit.errors.ravel(), columns)
        failed = np.full(len(columns), np.nan)
        outcomes = deletions.outcomes
        params = [failed if isinstance(one, str) else one.params.ravel() for one in outcomes]
        self._params = pd.DataFrame(params, index, columns)
        self._outliers = np.array([np.nan if isinstance(o, str) else o.outliers for o in outcomes])
        self._reasons = [one if isinstance(one, str) else "" for one in outcomes]
        kind = "" if fit.set_aside is None else "rival "
        self._title, self._noun = kind + fit.title, noun
        self._whole_outliers = int(fit.rejected.sum())
        self._total, self._influential = deletions.total, deletions.influential

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of the refits, with a row for each row or group that was left out.

        A coefficient is NaN if the remaining rows do not determine it, or if the refit failed.
        """
        return self._params.copy()

    @property
    def moves(self) -> pd.DataFrame:
        """The change in each coefficient, in standard errors of the original fit.

        It is (b' - b) / se, where b' is the refit's coefficient in `params`, and b and se are the
        coefficient and the standard error of the original fit.
        """
        changes = self._params - self._whole
        rounding = (self._errors == 0) * _ROUNDING * self._whole.abs().max()
        return (changes / self._errors).mask(changes.abs() <= rounding, 0.0)

    @property
    def outlier_counts(self) -> pd.Series:
        """The number of rows that each refit rejects."""
        return pd.Series(self._outliers, self._params.index, name="outliers").astype("Int64")

    @property
    def failures(self) -> pd.Series:
        """The reason for the failure of each refit that could not be made."""
        reasons = pd.Series(self._reasons, self._params.index, name="reason")
        return reasons[(reasons != "").to_numpy()]

    @property
    def complete(self) -> bool:
        """Whether every row or group was left out in turn; False if ``max_refits`` limited them."""
        return len(self._params) == self._total

    def summary(self) -> Summary:
        """Return a summary of the largest changes, which prints as text or HTML."""
        parts: list[Part] = [self._scope(), self._largest_moves(), self._verdict(), *self._gaps()]
        return Summary(f"Leaving out one {self._noun} from the {self._title}", parts)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the `moves` of each coefficient, on ``ax`` or in a new figure."""
        from cbireg._plots import leave_one_out

        return leave_one_out.plot(self.moves, self._noun, self._total, ax)

    def _scope(self) -> str:
        count = len(self._params)
        whole = f"The whole fit has {counted(self._whole_outliers, 'outlier')}."
        if self.complete:
            return f"Each of the {counted(count, self._noun)} was left out in turn. {whole}"
        sample = ", and a sample of the others" if count > self._influential else ""
        return (
            f"The refits leave out only {count:,} of the {counted(self._total, self._noun)}: the "
            f"{self._influential:,} most influential{sample}."
            + advice(" Raise max_refits for more.")
            + f" {whole}"
        )

    def _largest_moves(self) -> Table:
        moves = self.moves.to_numpy()
        abs_moves = np.nan_to_num(np.abs(moves), nan=-1)
        lines = []
        for row in np.argsort(-abs_moves.max(axis=1), kind="stable")[:_MOST_LINES]:
            column = int(abs_moves[row].argmax())
            if abs_moves[row, column] >= 0:
                name, error = self._params.columns[column], self._errors.iloc[column]
                values = self._whole.iloc[column], self._params.iloc[row, column]
                move = moves[row, column]
                lines.append(
                    [
                        label(self._params.index[row]),
                        coefficient_name(name),
                        *(to_error(value, error) for value in values),
                        f"{move:+.2f}" if abs(move) < 1e5 else number(move, 2),
                        f"{self._outliers[row]:,.0f}",
                    ]
                )
        heading = ["Left out", "moves most", "whole fit", "refit", "std errs", "outliers"]
        return Table(heading, lines, "llrrrr")

    def _verdict(self) -> str:
        jumps = int((self.moves.abs() > RIVAL_MOVE).any(axis=1).sum())
        if not jumps:
            return f"No refit moves a coefficient by over {RIVAL_MOVE:g} standard errors."
        return (
            f"{jumps:,} of the {len(self._params):,} refits move{'s' if jumps == 1 else ''} a "
            f"coefficient by over {RIVAL_MOVE:g} standard errors, so the whole fit is less certain "
            "than its intervals say."
        )

    def _gaps(self) -> list[str]:
        """Account for the NaN in `params`."""
        notes, failures = [], self.failures
        open_ = self._params.isna().any(axis=1).to_numpy() & ~np.isnan(self._outliers)
        if open_.any():
            names = first_few([label(name) for name in self._params.index[open_]], _MOST_NAMED)
            notes.append(
                f"Without {self._noun} {names}, the other rows do not determine every "
                "coefficient. Those have no value" + advice("; see the NaN in .params") + "."
            )
        if len(failures):
            notes.append(
                f"{counted(len(failures), 'refit')} failed"
                + advice("; see .failures")
                + f". Without {self._noun} {label(failures.index[0])}: {failures.iloc[0]}"
            )
        return notes
