"""Tests of linear hypotheses, returned as statsmodels' ``ContrastResults``.

statsmodels' own tests invert the covariance with a tolerance that fails when columns are
far apart in scale, so the statistics are computed here from its root.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import distance
from statsmodels.stats.contrast import ContrastResults

from cbireg._caller import issued, warn_caller
from cbireg._core.types import Array
from cbireg._covariance.joint import hotelling_lawley
from cbireg._fit.estimate import (
    joint_size_warnings,
    kronecker_root,
    responses_in,
    size_warnings,
    wald_statistic,
)
from cbireg._fit.fit import Fit
from cbireg._options import check_share
from cbireg._postfit.constraints import (
    conditions,
    each_response,
    find_term,
    interaction_notes,
    level_contrasts,
    nested_constraints,
    read_hypothesis,
    term_constraints,
    tested_terms,
    type_two_constraints,
)
from cbireg._postfit.multiplicity import adjusted
from cbireg._postfit.tested import NotedContrast, NotedWaldTests, Pairwise, written_out
from cbireg._text import first_few
from cbireg.exceptions import FitWarning, OptionError

TYPE_TWO = "Each term is tested after all that do not contain it (type II)."
_TYPE_THREE = "Each term is tested after all the others (type III)."
_CHECKED_PAIRS = 400


def t_test(fit: Fit, hypothesis: Any, *, use_t: bool) -> ContrastResults:
    """Test each of the hypotheses that the user wrote, one by one."""
    matrix, target = _read(fit, hypothesis)
    root, df = fit.estimate.contrast_root(matrix), fit.df_resid_inference
    test = _t_result(matrix @ fit.params.ravel(), target, root, df if use_t else np.inf)
    if not use_t:
        test.distribution = "norm"  # by which statsmodels heads its tables z
    each = (interaction_notes(fit.design, tested_terms(fit.design, row)) for row in matrix)
    test.notes = list(dict.fromkeys(note for notes in each for note in notes))
    test.tested = fit.coefficient_index().tolist(), matrix, target

    def name(row: int) -> str:
        (equation,) = written_out(test.tested[0], matrix[[row]], target[[row]], None)
        return equation.partition(" = ")[0]

    test.notes += issued(size_warnings(fit.design, fit.estimate, matrix, name))
    return test


def wald_test(fit: Fit, hypothesis: Any, *, use_f: bool = True) -> ContrastResults:
    """Test the hypotheses that the user wrote, all together."""
    matrix, target = _read(fit, hypothesis)
    test = _test_jointly(fit, matrix, target, use_f=use_f)
    test.notes = interaction_notes(fit.design, tested_terms(fit.design, matrix))
    test.notes += doubts_about(fit, [("this hypothesis", test)])
    return test


def doubts_about(fit: Fit, tests: list[tuple[str, ContrastResults]]) -> list[str]:
    """Warn of the named F tests that would reject too often, and return that as a table's note."""
    matrices = {name: test.tested[1] for name, test in tests if not np.isnan(test.statistic)}
    return issued(joint_size_warnings(fit.design, fit.estimate, matrices))


def term_tests(
    fit: Fit,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]] | None,
    combine_terms: Sequence[str] | None,
    typ: Any,
) -> NotedWaldTests:
    """Test each term of the model. The arguments are those of ``wald_test_terms``."""
    if typ not in (None, 2, 3, "II", "III"):
        raise OptionError(f"typ must be 2 or 3, not {typ!r}.")
    design, terms, is_two = fit.design, fit.design.terms, typ in (2, "II")
    sets = [
        (name, [name])
        for name, columns in terms.items()
        if (len(columns) > 1 or not skip_single) and not (is_two and name == "Intercept")
    ]
    if is_two and design.aliases:  # as in car, a term that has no column left is listed too
        sets += [(t, [t]) for t in dict.fromkeys(design.aliases.terms) if t not in terms]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
        sets.append((part, [name for name in terms if part in name]))
        if not sets[-1][1]:
            raise OptionError(
                f"combine_terms has {part!r}, which is in none of {first_few(list(terms), 12)}."
            )
    tests = [
        (name, type_two_test(fit, some))
        if is_two
        else (name, _test_jointly(fit, term_constraints(design, some)))
        for name, some in sets
    ]
    tests += [
        (name, _test_jointly(fit, *_read(fit, more))) for name, more in extra_constraints or []
    ]
    table = wald_table(tests)
    table.responses = len(fit.params)
    table.title = f"{fit.method} analysis of variance"
    table.response = ", ".join(design.endog_names)
    table.method = TYPE_TWO if is_two else _TYPE_THREE
    notes = [] if is_two else [note for _, some in sets for note in interaction_notes(design, some)]
    table.notes = notes + doubts_about(fit, tests)
    return table


def type_two_test(fit: Fit, terms: list[str]) -> ContrastResults:
    """Test some terms after all the others that do not contain them."""
    own, higher = type_two_constraints(fit.design, terms)
    if not len(own):  # other terms give all their columns
        return _untestable(0, fit.df_resid_inference)
    own = each_response(fit.design, own)
    if len(higher):
        higher = each_response(fit.design, higher)
        # With too few clusters for all these constraints, the regression leaves only rounding.
        joint = _test_jointly(fit, np.vstack([own, higher]))
        if np.isnan(joint.fvalue):
            return _untestable(len(own), fit.df_resid_inference)
        own = _given_others(own, higher, fit.estimate.contrast_root)
    return _test_jointly(fit, own)


def pairwise_tests(
    fit: Fit,
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> Pairwise:
    """Compare every two levels of a factor. The arguments are those of ``t_test_pairwise``."""
    design, alpha = fit.design, check_share("alpha", alpha)
    term = find_term(list(design.factors), str(term_name)) or term_name
    names, levels, coding = level_contrasts(design, term, factor_labels)
    labels = [f"{second}-{first}" for first, second in combinations(names, 2)]
    if fit.by_response:
        labels = [f"{name}:{label}" for name in design.endog_names for label in labels]
    estimate = fit.estimate
    test = _test_pairs(
        estimate.params @ levels.T,
        [levels @ estimate.response_root(j) for j in range(len(estimate.params))],
        fit.df_resid_inference,
    )
    frame = test.summary_frame(xname=labels)
    if where := conditions(design, term, [term]):
        frame.index.name = f"at {' and '.join(where)}"
    for name in method if isinstance(method, list) else [method]:
        reject, pvalues = adjusted(np.ravel(test.pvalue), name, alpha)
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = pvalues, reject
    notes = interaction_notes(design, [term]) + issued(_doubts_about_pairs(fit, names, levels))
    return Pairwise(frame, term, levels, coding, notes)


def _doubts_about_pairs(fit: Fit, names: list[str], levels: Array) -> list[str]:
    """Check the size of the t tests of pairs of levels, whose contrasts are the rows of ``levels``.

    A level that few rows or clusters decide does most harm beside one that is well known, which
    adds little to the variance. So of many pairs, each level is checked in its most precise ones.
    """
    estimate, count = fit.estimate, len(levels)
    if estimate.estimator is None:
        return []
    root = levels @ next(iter(estimate.formulas.values())).root
    errors = distance.squareform(distance.pdist(root))
    np.fill_diagonal(errors, np.inf)
    partners = min(max(_CHECKED_PAIRS // count, 1), count - 1)
    # Errors that differ only by rounding must not decide the order.
    nearest = errors.astype(np.float32).argsort(axis=1, kind="stable")[:, :partners]
    pairs = sorted({(min(a, b), max(a, b)) for a, some in enumerate(nearest) for b in some})
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    labels = [f"{names[b]}-{names[a]}" for a, b in pairs]
    found = size_warnings(fit.design, estimate, levels[second] - levels[first], labels.__getitem__)
    caveat = f" Only {len(pairs):,} of the pairs were checked." * (partners < count - 1)
    return [warning + caveat for warning in found]


def nested_test(fit: Fit, smaller: Fit) -> tuple[float, float, float]:
    """Test the constraints that give a smaller model. Return F, its p-value and its first df."""
    with np.errstate(all="ignore"):
        matrix = nested_constraints(fit.design, smaller.design)
    test = _test_jointly(fit, matrix)
    doubts_about(fit, [("the smaller model", test)])
    return float(test.fvalue), float(test.pvalue), float(test.df_num)


def _read(fit: Fit, hypothesis: Any) -> tuple[Array, Array]:
    return read_hypothesis(fit.design, hypothesis, several=fit.by_response)


def _test_jointly(
    fit: Fit, matrix: Array, target: Array | float = 0, *, use_f: bool = True
) -> ContrastResults:
    """Test R b = r, for the ``matrix`` R and the ``target`` r."""
    estimate, full_root = fit.estimate, None
    if fit.cov_kind.read is not None and estimate.formulas:
        own = next(iter(estimate.formulas.values()))
        full_root = kronecker_root(matrix, estimate.error_root, own.root)
    test = _wald_result(
        matrix @ estimate.params.ravel() - target,
        estimate.contrast_root(matrix),
        fit.df_resid_inference,
        use_f=use_f,
        full_root=full_root,
        responses=responses_in(estimate, matrix),
    )
    test.tested = fit.coefficient_index().tolist(), matrix, np.zeros(len(matrix)) + target
    return test


def _test_pairs(effects: Array, roots: Sequence[Array], df: float) -> ContrastResults:
    """Test the difference of every two levels, for each of q responses.

    ``effects`` is (q, levels), and ``roots`` has a root of each response's covariance of them.
    """
    first, second = np.triu_indices(effects.shape[1], 1)
    errors = np.concatenate(list(map(distance.pdist, roots)))[:, None]
    return _t_result((effects[:, second] - effects[:, first]).ravel(), 0, errors, df)


def _t_result(effect: Array, target: Array | float, root: Array, df: float) -> ContrastResults:
    """Test each effect, whose covariance is ``root @ root.T``, against its target."""
    errors = np.linalg.norm(root, axis=1)
    with np.errstate(all="ignore"):
        return NotedContrast(effect=effect, t=(effect - target) / errors, sd=errors, df_denom=df)


def _wald_result(
    excess: Array,
    root: Array,
    df: float,
    *,
    use_f: bool,
    full_root: Array | None = None,
    responses: int = 1,
) -> ContrastResults:
    """Test that the differences ``excess``, of covariance ``root @ root.T``, are all zero.

    Redundant constraints count once. A sandwich can be singular for lack of clusters or residuals,
    which must not pass for redundancy. So ``full_root`` is then the root of a covariance that is
    not singular, and if that gives the constraints a higher rank, the statistic is NaN.

    The F of a test across several ``responses`` is that of `hotelling_lawley`.
    """
    statistic, rank = wald_statistic(excess, root)
    if full_root is not None and (wanted := wald_statistic(excess, full_root)[1]) > rank:
        warn_caller(
            FitWarning(
                f"The covariance cannot test {wanted} constraints jointly, as it gives them only "
                f"rank {rank}. The statistic is NaN."
            )
        )
        statistic, rank = np.nan, wanted
    if use_f:
        divisor, df = hotelling_lawley(rank, responses, df)
        return NotedContrast(F=statistic / divisor, df_denom=df, df_num=rank)
    return NotedContrast(statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,))


def _untestable(count: int, df: float) -> ContrastResults:
    """Return the result for ``count`` constraints that have no test."""
    return NotedContrast(F=np.nan, df_denom=df, df_num=count)


def _given_others(matrix: Array, others: Array, root_of: Callable[[Array], Array]) -> Array:
    """Return the constraints R less their regression on other ones, S.

    For coefficients of covariance V, that is R - R V S' (S V S')^-1 S, and ``root_of(S)`` gives a
    root of S V S'. Its Wald statistic is that of R and S together less that of S, which is how
    ``car::Anova`` tests a term after all those that do not contain it. For least squares it
    compares the two models.
    """
    lengths = np.linalg.norm(root_of(others), axis=1, keepdims=True)
    others = others / np.where(lengths > 0, lengths, 1)
    return np.asarray(matrix - np.linalg.lstsq(root_of(others).T, root_of(matrix).T)[0].T @ others)


def wald_table(tests: list[tuple[str, ContrastResults]]) -> NotedWaldTests:
    """Gather named F tests as statsmodels' ``wald_test_terms`` does."""
    rows = [(t.fvalue, float(t.pvalue), t.df_num, t.df_denom) for _, t in tests]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return NotedWaldTests(None, "F", None, pd.DataFrame(rows, [n for n, _ in tests], columns))
