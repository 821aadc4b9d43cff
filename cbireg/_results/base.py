"""The results that every estimator returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cbireg._design.options import known_options
from cbireg._inference.fitted import Fitted
from cbireg._report import summary
from cbireg._report.plots import drawing
from cbireg._report.tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(Fitted):
    """What every fit offers, under statsmodels' names.

    Per-row output carries the data's index, and per-coefficient output the term names.
    Results pickle, but a pickle is only meant for the version that wrote it.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.mm("y ~ x", datasets.load("cbi_example"))
    >>> res.outliers.tolist()
    [10, 11]
    >>> res.predict({"x": [12]}).round().tolist()
    [152.0]
    """

    @known_options
    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit: text in a terminal, HTML in Jupyter, and ``.as_latex()``."""
        return summary.assemble(self, alpha, self._facts(), self._sections())

    def _facts(self) -> list[tuple[str, str]]:
        """Return this method's own figures for the summary."""
        return []

    def _sections(self) -> Sequence[Table | str]:
        """Return this method's own tables for the summary."""
        return []

    def plot_weights(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot each row's weight, on ``ax`` or in a new figure."""
        return drawing("rows").weights(self, ax)

    def plot_outlier_map(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot scaled residuals against robust distances, on ``ax`` or in a new figure.

        The cutoffs part regular rows, vertical outliers, and good and bad leverage points.
        """
        return drawing("rows").outlier_map(self, ax)

    @known_options
    def plot_fit(self, response: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the line and its 95% band for one regressor, or else observed against fitted.

        Parameters
        ----------
        response : str, optional
            Which of several responses to draw; the first by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        return drawing("rows").fit(self, response, ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw all of this fit's plots in one figure."""
        return drawing("rows").panel(self)
