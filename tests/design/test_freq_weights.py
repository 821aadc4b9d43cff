"""Frequency weights: everything is as for the repeated rows."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import THREE, least_squares, linear, matrix, quietly

from cbireg import CBI, DataError, OptionError, cbi, compare, methods
from cbireg._core import constants

FOUR = [cbi, methods.ols, methods.m, methods.mm]
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
OPTIONS = [
    {},
    {"cov_type": "HC1"},
    {"cov_type": "HC3"},
    BY_FIRM,
    {"cov_type": "cluster", "cov_kwds": {"strata": "year"}},
    {"cov_type": "hac-groupsum", "cov_kwds": {"time": "firm", "maxlags": 2}},
    {"weights": "w"},
    {"absorb": "firm"},
    {"absorb": ["firm", "year"], **BY_FIRM},
]


def tallied(n=120, seed=0, bad=12, most=5):
    rng = np.random.default_rng(seed)
    return linear(n, seed, bad).assign(
        k=rng.integers(0, most + 1, n),
        w=rng.uniform(0.5, 2, n),
        firm=np.arange(n) % 24,
        year=np.arange(n) // 24,
    )


def repeated(data):
    return data.loc[data.index.repeat(data["k"])]


def thin_beyond(count, monkeypatch):
    for name in ("MOST_COPIES", "THINNED_COPIES"):
        monkeypatch.setattr(constants, name, count)


def assert_same(ours, theirs, rtol=1e-6):
    assert ours.nobs == theirs.nobs
    assert ours.outliers.tolist() == theirs.outliers.unique().tolist()
    for name in ("params", "bse", "scale", "df_resid", "df_resid_inference", "rsquared", "fvalue"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol, err_msg=name)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("method", FOUR)
def test_the_fit_is_that_of_the_repeated_rows(method, options):
    data = tallied()
    with quietly():
        ours = method(THREE, data, freq_weights="k", **options)
        theirs = method(THREE, repeated(data), **options)
        assert_same(ours, theirs)
        new = data[data["k"] > 0].tail(5)
        errors = [fit.get_prediction(new).se_mean for fit in (ours, theirs)]
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("method", FOUR)
def test_counts_that_are_not_all_written_out(method, options, monkeypatch):
    data = tallied(480, most=30)
    with quietly():
        theirs = method(THREE, repeated(data), **options)
        thin_beyond(400, monkeypatch)
        ours = method(THREE, data, freq_weights="k", **options)
    assert ours._fit.design.problem.n < 1500 < ours.nobs
    # The scale of cbi, and of mm beside effects, keeps a trace of the rows that the start saw.
    searches = method is cbi or (method is methods.mm and "absorb" in options)
    np.testing.assert_allclose(ours.params, theirs.params, atol=theirs.bse.min() / 20)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.02 if searches else 1e-5)
    np.testing.assert_allclose(ours.scale, theirs.scale, rtol=0.02 if searches else 1e-5)
    assert ours.outliers.tolist() == theirs.outliers.unique().tolist()


@given(st.integers(0, 10**6), st.integers(30, 200), st.sampled_from(FOUR))
def test_any_counts(seed, n, method):
    data = tallied(n, seed, bad=n // 10)
    with quietly():
        assert_same(method(THREE, data, freq_weights="k"), method(THREE, repeated(data)))


def test_the_published_variant():
    data = tallied(30, bad=3, most=3)
    with quietly():
        ours = cbi(THREE, data, freq_weights="k", variant="published")
        assert_same(ours, cbi(THREE, repeated(data), variant="published"))


@pytest.mark.parametrize("most_copies", [constants.MOST_COPIES, 400])
@pytest.mark.parametrize("cov_type", [None, "HC1", "birch"])
def test_the_tests_are_those_of_the_repeated_rows(cov_type, most_copies, monkeypatch):
    data = tallied(most=30, bad=0)
    data.loc[:5, "y"] += 12
    theirs = methods.m(THREE, repeated(data), cov_type=cov_type)
    thin_beyond(most_copies, monkeypatch)
    ours = methods.m(THREE, data, freq_weights="k", cov_type=cov_type)
    pd.testing.assert_frame_equal(ours.hausman_test().table, theirs.hausman_test().table, rtol=1e-5)
    student = theirs.outlier_test()["student_resid"].groupby(level=0).first()
    np.testing.assert_allclose(ours.outlier_test()["student_resid"], student, rtol=1e-6)
    weights = data["k"] * ours.weights.mask(ours.weights.index < 6, 1).reindex(data.index).fillna(0)
    wanted = least_squares(matrix(data), data["y"], weights)
    np.testing.assert_allclose(ours.explain().params_if_kept[1], wanted, rtol=1e-6)


@pytest.mark.parametrize("method", FOUR)
def test_counts_in_the_millions(method):
    data = tallied(200, most=9_000_000).assign(y=lambda d: d["y"].where(d.index >= 12, 1e4))
    tracemalloc.start()
    with quietly():
        res = method(THREE, data, freq_weights="k")
        assert f"{data['k'].sum():,}" in str(res.summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6 and res.nobs == data["k"].sum()
    wanted = least_squares(matrix(data), data["y"], data["k"] * res.weights)
    np.testing.assert_allclose(res.params, wanted, rtol=1e-6)
    if method in (cbi, methods.mm):
        assert res.outliers.tolist() == list(range(12))


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_a_smaller_model_is_tested_as_on_the_repeated_rows(absorb):
    data, tests = tallied(bad=0), []
    for rows, counts in ((data, "k"), (repeated(data), None)):
        fits = (methods.ols(f, rows, freq_weights=counts, absorb=absorb) for f in (THREE, "y ~ x1"))
        tests.append(next(fits).compare_f_test(next(fits)))
    np.testing.assert_allclose(*tests)
    with pytest.raises(DataError, match="same weights"):
        methods.ols(THREE, data, freq_weights=data["k"] + 1).compare_f_test(
            methods.ols("y ~ 1", data)
        )


def test_a_majority_is_one_of_observations():
    data = linear(100, seed=1)
    data.loc[:59, "y"] += 20
    with quietly():
        res = cbi(THREE, data, freq_weights=np.where(data.index < 60, 1, 10))
    assert res.outliers.tolist() == list(range(60))
    assert res.outlier_share == pytest.approx(60 / 460)
    assert "60 of 100 rows, 60 of 460 observations" in str(res.summary())


def test_an_exact_fit_of_most_observations():
    data = linear(40)
    data.loc[:9, "y"] = data["x1"]
    with pytest.warns(match="1000 of 1030 rows lie on the fitted model"):
        res = cbi(THREE, data, freq_weights=np.where(data.index < 10, 100, 1))
    np.testing.assert_allclose(res.params, [0, 1, 0, 0], atol=1e-10)


def test_a_count_makes_a_code_of_one_row():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(40, 10, 75), "k": 1})
    data["y"] = 0.02 * data["x"] + rng.normal(size=75)
    data.loc[0, ["x", "k", "y"]] = 199, 6, 0.8
    with quietly():
        ours, theirs = cbi("y ~ x", data, freq_weights="k"), cbi("y ~ x", repeated(data))
    assert_same(ours, theirs)
    assert ours.outliers.tolist() == [0] and "x = 199" in str(ours.summary())


@pytest.mark.parametrize("most_copies", [constants.MOST_COPIES, 400])
@pytest.mark.parametrize("refit", [False, True])
def test_the_bootstrap_draws_each_copy(refit, most_copies, monkeypatch):
    thin_beyond(most_copies, monkeypatch)
    res = methods.ols(THREE, tallied(bad=0, most=40), freq_weights="k", cov_type="HC2")
    np.testing.assert_allclose(res.bootstrap(300, refit=refit, progress=False).bse, res.bse, 0.15)


def test_leaving_out_a_row_leaves_out_its_copies():
    data = tallied(20, bad=0).assign(k=lambda d: d["k"] + 1)
    found = methods.ols(THREE, data, freq_weights="k").leave_one_out(progress=False).params
    rest = data.drop(index=4)
    np.testing.assert_allclose(found.loc[4], least_squares(matrix(rest), rest["y"], rest["k"]))


def test_the_class_form_a_dot_a_pickle_and_a_comparison():
    data = tallied()
    res = cbi(THREE, data, freq_weights="k")
    others = [
        CBI(data["y"], matrix(data), freq_weights=data["k"]).fit(),
        cbi("y ~ .", data[["y", "x1", "x2", "x3", "k"]], freq_weights="k"),
        pickle.loads(pickle.dumps(res)).get_robustcov_results("adaptive"),
        compare(THREE, data, freq_weights="k").results["CBI"],
    ]
    for other in others:
        np.testing.assert_allclose(other.bse, res.bse)
        assert other.case_weights.tolist() == data["k"][data["k"] > 0].tolist()


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "negative, -1 in row 7"), (np.nan, "missing in row 7"), (1.5, "is 1.5 in row 7")],
)
def test_a_count_must_be_a_whole_number(value, message):
    data = tallied().astype({"k": float})
    data.loc[[7, 9], "k"] = value
    with pytest.raises(DataError, match=rf"freq_weights .*{message} \(also at fault: 9\)"):
        cbi(THREE, data, freq_weights="k")


def test_refusals():
    data = tallied()
    with pytest.raises(OptionError, match="freq_weights or sampling_weights, not both"):
        cbi(THREE, data, freq_weights="k", sampling_weights="w")
    with pytest.raises(OptionError, match="freq_weights repeats rows"):
        cbi(THREE, data, freq_weights="k", cov_type="HAC", cov_kwds={"maxlags": 1})
    with pytest.raises(OptionError, match="cbi, ols, m, mm and compare take"):
        methods.lts(THREE, data, freq_weights="k")
    with pytest.raises(OptionError, match="LTS does not take freq_weights"):
        methods.LTS.from_formula(THREE, data, freq_weights="k")
    failures = compare(THREE, data, ["BI", "MM"], freq_weights="k").failures
    assert failures == {"BI": "BI does not take freq_weights. Use cbi, ols, m or mm."}


@pytest.mark.parametrize(("n", "absorb"), [(15, "firm"), (100, None)])
@given(st.integers(0, 10**6))
def test_copies_of_a_row_get_one_weight(n, absorb, seed):
    data = tallied(n, seed, bad=n // 4, most=30).assign(firm=np.arange(n) % 2)
    data["y"] += np.random.default_rng(seed).standard_t(2, n)
    with quietly():
        weights = cbi(THREE, repeated(data), absorb=absorb).weights.groupby(level=0)
    np.testing.assert_allclose(weights.min(), weights.max(), atol=1e-9)
