"""A solution in the user's units and row order, with its covariance and its warnings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from cbireg._absorb.panel import EXACT
from cbireg._core.problem import (
    Problem,
    constant_coefs,
    error_unit,
    problem_coefs,
    problem_directions,
)
from cbireg._core.types import Array, Mask, Rows
from cbireg._covariance.equations import Equations, derivatives_from_weights
from cbireg._covariance.joint import joint_root
from cbireg._covariance.own import OwnFormula
from cbireg._covariance.sandwich import Sandwich, SandwichEstimator
from cbireg._covariance.size import JointTest, SizeCheck
from cbireg._covariance.table import CovChoice
from cbireg._design.design import Design
from cbireg._fit.r_squared import r_squared_by_response, sums_of_squares
from cbireg._fit.solution import Solution
from cbireg._fit.warnings import find_warnings
from cbireg._text import row_list
from cbireg.exceptions import DataError, FitWarning

_MOST_ROUNDING = 0.1  # A fit is refused if rounding exceeds this share of the response's spread.
_ROWS_WIDTH = 40
_NEGLIGIBLE = 1e-13  # In an exact fit, a term below this share of the response's range is zero.


@dataclass(frozen=True)
class Estimate:
    """The stored numbers of a fit: a `Solution` in the user's units and row order.

    The scales are those of a row with precision weight 1. `Fit` derives all else from these.
    """

    params: Array  # (q, p)
    root: Array  # (p, p), of the chosen covariance
    error_root: Array  # (q, q), of the chosen covariance
    resid_root: Array  # (q, q): a root of the covariance of the errors
    weights: Array  # (n,)
    rejected: Mask
    df_model: int
    df_resid: float
    fvalue: float
    error_squares: Array  # weighted sums of squares, per response
    total_squares: Array
    converged: bool
    warnings: tuple[FitWarning, ...]
    derivatives: Array | None = None  # psi', as in `Solution`
    # The method's own covariances, by cov_type. A method without estimating equations has none.
    formulas: dict[str, OwnFormula] = field(default_factory=dict)
    cov_type: str = "nonrobust"
    cov_words: str = ""  # the covariance, for the summary
    cov_df: float | None = None  # of the tests, if it is not df_resid
    cov_warnings: int = 0  # how many of the last warnings are about the covariance
    estimator: SandwichEstimator | None = (
        None  # of the sandwich, for those of predictions and differences
    )
    # None where only the weighted R² is given: in published CBI, and in fits stored before 0.4.
    rsquared: Array | None = None  # (q,)
    # (q, p, k): the root of a sandwich for several responses, which is no Kronecker product. It is
    # then the chosen covariance, in place of ``root`` and ``error_root``.
    joint_root: Array | None = None

    @property
    @np.errstate(all="ignore")
    def weighted_rsquared(self) -> Array:
        """1 - E / T for each response, from its weighted error and total sums of squares."""
        total = self.total_squares
        return np.where((total > 0) & (total < np.inf), 1 - self.error_squares / total, np.nan)

    @property
    def reported_rsquared(self) -> Array:
        """The corrected R² of each response, or the weighted one for a fit that has no other."""
        return self.weighted_rsquared if self.rsquared is None else self.rsquared

    @property
    def adjusted_rsquared(self) -> Array:
        """The `reported_rsquared`, adjusted for the number of coefficients."""
        return 1 - (1 - self.reported_rsquared) * (self.df_resid + self.df_model) / self.df_resid

    def response_root(self, response: int) -> Array:
        """Return a matrix R of p rows, for which R R' is one response's covariance."""
        if self.joint_root is not None:
            return np.asarray(self.joint_root[response])
        return self.root * np.linalg.norm(self.error_root[response])

    def contrast_root(self, matrix: Array) -> Array:
        """Return a root of the covariance of R b, for a (k, q p) ``matrix`` R."""
        if self.joint_root is not None:
            return matrix @ self.joint_root.reshape(self.params.size, -1)
        return kronecker_root(matrix, self.error_root, self.root)

    def errors(self, contrasts: Array) -> Array:
        """Return the (q, k) standard errors of (k, p) contrasts of each response's coefficients."""
        roots = map(self.response_root, range(len(self.params)))
        return np.array([np.linalg.norm(contrasts @ root, axis=1) for root in roots])


def kronecker_root(matrix: Array, error_root: Array, root: Array) -> Array:
    """Return a root of R (EE' ⊗ CC') R' for the ``error_root`` E and the ``root`` C.

    The Kronecker product is never formed.
    """
    mapped = error_root.T @ matrix.reshape(-1, len(error_root), len(root)) @ root
    return mapped.reshape(len(matrix), -1)


def to_user_units(design: Design, solution: Solution, choice: CovChoice) -> Estimate:
    """Translate a solution, give it the chosen covariance, and find its warnings."""
    problem = design.problem
    unit = error_unit(problem)
    solution = _check_precision(design, solution)
    level = constant_coefs(problem)
    weights = solution.weights if solution.anova_weights is None else solution.anova_weights
    resid, centred = problem.y - solution.coefs @ problem.x.T, level is not None
    error_squares, total_squares = sums_of_squares(problem, resid, weights, centred=centred)
    rejected = problem.user_means(solution.rejected * 1.0) == 1
    user_weights, level_fit = problem.user_means(solution.weights), design.level_fit
    if level_fit is not None and level_fit.idle_outliers is not None:
        user_weights, rejected = level_fit.weights, rejected | level_fit.idle_outliers
    rejected |= design.suspect_rows
    first = OwnFormula(solution.root, solution.error_root, solution.df_resid)
    own = _in_user_units(problem, first)
    others = {name: _in_user_units(problem, f) for name, f in solution.other_formulas.items()}
    params = _user_params(design, solution, rejected)
    resid_root = np.atleast_2d(solution.resid_root) * unit[:, None]
    estimate = Estimate(
        params=params,
        root=own.root,
        error_root=np.asarray(own.error_root),
        resid_root=resid_root,
        weights=user_weights,
        rejected=rejected,
        df_model=problem.p - centred,
        df_resid=own.df_resid,
        fvalue=np.nan,
        error_squares=error_squares * unit**2,
        total_squares=total_squares * unit**2,
        converged=solution.failure is None,
        warnings=find_warnings(
            design, solution, rejected, params, np.linalg.norm(resid_root, axis=1)
        ),
        derivatives=None
        if solution.derivatives is None
        else problem.user_rows(solution.derivatives, 1),
        formulas={name: others.get(name, own) for name in choice.formulas},
        rsquared=r_squared_by_response(problem, solution, resid, centred=centred)
        if solution.corrects_rsquared
        else None,
    )
    return _covary(design, estimate, choice, solution, resid, level)


def with_covariance(design: Design, estimate: Estimate, choice: CovChoice) -> Estimate:
    """Return the estimate with another covariance."""
    problem = design.problem
    solution = _first_solution(problem, estimate)
    resid = problem.y - solution.coefs @ problem.x.T
    return _covary(design, estimate, choice, solution, resid, constant_coefs(problem))


def estimating_equations(problem: Problem, estimate: Estimate) -> Equations:
    """Return the equations that an estimate solves for its first response, as in the problem."""
    solution = _first_solution(problem, estimate)
    return _equations(problem, solution, (problem.y - solution.coefs @ problem.x.T)[0])


def size_check(
    design: Design, estimate: Estimate, equations: Equations | None = None
) -> SizeCheck | None:
    """Return the check of an estimate's sandwich, or None if its covariance needs none.

    The check works in the coordinates of the ``equations``, by default those of the problem. A
    covariance that is zero throughout has a warning of its own.
    """
    estimator = estimate.estimator
    if (
        estimator is None
        or estimator.pools
        or not (estimate.root.any() and estimate.error_root.any())
    ):
        return None
    return SizeCheck(
        equations or estimating_equations(design.problem, estimate),
        estimator,
        estimate.cov_df or estimate.df_resid,
        None if design.sampled else next(iter(estimate.formulas)),
    )


@np.errstate(all="ignore")
def size_warnings(
    design: Design, estimate: Estimate, contrasts: Array, name: Callable[[int], str]
) -> list[str]:
    """Check the t test of each of (k, p) contrasts of the user's coefficients; see `SizeCheck`."""
    check = size_check(design, estimate)
    if check is None:
        return []
    p = len(estimate.root)
    # The size depends only on the regressors, so the response that a contrast weighs most will do.
    parts = contrasts.reshape(len(contrasts), contrasts.shape[1] // p, p)
    parts = parts[np.arange(len(parts)), np.abs(parts).sum(axis=2).argmax(axis=1)]
    return check.warnings(parts @ user_contrasts(design), name)


@np.errstate(all="ignore")
def joint_size_warnings(
    design: Design, estimate: Estimate, tests: Mapping[str, Array]
) -> list[str]:
    """Check some F tests, each of which has a name and the (k, q p) matrix R of its constraints."""
    if not tests or (check := size_check(design, estimate)) is None:
        return []
    directions = user_contrasts(design)

    def described(matrix: Array) -> JointTest:
        contrasts = kronecker_root(matrix, estimate.error_root, directions)
        shape = len(matrix), -1, len(directions)
        return JointTest(contrasts.reshape(shape), responses_in(estimate, matrix))

    return check.joint_warnings({name: described(matrix) for name, matrix in tests.items()})


def responses_in(estimate: Estimate, matrix: Array) -> int:
    """Count the independent combinations of the responses' errors that some constraints involve.

    There are no more of them than constraints, so that the F of one constraint is its t squared.
    """
    q, p = estimate.params.shape
    if q == 1:
        return 1
    by_response = matrix.reshape(-1, q, p).swapaxes(0, 1).reshape(q, -1)
    span = linalg.orth(by_response).T
    return min(wald_statistic(np.zeros(len(span)), span @ estimate.error_root)[1], len(matrix))


def user_contrasts(design: Design) -> Array:
    """Return each of the user's coefficients, in a row, as a contrast of the problem's."""
    return design.problem.user_directions(np.eye(design.problem.p)).T


def _user_params(design: Design, solution: Solution, rejected: Mask) -> Array:
    """Return the coefficients. In an exact fit, one of rounding size is 0, and so has no t."""
    params = design.problem.user_coefs(solution.coefs)
    exact = ~np.atleast_2d(solution.resid_root).any(axis=1, keepdims=True)
    if not exact.any() or design.absorbed:
        return params
    reach, y = np.abs(design.exog).max(axis=0), design.endog[~rejected]
    negligible = np.abs(params) * reach < _NEGLIGIBLE * np.ptp(y, axis=0)[:, None]
    return np.where(exact & negligible, 0.0, params)


def _user_root(problem: Problem, root: Array) -> Array:
    return problem.user_directions(root.T).T / np.sqrt(problem.unit_weight)


def _in_user_units(problem: Problem, formula: OwnFormula) -> OwnFormula:
    error_root = np.atleast_2d(formula.error_root) * error_unit(problem)[:, None]
    return OwnFormula(_user_root(problem, formula.root), error_root, float(formula.df_resid))


def _in_problem_units(problem: Problem, formula: OwnFormula) -> OwnFormula:
    root = problem_directions(problem, formula.root.T).T * np.sqrt(problem.unit_weight)
    return OwnFormula(root, formula.error_root / error_unit(problem)[:, None], formula.df_resid)


def _first_solution(problem: Problem, estimate: Estimate) -> Solution:
    """Undo `to_user_units`. The covariance is the method's first own formula."""
    formulas = {name: _in_problem_units(problem, f) for name, f in estimate.formulas.items()}
    first, order = next(iter(formulas.values())), problem.order
    return Solution(
        coefs=problem_coefs(problem, estimate.params),
        weights=estimate.weights[order],
        rejected=estimate.rejected[order],
        resid_root=estimate.resid_root / error_unit(problem)[:, None],
        error_root=first.error_root,
        root=first.root,
        df_resid=first.df_resid,
        derivatives=None if estimate.derivatives is None else estimate.derivatives[order],
        other_formulas=formulas,
    )


def _equations(problem: Problem, solution: Solution, resid: Array, response: int = 0) -> Equations:
    """Return the estimating equations of one response, given its (n,) residuals."""
    weights, derivatives = solution.weights, solution.derivatives
    if derivatives is None:
        derivatives = derivatives_from_weights(weights)
    mean_square = float(np.square(np.atleast_2d(solution.error_root)[response]).sum())
    scores, absorbed = weights * resid, problem.absorbed
    equations = Equations(
        problem.x,
        weights,
        scores,
        derivatives,
        mean_square,
        problem.order,
        absorbed,
        problem.effects,
        user_directions=problem.user_directions,
    ).with_cases(problem.cases, problem.counts)
    # Least squares counts every row, as it would with dummies.
    return equations if weights.min() == 1 else equations.without_lone_rows()


def _covary(
    design: Design,
    estimate: Estimate,
    choice: CovChoice,
    solution: Solution,
    resid: Array,
    level: Array | None,
) -> Estimate:
    """Return the estimate with the chosen covariance, and with all that depends on that choice.

    ``resid`` is (q, n). ``level`` is the result of `constant_coefs`, for the overall F test.
    """
    problem = design.problem
    first = OwnFormula(solution.root, solution.error_root, solution.df_resid)
    formula = solution.other_formulas.get(choice.name, first)
    error = float(np.linalg.norm(formula.error_root))
    found = Sandwich(formula.root * error, choice.words)
    equations = joint = None
    if choice.estimator is not None and error and len(resid) > 1:
        found, joint = _across_responses(problem, solution, resid, choice.estimator)
    elif choice.estimator is not None and error:
        equations = _equations(problem, solution, resid[0])
        found = choice.estimator.estimate(equations)
        formula = replace(formula, root=found.root / error)
    chosen = _in_user_units(problem, formula)
    others = estimate.warnings[: len(estimate.warnings) - estimate.cov_warnings]
    # A factor that is both absorbed and clustered by is warned of once.
    new = tuple(d for d in choice.warnings + found.warnings if str(d) not in map(str, others))
    estimate = replace(
        estimate,
        root=chosen.root,
        error_root=np.asarray(chosen.error_root),
        df_resid=chosen.df_resid,
        joint_root=joint,
        fvalue=_overall_f(solution.coefs[0], found.root, level) if len(resid) == 1 else np.nan,
        cov_type=choice.name,
        cov_words=found.words + _unchecked_words(design, found.unchecked),
        cov_df=found.df,
        estimator=choice.estimator,
    )
    if check := size_check(design, estimate, equations):
        doubts = check.warnings(user_contrasts(design), design.exog_names.__getitem__)
        new += tuple(map(FitWarning, doubts))
    return replace(estimate, warnings=others + new, cov_warnings=len(new))


def _unchecked_words(design: Design, rows: Rows | None) -> str:
    """Return the sentence that names the problem's ``rows`` for which the errors were widened."""
    if rows is None or not len(rows):
        return ""
    labels = design.index[np.unique(design.problem.order[rows])]
    noun, verb = ("row", "is") if len(labels) == 1 else ("rows", "are")
    named = row_list(labels, _ROWS_WIDTH)
    return f". They are widened in case {noun} {named} {verb} wrong, as no other row can check that"


def _across_responses(
    problem: Problem, solution: Solution, resid: Array, estimator: SandwichEstimator
) -> tuple[Sandwich, Array]:
    """Return the sandwich of the fewest df among the responses', and the `joint_root` of all.

    That root is in the user's units. A response that the model fixes exactly has no errors.
    """
    errors = np.atleast_2d(solution.error_root)
    live = np.flatnonzero(errors.any(axis=1)).tolist()
    each = [_equations(problem, solution, resid[j], j) for j in live]
    found = list(map(estimator.estimate, each))
    roots = joint_root(estimator, each, [sandwich.root for sandwich in found], errors[live])
    joint = np.zeros((len(resid), *roots.shape[1:]))
    for j, root in zip(live, roots, strict=True):
        joint[j] = problem.user_directions(root.T).T * problem.y_map.spread[j]
    warnings = {str(warning): warning for sandwich in found for warning in sandwich.warnings}
    fewest = min(found, key=lambda sandwich: sandwich.df or np.inf)
    return replace(fewest, warnings=tuple(warnings.values())), joint


def _check_precision(design: Design, solution: Solution) -> Solution:
    """Refuse a fit that floating point cannot hold, and call a scale of mere rounding zero."""
    problem = design.problem
    scales = solution.scales
    resolution = problem.resolution(solution.coefs)
    if problem.effects is not None:
        resolution = np.maximum(resolution, 20 * EXACT)
    variances = np.square(np.atleast_2d(solution.error_root) * error_unit(problem)[:, None])
    finite = np.isfinite(problem.user_coefs(solution.coefs)).all() and np.isfinite(variances).all()
    if not (finite and (resolution < _MOST_ROUNDING * np.maximum(scales, 1)).all()):
        raise DataError(
            f"The fit needs more range than floating point has: {design.largest_value()}. "
            "Rescale the column, or correct or drop the row."
        )
    if (scales > resolution / 10).any():
        return solution
    zero = np.zeros((len(scales),) * 2)
    return replace(solution, resid_root=zero, error_root=zero, failure=None, other_formulas={})


def apart_from(direction: Array) -> Array:
    """Return the (p - 1, p) matrix R for which R b = 0 just if b is a multiple of ``direction``."""
    pivot, contrasts = int(np.abs(direction).argmax()), np.eye(len(direction))
    contrasts[:, pivot] -= direction / direction[pivot]
    return np.delete(contrasts, pivot, axis=0)


def _overall_f(coefs: Array, root: Array, level: Array | None) -> float:
    """Return the Wald F statistic for the hypothesis that all the fitted values are equal.

    ``level`` are the coefficients that give a constant fit. If the model has none, the hypothesis
    is that all the coefficients are zero. F is NaN if the covariance is singular.
    """
    if level is not None:
        contrasts = apart_from(level)
        coefs, root = contrasts @ coefs, contrasts @ root
    if not (len(coefs) and np.isfinite(root).all()):
        return np.nan
    statistic, rank = wald_statistic(coefs, root)
    return statistic / rank if rank == len(coefs) else np.nan


def wald_statistic(excess: Array, root: Array) -> tuple[float, int]:
    """Return Wald's d'V^- d for differences d of covariance V = ``root @ root.T``, and V's rank.

    The differences are first divided by their standard errors, so that the rank does not depend on
    their units.
    """
    errors = np.linalg.norm(root, axis=1)
    used = errors > 0
    if not used.any():
        return np.inf if excess.any() else np.nan, len(excess)
    left, values, _ = np.linalg.svd(root[used] / errors[used, None], full_matrices=False)
    rank = int((values > 1e-13 * values[0]).sum())
    white = (excess[used] / errors[used]) @ left[:, :rank] / values[:rank]
    return float(white @ white), rank
