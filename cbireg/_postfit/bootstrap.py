"""The wild bootstrap, which keeps the regressors and the outliers as they are.

Drawing whole rows could give a resample more outliers than the estimator survives. It also repeats
rows, which a high-breakdown fit to a small sample takes for an exact fit. So a resample gives each
kept residual, or each group of them, a random sign (Wu, 1986; Cameron, Gelbach and Miller, 2008).

Residuals are smaller than errors, because the fit follows each row by its hat value h. The missing
share h of the error variance is added to a resample as normal noise. If a factor's levels are
nested in the groups, each level's effect takes up the mean error of its rows. The noise that
replaces that part is then one draw for the whole level.

By default a resample is not fitted, and `_LinearDraw` takes one Newton step toward its fit instead.
A method that has no estimating equations, such as LTS, is always fitted again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbireg._absorb.columns import absorbed_variances
from cbireg._absorb.solver import FOR_SUMS, NormalEquations, effect_variances
from cbireg._caller import warn_caller
from cbireg._core.cases import CaseWeights
from cbireg._core.effects import Effects, is_nested
from cbireg._core.linalg import gram, leverages
from cbireg._core.problem import Problem
from cbireg._core.types import Array, Mask, Rows
from cbireg._covariance.clustered import Clustered, count_groups, few_groups
from cbireg._covariance.size import MOST_SIZE, SizeCheck
from cbireg._design.absorbed import effects_of
from cbireg._design.design import Design
from cbireg._fit.estimate import Estimate, estimating_equations, user_contrasts
from cbireg._fit.fit import Fit
from cbireg._fit.refits import Refit, Refitter
from cbireg._labels import Labels, coefficient_name
from cbireg._options import check_flag, check_share, known_options
from cbireg._parallel import repeat, uses_workers
from cbireg._storable import Storable
from cbireg._tables import Summary, Table, interval_heading, with_named_limits
from cbireg._text import first_few, to_error
from cbireg.exceptions import DataError, FitWarning

_NARROW = 0.75  # of the standard error for independent rows; see `_warn_if_thin`
_MOST_FAILURES = 0.05  # A larger share of resamples that cannot be fitted gets a warning.


class BootstrapResults(Storable):
    """The coefficients of the resamples that :meth:`cbireg.Results.bootstrap` made.

    Examples
    --------
    >>> from cbireg import cbi, datasets
    >>> boot = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).bootstrap(20, progress=False)
    >>> boot.conf_int().shape
    (4, 2)
    """

    def __init__(self, draws: pd.DataFrame, reps: int) -> None:
        self._draws, self._reps = draws, reps

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @known_options
    def summary(self, alpha: float = 0.05, *, labels: Any = None) -> Summary:
        """Return a table of the bootstrap standard errors and percentile intervals.

        ``alpha`` and ``labels`` are as in :meth:`cbireg.Results.summary`.
        """
        limits = self.conf_int(alpha)
        rename = Labels(labels, np.ravel(limits.index.tolist()).tolist())
        rows = []
        for (name, lower, upper), error in zip(limits.itertuples(), self.bse, strict=True):
            # One wild resample can inflate the standard error, and leave the interval narrow.
            ends = (to_error(end, min(error, upper - lower)) for end in (lower, upper))
            rows.append([coefficient_name(name, rename), to_error(error, error), *ends])
        title = f"{100 * (1 - alpha):g}% percentile intervals from {len(self._draws):,} resamples"
        return Summary(title, [Table(["", "std err", *interval_heading(alpha)], rows, "lrrr")])

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients, with a row for each resample that could be fitted."""
        return self._draws.copy()

    @property
    def failures(self) -> int:
        """The number of resamples that could not be fitted."""
        return self._reps - len(self._draws)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient over the resamples."""
        return self._draws.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 - ``alpha`` percentile intervals, with the limits in columns 0 and 1."""
        tail = check_share("alpha", alpha) / 2
        limits = self._draws.quantile([tail, 1 - tail]).T.set_axis([0, 1], axis=1)
        return with_named_limits(limits, alpha)


@dataclass(frozen=True)
class _LinearDraw:
    """Draws the coefficients of a resample by one Newton step from the fit.

    For G groups with random signs v, and p standard normals z, a draw is::

        params + shifts @ v + noise_root @ z

    The idea is that of Salibián-Barrera and Zamar's (2002) fast bootstrap, applied to signs. The
    shifts are enlarged by leverage as well as having noise added, so in small samples the draws
    spread more widely than refits do. That errs on the safe side, as a percentile interval makes no
    allowance for the error in its own width.
    """

    params: Array
    shifts: Array  # (p, groups): how far each group's scores move the coefficients
    noise_root: Array  # (p, p): a root of the covariance that the added noise gives them

    def __call__(self, rng: np.random.Generator) -> Array:
        signs = _signs(rng, self.shifts.shape[1])
        return (
            self.params + self.shifts @ signs + self.noise_root @ rng.normal(size=len(self.params))
        )


def _nested_factors(design: Design, groups: Rows | None) -> Effects | None:
    """Return the factors of the model whose levels each lie within one group, or None.

    They may be absorbed or have dummies. Their rows are in the order of the design's `Problem`.
    """
    problem = design.problem
    factors = {name: f for name, f in design.factors.items() if name in design.terms}
    if groups is None or groups.max() + 1 == problem.n or not (factors or design.absorbed):
        return None
    effects = effects_of(factors | design.absorbed).take(problem.order)
    return replace(effects, roots=problem.root_weights).nested_in([groups], groups >= 0)


def _linear_draw(
    problem: Problem, estimate: Estimate, groups: Rows | None, nested: Effects | None
) -> _LinearDraw:
    """Work out the (p, G) ``shifts`` and the (p, p) ``noise_root`` of a `_LinearDraw`.

    ``groups`` gives the group of each of the problem's rows, and without it every row is a group.
    With the steady `Equations.bread` B, a group's column of ``shifts`` is B t. Here t is the
    group's sum of x * score, enlarged by its leverage as in a jackknife; see
    `Equations.leveraged_scores`.

    The noise has the covariance B M B, where M puts back what the squared scores have lost::

        M = sum over rows of  v² psi'² h x x',   for the fit's mean square v²

    With ``nested`` factors, the part of h that is due to their effects is taken out of that sum. It
    comes back as noise that all the rows of a level share, which adds::

        sum over rows of  v² psi'² w c c'

    where w is the row's weight, and c is the weighted fit of x on those factors' dummies.
    """
    equations = estimating_equations(problem, estimate)
    # Without groups, each copy of a row with a frequency weight has a sign of its own. The sum of
    # their moves is drawn as one move of the same variance.
    copies = problem.counts if groups is None else 1.0
    totals = equations.leveraged_totals(
        np.arange(problem.n) if groups is None else groups, 1.0, copies
    )
    totals /= np.sqrt(np.reshape(copies, (-1, 1)))
    shifts = totals @ equations.bread(steady=True) @ equations.whitener.T
    meat = equations.cross(equations.lost_squares)
    if nested is not None:
        weights = equations.weights
        noise = equations.mean_square * np.square(equations.derivatives / equations.counts)
        common = equations.x - NormalEquations(nested, weights).project(equations.x.T)[1].T
        meat -= equations.cross(noise * weights * effect_variances(nested, weights, FOR_SUMS))
        meat += gram(common @ equations.whitener, noise * weights)
    noise_root = equations.root(meat, steady=True)
    # Both parts go back to the user's units. An exact fit has no errors to resample.
    unit = problem.y_map.spread[0] if estimate.resid_root.any() else 0.0
    shifts, noise_root = (problem.user_directions(rows).T * unit for rows in (shifts, noise_root.T))
    return _LinearDraw(estimate.params[0], np.ascontiguousarray(shifts), noise_root)


@dataclass(frozen=True)
class _RefittedDraw:
    """Makes a resample and fits it from the start. If the fit fails, a draw is the reason why.

    A kept row's response becomes its fitted value, plus its residual times its group's sign, plus
    normal noise. A rejected row stays as it is.
    """

    refitter: Refitter
    estimate: Estimate
    kept: Mask  # the rows that are resampled, in the user's order
    groups: Rows  # the group of each of those rows
    noise_scales: Array  # the standard deviation of each one's added noise, in sigma
    nested: Effects | None  # the factors whose levels each get one more draw of noise
    split: bool  # whether each copy of a row with a frequency weight has a sign of its own

    def __call__(self, rng: np.random.Generator) -> Array | str:
        design, kept = self.refitter.design, self.kept
        if design.level_fit is not None:
            fitted = design.level_fit.fitted_values(design.panel)[kept, None]
        else:
            fitted = (self.estimate.params @ design.exog.T).T[kept]
        signs = _signs(rng, self.groups.max() + 1)[self.groups, None]
        noise = (
            self.noise_scales[:, None] * rng.normal(size=fitted.shape) @ self.estimate.resid_root.T
        )
        if self.nested is not None:
            errors = self.estimate.resid_root @ rng.normal(size=fitted.shape[::-1])
            levels = NormalEquations(self.nested, np.ones(len(fitted))).project(errors)[0]
            noise += replace(self.nested, roots=None).expand(levels).T
        endog, resid = design.endog.copy(), design.endog[kept] - fitted
        if self.split:
            endog[kept] += noise
            mirrored = endog.copy()
            mirrored[kept] -= 2 * resid
            refit = self._refit_split(endog, mirrored, rng)
        else:
            endog[kept] = fitted + resid * signs + noise
            refit = self.refitter(replace(design, endog=endog))
        return refit if isinstance(refit, str) else refit.params.ravel()

    def _refit_split(self, endog: Array, mirrored: Array, rng: np.random.Generator) -> Refit | str:
        """Fit a resample in which each copy of a row with a frequency weight has its own sign.

        A kept row becomes two: one with the response ``endog``, and one with the response that is
        ``mirrored`` in the fit. A binomial draw divides the row's count between them.
        """
        design = self.refitter.design
        counts = design.cases.astype(np.int64)
        flipped = rng.binomial(counts, 0.5 * self.kept)
        counts = np.append(counts - flipped, flipped)
        used = np.flatnonzero(counts)
        rows = used % len(endog)
        resample = replace(
            design.take(rows),
            endog=np.vstack([endog, mirrored])[used],
            case_weights=CaseWeights(counts[used].astype(float), counted=True),
        )
        return self.refitter.take(rows)(resample)


def _refitted_draw(
    refitter: Refitter, estimate: Estimate, groups: Rows | None, nested: Effects | None
) -> _RefittedDraw:
    """Work out how much noise each kept row of a `_RefittedDraw` needs.

    That is sqrt(h / w) sigma, for the row's hat value h in least squares on the rows kept and its
    precision weight w. Here h lacks the part that is due to any ``nested`` factors.
    """
    design = refitter.design
    problem = design.problem
    inside = ~estimate.rejected[problem.order]
    kept = problem.user_rows(inside)
    weights, split = inside * problem.cases, groups is None and problem.counted
    variances = leverages(problem.x, weights) + absorbed_variances(problem, FOR_SUMS)
    roots = np.sqrt(design.precisions)
    places = problem.user_rows(np.arange(problem.n))[kept]
    if nested is not None:
        variances = np.maximum(variances - effect_variances(nested, weights, FOR_SUMS), 0)
        nested = replace(nested.take(places), roots=(roots * np.sqrt(design.counts))[kept])
    hat = np.minimum(variances * problem.cases / problem.counts, 1)
    # The copies of a row share its noise, which is then their mean.
    noise_scales = np.sqrt(hat[places]) / (roots * np.sqrt(design.counts))[kept]
    codes = places if groups is None else groups[places]
    return _RefittedDraw(refitter, estimate, kept, codes, noise_scales, nested, split)


def _signs(rng: np.random.Generator, count: int) -> Array:
    return 2.0 * rng.integers(2, size=count, dtype=bool) - 1


def _read_groups(fit: Fit, groups: Any) -> Rows | None:
    """Return the group of each of the problem's rows, or None if the user gave no groups."""
    design, estimate, estimator = fit.design, fit.estimate, fit.estimate.estimator
    if groups is None:
        if fit.cov_kind.correlated and (estimator is None or estimator.groupings(1)):
            warn_caller(
                FitWarning(
                    f"The fit has cov_type={estimate.cov_type!r}, but this bootstrap takes the "
                    "rows to be independent. Pass groups=, as clusters or as blocks of time."
                )
            )
        return None
    ids, order = design.one_factor(groups, "groups"), design.problem.order
    codes = estimator.distinct_groups(ids.levels.values) if estimator else ids.levels.values
    codes = pd.factorize(codes[order])[0]  # so that the row order changes no draw
    few = few_groups(count_groups(estimate.weights[order], codes))
    for warning in (*map(FitWarning, ids.warnings), *few):
        warn_caller(warning)
    return codes


def _nested_columns(design: Design, groups: Rows) -> Mask:
    """Mark the dummies of the factors whose levels each lie within one group."""
    nested = np.zeros(len(design.exog_names), dtype=bool)
    for name, factor in design.factors.items():
        if name in design.terms and is_nested(factor.values, groups):
            nested[design.terms[name] + design.terms.get("Intercept", [])] = True
    return nested


@np.errstate(all="ignore")
def _warn_if_thin(fit: Fit, groups: Rows, spreads: Array) -> None:
    """Warn of coefficients that so few groups decide that their draws hardly vary.

    The fit follows such a group, as it does one treated firm, and leaves its sign nothing to flip.
    The clustered sandwich must be unreliable for them, and their ``spreads`` must be well below the
    standard errors that independent rows would give.
    """
    design, own = fit.design, next(iter(fit.estimate.formulas.values()))
    errors = np.linalg.norm(own.error_root) * np.linalg.norm(own.root, axis=1)
    # The effect of a level within a group gets noise of its own, and is no part of this check.
    narrow = np.flatnonzero((spreads < _NARROW * errors) & ~_nested_columns(design, groups))
    contrasts = user_contrasts(design)[narrow]
    if len(narrow):
        equations = estimating_equations(design.problem, fit.estimate)
        check = SizeCheck(equations, Clustered({"groups": groups}), groups.max(), None)
        narrow = narrow[check.sizes(check.moves_of(contrasts)) > 2 * MOST_SIZE]
    if len(narrow):
        names = first_few([design.exog_names[at] for at in narrow], 4)
        warn_caller(
            FitWarning(
                f"The bootstrap is unreliable for {names}: too few groups decide it, and the fit "
                "follows them, so the resamples vary less than independent errors would make them."
            )
        )


def bootstrap(
    fit: Fit,
    reps: int,
    *,
    groups: Any,
    refit: bool,
    seed: int,
    n_jobs: int,
    progress: bool,
) -> BootstrapResults:
    """Draw the resamples. The arguments are those of ``Results.bootstrap``."""
    design, estimate = fit.design, fit.estimate
    codes = _read_groups(fit, groups)
    nested = _nested_factors(design, codes)
    task: Callable[[np.random.Generator], Array | str]
    with np.errstate(all="ignore"):
        if check_flag("refit", refit) or not estimate.formulas or fit.by_response:
            task = _refitted_draw(Refitter.of(fit), estimate, codes, nested)
        else:
            task = _linear_draw(design.problem, estimate, codes, nested)
            if uses_workers(n_jobs):  # they would take longer to start than the draws take
                n_jobs = 1
    outcomes = repeat(task, reps, seed, n_jobs, progress)
    errors = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(errors) == reps:
        raise DataError(f"No resample could be fitted: {errors[0]}")
    if len(errors) > _MOST_FAILURES * reps:
        warn_caller(
            FitWarning(f"{len(errors)} of {reps} resamples could not be fitted: {errors[0]}")
        )
    draws = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    if codes is not None and estimate.formulas and len(fit.params) == 1:
        _warn_if_thin(fit, design.problem.user_rows(codes), draws.std(axis=0))
    return BootstrapResults(pd.DataFrame(draws, columns=fit.coefficient_index()), reps)
