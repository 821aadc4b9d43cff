"""What a fit says of its rival, and the rival of itself."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.codes import Code
from cbireg._core.types import Mask, Rows
from cbireg._inference.fitted import Fitted
from cbireg._report.tables import WIDTH, Part, Table
from cbireg._text import figure, row_list, to_error
from cbireg.exceptions import FitWarning

_ROWS_WIDTH = 40
_MOST_COEFFICIENTS = 5


@dataclass(frozen=True)
class Rivalry:
    """How a fit and its rival differ."""

    fit: Fitted
    rival: Fitted
    changed: Rows  # the coefficients that differ, the most first
    left_out: Rows | None  # the group that the rival was made without, unless it is a runner-up
    remote: bool  # whether that group is far out in the regressors
    codes: list[Code]

    def warning(self) -> FitWarning:
        """Return the fit's warning."""
        name, ours, theirs = self._leading_coefficient()
        if self.left_out is None:
            return FitWarning(
                f"Another fit is about as well supported, in which {name} is {theirs} and not "
                f"{ours}. It {self._difference()}. Compare with .rival, which is that fit."
            )
        rows = self._at_stake()
        them, they = ("it", "it decides") if rows.sum() == 1 else ("them", "they decide")
        values = f"{name} is {ours} with {them} and {theirs} without"
        if code := self._code(rows):
            return FitWarning(
                f"The fit rests on {self._rows(rows)}, where {code}, far from its other values: "
                f"{values}. If that is a code for a missing value, use .rival, the fit without."
            )
        where = "so far out" if self.remote else "so far apart from the others"
        return FitWarning(
            f"The fit rests on {self._rows(rows)}, {where} that {they} a coefficient: "
            f"{values}. Verify the values, and compare with .rival, the fit without {them}."
        )

    def rival_warning(self) -> FitWarning:
        """Return the rival's own warning, so that adopting it does not hide the choice."""
        name, ours, _ = self._leading_coefficient()
        how = self._difference()
        if self.left_out is not None:
            how = f"leaves out {self._named(self._at_stake())}"
        return FitWarning(
            f"This is the rival of the default fit, in which {name} is {ours}. It {how}. "
            "Its standard errors do not allow for the choice between the two."
        )

    def _at_stake(self) -> Mask:
        rows = np.zeros(self.fit.nobs, dtype=bool)
        rows[self.left_out] = True
        return rows & ~self.fit._estimate.rejected

    def _leading_coefficient(self) -> tuple[str, str, str]:
        """Return the name and both values of the one that differs most, the intercept aside."""
        names = self.fit._design.exog_names
        column = min(self.changed, key=lambda which: names[which] == "Intercept")
        ours, theirs = (fit._estimate.params[0, column] for fit in (self.fit, self.rival))
        gap = abs(ours - theirs)
        return names[column], to_error(ours, gap, 2), to_error(theirs, gap, 2)

    def _difference(self) -> str:
        ours, theirs = self.fit._estimate.rejected, self.rival._estimate.rejected
        verbs = {"keeps": ours & ~theirs, "rejects": theirs & ~ours}
        parts = [f"{verb} {self._named(rows)}" for verb, rows in verbs.items() if rows.any()]
        return ", and ".join(parts) or "rejects the same rows, but weighs the others differently"

    def _rows(self, rows: Mask) -> str:
        noun = "row" if rows.sum() == 1 else "rows"
        return f"{noun} {row_list(self.fit._design.index[rows], _ROWS_WIDTH)}"

    def _named(self, rows: Mask) -> str:
        code = self._code(rows)
        return f"{self._rows(rows)} (where {code})" if code else self._rows(rows)

    def _code(self, rows: Mask) -> str | None:
        """Name a far value that all these rows repeat."""
        design = self.fit._design
        for code in self.codes:
            if code.rows[rows].all():
                value = design.exog[code.rows.argmax(), code.column]
                return f"{design.exog_names[code.column]} = {figure(value, 10)}"
        return None


def rival_section(fit: Fitted, rival: Fitted, changed: Rows) -> list[Part]:
    """Set the coefficients that differ side by side, and list the rows at stake."""
    lines = []
    for column in np.sort(changed[:_MOST_COEFFICIENTS]):
        lines.append([fit._design.exog_names[column]])
        for one in (fit, rival):
            value, error = one._estimate.params[0, column], one._errors()[0, column]
            lines[-1] += [to_error(value, error), to_error(error, error)]
    if len(changed) > _MOST_COEFFICIENTS:
        lines.append([f"({len(changed) - _MOST_COEFFICIENTS} more)", "", "", "", ""])
    table = Table(
        ["Where the rival differs", "this fit", "std err", "rival", "std err"], lines, "lrrrr"
    )
    ours, theirs, notes = fit._estimate.rejected, rival._estimate.rejected, []
    for who, rows in (("the rival", theirs & ~ours), ("this fit", ours & ~theirs)):
        if rows.any():
            opening = f"Rejected only by {who} ({rows.sum():,}): "
            notes.append(opening + row_list(fit._design.index[rows], WIDTH - len(opening)))
    return [table, *notes, "To adopt the rival, go on with res = res.rival."]
