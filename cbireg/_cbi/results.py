"""The results of CBI, with its scale and robust mean squares."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cbireg._cbi.history import AnchorClustering, ClusterHistory, Trace, describe_passes
from cbireg._cbi.settings import Settings
from cbireg._core import constants
from cbireg._core.influence import MEASURES, Deletions
from cbireg._core.problem import Problem, error_unit
from cbireg._core.psi import bisquare_derivative, bisquare_weight
from cbireg._core.scale import mad
from cbireg._core.types import Array
from cbireg._covariance.own import OwnFormula, birch_variance, information_root
from cbireg._covariance.table import CovChoice
from cbireg._fit.model import Model
from cbireg._fit.solution import Solution, exact_solution
from cbireg._labels import Labels
from cbireg._options import check_choice
from cbireg._results.clustered import ClusteredResults
from cbireg._results.regression import RegressionResults
from cbireg._start.exact import ExactFit
from cbireg._summary.clusters import CONTRADICTED, LEFT_OUT
from cbireg._tables import Table
from cbireg._text import efficiency_clause, number
from cbireg.exceptions import DataError, FitWarning

_STEPS = ["initial_ols", "main_ols", "main_bi", "final"]
_MOST_STEP_LINES = 6


class CBIResults(ClusteredResults[pd.Series, float], RegressionResults):
    """The results of :func:`cbireg.cbi`, which describe both the fit and its clusters.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> res = cbi("y ~ x1 + x2 + x3", datasets.load("hbk"))
    >>> res.activation.loc[1, ["members", "activated"]].to_dict()
    {'members': [1, 2, 3, 4, 5, 6, 7, 8, 9, 10], 'activated': False}
    """

    def __init__(
        self,
        model: Model,
        trace: Trace,
        settings: Settings,
        choice: CovChoice,
        warnings: tuple[FitWarning, ...],
    ) -> None:
        problem = model._design.problem
        solution, variances = infer(problem, trace, settings)
        kind = "published" if settings.variant == "published" else "default (refined)"
        setup = f"This is the {kind} variant of CBI."
        if settings.efficiency is not None:
            setup = f"{setup[:-1]}, tuned{efficiency_clause(settings.efficiency)}."
        super().__init__(
            model,
            replace(solution, warnings=warnings, corrects_rsquared=settings.variant == "refined"),
            setup,
            choice,
            anchor_distances=problem.user_rows(trace.square_distances),
            **self._record_clusters(model._design, trace.labels, trace.activation, trace.h),
        )
        self._note_barred(trace.barred, CONTRADICTED)
        self._note_barred(settings.left_out(problem), LEFT_OUT)
        spread = error_unit(problem)[0]
        self._variant, self._tuning, self._delta = settings.variant, settings.tuning, settings.delta
        self._v2, self._vw2 = (float(variance * spread**2) for variance in variances)
        self._steps = np.concatenate([problem.user_coefs(coefs) for coefs in trace.steps])
        self._step_scales = [scale * spread for scale in trace.scales]
        self._pi = problem.user_rows(np.broadcast_to(trace.activation.fit.pi, problem.n), 1)
        if trace.history is None:
            self._passes = problem.take(trace.sample).without_memo(), trace.initial, trace.final
        else:
            self.cluster_history = trace.history

    def _clustering(self, which: str = "final") -> AnchorClustering:
        return getattr(self.cluster_history, check_choice("which", which, ("final", "initial")))

    def _anchors(self) -> Array:
        return self.cluster_history.final._anchors

    @property
    def variant(self) -> str:
        """The variant of CBI that was fitted: ``"refined"`` or ``"published"``."""
        return self._variant

    @property
    def tuning(self) -> float:
        """The tuning constant of the bisquare weight function."""
        return self._tuning

    @property
    def v2(self) -> float:
        """Birch's robust error mean square v², on which ``cov_type="v2"`` is based.

        For n rows and p coefficients, with the scale σ, the scaled residuals u and the bisquare
        function ψ, it is::

            v² = n² σ² Σψ(u)² / ((n - p) (Σψ'(u))²)

        The default variant multiplies this by 1 + 2 / (n - p), to correct for small samples. In the
        published variant, u is also divided by the `leverage_weights`. See :doc:`/statistics`.
        """
        return self._v2

    @property
    def vw2(self) -> float:
        """The robust error mean square v_w², on which ``cov_type="vw2"`` is based.

        It has the formula of `v2`, with the sum of the robustness weights, `nobs_effective`, in
        place of the number of rows n.
        """
        return self._vw2

    @property
    def leverage_weights(self) -> pd.Series:
        """Each row's leverage weight π, which is always 1 in the default variant.

        A row's robustness weight is computed from r / (π σ), for its residual r and the scale σ. In
        the published variant, π is 1 in the main cluster, and elsewhere min(1, c / d²), where d is
        the row's robust distance and c is the 0.95 chi-square quantile.
        """
        return self._by_row(self._pi, "leverage_weight")

    @cached_property
    def cluster_history(self) -> ClusterHistory:
        """The ``initial`` and ``final`` clustering; see :class:`cbireg.AnchorClustering`."""
        return describe_passes(self._fit.design, *self._passes, self._labels)

    @property
    def steps(self) -> pd.DataFrame:
        """The coefficients at each stage of the fit, with a column for each stage.

        - ``initial_ols`` is least squares on the rows that the robust start keeps, or in the
          published variant on the main cluster of the initial clustering.
        - ``main_ols`` is least squares on the final main cluster.
        - ``main_bi`` is the bisquare fit to that cluster.
        - ``final`` is the reported fit, which includes the activated clusters.
        """
        stages = np.concatenate([self._steps, self._fit.params]).T
        return pd.DataFrame(stages, self._fit.design.exog_names, _STEPS)

    def joint_influence(self) -> pd.DataFrame:
        """Measure how much least squares on all the rows changes without each minor cluster.

        The result has a row for each minor cluster, and a column for each measure of
        :func:`cbireg.diagnostics.joint_influence`. The measures are NaN for a cluster without which
        the model cannot be fitted.
        """
        if self._fit.design.absorbed:
            raise DataError(
                "joint_influence cannot measure the change in absorbed effects. Put the factors in "
                "the formula, or use leave_one_out()."
            )
        problem = self._fit.design.raw_problem
        labels = self._labels[problem.order]
        deletions = Deletions(problem.x, problem.y[0], problem.cases)
        index = pd.RangeIndex(1, len(self._activated), name="cluster")
        rows = [deletions.measures(np.flatnonzero(labels == label)) for label in index]
        return pd.DataFrame(rows, index, list(MEASURES), dtype=float)

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Effective rows (n_w)", number(self.nobs_effective, 3)),
            ("Half sample (h)", f"{self._h:,}"),
            ("Tuning, delta", f"{self.tuning:.4g}, {self._delta:g}"),
            ("Scale (sigma_CBI)", number(self.scale)),
            ("v²", number(self.v2, 3)),
            ("v_w²", number(self.vw2, 3)),
            self._rsquared_fact(),
        ]

    def _sections(self, rename: Labels, *, full: bool) -> Sequence[Table | str]:
        tests = super()._sections(rename, full=full)
        if not full:
            return tests
        rows = [[rename(name), *map(number, stages)] for name, *stages in self.steps.itertuples()]
        if len(rows) > _MOST_STEP_LINES:
            left = len(rows) - _MOST_STEP_LINES + 1
            rows[-left:] = [[f"({left} more)", "", "", "", ""]]
        scales = [*self._step_scales, self._step_scales[1], self.scale]
        rows.append(["scale", *map(number, scales)])
        steps = Table(["Steps", "initial OLS", "main OLS", "main BI", "final"], rows, "lrrrr")
        clusters = self._cluster_sections(self.cluster_history.initial)
        return [*tests, *clusters, steps]


def infer(
    problem: Problem, trace: Trace, settings: Settings
) -> tuple[Solution, tuple[float, float]]:
    """Turn the final fit of a run into a `Solution`, and also return its v² and v_w².

    Both are `birch_variance`, and the covariance is that mean square times (X'WX)^-1. The published
    variant first renews the scale as the MAD of the residuals. The default multiplies each mean
    square by 1 + 2 / df.
    """
    fit, p, c = trace.activation.fit, problem.parameters, settings.tuning
    if not fit.scale.any():
        return exact_solution(problem, ExactFit(fit.coefs[0], fit.weights[0] > 0)), (0.0, 0.0)
    weights, scaled, scale = fit.weights[0], fit.scaled[0], float(fit.scale[0, 0])
    if settings.variant == "refined":
        scores, derivatives = weights * scaled, bisquare_derivative(scaled, c) * (weights > 0)
    else:
        resid = scaled * fit.pi * scale
        scale = float(mad(resid))
        scaled = resid / (fit.pi * scale)
        scores, derivatives = bisquare_weight(scaled, c) * scaled, bisquare_derivative(scaled, c)
    counts = {"v2": problem.nobs, "vw2": problem.total(weights)}
    variances = {}
    for name, count in counts.items():
        variances[name] = birch_variance(problem, scale, scores, derivatives, count)
        if settings.variant == "refined":
            variances[name] *= 1 + constants.SMALL_SAMPLE_DF / max(count - p, 1)
    root = information_root(problem.x, weights * problem.cases)
    solution = Solution(
        coefs=fit.coefs[0],
        weights=weights,
        rejected=weights == 0,
        resid_root=scale,
        error_root=np.sqrt(variances["vw2"]),
        root=root,
        df_resid=max(counts["vw2"] - p, 1),
        failure=fit.failure,
        other_formulas={"v2": OwnFormula(root, np.sqrt(variances["v2"]), max(problem.nobs - p, 1))},
        bisquare_tuning=c if settings.variant == "refined" else None,
    )
    return solution, (variances["v2"], variances["vw2"])
