"""Patterns in the residuals that blame the model, and the changes to it that a warning suggests.

Each needs a test that clean data pass, and an effect large enough to matter. Rows that stand
apart behind a gap are what a robust fit is for, and are no symptom.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import EllipsisType
from typing import Any

import numpy as np
from scipy import special

from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.search import spread_rows
from cbireg._core.types import Array, Mask, Rows
from cbireg._design.design import Design
from cbireg._design.values import item
from cbireg._fit.solution import Solution
from cbireg._formula.variables import own_units, variables_of
from cbireg._text import advice, figure, limit_text, percent

_MOST_ROWS = 3000  # A sample of this size shows any pattern that matters.
_LEVEL = 0.001  # This is the significance level of a test on the rejected rows.
# A rejected row is far if it lies beyond this many scales. Some methods reject nearer rows too,
# even from clean data.
_FAR = BISQUARE_TUNING
# A pattern needs at least this many far rows, and at least this share of all the rows.
_FEWEST_FAR, _LEAST_SHARE = 4, 0.02
_LOPSIDED = 4  # Errors look skewed only if one side has this many times the far rows of the other.
_SHOULDER = 2.5  # Between here and `_FAR`, a long tail has rows and a normal one has hardly any.
# A tail thins out over these bands of residuals, while a group fills one of them.
_BANDS = _FAR * 1.5 ** np.arange(-2, 12)
_GAP = 3  # A residual lies beyond a gap if it is this many times the next smaller one.
_ONE_SIDE = 0.8  # Far rows whose mean sign is beyond this are a group, and not a wide spread.
_RAMP = 1.3  # In a curve, the outer far rows lie this many times as far off as the inner ones.
# Unequal spreads need at least this ratio, and a test at this level, which clean data rarely fail.
_SPREAD = (3.0, 1e-6)
# These milder limits apply if `_LEAST_SHARE` of the rows are rejected, as the spread then matters.
_COSTLY_SPREAD = (2.5, 1e-4)
_NORMAL_ENTROPY = np.log(2 * np.pi) / 2 + 0.5
_E_FOLDS = 4  # The log of an outlier's residual is taken to be uniform over a range this wide.
_EXACT_RATIO = 1e6  # At a larger ratio of spreads, the narrow part has no errors to speak of.
_FEWEST_IN_PART = 4
_ROUNDED_ROWS = 50  # Rounding a limit for a message may move one in this many rows across it.
_SPLINE_DF = 4


@dataclass(frozen=True)
class _Residuals:
    """One response's residuals, in a sample of the rows or in all of them."""

    name: str
    rows: Rows  # positions in the user's data
    scaled: Array
    fitted: Array
    far: Mask  # rejected, and by any method's standard
    refused: Mask  # rejected though near the fit, with a group and not for its own residual
    slopes: int  # the number of continuous regressors
    cases: Array  # how many each row stands for
    counts: Array  # how many observations each row is, which a sampling weight does not change

    def share(self, some: Mask, among: Mask | EllipsisType = ...) -> str:
        """Return the percentage of the cases that some rows hold."""
        return percent(float(np.average(some[among], weights=self.cases[among])))

    def count(self, some: Mask) -> str:
        """Return the number of observations in some rows."""
        return f"{np.sum(some * self.counts):,.0f}"


# A pattern is sought in a sample. The shares that its message quotes are those of all the rows.
AllRows = Callable[[], _Residuals]


def find_symptoms(design: Design, solution: Solution, slipped: Callable[[], Mask]) -> list[str]:
    """Return a message, with its evidence and a remedy, for each pattern found.

    ``slipped`` marks the user's rows that a typo, a unit or a swap accounts for. A pattern must
    show without them, or else those wrong values are the better account of it.
    """
    if solution.weights.min() == 1:  # least squares judges no row
        return []
    sample = design.problem.representative(_MOST_ROWS)
    found = list(_symptoms(design, solution, sample))
    if found and (wrong := slipped()[design.problem.order[sample]]).any():
        return list(_symptoms(design, solution, sample[~wrong]))
    return found


def _symptoms(design: Design, solution: Solution, sample: Rows) -> Iterator[str]:
    problem, scales = design.problem, solution.scales
    for which in np.flatnonzero(scales > 1e-6 * scales.max()).tolist():
        residuals = partial(_residuals, design, solution, which, scales[which])
        one, whole = residuals(sample), partial(residuals, np.arange(problem.n))
        prefix = f"{one.name}: " if len(scales) > 1 else ""
        for message in (
            _long_tail(design, one, whole),
            _lost_end(design, one, whole),
            _unequal_spread(design, one),
        ):
            if message:
                yield prefix + message


def _residuals(
    design: Design, solution: Solution, which: int, scale: float, sample: Rows
) -> _Residuals:
    """Return the residuals of the response ``which`` in some rows of the problem."""
    problem = design.problem
    rows, rejected = problem.order[sample], solution.rejected[sample]
    resid = problem.y[which, sample] - problem.x[sample] @ solution.coefs[which]
    roots = 1.0 if problem.root_weights is None else problem.root_weights[sample]
    far = rejected & (np.abs(resid) > _FAR * scale)
    return _Residuals(
        name=design.endog_names[which],
        rows=rows,
        scaled=resid / scale,
        fitted=design.endog[rows, which] - resid / roots * problem.y_map.spread[which],
        far=far,
        # A method that trims rejects near rows for their own residuals.
        refused=rejected & ~far & (not solution.trims),
        slopes=problem.z.shape[1],
        cases=np.broadcast_to(problem.cases, problem.n)[sample],
        counts=np.broadcast_to(problem.counts, problem.n)[sample],
    )


def share_of(design: Design) -> str:
    """Return the words after "12% of" in a warning, with their verb."""
    return "the sampling weight is" if design.sampled else "the rows are"


def how_counted(design: Design, *, idle_too: bool = False) -> str:
    """Return a sentence for a warning whose counts are not plain counts of the rows used."""
    parts = []
    if design.case_weights is not None and not design.sampled:
        parts.append("count each row by its frequency weight")
    if design.level_fit and design.level_fit.idle and not idle_too:
        parts.append("leave out the rows set aside")
    if design.suspects and not idle_too:
        parts.append("leave out the rows with a suspect value")
    return f" These figures {' and '.join(parts)}." if parts else ""


def _side(sign: int) -> str:
    return "above" if sign > 0 else "below"


def _long_tail(design: Design, resid: _Residuals, all_rows: AllRows) -> str | None:
    """Look for many rejections on one side, with no gap between them and the rows kept."""
    n, count = len(resid.far), np.count_nonzero(resid.far)
    if count < max(_FEWEST_FAR, _LEAST_SHARE * n):
        return None
    sign = 1 if 2 * np.count_nonzero(resid.scaled[resid.far] > 0) > count else -1
    outward = sign * resid.scaled
    along = np.count_nonzero(outward[resid.far] > 0)
    shoulder = outward[(np.abs(outward) > _SHOULDER) & ~resid.far & ~resid.refused]
    near = np.count_nonzero(shoulder > 0)
    if along < _LOPSIDED * (count - along) or near <= 2 * (len(shoulder) - near):
        return None
    if special.pdtrc(near - 1, n * special.ndtr(-_SHOULDER)) > _LEVEL:
        return None
    if not _thins_out(outward):
        return None
    whole = all_rows()
    ahead, behind = (whole.far & (side * whole.scaled > 0) for side in (sign, -sign))
    return (
        f"The errors look skewed: {whole.share(ahead)} of {share_of(design)} rejected far "
        f"{_side(sign)} the fit and {whole.share(behind)} far {_side(-sign)}, in a tail that "
        f"starts among the rows kept ({whole.count(ahead)} rows {_side(sign)}, and "
        f"{whole.count(behind)} {_side(-sign)}).{how_counted(design)} "
        + advice(
            f"Try a transform of {resid.name}, such as "
            f"{transform_for(design, resid.name, upper=sign > 0)}."
        )
    )


def _thins_out(outward: Array) -> bool:
    """Tell whether scaled residuals get rarer with distance, as a tail does and a group does not.

    They are counted in the `_BANDS`. No count c may exceed 2 m + 2 sqrt(c) + 1, for the least count
    m up to that band.
    """
    bands = np.histogram(outward, _BANDS)[0]
    return not (bands > 2 * np.minimum.accumulate(bands) + 2 * np.sqrt(bands) + 1).any()


def is_smooth_tail(outward: Array) -> bool:
    """Tell whether the positive scaled residuals owe their excess to a tail, and not to a group.

    A tail begins among the rows kept, thins out, and has most of its sum before any wide gap.
    """
    near = np.count_nonzero((outward > _SHOULDER) & (outward < _FAR))
    if not near or special.pdtrc(near - 1, len(outward) * special.ndtr(-_SHOULDER)) > 10 * _LEVEL:
        return False
    tail = np.sort(outward[outward > _SHOULDER])
    beyond_gap = np.append(False, np.cumsum(tail[1:] > _GAP * tail[:-1]) > 0)
    some = outward[spread_rows(len(outward), _MOST_ROWS)]
    return _thins_out(some) and bool(tail[beyond_gap].sum() < tail.sum() / 2)


def _lost_end(design: Design, resid: _Residuals, all_rows: AllRows) -> str | None:
    """Look for an end of a regressor at which the rows bend away from the fit."""
    columns = np.flatnonzero(~design.categorical)
    if np.count_nonzero(resid.far) < _FEWEST_FAR or not len(columns):
        return None
    values = design.exog[np.ix_(resid.rows, columns)].T
    inward = np.concatenate([values, -values])  # each low end, then each high end
    order = np.argsort(inward, axis=1)[:, : len(resid.rows) // 2 + 1]
    untied = np.diff(np.take_along_axis(inward, order, axis=1)) > 0  # an end splits no tie
    found = []
    for sign in (1, -1):
        off = resid.far & (sign * resid.scaled > 0)
        lead = np.cumsum(2 * off[order[:, :-1]] - 1, axis=1) * untied  # rows off, less the others
        for end in np.flatnonzero(lead.max(axis=1) >= _FEWEST_FAR / 2).tolist():
            rows = order[end, : lead[end].argmax() + 1]
            if _is_bend(resid, sign, rows, inward[end], len(inward)):
                found.append((int(off[rows].sum()), end, sign, len(rows)))
    if not found:
        return None
    count, end, sign, size = max(found)
    column, whole = columns[end % len(columns)], all_rows()
    name, own, falls = own_units(design, design.exog_names[column], design.exog[:, column])
    high, limit = (end >= len(columns)) != falls, own[resid.rows[order[end, size - 1]]]
    text = limit_text(own[resid.rows], limit, upper=not high, moved=size // _ROUNDED_ROWS)
    at_end = own[whole.rows] >= float(text) if high else own[whole.rows] <= float(text)
    off, remedy = whole.far & (sign * whole.scaled > 0), curve_for(design, column)
    is_few = count < min(2 * _FEWEST_FAR, _LEAST_SHARE * len(resid.rows))
    if is_few and not _curves(sign * resid.scaled, inward[end], resid.far):
        remedy = "Check those values, as so few rows are no sign of a curve."
    return (
        f"The rejections gather at the {'high' if high else 'low'} end of {name}: from "
        f"{text} {'up' if high else 'down'}, "
        f"{whole.share(off, at_end)} of {share_of(design)} rejected far {_side(sign)} the fit, "
        f"against {whole.share(off, ~at_end)} elsewhere ({whole.count(off & at_end)} of "
        f"{whole.count(at_end)} rows, against {whole.count(off & ~at_end)} of "
        f"{whole.count(~at_end)}).{how_counted(design)} " + advice(remedy)
    )


def _is_bend(resid: _Residuals, sign: int, end: Rows, inward: Array, tries: int) -> bool:
    """Tell whether the rows at one end of a regressor bend away from the fit, toward ``sign``.

    ``end`` are those rows, outermost first, and ``inward`` is the regressor, signed to grow away
    from that end. They must leave the fit gradually and not in one jump. A hypergeometric
    probability, times the number of ends that were ``tried``, must also rule out chance.
    """
    outward = sign * resid.scaled
    off = resid.far & (outward > 0)
    abs_scaled = outward[end[off[end]]]  # outermost first
    count, total, n = len(abs_scaled), int(off.sum()), len(off)
    if count < max(_FEWEST_FAR, _LOPSIDED * (int(resid.far[end].sum()) - count), total / 10):
        return False
    rest = inward[inward > inward[end[-1]]]
    if (
        rest.min() - inward[end[-1]] > (rest.max() - rest.min()) / 2
    ):  # leverage points, behind a gap
        return False
    third = max(count // 3, 2)
    ramp = abs_scaled[:third].sum() > _RAMP * abs_scaled[-third:].sum() and _adjoins(abs_scaled)
    shoulder = np.count_nonzero((outward[end] > _SHOULDER) & ~off[end])
    if not (ramp or shoulder >= max(_FEWEST_FAR, count / 5) or _curves(outward, inward, resid.far)):
        return False
    chance = log_choose(total, count) + log_choose(n - total, len(end) - count)
    return bool(tries * np.exp(chance - log_choose(n, len(end))) < 10 * _LEVEL)


def _curves(outward: Array, inward: Array, far: Mask) -> bool:
    """Tell whether the rows near the fit curve toward the far ones: a t test of the square."""
    values, resid = inward[~far], outward[~far]
    values = (values - values.mean()) / (values.std() or 1)
    square = values * values - 1
    square -= values * np.mean(square * values)
    if square.var() < 1e-8:  # two values show no curve
        return False
    terms = square * (resid - resid.mean())
    return bool(terms.sum() > -special.ndtri(_LEVEL) * np.linalg.norm(terms))


def _adjoins(abs_scaled: Array) -> bool:
    """Tell whether far residuals continue from the ordinary ones, and do not lie beyond a gap.

    The least of them must be near the cutoff for rejection, or within two of their own typical
    spacings of zero.
    """
    half = len(abs_scaled) // 2
    step = (np.sort(abs_scaled)[half] - abs_scaled.min()) / half
    return bool(abs_scaled.min() < max(_RAMP * _FAR, 2 * step))


def log_choose(n: Any, k: Any) -> Array:
    """Return the log of a binomial coefficient."""
    return np.asarray(special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1))


def _unequal_spread(design: Design, resid: _Residuals) -> str | None:
    """Look for errors that are much larger at one end of the fit, or in one level."""
    found = _spread_by_level(design, resid) or _spread_by_fit(design, resid)
    if not found:
        return None
    other = "" if design.problem.root_weights is None else "other "
    remedy = f'Try {other}weights=, as "When the spread is unequal" in the manual shows'
    response = design.endog[:, design.endog_names.index(resid.name)]
    is_plain = own_units(design, resid.name, response)[1] is response
    if found.startswith("grows") and response.min() >= 0 and is_plain:
        remedy += f", or {transform_for(design, resid.name, upper=True)} as the response"
    return f"The spread of the errors {found}. Noisy rows can then pass for outliers. " + advice(
        f"{remedy}."
    )


def _spread_by_level(design: Design, resid: _Residuals) -> str | None:
    if not design.problem.has_levels:
        return None
    found = []
    for name, factor in design.groups().items():
        if contrast := _spread_contrast(resid, factor.values[resid.rows]):
            found.append((*contrast, name, factor.levels))
    if not found:
        return None
    ratio, wide, narrow, name, levels = max(found, key=lambda one: one[0])
    return (
        f"differs by level: it is {figure(ratio, 2)} times as large for {name} = "
        f"{item(levels, wide)} as for {item(levels, narrow)}"
    )


def _spread_by_fit(design: Design, resid: _Residuals) -> str | None:
    """Compare the outer thirds of the fitted values."""
    ranked = np.sort(resid.fitted[~resid.far])
    if len(ranked) < 3 * _FEWEST_IN_PART:
        return None
    third = (len(ranked) - 1) // 3
    limits = ranked[third], ranked[-1 - third]
    # Rows with the same regressors must fall in one part, though rounding parts their values.
    slack = 1e-9 * (ranked[-1] - ranked[0]) + 1e-13 * np.abs(ranked).max()
    if limits[1] - limits[0] <= 2 * slack:
        return None
    ends = 2 * (resid.fitted >= limits[1] - slack) + (resid.fitted <= limits[0] + slack) - 1
    if not (contrast := _spread_contrast(resid, ends) or _fan(resid, ends)):
        return None
    ratio, wide, narrow = contrast
    response = design.endog[:, design.endog_names.index(resid.name)]
    name, own, falls = own_units(design, resid.name, response)
    if own is not response:
        rows = resid.rows[np.argsort(response[resid.rows])]
        limits = tuple(np.interp(limits, response[rows], own[rows]))
    ways = ("more", "less") if falls else ("less", "more")
    places = [f"{figure(limit)} or {way}" for limit, way in zip(limits, ways, strict=True)]
    return (
        f"{'grows' if wide != falls else 'shrinks'} with the fit: it is {figure(ratio, 2)} times "
        f"as large where the fit{'' if own is response else f' of {name}'} is {places[wide]} as "
        f"where it is {places[narrow]}"
    )


def _fan(resid: _Residuals, ends: Rows) -> tuple[float, int, int] | None:
    """Look for a spread that grows so fast with the fit that the noisiest rows are rejected.

    The rows kept cannot show such a spread. So two likelihoods are compared: that of normal errors
    in proportion to the fit, and that of equal errors with some outliers. The result is as in
    `_spread_contrast`, for the outer thirds ``ends`` of the fitted values.
    """
    abs_scaled, far, n = np.abs(resid.scaled), resid.far, len(resid.far)
    count = np.count_nonzero(far)
    if count < max(2, _LEAST_SHARE * n):
        return None
    low, high = resid.fitted[ends == 0], resid.fitted[ends == 1]
    if high.min() <= 0 or high.mean() < _FAR * np.abs(low).mean():  # too mild to cost rows
        return None
    if abs(np.sign(resid.scaled[far]).mean()) > _ONE_SIDE and (
        count > 2 * _FEWEST_FAR or not _adjoins(abs_scaled[far])
    ):
        return None
    rate = np.sqrt(np.mean((abs_scaled / resid.fitted)[ends == 1] ** 2))
    # Near zero, the fit's own error outweighs the rows'.
    spreads = np.maximum(rate * resid.fitted, np.sqrt(np.mean(abs_scaled[ends == 0] ** 2)))
    proportional = -np.sum(
        np.log(spreads) + ((abs_scaled / spreads) ** 2 - 1) / 2 + _NORMAL_ENTROPY
    )
    equal = -(n - count) * (np.log(np.mean(abs_scaled[~far] ** 2)) / 2 + _NORMAL_ENTROPY)
    outliers = -np.log(_E_FOLDS * abs_scaled[far]).sum() - log_choose(n, count)
    if not proportional > equal + outliers:
        return None
    ratio = np.sqrt(np.mean(abs_scaled[ends == 1] ** 2) / np.mean(abs_scaled[ends == 0] ** 2))
    return (float(ratio), 1, 0) if _COSTLY_SPREAD[0] < ratio < _EXACT_RATIO else None


def _spread_contrast(resid: _Residuals, parts: Rows) -> tuple[float, int, int] | None:
    """Compare the spread of the errors between parts of the rows, by an F test of the two extremes.

    ``parts`` numbers each row's part, with -1 for none. If the ratio of spreads is significant and
    large enough to matter, return it with the numbers of the wide and the narrow part.
    """
    near = ~resid.far & (parts >= 0)
    codes, values = parts[near], np.clip(resid.scaled[near], -_FAR, _FAR)
    counts = np.bincount(codes)
    usable = np.flatnonzero(counts >= _FEWEST_IN_PART)
    if len(usable) < 2:
        return None
    squares = np.bincount(codes, values * values) - np.bincount(codes, values) ** 2 / counts
    df = counts[usable] - 1
    variances = squares[usable] / df
    # By confidence limits, so that a small part cannot hide a large one.
    margins = np.exp(2 * np.sqrt(2 / df))
    wide, narrow = np.argmax(variances / margins), np.argmin(variances * margins)
    costly = np.count_nonzero(resid.far) >= _LEAST_SHARE * len(parts)
    least, level = _COSTLY_SPREAD if costly else _SPREAD
    # A robust fit can make one part look narrow, by passing through as many rows as it has slopes.
    free = max(df[narrow] - resid.slopes, 1)
    ratio = variances[wide] / variances[narrow] * free / df[narrow]
    pairs = len(usable) * (len(usable) - 1)
    if not (ratio > least and pairs * special.fdtrc(df[wide], free, ratio) < level):
        return None
    wide, narrow = usable[wide], usable[narrow]
    ratio = _spread(resid, parts == wide) / _spread(resid, parts == narrow)
    return (float(ratio), int(wide), int(narrow)) if least < ratio < _EXACT_RATIO else None


def _spread(resid: _Residuals, part: Mask) -> float:
    """Return the range of the middle 70% of a part's scaled residuals.

    Far rows count only in pairs, one on each side, so that a group of outliers adds nothing.
    """
    scaled = np.sort(resid.scaled[part])
    excess = int(np.sign(resid.scaled[part & resid.far]).sum())
    paired = scaled[max(-excess, 0) : len(scaled) - max(excess, 0)]
    return np.subtract(*np.quantile(paired, [0.85, 0.15]))


def transform_for(design: Design, response: str, *, upper: bool) -> str:
    """Name a transform that shortens a response's upper or lower tail, and is defined for it."""
    values = design.endog[:, design.endog_names.index(response)]
    if not upper:
        top = limit_text(values, values.max(), upper=True)
        return f"I({response}**2)" if values.min() >= 0 else f"np.sqrt({top} - {response})"
    function = "log" if values.min() > 0 else "sqrt" if values.min() == 0 else "arcsinh"
    return f"np.{function}({response})"


def curve_for(design: Design, column: int) -> str:
    """Advise a curve in one of the model's columns, with the forms that its values allow."""
    name, values = design.exog_names[column], design.exog[:, column]
    variables = variables_of(design, name) if design.formula else []
    if len(variables) != 1:
        return "Try a curve."
    others = [term for term in design.terms if variables[0] in variables_of(design, term)]
    if others != [name]:  # a curve in one of them could repeat another
        return f"Try another curve in {variables[0]}."
    forms = [f"np.log({name})"] if values.min() > 0 and name == variables[0] else []
    has_knots = (
        len(np.unique(values)) > 2 * _SPLINE_DF and values.min() < np.median(values) < values.max()
    )
    forms.append(f"bs({name}, df={_SPLINE_DF})" if has_knots else f"poly({name}, 2)")
    return f"Try a curve in place of {name}, such as {' or '.join(forms)}."
