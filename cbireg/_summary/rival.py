"""What a fit says of its rival, and the rival of itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from cbireg._core.constants import RIVAL_MOVE
from cbireg._core.types import Mask, Rows
from cbireg._fit.fit import Fit
from cbireg._formula.variables import own_units
from cbireg._labels import Labels, coefficient_name
from cbireg._summary.rows import row_names
from cbireg._tables import WIDTH, Part, Table
from cbireg._text import advice, counted, figure, percent, row_list, to_error
from cbireg._values.suspects import Suspect
from cbireg.exceptions import FitWarning

LEVEL = "the mean fitted value"
_ROWS_WIDTH = 40
_MOST_COEFFICIENTS = 5
_WIDER = 1.5  # A warning mentions a standard error that is this many times the fit's own.


class Grounds(Enum):
    """Why a fit has a rival. Each value is the advice that the summary then gives."""

    CODE = "If that is a missing-value code, adopt the rival: go on with res = res.rival."
    BATCH = "If those rows are faulty, adopt the rival: go on with res = res.rival."
    DISAGREE = "If those rows are wrong or unlike the rest, go on with res = res.rival."
    CLOSE = "If the rival has the better list of outliers, go on with res = res.rival."
    POPULATION = "To describe the larger population alone, go on with res = res.rival."
    UNCHECKED = "If the values are right, keep this fit. The rival shows what the other rows say."


class Difference(NamedTuple):
    """One quantity in which a fit and its rival differ."""

    response: int
    column: int  # of the coefficient, or -1 for a point on a curve
    name: str
    move: float  # in the fit's default standard errors
    error: float  # the rival's default standard error, in the same units


@dataclass(frozen=True)
class Rivalry:
    """How a fit and its rival differ."""

    fit: Fit
    rival: Fit
    differences: list[Difference]  # the largest first
    grounds: Grounds
    left_out: Rows | None  # the group that the rival was made without, unless it is a runner-up
    remote: bool  # whether that group is far out in the regressors
    codes: Sequence[Suspect]  # the possible codes that the check of values kept

    @property
    def changed(self) -> Rows:
        """The positions in ``params.ravel()`` of the coefficients that differ, the most first."""
        p = self.fit.params.shape[1]
        return np.array([d.response * p + d.column for d in self.differences if d.column >= 0], int)

    @property
    def when_to_adopt(self) -> str:
        """The summary's sentence on when to adopt the rival."""
        is_code = self.left_out is not None and self._code(self._at_stake())
        return (Grounds.CODE if is_code else self.grounds).value

    def warning(self) -> FitWarning:
        """Return the fit's warning."""
        first = self._leading
        if self.left_out is None:
            change = self._change("{name} is {theirs} and not {ours}")
            return FitWarning(
                f"Another fit is about as well supported, in which {change}. It "
                f"{self._difference()}. " + advice("Compare with .rival, which is that fit.")
            )
        if self.grounds is Grounds.POPULATION:
            return self._population_warning()
        rows = self._at_stake()
        one = rows.sum() == 1
        them, they = ("it", "it decides") if one else ("them", "they decide")
        change = self._change(f"{{name}} is {{ours}} with {them} and {{theirs}} without")
        if first.column >= 0 and (first.move <= RIVAL_MOVE or self.grounds is Grounds.UNCHECKED):
            place = first.response, first.column
            if (ratio := self.rival.errors[place] / self.fit.errors[place]) > _WIDER:
                change += f", with about {figure(ratio, 2)} times the standard error"
        rival = f".rival, the fit without {them}{self._further_rejections(rows)}"
        if code := self._code(rows):
            return FitWarning(
                f"The fit rests on {self._rows(rows)}, where {code}, apart from its other values: "
                f"{change}. " + advice(f"If that is a code for a missing value, use {rival}.")
            )
        where = "so far out" if self.remote else "so far apart from the others"
        opening = (
            f"The fit rests on {self._rows(rows)}, {where}{self._range(rows)} that {they} "
            f"{'a coefficient' if first.column >= 0 else 'a curve'}: {change}."
        )
        if self.grounds is Grounds.UNCHECKED:
            return FitWarning(
                f"{opening} The other rows neither contradict nor confirm that, so the estimate "
                f"relies on {'this row' if one else 'these rows'}, and on the model holding there. "
                + advice("Check that the values are right.")
            )
        if self.grounds is Grounds.BATCH:
            return FitWarning(
                f"{opening} Their residuals are much more alike than the others', as in a batch "
                "that shares one fault. "
                + advice(
                    f"If they are such a batch, use {rival}. If they are only less noisy, keep "
                    "them, and try weights or a log."
                )
            )
        return FitWarning(
            f"{opening} The other rows disagree with {them}, by "
            f"{figure(first.move / first.error, 2)} standard errors. "
            + advice(
                "Check the values, and whether another curve or a log fits all the rows. If "
                f"{'it is' if one else 'they are'} wrong, use {rival}."
            )
        )

    def _population_warning(self) -> FitWarning:
        assert self.left_out is not None
        cases = self.fit.design.cases
        share = percent(cases[self.left_out].sum() / cases.sum())
        change = self._change("{name} is {ours} here, and {theirs} in the larger population")
        return FitWarning(
            "The rows seem to form two populations, each with its own line, and this fit is a "
            f"compromise between them: {change}. The smaller has "
            f"{counted(len(self.left_out), 'row')} ({share}), and .rival is the fit without them. "
            + advice(
                "Call populations(data) for both lines, and for the column that tells them apart."
            )
        )

    def rival_warning(self) -> FitWarning:
        """Return the rival's own warning, so that adopting it does not hide the choice."""
        change = self._change("{name} is {theirs} here and {ours} in the default fit")
        how = self._difference()
        if self.left_out is not None:
            how = f"leaves out {self._named(self._at_stake())}"
        if self.grounds is Grounds.POPULATION:
            how = "describes the larger of two populations, and leaves the other out"
        return FitWarning(
            f"This is a rival: {change}. It {how}. "
            "Its standard errors do not allow for the choice between the two."
        )

    def _at_stake(self) -> Mask:
        rows = np.zeros(self.fit.row_count, dtype=bool)
        rows[self.left_out] = True
        return rows & ~self.fit.rejected

    @property
    def _leading(self) -> Difference:
        """The quantity that differs most, the intercept and the mean aside."""
        return min(
            self.differences, key=lambda each: (each.name == LEVEL, each.name == "Intercept")
        )

    def _change(self, template: str) -> str:
        """Word the leading difference. For a coefficient, fill in its name and both values."""
        response, column, name, move, _ = self._leading
        if len(self.fit.params) > 1:
            name += f" for {self.fit.design.endog_names[response]}"
        if column < 0:
            size = f"{figure(move, 2)} standard errors"
            if name == LEVEL:
                return f"{name} differs from its rival's by {size}"
            return f"{name} differs by up to {size} at the rows that both fits keep"
        ours, theirs = (
            to_error(fit.params[response, column], fit.errors[response, column])
            for fit in (self.fit, self.rival)
        )
        return template.format(name=name, ours=ours, theirs=theirs)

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
        column = int(gaps.argmax())
        name, values, _ = own_units(design, design.exog_names[column], design.exog[:, column])
        limits = dict.fromkeys([figure(values[rows].min(), 4), figure(values[rows].max(), 4)])
        return f" ({name} is {' to '.join(limits)})"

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
        for code in self.codes:
            if rows[code.rows].sum() == rows.sum():
                return code.words()
        return None


def rival_section(
    fit: Fit, rival: Fit, changed: Rows, when_to_adopt: str, rename: Labels
) -> list[Part]:
    """List the rows at stake, and set the coefficients that differ side by side."""
    lines, names = [], fit.coefficient_index()
    for place in np.sort(changed[:_MOST_COEFFICIENTS]):
        lines.append([coefficient_name(names[place], rename)])
        for one in (fit, rival):
            value, error = one.params.item(place), one.errors.item(place)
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
    notes.append(advice(when_to_adopt))
    return [*notes, table] if lines else [*notes]
