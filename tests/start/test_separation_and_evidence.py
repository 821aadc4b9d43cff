"""The statistics by which the start finds codes, chooses a fit and judges a group."""

import statistics

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.robust.norms import TukeyBiweight
from support import THREE, ages, least_squares, linear, matrix

from cbireg import datasets, methods
from cbireg._core.irls import Fits
from cbireg._core.standardize import standardize
from cbireg._start.candidates import candidate_costs
from cbireg._start.evidence import trend_statistic
from cbireg._start.moves import Moves
from cbireg._start.separation import nested_pools


def pools(x, y):
    """Return the rows that each pool leaves out."""
    problem = standardize(
        np.column_stack([np.ones(len(x)), x]), y[:, None], np.zeros(1 + x.shape[1], bool)
    )
    return [np.sort(problem.order[~pool]).tolist() for pool in nested_pools(problem, problem.h)]


def test_trend_statistic_follows_its_formula():
    change, scaled = np.random.default_rng(0).normal(size=(2, 30))
    scaled += change
    c, q = change - change.mean(), np.clip(scaled - np.median(scaled), -1.345, 1.345)
    line = smf.ols("q ~ c", pd.DataFrame({"q": q, "c": c})).fit()
    variance = (np.sum(((q - q.mean()) * c) ** 2) + c @ c * line.mse_resid) / 2
    assert trend_statistic(scaled, change, 2) == pytest.approx(q @ c / np.sqrt(variance))


def test_a_move_is_that_of_least_squares():
    data = datasets.load("pendleton_hocking")
    x = np.column_stack([np.ones(26), data[["x1", "x2", "x3"]]])
    problem = standardize(x, data[["y"]].to_numpy(), np.zeros(4, bool))
    coefs = least_squares(problem.x, problem.y[0])
    sigma = np.linalg.norm(problem.y - problem.x @ coefs) / np.sqrt(22)
    sizes = (problem.y - problem.x @ coefs) / sigma
    moves = Moves(problem, Fits(coefs[None, None], np.ones((1, 26)), np.array([[sigma]]), sizes, 1))
    shifts, errors = moves.of_contrasts(moves.without(np.isin(problem.order, [10, 23])), np.eye(4))
    whole, part = smf.ols(THREE, data).fit(), smf.ols(THREE, data.drop([11, 24])).fit()
    np.testing.assert_allclose(shifts, abs(part.params - whole.params) / whole.bse, rtol=1e-6)
    np.testing.assert_allclose(errors, part.bse / whole.bse * (whole.scale / part.scale) ** 0.5)


def test_a_move_narrows_the_other_rows_residuals():
    data = linear(20, bad=2, shift=(8, 12))
    problem = standardize(matrix(data), data[["y"]].to_numpy(), np.zeros(4, bool))
    coefs = least_squares(problem.x, problem.y[0])
    fit = Fits(
        coefs[None, None], np.ones((1, 20)), np.ones((1, 1)), problem.y - problem.x @ coefs, 1
    )
    whole, part = smf.ols(THREE, data).fit(), smf.ols(THREE, data[2:]).fit()
    expected = np.sqrt(part.ssr / np.square(whole.resid[2:]).sum())
    assert Moves(problem, fit).without(problem.order < 2).narrowing == pytest.approx(expected)


def test_a_move_refits_an_absorbed_factor():
    data = ages(coded=30)
    res = methods.ols("y ~ age", data, absorb="firm", weights="w")
    problem = res._fit.design.problem
    sizes = res.sresid.to_numpy()[None, problem.order]
    moves = Moves(problem, Fits(np.zeros((1, 1, 1)), np.ones((1, 80)), np.ones((1, 1)), sizes, 1))
    shifts, errors = moves.of_contrasts(moves.without(problem.order < 30), np.eye(1))
    whole, part = (smf.wls("y ~ age + C(firm)", d, weights=d["w"]).fit() for d in (data, data[30:]))
    assert shifts[0] == pytest.approx((abs(part.params - whole.params) / whole.bse)["age"])
    assert errors[0] == pytest.approx(
        (part.bse / whole.bse)["age"] * (whole.scale / part.scale) ** 0.5
    )


def test_score_follows_its_formula():
    rng = np.random.default_rng(0)
    u = np.append(rng.normal(size=65), rng.normal(12, 4, 35))
    problem = standardize(np.ones((100, 1)), u[:, None], np.zeros(1, bool))
    fits = Fits(np.zeros((1, 1, 1)), np.ones((1, 100)), np.array([[2.0]]), u[None], 1)
    far = u[np.abs(u) >= 3.5]
    centre = statistics.median_high(far)
    cauchy = stats.cauchy(centre, statistics.median_high(np.abs(far - centre)))
    mixture = (1 - len(far) / 100) * stats.t(8).pdf(u) + len(far) / 100 * cauchy.pdf(u)
    rho = TukeyBiweight(1.547645).rho
    s_scale = optimize.brentq(lambda s: rho(2 * u / s).mean() / rho(9) - 0.5 * 0.99, 0.1, 99)
    cost = 12 * 100 * np.mean(np.abs(u) >= 4.685) ** 4
    expected = 99 * np.log(2) - np.log(mixture).sum() + cost + 3 * np.log(s_scale)
    assert candidate_costs(problem, fits)[0] == pytest.approx(expected, abs=0.01)


def test_removing_one_group_reveals_another():
    points = np.random.default_rng(0).normal(size=(200, 5))
    points[:50] = 0.3 * points[:50] + [8, -8, 0, 0, 0]
    points[-1] = 1e12
    assert pools(points[:, 1:], points[:, 0])[-1] == [*range(50), 199]
