"""Decide which of a rejected row's values are at fault.

If a value is wrong, the row's density is that of its other values, times that of an arbitrary
error. The value for which that is highest is blamed. If the row is odd without it too, the next is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbireg._causes.expected import Expected, RowModel
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array, Mask, Rows

# The log of an arbitrary error is taken to be uniform, over a range of 5 on each side.
E_FOLDS = 10
_MOST_BLAMED = 4
# Sound rows of a long tail lie off the fit too, so a response is this much likelier at fault.
RESPONSE_ODDS = 3.0


@dataclass(frozen=True)
class Faults:
    """S wrong values, each with its row as it would be if the row's other faults were filled in.

    If a row has one fault that only its residual points to, a repair of any variable may explain
    it. So everything is kept for all k variables, and ``is_open`` says which are in question.
    """

    rows: Rows
    blamed: Rows  # the variable of each
    values: Array  # (k, S)
    extra: Array  # (S,): what the other faults add to the variance of the residual
    is_open: Mask  # (k, S)
    centres: Array  # (k, S), and the next two: as in `Expected`
    errors: Array
    log_rests: Array
    log_chances: Array  # (k, S): the log density of the row if this value has an arbitrary error

    @cached_property
    def log_chance(self) -> Array:
        """The log density of each row if any one of the values in question has such an error."""
        return np.asarray(np.logaddexp.reduce(self.log_chances, axis=0))


def find_faults(model: RowModel, rows: Rows, known: Mask) -> Faults:
    """Return one or more faults for each of some rows, given the (k, m) values ``known`` wrong."""
    observed, wrong = model.equation.values(rows), known.copy()
    is_sure = known.any(axis=0)
    every = np.ones((len(wrong), np.count_nonzero(~is_sure)), dtype=bool)
    first = _judge(model, rows[~is_sure], observed[:, ~is_sure], np.zeros(every.shape[1]), every)
    wrong[first.blamed, np.flatnonzero(~is_sure)] = True
    todo = np.arange(len(rows))
    for _ in range(min(_MOST_BLAMED, len(wrong)) - 1):
        filled, added = _fill(model, rows[todo], observed[:, todo], wrong[:, todo])
        extra = added.sum(axis=0)
        is_odd = _is_odd(model, rows[todo], filled, extra) & ~wrong[:, todo].all(axis=0)
        if not len(todo := todo[is_odd]):
            break
        more = _judge(model, rows[todo], filled[:, is_odd], extra[is_odd], ~wrong[:, todo])
        wrong[more.blamed, todo] = True

    is_alone = ~is_sure & (wrong.sum(axis=0) == 1)
    filled, added = _fill(model, rows[~is_alone], observed[:, ~is_alone], wrong[:, ~is_alone])
    variables, places = np.nonzero(wrong[:, ~is_alone])
    own = np.arange(len(wrong))[:, None] == variables
    values = np.where(own, observed[:, ~is_alone][:, places], filled[:, places])
    others = _judge(model, rows[~is_alone][places], values, (added[:, places] * ~own).sum(0), own)
    pairs = zip(vars(first).values(), vars(others).values(), strict=True)
    return Faults(*(np.concatenate([a[..., is_alone[~is_sure]], b], axis=-1) for a, b in pairs))


def _judge(model: RowModel, rows: Rows, values: Array, extra: Array, is_open: Mask) -> Faults:
    """Blame one of the variables that are open in each row."""
    centres, errors, rests, chances = np.full((4, *values.shape), -np.inf)
    for j, asked in enumerate(is_open):
        if asked.any():
            found = model.expected(j, rows[asked], values[:, asked], extra[asked])
            centres[j, asked], errors[j, asked] = found.centre, found.error
            prior = variable_odds(model, j)
            rests[j, asked] = np.nan_to_num(found.log_rest, nan=-1e300)
            chances[j, asked] = np.log(prior) + log_arbitrary(model, j, values[j, asked], found)
    chances = np.where(is_open, np.nan_to_num(rests + chances, nan=-1e300), -np.inf)
    # A column of two values, such as a dummy, is blamed only for a third.
    for j in np.flatnonzero(~model.bulk.is_graded).tolist():
        chances[j, model.bulk.is_ordinary(j, values[j]) & (is_open.sum(axis=0) > 1)] = -1e301
    blamed = chances.argmax(axis=0)
    return Faults(rows, blamed, values, extra, is_open, centres, errors, rests, chances)


def variable_odds(model: RowModel, j: int) -> float:
    """Return the prior weight of a variable's being at fault. More regressors each get less."""
    return RESPONSE_ODDS if j == model.predicted else max(len(model.variables) - 1, 1) ** -0.5


def log_arbitrary(model: RowModel, j: int, x: Array, expected: Expected) -> Array:
    """Return the log density of the values x of a variable, if they have arbitrary errors.

    The log of the distance from the expected value e is uniform. In a positive column, so is that
    of log(x / e), if that gives the higher density, as it does to a value that is far too small.
    """
    scale = model.bulk.scales[j]
    centre = scale.back(expected.centre)
    error = expected.error / np.exp(scale.log_slope(centre))
    distance = np.maximum(np.abs(x - centre), 2 * error)
    if model.bulk.low[j] > 0:
        in_logs = x * np.maximum(np.abs(np.log(x / centre)), 2 * error / centre)
        distance = np.where(in_logs > 0, np.fmin(distance, in_logs), distance)
    return np.asarray(-np.log(E_FOLDS * distance))


def _fill(model: RowModel, rows: Rows, observed: Array, wrong: Mask) -> tuple[Array, Array]:
    """Replace the wrong values by what the sound regressors predict.

    Also return what each of them then adds to the variance of the residual.
    """
    filled, added = np.where(wrong, model.typical(rows), observed), np.zeros(wrong.shape)
    for j in sorted(range(len(wrong)), key=lambda j: j == model.predicted):
        if (some := wrong[j]).any():
            found = model.expected(j, rows[some], filled[:, some], None)
            filled[j, some], added[j, some] = model.bulk.scales[j].back(found.centre), found.added
    return filled, added


def _is_odd(model: RowModel, rows: Rows, values: Array, extra: Array) -> Mask:
    """Mark the rows that lie far off the fit, or have a far value that no other explains."""
    bulk = model.bulk
    is_odd = np.abs(model.misfit(rows, values, extra)) > BISQUARE_TUNING
    deviations = bulk.deviations(rows, values)
    for j, x in enumerate(values):
        if j != model.predicted and (beyond := ~bulk.is_ordinary(j, x)).any():
            mean, spread = bulk.given_others(j, rows[beyond], deviations[:, beyond])
            is_odd[beyond] |= np.abs(bulk.scales[j].to(x[beyond]) - mean) > BISQUARE_TUNING * spread
    return is_odd
