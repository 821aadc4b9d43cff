"""The fit over the data, where the model is small enough; else observed against fitted values."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from cbireg._core.types import Array
from cbireg._explain.explanation import Explanation
from cbireg._fit.fit import Fit
from cbireg._formula.variables import model_variables
from cbireg._labels import Labels
from cbireg._plots import effects, style
from cbireg._plots.marks import Marks, Placed
from cbireg._postfit.cells import reference_grid
from cbireg._postfit.effect import Effect, is_logarithmic, with_curve_points
from cbireg.exceptions import DataError, OptionError

_ALPHA = 0.05
_NO_LABELS = Labels()


def plot_fit(
    fit: Fit,
    which: int,
    ax: Axes | None,
    explanation: Explanation | None,
    label: Any,
    rename: Labels,
    *,
    anchors: Array | None,
) -> Figure:
    """Draw the plot by itself."""
    marks = Marks(fit, explanation, label)
    if anchors is not None and (_only_regressor(fit) is None or anchors.shape[1] != 2):
        raise OptionError("anchors can be drawn only for a CBI fit with one continuous regressor.")
    figure, ax = style.axes(ax, (7.8, 4.6))
    return marks.finish(figure, [place(ax, fit, which, rename, anchors)], ax)


def place(
    ax: Axes, fit: Fit, which: int, rename: Labels = _NO_LABELS, anchors: Array | None = None
) -> Placed:
    """Draw the fit of one response, and return where the rows go."""
    design, kept = fit.design, ~fit.rejected
    name, column = rename(design.endog_names[which]), _only_regressor(fit)
    heading = f"{fit.method} fit"
    if anchors is None and (curves := _curves(ax, fit, which, rename)) is not None:
        ax.set_ylabel(name, **style.LITERAL)
        ax.set_title(f"{heading}\n({curves.note.strip(' .')})" if curves.note else heading)
        return curves
    x = fit.fitted_values()[which] if column is None else design.exog[:, column]
    points = np.empty((0, 2)) if anchors is None else anchors
    x, x_limits, wild_x = style.view(x, kept, points[:, 0])
    y, y_limits, wild_y = style.view(design.endog[:, which], kept, points[:, 1])
    handles: list[Artist] = []
    if column is None:
        handles += ax.plot(x_limits, x_limits, color=style.INK, lw=1, label="observed = fitted")
    else:
        handles += _line_and_band(ax, fit, which, column, x_limits)
    if len(points):
        handles += ax.plot(
            *points.T, "D", mfc="none", mec=style.INK, ms=6, zorder=4, label="anchors"
        )
    ax.set(xlim=x_limits, ylim=y_limits)
    across = f"Fitted {name}" if column is None else rename(design.exog_names[column])
    ax.set_xlabel(across, **style.LITERAL)
    ax.set_ylabel(f"Observed {name}" if column is None else name, **style.LITERAL)
    ax.set_title(heading + style.off_scale(wild_x | wild_y))
    return Placed(ax, x, y, handles)


def _only_regressor(fit: Fit) -> int | None:
    """Return the model's column beside the constant, if it has just one and that is a number."""
    design = fit.design
    varying = [at for at in range(design.exog.shape[1]) if at != design.problem.constant]
    return varying[0] if len(varying) == 1 and not (design.absorbed or design.factors) else None


def _curves(ax: Axes, fit: Fit, which: int, rename: Labels) -> Placed | None:
    """Draw a model of one variable, or of one number and one factor, along the data's own values.

    Draw nothing for any other model, nor for a straight line in one numeric column.
    """
    design, kept = fit.design, ~fit.rejected
    if design.absorbed or design.formula is None or len(model_variables(design)) not in (1, 2):
        return None
    try:
        grid = reference_grid(fit)
        # The number goes along the axis, and a lone factor takes its place.
        along, *others = sorted(grid.axes.values(), key=lambda axis: axis.is_discrete)
        if _only_regressor(fit) is not None and not along.is_date:
            return None
        by = others[0] if others else None
        if by and (along.is_discrete or not by.is_discrete or len(by.points) > effects.MOST_LINES):
            return None
        is_log = is_logarithmic(grid, along.name, kept)
        grid = with_curve_points(grid, along.name, effects.seen_rows(along, kept, is_log), kept)
        effect = Effect.of(fit, grid, along.name, by.name if by else None, which, _ALPHA)
    except DataError:  # as when a fit that was loaded lacks the variable
        return None
    return effects.draw_effect(
        ax, effect, design.endog[:, which], kept, _ALPHA, rename, is_log=is_log
    )


def _line_and_band(
    ax: Axes, fit: Fit, which: int, column: int, limits: tuple[float, float]
) -> list[Artist]:
    estimate, along = fit.estimate, np.linspace(*limits, 100)
    grid = np.repeat(fit.design.exog[:1], len(along), axis=0)
    grid[:, column] = along
    errors = np.linalg.norm(grid @ estimate.response_root(which), axis=1)
    margins = -special.stdtrit(fit.df_resid_inference, _ALPHA / 2) * errors
    means = grid @ estimate.params[which]
    band = np.array([means - margins, means + margins])
    line = effects.draw_curve(ax, along, means, band, "fit", {"color": style.INK})
    return [line, effects.band_key("95%")]
