"""Find the wrong values in a fit's rejected rows, with their causes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cbireg._causes.blame import Faults, find_faults
from cbireg._causes.choice import choose
from cbireg._causes.expected import RowModel
from cbireg._causes.findings import CODE, Diagnosis, Slipped
from cbireg._causes.repairs import FITS_WITHIN, Slip, swaps, that_fit, typos
from cbireg._causes.units import FEWEST_ROWS, units
from cbireg._core.standardize import hashed_share
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._values.codes import is_written_as_code
from cbireg._values.proposals import possible_codes
from cbireg._values.suspects import Suspect

_MOST_DIAGNOSED, _FARTHEST = 2000, 300
_UNIT_SHARE = 0.03  # A factor of ten is a unit, and no typo, if this share of the rows has it.
_FAR_HEAP = 3  # A heap of any other number is a code only this many ranges beyond the true values.


class Diagnoser:
    """Diagnoses the rejected rows of a fit, by the equation of one response.

    ``scaled`` has that response's residuals over ``sigma``, in all the rows. A row with a
    frequency weight is written out that many times, but is reported once.
    """

    def __init__(
        self, design: Design, params: Array, sigma: float, rejected: Mask, scaled: Array
    ) -> None:
        self._origins: Rows = np.arange(len(rejected))  # the user's row behind each one here
        if design.case_weights is not None and not design.sampled:
            self._origins = origins = design.case_weights.write_out(self._origins)[0]
            copies = (np.flatnonzero(np.isin(origins, each.rows)) for each in design.suspects)
            suspects = [
                replace(each, rows=rows, values=each.values[each.rows.searchsorted(origins[rows])])
                for each, rows in zip(design.suspects, copies, strict=True)
            ]
            design = replace(design.take(origins), suspects=tuple(suspects))
            rejected, scaled = rejected[origins], scaled[origins]
        self._design, self._rejected, self._scaled = design, rejected, np.nan_to_num(scaled)
        with np.errstate(all="ignore"):
            self.model = RowModel(design, params, sigma, ~rejected)

    @cached_property
    def whole(self) -> Diagnosis:
        """The wrong values of every rejected row."""
        rows = np.flatnonzero(self._rejected)
        found = self._diagnose(rows, np.ones(len(rows)))
        return found.among(self._is_first_copy(found.rows), self._origins)

    @cached_property
    @np.errstate(all="ignore")
    def slipped(self) -> list[Slipped]:
        """The rows of each slip that was found, the commonest first.

        Of very many rejected rows, the farthest and a sample of the others are diagnosed. Each slip
        that is found there then takes the other rows that it mends, if they lie as far off.
        """
        rows = np.flatnonzero(self._rejected)
        if len(rows) <= 2 * _MOST_DIAGNOSED:
            return self.whole.slipped()
        far = np.argpartition(-np.abs(self._scaled[rows]), _FARTHEST)[:_FARTHEST]
        columns = [variable.values[rows] for variable in self.model.variables]
        weights = hashed_share(columns, _MOST_DIAGNOSED / len(rows)) * len(rows) / _MOST_DIAGNOSED
        weights[far] = 1
        found = self._diagnose(rows[weights > 0], weights[weights > 0]).slipped()
        left, extended = rows[weights == 0], []
        for each in found:
            more = self._mended_by(each, left)
            left = np.setdiff1d(left, more, assume_unique=True)
            rows = np.union1d(each.rows, more)
            each = each.with_rows(self.model, rows[self._is_first_copy(rows)])
            extended.append(replace(each, rows=self._origins[each.rows]))
        return sorted(extended, key=lambda each: -len(each.rows))

    @np.errstate(all="ignore")
    def may_have_slipped_response(self) -> bool:
        """Tell cheaply whether some rejected response is under 2/3 or over 3/2 of its fit."""
        equation, rows = self.model.equation, np.flatnonzero(self._rejected)
        if not equation.is_plain_response:
            return True
        values = equation.values(rows)
        response, fit = equation.varying(rows, values, ())(values)
        is_far = np.abs(self._scaled[rows]) > FITS_WITHIN
        return bool((is_far & (np.abs(np.log(np.abs(response / fit))) > np.log(1.5))).any())

    def _is_first_copy(self, rows: Rows) -> Mask:
        return np.asarray((rows == 0) | (self._origins[rows] != self._origins[rows - 1]))

    @np.errstate(all="ignore")
    def in_own_units(self, row: int) -> tuple[str, float, float, float] | None:
        """Undo a transform of the response in one row, or return None if there is none to undo.

        The result is the variable's name, its value, the value that would lie on the fit, and the
        standard deviation of an error there.
        """
        model, j, rows = self.model, self.model.predicted, self._origins.searchsorted([row])
        if j is None or model.equation.is_plain_response:
            return None
        scale, values = model.bulk.scales[j], model.equation.values(rows)
        found, observed = model.expected(j, rows, values, np.zeros(1)), float(values[j, 0])
        values[j] = scale.back(found.centre)
        if not abs(model.misfit(rows, values)[0]) < 0.01:  # as for a negative fit to a root
            return None
        error = found.error / np.exp(scale.log_slope(values[j]))
        return model.variables[j].name, observed, float(values[j, 0]), float(error[0])

    def _mended_by(self, found: Slipped, rows: Rows) -> Rows:
        """Return those of some rows that a slip's repair makes ordinary."""
        model, slip = self.model, found.slip
        rows = rows[np.abs(self._scaled[rows]) >= np.abs(self._scaled[found.rows]).min()]
        values = slip.mended(model.equation.values(rows))
        near = np.all([model.bulk.is_ordinary(j, values[j]) for j in slip.variables], axis=0)
        return rows[near][np.abs(model.misfit(rows[near], values[:, near])) < FITS_WITHIN]

    @np.errstate(all="ignore")  # wild values overflow harmlessly
    def _diagnose(self, rows: Rows, weights: Array) -> Diagnosis:
        model = self.model
        is_code, is_stray = self._known(rows)
        faults = find_faults(model, rows, is_code | is_stray)
        places = rows.searchsorted(faults.rows)
        usable, weights = ~is_code[faults.blamed, places], weights[places]
        tried = (each for find in (typos, units, swaps) for each in find(model, faults, usable))
        repairs = [r for each in tried if len((r := that_fit(model, faults, each)).faults)]
        causes = np.where(usable, choose(model, faults, repairs, self._scaled, weights), CODE)
        counts = np.bincount(causes[causes >= 0], weights[causes >= 0], len(repairs))
        slips = [_named(r.slip, c, len(self._scaled)) for r, c in zip(repairs, counts, strict=True)]
        return _listed(model, faults, slips, causes)

    def _known(self, rows: Rows) -> tuple[Mask, Mask]:
        """Mark the codes in some rows, and the other values that the check of values left out.

        A value that no check left out is a code too, if its column says so and the rows kept lie
        clear of it.
        """
        bulk = self.model.bulk
        codes, strays = np.zeros((2, len(self.model.variables), len(rows)), dtype=bool)
        for j, variable in enumerate(self.model.variables):
            values = variable.values[rows]
            for suspect in self._design.suspects:
                if suspect.variable == variable.name:
                    is_code = self._is_code(j, suspect)
                    (codes if is_code else strays)[j] |= np.isin(rows, suspect.rows)
            beyond = values[~bulk.is_ordinary(j, values) & ~codes[j]]
            if len(beyond) and (
                is_written_as_code(beyond.min()) or is_written_as_code(beyond.max())
            ):
                likely = set(possible_codes(variable.values, 0.0)).difference(variable.handled)
                codes[j] |= np.isin(
                    values, np.intersect1d(beyond, [*filter(is_written_as_code, likely)])
                )
            strays[j] &= ~bulk.is_ordinary(j, values)  # these must compete with the other values
        return codes, strays

    def _is_code(self, j: int, suspect: Suspect) -> bool:
        """Tell whether a value that was left out as a code is sure enough to be called one."""
        bulk, value = self.model.bulk, float(suspect.values[0])
        if not is_written_as_code(value):
            gap = max(bulk.low[j] - value, value - bulk.high[j])
            is_heap = suspect.is_code and len(suspect.rows) >= FEWEST_ROWS
            return is_heap and gap > _FAR_HEAP * (bulk.high[j] - bulk.low[j])
        is_lone = len(suspect.rows) < FEWEST_ROWS and bulk.is_ordinary(j, suspect.values).all()
        return suspect.is_code and not is_lone


@np.errstate(all="ignore")
def diagnosers(design: Design, params: Array, scales: Array, rejected: Mask) -> list[Diagnoser]:
    """Return one for each response, given (q, p) coefficients; none if no row is rejected."""
    if not rejected.any():
        return []
    residuals, found = design.weighted_residuals(params), []
    for j, (name, resid) in enumerate(zip(design.endog_names, residuals, strict=True)):
        one = (
            design
            if len(params) == 1
            else replace(design, endog=design.endog[:, [j]], endog_names=[name])
        )
        found.append(
            Diagnoser(one, params[j], float(scales[j]), rejected, resid / max(scales[j], 1e-100))
        )
    return found


def all_slipped(diagnosers: list[Diagnoser]) -> list[Slipped]:
    """Return the slips of a fit. Of several responses, each is heard only on its own values."""
    if len(diagnosers) == 1:
        return diagnosers[0].slipped
    asked = (each for each in diagnosers if each.may_have_slipped_response())
    return [s for each in asked for s in each.slipped if s.slip.variables == [each.model.predicted]]


def _named(slip: Slip, count: float, n: int) -> Slip:
    """Call a shifted decimal point a unit, if so many rows share it."""
    if slip.cause != "typo" or slip.factor in (1, -1) or count < FEWEST_ROWS:
        return slip
    is_tenfold = 0.05 < slip.factor < 20
    is_rare = count < max(_UNIT_SHARE * n, 2 * FEWEST_ROWS)
    return slip if is_tenfold and is_rare else replace(slip, cause="unit")


def _listed(model: RowModel, faults: Faults, slips: list[Slip], causes: Rows) -> Diagnosis:
    """Write a line for each fault, or for the values that its repair changes."""
    swapped = faults.rows[
        np.isin(causes, [k for k, s in enumerate(slips) if s.partner is not None])
    ]
    lines: list[tuple[Rows, int, Rows, Array, Array]] = []
    for j, scale in enumerate(model.bulk.scales):
        some = (faults.blamed == j) & (causes < 0) & ~np.isin(faults.rows, swapped)
        expected = scale.back(faults.centres[j, some])
        lines.append((faults.rows[some], j, causes[some], expected, np.nan * expected))
    for kind in np.unique(causes[causes >= 0]):
        some, slip = np.flatnonzero(causes == kind), slips[kind]
        if slip.partner is None:
            some = some[~np.isin(faults.rows[some], swapped)]
        rows, mended = faults.rows[some], slip.mend(model, faults, some)
        for j in slip.variables:
            centres = faults.centres[j, some]
            if slip.partner is not None:  # each value is predicted with the other in its place
                centres = model.expected(j, rows, mended, np.zeros(len(rows))).centre
            lines.append((rows, j, causes[some], model.bulk.scales[j].back(centres), mended[j]))
    columns = [
        np.concatenate(part)
        for part in zip(*(np.broadcast_arrays(*line) for line in lines), strict=True)
    ]
    order = np.lexsort((columns[1], columns[0]))
    rows, variables, causes, expected, mended = (column[order] for column in columns)
    values = model.equation.values(rows)[variables, np.arange(len(rows))]
    names = [variable.name for variable in model.variables]
    return Diagnosis(names, slips, rows, variables, causes, values, expected, mended)
