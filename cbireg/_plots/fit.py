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
from cbireg._postfit.effect import Effect, is_logarithmic, with_curve_points
from cbireg._postfit.means import reference_grid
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
    if column is None and (curves := _curves(ax, fit, which, rename)) is not None:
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
    """Return the model's column beside the constant, if it has just one."""
    design = fit.design
    varying = [at for at in range(design.exog.shape[1]) if at != design.problem.constant]
    return varying[0] if len(varying) == 1 and not design.absorbed else None


def _curves(ax: Axes, fit: Fit, which: int, rename: Labels) -> Placed | None:
    """Draw a model of one number and at most one factor. For any other, draw nothing."""
    design, kept = fit.design, ~fit.rejected
    if design.absorbed or design.formula is None or len(model_variables(design)) > 2:
        return None
    try:
        grid = reference_grid(fit)
        numbers = [name for name, axis in grid.axes.items() if not axis.is_discrete]
        by = next((name for name, axis in grid.axes.items() if axis.is_discrete), None)
        if len(numbers) != 1 or (by and len(grid.axes[by].points) > effects.MOST_LINES):
            return None
        is_log = is_logarithmic(grid, numbers[0], kept)
        seen = effects.seen_rows(grid.axes[numbers[0]], kept, is_log)
        grid = with_curve_points(grid, numbers[0], seen, kept)
        effect = Effect.of(fit, grid, numbers[0], by, which, _ALPHA)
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
    line = effects.draw_curve(
        ax, along, grid @ estimate.params[which], margins, "fit", {"color": style.INK}
    )
    return [line, effects.band_key("95%")]
