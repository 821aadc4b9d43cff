"""The numbers behind the plot of the populations."""

from dataclasses import dataclass

import numpy as np

from cbireg._core.types import Array
from cbireg._fit.fit import Fit
from cbireg._formula.variables import variables_of
from cbireg._postfit.lines import Lines

_CURVE_POINTS = 100


@dataclass(frozen=True)
class Picture:
    """What the plot draws: each row's place, and points along each line."""

    x: Array
    y: Array
    lines: Array  # (k, 2, points): their x and then their y
    x_name: str
    y_name: str


def picture_of(fit: Fit, lines: Lines) -> Picture:
    """Choose the variable in which the lines differ most, and hold the others at their means."""
    design, labels = fit.design, lines.labels
    exog, inside = design.exog, labels > 0
    centred = exog - exog[inside].mean(axis=0)
    name, x, columns, most = "Row", np.arange(len(exog), dtype=float), list[int](), 0.0
    of_one = {c for t, at in design.terms.items() if len(variables_of(design, t)) == 1 for c in at}
    for variable in fit.variables:
        alone = [column for column in variable.columns if column in of_one]
        parts = lines.params[:, alone] @ centred[:, alone].T
        places = [parts[:, labels == j + 1].mean(axis=1) for j in range(len(parts))]
        # Lines differ in their slopes or in where their rows lie; or else the steepest wins.
        apart = np.ptp(parts, axis=0)[inside].mean() + np.ptp(places, axis=0).max()
        score = apart + parts[:, inside].std() / 4
        if np.isin(variable.values, variable.ends).all():  # a dummy is the last resort
            score *= 1e-6
        if alone and score > most:
            name, x, columns, most = variable.name, variable.values, alone, score
    moved = np.delete(centred, columns, axis=1) @ np.delete(lines.params, columns, axis=1).T
    curves = []
    for j, params in enumerate(lines.params):
        own = np.flatnonzero(labels == j + 1)
        along = np.linspace(0, len(own) - 1, _CURVE_POINTS).round().astype(int)
        rows = own[np.argsort(x[own])[along]]
        curves.append([x[rows], exog[rows] @ params - moved[rows, j]])
    y = design.endog[:, 0] - moved[np.arange(len(x)), np.maximum(labels - 1, 0)]
    is_moved = np.abs(moved[inside]).max() > 1e-9 * np.abs(y[inside]).max()
    adjusted = f", adjusted for the {'other ' * bool(columns)}regressors" * bool(is_moved)
    return Picture(x, y, np.array(curves), name, design.endog_names[0] + adjusted)
