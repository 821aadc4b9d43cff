"""Tests of coefficients, of terms, of pairs of levels and of nested fits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import EVERY, THREE, factored, linear, quietly, thin_sandwich

from cbireg import DataError, FitWarning, OptionError, cbi, methods
from cbireg._postfit.multiplicity import adjusted

FULL = "y ~ x1 * g + x2"


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize(
    "options",
    [{}, {"skip_single": True, "combine_terms": ["x1"], "extra_constraints": [("e", "x1 = x2")]}],
)
@thin_sandwich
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


def test_an_adjustment_counts_only_the_tests_that_were_made():
    reject, raised = adjusted(np.array([0.02, np.nan, 0.04]), "holm", 0.05)
    np.testing.assert_allclose(raised, [0.04, np.nan, 0.04])  # as R's p.adjust gives
    assert reject.tolist() == [True, False, True]
    assert np.isnan(adjusted(np.array([np.nan]), "hs", 0.05)[1]).all()


def test_pairs_that_are_not_estimable_are_refused():
    data = looms().query("wool == 'B' or tension != 'M'")
    with pytest.raises(OptionError, match="not estimable"):
        methods.ols("y ~ wool * tension", data, collinear="drop").t_test_pairwise("tension")


def looms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"wool": ["A", "B"] * 45, "tension": ["H", "L", "M"] * 30})
    return data.assign(x=rng.normal(3, 1, 90), y=rng.normal(size=90))


def test_a_term_in_an_interaction_is_tested_at_a_level():
    data = looms()
    res = methods.ols("y ~ wool * tension", data)
    pairs = res.t_test_pairwise("tension")
    means = data.query("wool == 'A'").groupby("tension")["y"].mean()
    assert pairs.result_frame.loc["M-L", "coef"] == pytest.approx(means["M"] - means["L"])
    assert pairs.result_frame.index.name == "at wool = A"
    for test in (pairs, res.wald_test_terms(), res.f_test("tension"), res.t_test("tension[T.M]")):
        text = " ".join(repr(test).split())
        assert "test of tension holds at wool = A" in text and "write C(wool, Sum)" in text
    assert not res.f_test("tension, wool:tension").notes


def test_the_advised_coding_gives_the_average_effect():
    data = looms()
    pairs = methods.ols("y ~ C(wool, Sum) * tension", data).t_test_pairwise("tension")
    means = data.groupby("tension")["y"].mean()
    assert pairs.result_frame.loc["M-L", "coef"] == pytest.approx(means["M"] - means["L"])
    assert not pairs.notes and pairs.result_frame.index.name is None
    assert "holds at x = 0" in methods.ols("y ~ wool * x", data).f_test("wool").notes[0]
    assert not methods.ols("y ~ wool * center(x)", data).f_test("wool").notes


def test_pairs_need_memory_in_proportion_to_their_table():
    data = linear(900).assign(g=np.arange(900) % 300)
    res = methods.ols("y ~ x1 + C(g)", data)
    tracemalloc.start()
    frame = res.t_test_pairwise("g").result_frame
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * len(frame)  # their contrasts alone would take 2,400 bytes each


@pytest.mark.parametrize("cov_type", ["HC3", "cluster"])
def test_many_pairs_are_checked_without_their_contrasts(cov_type):
    # The last level has 2 rows, or else it has the most rows of all, but in one cluster.
    row = np.arange(1202 if cov_type == "HC3" else 1240)
    data = linear(len(row)).assign(g=np.where(row < 1200, row % 100, 100), firm=row.clip(max=1200))
    with quietly():
        keywords = {"groups": "firm"} if cov_type == "cluster" else None
        res = methods.ols("y ~ C(g)", data, cov_type=cov_type, cov_kwds=keywords)
    tracemalloc.start()
    with pytest.warns(FitWarning, match=r"errors of 100-\d+, .* Only \d+ of the pairs"):
        res.t_test_pairwise("g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5050 * len(row) / 3  # a third of the rows' influence on every pair


def test_the_contrasts_of_pairs_are_those_of_statsmodels():
    ours, peer = methods.ols("y ~ x + tension", looms()), smf.ols("y ~ x + tension", looms()).fit()
    np.testing.assert_allclose(*(fit.t_test_pairwise("tension").contrasts for fit in (ours, peer)))
