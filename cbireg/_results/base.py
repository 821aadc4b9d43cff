"""The results that every estimator returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cbireg._explain.explanation import Explanation
from cbireg._fit.fitted import Fitted
from cbireg._labels import Labels
from cbireg._options import check_flag, check_share, known_options
from cbireg._plots import drawing
from cbireg._postfit.hausman import HausmanTest
from cbireg._postfit.leave_one_out import LeaveOneOut, delete_each
from cbireg._postfit.means import MarginalMeans, reference_grid
from cbireg._results.habits import ADVICE
from cbireg._summary.summary import Layout, assemble, model_title
from cbireg._tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(Fitted):
    """What every fit offers, under statsmodels' names.

    Per-row output carries the data's index, and per-coefficient output the term names.
    Results can be saved, pickled and copied; see :doc:`/saving`.

    Examples
    --------
    >>> from cbireg import datasets, methods
    >>> res = methods.mm("y ~ x", datasets.load("cbi_example"))
    >>> res.outliers.tolist()
    [10, 11]
    >>> res.predict({"x": [12]}).round().tolist()
    [152.0]
    """

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if name in ADVICE:
                # With obj=None, Python adds no guess of its own to the message.
                message = f"{type(self).__name__} has no {name!r}. {ADVICE[name]}"
                raise AttributeError(message, name=name, obj=None)
            return object.__getattribute__(self, name)

    @known_options
    def save(self, path: Any) -> None:
        """Write the fit to a file that :func:`cbireg.load` opens, in later releases too.

        The file holds the model's columns and row labels. If a function or object of yours would
        take other data along, a warning names it; see :doc:`/saving`.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. An existing file is replaced only once the new one is complete. An
            open file may be compressed, as by ``gzip.open(path, "wb")``, or a pipe.
        """
        self._save(path)

    @known_options
    def summary(self, alpha: float = 0.05, *, full: bool = False, labels: Any = None) -> Summary:
        """Describe the fit: text in a terminal, and HTML in Jupyter.

        It also has ``.as_latex()`` and ``.as_csv()``.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - ``alpha``.
        full : bool
            Add the weighted sums of squares, and for CBI and CMR every cluster with its DFFITS²
            and the steps of the fit.
        labels : dict, optional
            The names to print, by variable or by coefficient. A variable's name reaches all its
            terms, so that ``{"x": "Age"}`` prints ``I(x ** 2)`` as "Age²".

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ x2 + C(region)", datasets.load("education"))
        >>> "Region: 4" in res.summary(labels={"x2": "Income", "region": "Region"}).as_latex()
        True
        """
        rename = Labels(labels, self._design.printed_names)
        return assemble(self, alpha, self._layout(rename, full=full), rename)

    @known_options
    def explain(self, data: Any = None) -> Explanation:
        """Gather the rejected rows into a few groups, and say what sets each apart.

        Parameters
        ----------
        data : DataFrame, optional
            The frame that was fitted, with any further columns. Given it, the search also
            takes in the columns that are not in the model, and the index.

        Returns
        -------
        Explanation
            It prints as text or HTML, and has the groups as a frame.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> data = datasets.load("education").assign(clerk=["Ann", "Bo", "Cy", "Di", "Ed"] * 10)
        >>> data.loc[data["clerk"] == "Cy", "y"] *= 10
        >>> cbi("y ~ x2 + x3", data).explain(data).groups.loc[1, "traits"]
        'y about 10 times too large; clerk = Cy, shared by none of the others'
        """
        with np.errstate(all="ignore"):  # wild values overflow harmlessly
            return Explanation(self, data)

    @known_options
    def leave_one_out(
        self,
        groups: Any = None,
        progress: bool = True,
        *,
        n_jobs: int = 1,
        max_refits: int | None = None,
    ) -> LeaveOneOut:
        """Refit without each row, or each group of rows, and show the largest moves.

        Each refit is a whole fit, since a linear approximation would miss the jumps that a robust
        one can make. It keeps this fit's model columns, so a spline keeps its knots.

        Parameters
        ----------
        groups : str or array_like, optional
            A column's name or a value per row. The rows of a group are left out together.
        progress : bool
            Whether to show a progress bar.
        n_jobs : int
            The number of joblib workers; -1 uses every core.
        max_refits : int, optional
            Of more rows or groups than this, half as many are chosen for their influence and half
            as a sample of the others. The default is 500, falling to 100 at 20,000 rows.

        Returns
        -------
        LeaveOneOut
            It prints as text or HTML, and has ``params``, ``moves`` and ``plot()``.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ x2 + x3", datasets.load("education"))
        >>> res.leave_one_out("region", progress=False).params.index.tolist()
        [1, 2, 3, 4]
        """
        deletions = delete_each(
            self._refitter(),
            self._estimate,
            groups,
            max_refits=max_refits,
            n_jobs=n_jobs,
            progress=check_flag("progress", progress),
        )
        return LeaveOneOut(self, deletions, "row" if groups is None else "group")

    @known_options
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: dict[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        response: str | None = None,
        data: Any = None,
    ) -> MarginalMeans:
        """Estimate the mean response at each level of a factor, adjusted for the other variables.

        As in R's emmeans, the levels of the other factors count equally, and numbers are held at
        their means; see :doc:`/effects`.

        Parameters
        ----------
        factor : str or list of str
            The name of a column of the data. Several give a mean for each combination.
        by : str or list of str, optional
            Further columns, within whose levels the means are given and compared.
        at : dict, optional
            A value, or a list of them, for any variable, in place of its mean or all its levels.
            A number needs its values here to serve as ``factor`` or ``by``.
        alpha : float
            The intervals have level 1 - ``alpha``.
        response : str, optional
            Which of several responses to take; the first by default.
        data : DataFrame, optional
            The frame that was fitted. Only a fit that was loaded can need it.

        Returns
        -------
        MarginalMeans
            It prints as text or HTML, and has ``table`` and ``pairwise()``.

        Examples
        --------
        >>> from cbireg import datasets, methods
        >>> data = datasets.load("education")
        >>> means = methods.ols("y ~ C(region)", data).marginal_means("region")
        >>> means.table["mean"].round(1).equals(data.groupby("region")["y"].mean().round(1))
        True
        """
        which = self._response_number(response)
        return MarginalMeans(self, reference_grid(self, at, data), factor, by, which, alpha)

    def hausman_test(self) -> HausmanTest:
        """Compare the coefficients with those of least squares, one by one and jointly.

        Both estimate the same slopes if the errors are alike at all values of the regressors and
        there are no outliers. The differences have the fit's ``cov_type``; see :doc:`/inference`.

        Returns
        -------
        HausmanTest
            It prints as text or HTML, and has ``statistic``, ``pvalue`` and ``table``.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> test = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).hausman_test()
        >>> test.table.loc["x3", ["coef", "ols"]].round(2).tolist()
        [-0.06, 0.38]
        """
        with np.errstate(all="ignore"):
            return HausmanTest(self, f"The {model_title(self)} against least squares")

    def _layout(self, rename: Labels, *, full: bool) -> Layout:
        """Return this method's own part of the summary."""
        return Layout([], self._facts(), self._sections(rename, full=full))

    def _facts(self) -> list[tuple[str, str]]:
        """Return this method's own figures for the summary."""
        return []

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        """Return this method's own tables for the summary."""
        return []

    @known_options
    def plot_weights(
        self, *, ax: "Axes | None" = None, explanation: Explanation | None = None, label: Any = None
    ) -> "Figure":
        """Plot each row's weight; arguments as `plot_fit`."""
        return drawing("rows").single("weights", self, ax, explanation, label)

    @known_options
    def plot_outlier_map(
        self, *, ax: "Axes | None" = None, explanation: Explanation | None = None, label: Any = None
    ) -> "Figure":
        """Plot scaled residuals against robust distances; arguments as `plot_fit`.

        The cutoffs part regular rows, vertical outliers, and good and bad leverage points.
        """
        return drawing("rows").single("map", self, ax, explanation, label)

    @known_options
    def plot_fit(
        self,
        response: str | None = None,
        *,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
        labels: Any = None,
        anchors: bool = False,
    ) -> "Figure":
        """Plot the fit and its 95% band over the data, or else observed against fitted values.

        The first needs a model of one number, through any terms, and at most one factor, each of
        whose levels gets a line. For a larger model, see `plot_effect`.

        Parameters
        ----------
        response : str, optional
            Which of several responses to draw; the first by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        explanation : Explanation, optional
            What `explain` returned. The rejected rows are then coloured by its groups.
        label : int or list, optional
            How many of the most extreme rows to name, or the labels of the rows to name. The
            default is three, with any rejected rows that are heaped on them.
        labels : dict, optional
            The names to print for the variables, as in `summary`.
        anchors : bool
            Whether to draw CBI's anchor points, for a model with one regressor.
        """
        return drawing("fit").plot_fit(
            self,
            self._response_number(response),
            ax,
            explanation,
            label,
            Labels(labels, self._design.printed_names),
            anchors=check_flag("anchors", anchors),
        )

    @known_options
    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        at: dict[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        residuals: bool = True,
        label: Any = None,
        labels: Any = None,
        response: str | None = None,
        data: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot the fit along one variable of the data, through every term that it enters.

        A number gets a curve with a pointwise band, and a factor its means with intervals. The
        other variables are held as in `marginal_means`; see :doc:`/effects`.

        Parameters
        ----------
        variable : str
            The name of a column of the data.
        by : str, optional
            Another column, with a line for each of its levels. A number is taken at its quartiles.
        at : dict, optional
            As in `marginal_means`. For ``variable``, two numbers are the ends of the curve.
        alpha : float
            The band has level 1 - ``alpha``.
        residuals : bool
            Whether to draw the partial residuals: each row's residual, added to its line.
        label, labels, response, ax
            As in `plot_fit`.
        data : DataFrame, optional
            The frame that was fitted. Only a fit that was loaded can need it.

        Examples
        --------
        >>> from cbireg import cbi, datasets
        >>> res = cbi("y ~ np.log(x2) + x3 + C(region)", datasets.load("education"))
        >>> res.plot_effect("x2", by="region", labels={"x2": "Income"}).axes[0].get_xlabel()
        'Income'
        """
        grid = reference_grid(self, at, data)
        return drawing("effects").plot_effect(
            self,
            grid,
            grid.find(variable, "variable"),
            None if by is None else grid.find(by, "by"),
            response=self._response_number(response),
            alpha=check_share("alpha", alpha),
            residuals=check_flag("residuals", residuals),
            label=label,
            rename=Labels(labels, self._design.printed_names),
            ax=ax,
        )

    @known_options
    def plot_residuals(
        self,
        response: str | None = None,
        *,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
    ) -> "Figure":
        """Plot scaled residuals against fitted values, with a smooth; arguments as `plot_fit`."""
        return drawing("rows").single("residuals", self, ax, explanation, label, response)

    @known_options
    def plot_qq(
        self,
        response: str | None = None,
        *,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
    ) -> "Figure":
        """Plot scaled residuals against normal quantiles; arguments as `plot_fit`."""
        return drawing("rows").single("quantiles", self, ax, explanation, label, response)

    @known_options
    def plot_partial(
        self,
        term: str | None = None,
        *,
        response: str | None = None,
        ax: "Axes | None" = None,
        explanation: Explanation | None = None,
        label: Any = None,
        labels: Any = None,
    ) -> "Figure":
        """Plot a variable's part of the fit plus the residuals, against the variable.

        That part is the sum of all the terms that hold only this variable, such as ``x`` and
        ``I(x**2)``. A smooth that leaves the line suggests another curve.

        Parameters
        ----------
        term : str, optional
            A variable, a term of the formula or a coefficient's name. The default is a grid with
            each variable and each interaction.
        response, ax, explanation, label, labels
            As in `plot_fit`. ``ax`` serves for one term.
        """
        which, rename = self._response_number(response), Labels(labels, self._design.printed_names)
        return drawing("partial").plot(self, term, which, ax, explanation, label, rename)

    @known_options
    def plot_diagnostics(
        self, *, explanation: Explanation | None = None, label: Any = None
    ) -> "Figure":
        """Draw this fit's plots in one figure, all but the partial residuals and the effects.

        The arguments are as in `plot_fit`. With an ``explanation``, the dendrogram is left out too.
        """
        return drawing("rows").panel(self, explanation, label)
