"""Tests of terms, of pairs of levels, of nested fits and of outliers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import EVERY, THREE, linear, matrix, quietly

from cbireg import DataError, OptionError, cbi, methods

FULL = "y ~ x1 * g + x2"


def factored(n=90):
    rng = np.random.default_rng(4)
    return linear(n).assign(g=rng.choice(["a", "b, c", "d"], n), z=rng.normal(size=n))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize(
    "options",
    [{}, {"skip_single": True, "combine_terms": ["x1"], "extra_constraints": [("e", "x1 = x2")]}],
)
def test_wald_test_terms_equals_statsmodels(cov_type, options):
    data = factored()
    ours = methods.ols(FULL, data, cov_type=cov_type).wald_test_terms(**options)
    theirs = smf.ols(FULL, data).fit(cov_type=cov_type, use_t=True).wald_test_terms(**options)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "C(g, Treatment('d'))"])
@pytest.mark.parametrize("start", ["1", "0"])
def test_pairwise_equals_statsmodels(term, start):
    data, formula = factored(), f"y ~ {start} + {term} + x1"
    ours, theirs = (
        fit.t_test_pairwise(term, ["hs", "bonf"])
        for fit in (methods.ols(formula, data), smf.ols(formula, data).fit())
    )
    pd.testing.assert_frame_equal(ours.result_frame, theirs.result_frame)
    np.testing.assert_allclose(ours.contrasts, theirs.contrasts)
    np.testing.assert_allclose(ours.term_encoding_matrix, theirs.term_encoding_matrix)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("C(g)", [1, 2]),
        ("g", [1, 2]),
        ("g = 0", [1, 2]),
        ("g:x1", [4, 5]),
        ("g, x2 = 0", [1, 2, 6]),
        (["C(g)", "x1:C(g)[T.b, c]"], [1, 2, 4]),
    ],
)
def test_a_term_stands_for_its_columns(text, columns):
    with quietly():
        res = cbi("y ~ x1 * C(g) + x2", factored())
    effect, cov = res.params.iloc[columns], res.cov_params().iloc[columns, columns]
    test = res.f_test(text)
    assert test.df_num == len(columns)
    assert test.fvalue == pytest.approx(effect @ np.linalg.solve(cov, effect) / len(columns))


def test_terms_with_several_responses():
    res = methods.mlts("y + z ~ g + x1", factored())
    assert res.f_test("z:g").fvalue == pytest.approx(res.f_test(np.eye(8)[5:7]).fvalue)
    expected = res.f_test(np.eye(8)[[1, 2, 5, 6]]).fvalue
    assert res.wald_test_terms().table.loc["g", "statistic"] == pytest.approx(expected)
    assert res.compare_f_test(methods.mlts("y + z ~ x1", factored()))[0] == pytest.approx(expected)
    pairs = res.t_test_pairwise("g").result_frame
    assert pairs.loc["z:d-a", "coef"] == pytest.approx(res.params.loc["g[T.d]", "z"])


@pytest.mark.parametrize("smaller", ["x1 + x2", "I(x1 + 3 * x2) + C(g == 'd')", "0 + x2", "1"])
def test_compare_f_test_equals_statsmodels(smaller):
    data = factored().assign(x2=lambda d: 500 + d["x2"], w=np.arange(1, 91))
    ours = [methods.ols(f, data, weights="w") for f in (FULL, f"y ~ {smaller}")]
    theirs = [smf.wls(f, data, weights=data["w"]).fit() for f in (FULL, f"y ~ {smaller}")]
    np.testing.assert_allclose(ours[0].compare_f_test(ours[1]), theirs[0].compare_f_test(theirs[1]))


def test_nested_fits_that_reject_different_rows():
    data = linear(100).assign(shifted=np.arange(100) < 15)
    data["y"] += 20 * data["shifted"]
    with quietly():
        larger, smaller = cbi(THREE + " + shifted", data), cbi(THREE, data)
    # The smaller model fits its own rows as closely, having rejected all the evidence.
    assert len(smaller.outliers) >= 15 and smaller.scale < 1.1 * larger.scale
    statistic, pvalue, df = larger.compare_f_test(smaller)
    assert statistic == pytest.approx(larger.tvalues["shifted[T.True]"] ** 2)
    assert pvalue < 1e-20 and df == 1


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x3", {}, OptionError, "no restriction"),
        ("y ~ x2 + x1", {}, OptionError, "no restriction"),
        (THREE, {}, OptionError, "on the larger fit"),
        ("x3 ~ x1", {}, DataError, "same response"),
        ("y ~ x1", {"subset": range(1, 100)}, DataError, "row 0 is in only one"),
        ("y ~ x1", {"weights": np.arange(1, 101)}, DataError, "same weights"),
    ],
)
def test_fits_that_cannot_be_compared(formula, options, error, message):
    with pytest.raises(error, match=message):
        methods.ols("y ~ x1 + x2", linear()).compare_f_test(
            methods.ols(formula, linear(), **options)
        )


@pytest.mark.parametrize("method", EVERY)
def test_aliased_columns_are_left_out(method):
    data = linear(60).assign(both=lambda d: d["x1"] + d["x2"])
    with quietly():
        res, plain = method(THREE + " + both", data, collinear="drop"), method(THREE, data)
    assert res.aliased == ["both"] and plain.aliased == []
    np.testing.assert_allclose(res.conf_int(), plain.conf_int())
    np.testing.assert_allclose(res.predict(data.head()), plain.predict(data.head()))


def test_only_estimable_hypotheses_are_tested():
    data = linear(60).assign(both=lambda d: d["x1"] + d["x2"])
    res, plain = methods.ols(THREE + " + both", data, collinear="drop"), methods.ols(THREE, data)
    assert res.f_test("x1 + both = 2").fvalue == pytest.approx(plain.f_test("x1 = 2").fvalue)
    assert res.f_test([0, 0, 0, 1]).fvalue == pytest.approx(plain.f_test("x3").fvalue)
    assert res.wald_test_terms().table.index.tolist() == ["Intercept", "x1", "x2", "x3"]
    for hypothesis in ("both", "both = 1", "x1 = 2", [0, 1, 0, 0]):
        with pytest.raises(OptionError, match="not estimable"):
            res.t_test(hypothesis)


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


def test_bad_options():
    res = methods.ols(FULL, factored())
    with pytest.raises(OptionError, match="multipletests"):
        res.outlier_test("tukey")
    with pytest.raises(OptionError, match="no factor 'x1'"):
        res.t_test_pairwise("x1")
    with pytest.raises(OptionError, match="2 names for 3 levels"):
        res.t_test_pairwise("g", factor_labels=["p", "q"])
    with pytest.raises(OptionError, match="'x9', which is in none"):
        res.wald_test_terms(combine_terms=["x9"])
