"""Marginal means: against R's emmeans, and against averages of predictions."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SINGLE, effects_reference, quietly, thin_sandwich, without_a_cell

from cbireg import DataError, FitWarning, OptionError, cbi, methods
from cbireg._postfit.tukey import tukey_pvalues

PEER, DATA = effects_reference()
CROSSED = "y ~ a * b + x"
CURVES = "np.log(y) ~ a * (x + I(x**2)) + np.log(x):z + poly(z, 2) + male"
CASES = {
    "crossed": (CROSSED, {}, {"factor": "a"}),
    "by": (CROSSED, {}, {"factor": "a", "by": "b"}),
    "at": (CROSSED, {}, {"factor": "a", "at": {"x": [2, 7], "b": ["u", "w"]}}),
    "curves": (CURVES, {}, {"factor": "a"}),
    "spline": ("y ~ b * bs(x, df=4)", {}, {"factor": "b", "by": "x", "at": {"x": [2, 7]}}),
    "numbered": ("y ~ C(dose, Sum) * male + x", {}, {"factor": "dose", "by": "male"}),
    "weighted": (CROSSED, {"weights": "w"}, {"factor": "a"}),
    "hc3": (CROSSED, {"cov_type": "HC3"}, {"factor": "a"}),
    "empty_cell": (CROSSED, {"collinear": "drop"}, {"factor": "a", "by": "b"}),
    "empty_margin": (CROSSED, {"collinear": "drop"}, {"factor": "a"}),
    "cut": ("y ~ a + C(w // 2) + I(x > 3)", {}, {"factor": "a"}),
    "firms": ("y ~ a + x + b", {"absorb": "firm"}, {"factor": "a"}),
}
COVARIANCES = [
    {},
    {"cov_type": "HC1"},
    {"cov_type": "HC3", "weights": "w"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    {"freq_weights": "w"},
    {"sampling_weights": "w"},
]


def assert_same(ours, theirs, rtol=1e-7):
    np.testing.assert_allclose(ours.table, theirs.table, rtol=rtol)
    np.testing.assert_allclose(ours.pairwise(), theirs.pairwise(), rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
@thin_sandwich
def test_ols_equals_emmeans(name):
    formula, options, asked = CASES[name]
    data = without_a_cell(DATA) if name.startswith("empty") else DATA
    means, peer = methods.ols(formula, data, **options).marginal_means(**asked), PEER["means"][name]
    for column, found in means.table.items():
        np.testing.assert_allclose(found, np.array(peer[column], dtype=float), rtol=1e-7)
    for column, expected in peer["pairs"].items():  # R's qtukey has four digits
        if name.startswith("empty") and column in ("pvalue", "ci_lower"):
            continue  # Before 1.8.8, emmeans adjusted for pairs that are not estimable too.
        tolerance = 1e-3 if column == "ci_lower" else 1e-7
        found = means.pairwise()[column]
        np.testing.assert_allclose(found, np.array(expected, dtype=float), atol=tolerance)
    assert ("not estimable" in str(means)) == name.startswith("empty")


def test_an_adjustment_counts_only_the_estimable_pairs():
    res = methods.ols(CROSSED, without_a_cell(DATA), collinear="drop")
    cells = res.marginal_means(["a", "b"])
    plain = cells.pairwise("none").dropna()
    assert len(plain) == 8 * 7 / 2
    tukey = stats.studentized_range.sf(np.sqrt(2) * plain["t"].abs(), 8, res.df_resid)
    np.testing.assert_allclose(cells.pairwise()["pvalue"].dropna(), tukey, atol=1e-7)
    found = cells.pairwise("bonferroni")["pvalue"].dropna()
    np.testing.assert_allclose(found, (28 * plain["pvalue"]).clip(upper=1))
    # Beside the empty cell, one pair is left, which needs no adjustment.
    means = res.marginal_means("a", at={"b": "w"})
    np.testing.assert_allclose(means.pairwise(), means.pairwise("none"), atol=1e-6)


def test_two_factors_give_every_cell():
    means = methods.ols(CROSSED, DATA).marginal_means(["b", "a"])
    np.testing.assert_allclose(means.table["mean"], PEER["means"]["cells"]["mean"])
    np.testing.assert_allclose(
        means.pairwise()["pvalue"], PEER["means"]["cells"]["pairs"]["pvalue"], atol=1e-7
    )
    assert means.table.index.names == ["b", "a"] and means.pairwise().index[0] == "u p - u q"


@given(st.floats(0.01, 9), st.integers(3, 200), st.floats(1, 5000))
def test_tukeys_pvalues_are_scipys(t, means, df):
    expected = stats.studentized_range.sf(np.sqrt(2) * t, means, df)
    assert tukey_pvalues(np.array([t]), means, df)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("method", "options"), [*product(SINGLE, [{}]), *product([cbi], COVARIANCES[1:])]
)
@thin_sandwich
def test_a_mean_is_the_average_prediction_on_the_grid(method, options):
    with quietly():
        res = method("y ~ a * b + b:np.log(x) + male", DATA, **options)
    x = np.average(DATA["x"], weights=res.case_weights)
    rows = pd.DataFrame(product("pqr", "uvw", [0, 1], [x]), columns=["a", "b", "male", "x"])
    # The predictions are linear in the coefficients, so unit ones give the model's columns.
    columns = res._fit.design.new_rows(rows)[0].reshape(3, 6, -1).mean(axis=1)
    table, test = res.marginal_means("a").table, res.t_test(columns)
    np.testing.assert_allclose(table["mean"], res.predict(rows).groupby(rows["a"]).mean())
    np.testing.assert_allclose(table["std_err"], test.sd)
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]], test.conf_int())


@pytest.mark.parametrize("options", COVARIANCES[:-1])
@pytest.mark.parametrize("absorb", [["dose"], ["dose", "b"]])
@thin_sandwich
def test_absorbed_factors_are_averaged_as_dummies_are(options, absorb):
    dummies = "".join(f" + C({name})" for name in absorb)
    with quietly():
        absorbed = methods.ols("y ~ a * x + z:C(dose)", DATA, absorb=absorb, **options)
        plain = methods.ols("y ~ a * x + z:C(dose)" + dummies, DATA, **options)
    for asked in ({}, {"by": "dose"}, {"at": {"dose": [1, 5]}}):
        assert_same(absorbed.marginal_means("a", **asked), plain.marginal_means("a", **asked))


@pytest.mark.parametrize("method", [cbi, methods.mm, methods.m])
@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}])
def test_at_one_absorbed_level_a_mean_is_a_prediction(method, options):
    with quietly():
        res = method("y ~ a + x", DATA, absorb="dose", **options)
    table = res.marginal_means("a", at={"x": 3, "dose": 2}).table
    new = res.get_prediction({"a": list("pqr"), "x": 3, "dose": 2})
    np.testing.assert_allclose(table[["mean", "std_err"]].T, [new.predicted_mean, new.se_mean])
    with pytest.raises(OptionError, match="'dose' is absorbed"):
        res.marginal_means("dose")


def test_an_average_over_nested_absorbed_factors_is_not_estimable_but_its_differences_are():
    data = DATA.assign(sector=DATA["firm"] > 5)
    nested, plain = (methods.ols("y ~ a + x", data, absorb=a) for a in (["firm", "sector"], "firm"))
    means = nested.marginal_means("a")
    assert means.table.isna().all(axis=None) and "not estimable" in str(means)
    np.testing.assert_allclose(means.pairwise(), plain.marginal_means("a").pairwise())


def test_clusters_that_hold_the_absorbed_levels_warn():
    options = {"absorb": "firm", "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    with pytest.warns(FitWarning, match="too narrow"):
        means = methods.ols("y ~ a + x", DATA, **options).marginal_means("a")
    assert "too narrow" in " ".join(str(means).split())


@pytest.mark.parametrize("treatment", ["C(treated)", "treated"])
def test_a_treatment_of_whole_absorbed_levels_warns_that_its_own_effect_is_left_out(treatment):
    data = DATA.assign(treated=DATA["firm"] % 2)
    res = methods.ols(f"y ~ a + x + x:{treatment}", data, absorb="firm")
    for show in (res.marginal_means, lambda name: res.plot_effect("x", by=name)):
        with pytest.warns(FitWarning, match="treated never varies within a level of firm"):
            show("treated")
    assert "never varies" not in str(res.marginal_means("a"))


def test_frequency_weights_equal_repeated_rows():
    long = DATA.loc[DATA.index.repeat(DATA["w"])]
    counted, repeated = cbi(CROSSED, DATA, freq_weights="w"), cbi(CROSSED, long)
    assert_same(counted.marginal_means("a"), repeated.marginal_means("a"), rtol=1e-5)


def test_a_rejected_code_does_not_move_the_grid():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 3, 9999))
    with quietly():
        res = cbi("y ~ a + x", data)
    at = {"x": DATA["x"][3:].mean()}
    assert_same(res.marginal_means("a"), res.marginal_means("a", at=at))


def test_a_level_whose_rows_are_all_rejected_is_not_estimable():
    data = DATA.assign(
        a=DATA["a"].mask(DATA.index < 2, "s"), y=DATA["y"] + np.r_[40, -40, [0] * 88]
    )
    with quietly():
        res = methods.m("y ~ a + x", data)
    assert res.outliers.tolist() == [0, 1]
    assert res.marginal_means("a").table["mean"].isna().tolist() == [False, False, False, True]


def test_any_frame_and_any_spelling():
    expected = methods.ols(CROSSED, DATA).marginal_means("a")
    gaps = pd.concat([DATA, DATA[:3].assign(y=np.nan, x=500)], ignore_index=True)
    typed = DATA.astype({"a": pd.CategoricalDtype(list("pqrs")), "x": "Float64", "b": "string"})
    odd = DATA.rename(columns={"x": "x ray", "b": "Sepal.Kind"}).assign(df=1.0)
    for formula, data in [
        (CROSSED, gaps),
        (CROSSED, typed),
        (CROSSED, pl.from_pandas(DATA)),
        ("y ~ relevel(a, 'q') * factor(Sepal.Kind) + center(`x ray`)", odd),
        ("y ~ a * (I(b == 'u') + I(b == 'v')) + bs(x, df=1, degree=1)", DATA.assign(df=1.0)),
    ]:
        assert_same(methods.ols(formula, data).marginal_means("a"), expected)


def test_a_loaded_fit_uses_what_it_holds_and_asks_for_the_rest():
    data = DATA.assign(z=DATA["z"].mask(DATA.index == 4))
    res = methods.ols("y ~ C(dose) * a + bs(x, df=4) + z", data)
    means = pickle.loads(pickle.dumps(res)).marginal_means("dose")
    assert_same(means, res.marginal_means("dose"))
    assert str(pickle.loads(pickle.dumps(means))) == str(means)
    res = methods.ols("y ~ a + np.log(x)", DATA)
    loaded = pickle.loads(pickle.dumps(res))
    with pytest.raises(DataError, match=r"values of 'x'.*data="):
        loaded.marginal_means("a")
    assert_same(loaded.marginal_means("a", data=DATA), res.marginal_means("a"))
    with pytest.raises(DataError, match="not the frame that was fitted"):
        loaded.marginal_means("a", data=DATA.assign(x=12 * DATA["x"]))


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_date_under_a_numeric_term_is_a_number(zone):
    start = pd.Timestamp("2020-01-01", tz=zone)
    data = DATA.assign(date=start + pd.to_timedelta(2 * DATA["firm"] - 1, "D"))
    dated = methods.ols("y ~ a * I((date - start).dt.days)", data)
    plain = methods.ols("y ~ a * I(2 * firm - 1)", data)
    assert_same(dated.marginal_means("a"), plain.marginal_means("a"))
    at = {"date": "2020-01-10"}, {"firm": 5}
    assert_same(
        *(fit.marginal_means("a", at=one) for fit, one in zip((dated, plain), at, strict=True))
    )
    assert "At Day = 2020-01-31" in str(dated.marginal_means("a").summary(labels={"date": "Day"}))


def test_an_exact_fit_has_no_significant_rounding_error():
    data = pd.DataFrame({"x": np.arange(1, 13) / 7, "g": list("abc") * 4})
    with quietly():
        res = methods.ols("y ~ x + g", data.assign(y=1 + 2 * data["x"]))
    assert res.params["g[T.b]"] == 0 and res.params["x"] == pytest.approx(2)
    assert res.marginal_means("g").pairwise()["pvalue"].isna().all()
    assert np.isnan(res.wald_test_terms(typ=2).table.loc["g", "pvalue"])


def test_one_of_several_responses():
    res = methods.mlts("y + z ~ a + x", DATA)
    table = res.marginal_means("a", at={"x": 3}, response="z").table
    new = res.get_prediction({"a": list("pqr"), "x": 3}).summary_frame().xs("z", level=1)
    np.testing.assert_allclose(table[["mean", "std_err"]], new[["mean", "mean_se"]])


def test_other_adjustments():
    means = methods.ols(CROSSED, DATA).marginal_means("a", by="b")
    plain = means.pairwise("none")
    np.testing.assert_allclose(plain["pvalue"], 2 * stats.t.sf(plain["t"].abs(), 80))
    np.testing.assert_allclose(
        means.pairwise("bonferroni")["pvalue"], (3 * plain["pvalue"]).clip(0, 1)
    )
    assert "Holm" in str(means.summary(pairwise="holm"))


@pytest.mark.parametrize(
    ("formula", "asked", "error", "words"),
    [
        (CROSSED, {"factor": "x"}, OptionError, "'x' is a number.*at="),
        (CROSSED, {"factor": "z"}, OptionError, "factor must name a variable"),
        (CROSSED, {"factor": "a", "by": "a"}, OptionError, "twice"),
        (CROSSED, {"factor": "a", "at": {"b": "t"}}, OptionError, "levels are 'u', 'v', 'w'"),
        (CROSSED, {"factor": "a", "at": {"x": "3"}}, OptionError, "finite numbers"),
        (CROSSED, {"factor": "a", "at": {"z": 1}}, OptionError, "at must name"),
        ("y ~ a + np.log(x)", {"factor": "a", "at": {"x": -1}}, DataError, "where x = -1"),
        ("y ~ a + bs(x, df=4)", {"factor": "a", "at": {"x": 50}}, DataError, "where x = 50"),
        ("y ~ a + I(x - x.mean())", {"factor": "a"}, DataError, "depends on the other rows"),
    ],
)
def test_refusals(formula, asked, error, words):
    with pytest.raises(error, match=words):
        methods.ols(formula, DATA).marginal_means(**asked)
