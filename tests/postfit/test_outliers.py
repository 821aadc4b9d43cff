"""``outlier_test``, against statsmodels and at its stated level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import THREE, factored, linear, matrix, quietly

from cbireg import cbi, methods


@pytest.mark.parametrize(
    "options", [{}, {"method": "fdr_bh", "order": True}, {"method": "holm", "cutoff": 0.5}]
)
def test_outlier_test_of_ols_equals_statsmodels(options):
    data = linear(50, bad=2, shift=(0, 6))
    ours, theirs = methods.ols(THREE, data), smf.ols(THREE, data).fit()
    pd.testing.assert_frame_equal(ours.outlier_test(**options), theirs.outlier_test(**options))


def test_outlier_test_is_not_masked():
    data = linear(80, bad=16, shift=(8, 25), spread=0.3)
    with quietly():
        table = cbi(THREE, data).outlier_test(cutoff=0.05)
    assert table.index.tolist() == [*range(16)]
    assert methods.ols(THREE, data).outlier_test(cutoff=0.05).index.min() not in range(16)
    clean = smf.ols(THREE, data[16:]).fit().get_prediction(data[:16])
    np.testing.assert_allclose(
        table["student_resid"], (data["y"][:16] - clean.predicted_mean) / clean.se_obs
    )


@pytest.mark.slow
def test_outlier_test_keeps_its_level_though_the_fit_rejects_good_rows():
    with quietly():
        fits = [
            methods.m(THREE, linear(60, seed), psi="bisquare", tuning=2, scale=1)
            for seed in range(200)
        ]
    assert np.mean([len(fit.outliers) for fit in fits]) > 1
    flagged = sum(not fit.outlier_test(cutoff=0.05).empty for fit in fits)
    assert stats.binom.ppf(0.005, 200, 0.05) <= flagged <= stats.binom.ppf(0.995, 200, 0.05)


def test_outlier_test_of_several_responses_is_hotellings():
    data = factored(40)
    data.loc[0, ["y", "z"]] += [9, -9]
    with quietly():
        table = methods.mlts("y + z ~ x1 + x2 + x3", data).outlier_test()
    x, y = matrix(data), data[["y", "z"]].to_numpy()
    resid = y - x @ np.linalg.lstsq(x[1:], y[1:])[0]
    cov = resid[1:].T @ resid[1:] / 35 * (1 + x[0] @ np.linalg.solve(x[1:].T @ x[1:], x[0]))
    square = resid[0] @ np.linalg.solve(cov, resid[0])
    expected = [np.sqrt(square), stats.f.sf(square * 34 / 70, 2, 34)]
    np.testing.assert_allclose(table.iloc[0, :2], expected)


def test_rows_that_cannot_be_tested():
    data = linear(30).assign(g=["a"] * 29 + ["b"])
    assert methods.ols("y ~ x1 + g", data).outlier_test().isna().sum().tolist() == [1, 1, 1]
    with quietly():
        exact = cbi("y ~ x", {"x": [1, 2, 3, 4, 5, 6], "y": [2, 4, 6, 8, 10, 0]})
    assert exact.sresid.tolist() == [0, 0, 0, 0, 0, -np.inf]
    assert exact.outlier_test()["bonf(p)"].tolist() == [1, 1, 1, 1, 1, 0]
