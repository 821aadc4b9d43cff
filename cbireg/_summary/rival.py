"""What a fit says of its rival, and the rival of itself."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.constants import RIVAL_MOVE
from cbireg._core.types import Array, Mask, Rows
from cbireg._fit.fit import Fit
from cbireg._labels import Labels
from cbireg._start.separation import MissingCode
from cbireg._summary.rows import row_names
from cbireg._tables import WIDTH, Part, Table
from cbireg._text import counted, figure, row_list, to_error
from cbireg.exceptions import FitWarning

_ROWS_WIDTH = 40
_MOST_COEFFICIENTS = 5


@dataclass(frozen=True)
class Rivalry:
    """How a fit and its rival differ."""

    fit: Fit
    rival: Fit
    changed: Rows  # the coefficients that differ, the most first
    moves: Array  # of every coefficient, in the fit's default standard errors
    errors: Array  # the rival's default standard errors, in the same units
    left_out: Rows | None  # the group that the rival was made without, unless it is a runner-up
    remote: bool  # whether that group is far out in the regressors
    codes: list[MissingCode]

    def warning(self) -> FitWarning:
        """Return the fit's warning."""
        column, name, ours, theirs = self._leading_coefficient()
        if self.left_out is None:
            return FitWarning(
                f"Another fit is about as well supported, in which {name} is {theirs} and not "
                f"{ours}. It {self._difference()}. Compare with .rival, which is that fit."
            )
        rows = self._at_stake()
        them, they = ("it", "it decides") if rows.sum() == 1 else ("them", "they decide")
        change = f"{name} is {ours} with {them} and {theirs} without"
        if self.moves[column] <= RIVAL_MOVE:
            change += f", with about {figure(self.errors[column], 2)} times the standard error"
        rival = f".rival, the fit without {them}{self._further_rejections(rows)}"
        if code := self._code(rows):
            return FitWarning(
                f"The fit rests on {self._rows(rows)}, where {code}, apart from its other values: "
                f"{change}. If that is a code for a missing value, use {rival}."
            )
        where = "so far out" if self.remote else "so far apart from the others"
        return FitWarning(
            f"The fit rests on {self._rows(rows)}, {where}{self._range(rows)} that {they} a "
            f"coefficient: {change}. Check the values and the model, and compare with {rival}."
        )

    def rival_warning(self) -> FitWarning:
        """Return the rival's own warning, so that adopting it does not hide the choice."""
        _, name, ours, theirs = self._leading_coefficient()
        how = self._difference()
        if self.left_out is not None:
            how = f"leaves out {self._named(self._at_stake())}"
        return FitWarning(
            f"This is a rival: {name} is {theirs} here and {ours} in the default fit. It {how}. "
            "Its standard errors do not allow for the choice between the two."
        )

    def _at_stake(self) -> Mask:
        rows = np.zeros(self.fit.row_count, dtype=bool)
        rows[self.left_out] = True
        return rows & ~self.fit.rejected

    def _leading_coefficient(self) -> tuple[int, str, str, str]:
        """Return the column that differs most, the intercept aside, its name and both values."""
        names = self.fit.design.exog_names
        column = min(self.changed, key=lambda which: names[which] == "Intercept")
        ours, theirs = (fit.params[0, column] for fit in (self.fit, self.rival))
        unit = max(abs(ours - theirs), self.fit.errors[0, column])
        return column, names[column], to_error(ours, unit), to_error(theirs, unit)

    def _further_rejections(self, rows: Mask) -> str:
        count = int(np.sum(self.rival.rejected & ~self.fit.rejected & ~rows))
        return f", which also rejects {counted(count, 'other row')}" if count else ""

    def _range(self, rows: Mask) -> str:
        """Name the regressor in which the rows lie farthest beyond all others kept, if any does."""
        design, others = self.fit.design, ~rows & ~self.fit.rejected
        inside, outside = design.exog[rows], design.exog[others]
        gaps = np.maximum(
            inside.min(axis=0) - outside.max(axis=0), outside.min(axis=0) - inside.max(axis=0)
        )
        gaps = np.where(design.categorical | (gaps <= 0), 0, gaps / outside.std(axis=0))
        if not gaps.any():
            return ""
        values = inside[:, gaps.argmax()]
        limits = dict.fromkeys([figure(values.min(), 4), figure(values.max(), 4)])
        return f" ({design.exog_names[gaps.argmax()]} is {' to '.join(limits)})"

    def _difference(self) -> str:
        ours, theirs = self.fit.rejected, self.rival.rejected
        verbs = {"keeps": ours & ~theirs, "rejects": theirs & ~ours}
        parts = [f"{verb} {self._named(rows)}" for verb, rows in verbs.items() if rows.any()]
        return ", and ".join(parts) or "rejects the same rows, but weighs the others differently"

    def _rows(self, rows: Mask) -> str:
        noun = "row" if rows.sum() == 1 else "rows"
        return f"{noun} {row_list(row_names(self.fit.design, rows), _ROWS_WIDTH)}"

    def _named(self, rows: Mask) -> str:
        code = self._code(rows)
        return f"{self._rows(rows)} (where {code})" if code else self._rows(rows)

    def _code(self, rows: Mask) -> str | None:
        """Name a far value that all these rows repeat."""
        design = self.fit.design
        for code in self.codes:
            if code.rows[rows].all():
                value = design.exog[code.rows.argmax(), code.column]
                return f"{design.exog_names[code.column]} = {figure(value, 8)}"
        return None


def rival_section(fit: Fit, rival: Fit, changed: Rows, rename: Labels) -> list[Part]:
    """List the rows at stake, and set the coefficients that differ side by side."""
    lines = []
    for column in np.sort(changed[:_MOST_COEFFICIENTS]):
        lines.append([rename(fit.design.exog_names[column])])
        for one in (fit, rival):
            value, error = one.params[0, column], one.errors[0, column]
            lines[-1] += [to_error(value, error), to_error(error, error)]
    if len(changed) > _MOST_COEFFICIENTS:
        lines.append([f"({len(changed) - _MOST_COEFFICIENTS} more)", "", "", "", ""])
    table = Table(
        ["Where the rival differs", "this fit", "std err", "rival", "std err"], lines, "lrrrr"
    )
    ours, theirs, notes = fit.rejected, rival.rejected, []
    for who, rows in (("the rival", theirs & ~ours), ("this fit", ours & ~theirs)):
        if rows.any():
            opening = f"Rejected only by {who} ({rows.sum():,}): "
            notes.append(opening + row_list(row_names(fit.design, rows), WIDTH - len(opening)))
    return [*notes, "To adopt the rival, go on with res = res.rival.", table]
