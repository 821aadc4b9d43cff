"""A robust fit beside absorbed factors depends only on what the data say of the slopes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from panels import FORMULA, KINDS, SLOPES, awkward_panel, dummies, random_effects, with_idle_firms
from support import quietly

from cbireg import CBI, FitWarning, cbi, methods

ROBUST = [cbi, methods.mm, methods.m]


@st.composite
def cases(draw):
    """Return a frame, its factors, a function that fits such a frame, and a generator."""
    seed, method = draw(st.integers(0, 10**6)), draw(st.sampled_from(ROBUST))
    share, weights = draw(st.sampled_from([0, 0.1])), draw(st.sampled_from([None, "w"]))
    data, factors = awkward_panel(draw(st.sampled_from(KINDS)), seed, share=share)
    factors = factors[: draw(st.sampled_from([1, 3, 3]))]

    def fit(frame, absorb=factors, checked=True):
        options = {"check_values": checked} if method is cbi else {}
        with quietly():
            return method(FORMULA, frame, absorb=absorb, weights=weights, **options)

    return data, factors, fit, np.random.default_rng(seed)


def assert_same_fit(res, other, tolerance=1e-9):
    """Compare the fits on the first one's rows, to a share of a standard error."""
    np.testing.assert_allclose((other.params - res.params) / res.bse, 0, atol=tolerance)
    np.testing.assert_allclose(other.bse, res.bse, rtol=tolerance)
    np.testing.assert_allclose(other.weights[res.weights.index], res.weights, atol=tolerance)
    assert (other.scale, other.df_resid) == pytest.approx((res.scale, res.df_resid), rel=tolerance)
    assert set(other.outliers) == set(res.outliers)


@given(cases(), st.sampled_from([1, 1e3]))
def test_the_size_of_the_effects_changes_nothing(case, size):
    data, factors, fit, rng = case
    moved = data.copy()
    for name in ("y", *SLOPES):
        moved[name] += size * random_effects(data, factors, rng)
    assert_same_fit(fit(data, checked=False), fit(moved, checked=False), 1e-3)


@given(cases())
def test_names_and_orders_change_nothing(case):
    data, factors, fit, rng = case
    renamed = data.sample(frac=1, random_state=rng)
    for name in factors:
        renamed[name] = rng.permutation(1000).astype(str)[renamed[name]]
    assert_same_fit(fit(data), fit(renamed, factors[::-1]))


@given(cases())
def test_a_redundant_factor_changes_nothing(case):
    data, factors, fit, _ = case
    data = data.assign(sector=data["firm"] % 5, twin=-data[factors[-1]])
    res, other = fit(data), fit(data, ["sector", *factors, "twin"])
    assert_same_fit(res, other)
    np.testing.assert_allclose(other.predict(data), res.fittedvalues, atol=1e-7)


@given(cases(), st.sampled_from([(200, 0), (0, 40), (9, 9)]))
def test_idle_levels_change_nothing(case, counts):
    data, _, fit, rng = case
    longer = with_idle_firms(data, rng.integers(1000), *counts)
    other = fit(longer)
    res = fit(data)
    assert_same_fit(res, other)
    assert (other.rsquared, other.rsquared_adj) == pytest.approx((res.rsquared, res.rsquared_adj))
    tests = [one.outlier_test()["student_resid"] for one in (res, other)]
    np.testing.assert_allclose(tests[1][: len(data)], tests[0], atol=0.2)
    assert other.outlier_test(cutoff=0.5).index.isin(data.index).all()
    assert (other.weights[len(data) :] == 1).all() and other.nobs == len(longer)
    np.testing.assert_allclose(other.predict(longer), other.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ROBUST)
def test_on_clean_data_the_fit_is_near_that_with_dummies(kind, method):
    data, factors = awkward_panel(kind, seed=1, firms=40)
    columns = data[SLOPES].join(dummies(data, factors))
    model = {cbi: CBI, methods.mm: methods.MM, methods.m: methods.M}[method]
    with quietly():
        res, peer = method(FORMULA, data, absorb=factors), model(data["y"], columns).fit()
    assert (np.abs(res.params - peer.params[SLOPES]) < 0.3 * res.bse).all()
    np.testing.assert_allclose(res.bse, peer.bse[SLOPES], rtol=0.1)
    assert len(res.outliers) <= len(peer.outliers) + 1


def simple_panel(firms=100, years=6, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    x, errors = rng.normal(size=(2, len(firm)))
    return pd.DataFrame({"y": 2 * x + errors, "x": x, "firm": firm, "year": year})


@pytest.mark.parametrize("method", [cbi, methods.mm])
@pytest.mark.parametrize("trend", [20, 1e8])
def test_staggered_entry_with_a_steep_trend(method, trend):
    data = simple_panel(300, 4)
    data["year"] += np.random.default_rng(1).integers(27, size=300)[data["firm"]]
    data["y"] += trend * data["year"] + 30 * (data.index % 13 == 0)
    res = method("y ~ x", data, absorb=["firm", "year"])
    assert res.outliers.tolist() == list(range(0, 1200, 13)) and abs(res.params["x"] - 2) < 0.1


@pytest.mark.parametrize("method", [*ROBUST, methods.ols])
@pytest.mark.parametrize("absorb", [["firm"], ["firm", "year"]])
@pytest.mark.parametrize("code", [1e18, 1e30])
def test_a_code_throughout_one_level_is_part_of_its_effect(method, absorb, code):
    data = simple_panel()
    zero, coded = (data.assign(x=data["x"].mask(data["firm"] == 3, value)) for value in (0, code))
    res, other = (method("y ~ x", frame, absorb=absorb) for frame in (zero, coded))
    assert_same_fit(res, other, 1e-3)
    np.testing.assert_allclose(other.fittedvalues, res.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("method", ROBUST)
def test_levels_with_a_constant_x_are_judged_but_do_not_set_the_scale(method):
    data = simple_panel()
    still = data["firm"] >= 30
    data.loc[still, ["x", "y"]] *= [0, 0.01]
    data.loc[599, "y"] = 30
    res, without = (method("y ~ x", frame, absorb="firm") for frame in (data, data[~still]))
    pd.testing.assert_series_equal(res.bse, without.bse)
    assert res.outliers.tolist() == [599] and res.resid[599] == pytest.approx(30, abs=0.5)
    assert res.outlier_test(cutoff=1e-20).index.tolist() == [599]
    assert "420 rows are set aside" in str(res.summary())


def test_rows_set_aside_do_not_hide_many_rejections():
    data = simple_panel(30, 20)
    data.loc[::3, "y"] += 20
    lone = simple_panel(900, 1).assign(firm=lambda d: d["firm"] + 30)
    with pytest.warns(FitWarning, match="200 of 600 rows are rejected"):
        cbi("y ~ x", pd.concat([data, lone], ignore_index=True), absorb="firm")


@pytest.mark.parametrize("years", [2, 3])
def test_samples_of_a_large_panel_do_not_depend_on_names_or_effects(years):
    data, rng = simple_panel(3000, years), np.random.default_rng(1)
    data["y"] += 6 * (rng.random(len(data)) < 0.15)
    other = data.assign(y=data["y"] + data["firm"] / 7, firm=rng.permutation(3000)[data["firm"]])
    with quietly():
        assert_same_fit(*(cbi("y ~ x", frame, absorb="firm") for frame in (data, other)), 1e-6)


@pytest.mark.parametrize("method", [*ROBUST, methods.ols])
def test_a_chain_of_rows_that_their_effects_fit_exactly_changes_nothing(method):
    data, links = simple_panel(), np.arange(40)
    chain = simple_panel(40, 1, seed=1).assign(firm=100 + links // 2, year=5 + (links + 1) // 2)
    frames = [data, chain]
    if method is not methods.ols:  # a dormant firm must not decide those years' effects
        frames.append(pd.DataFrame({"y": 0.0, "x": 0.0, "firm": 999, "year": range(25)}))
    options = {"absorb": ["firm", "year"], "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    other = method("y ~ x", pd.concat(frames, ignore_index=True), **options)
    assert_same_fit(method("y ~ x", data, **options), other)
    np.testing.assert_allclose(other.resid[600:640], 0, atol=1e-5)


@pytest.mark.parametrize("method", [cbi, methods.mm])
@pytest.mark.parametrize("code", [1e12, 1e30, 1e200])
def test_huge_codes_in_short_levels_take_no_digits_from_the_other_rows(method, code):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = simple_panel(100, 4, seed).sample(frac=0.7, random_state=seed)
        data["x"] = data["x"].mask(rng.random(280) < 0.12, code)
        with quietly():
            res = method("y ~ x", data, absorb=["firm", "year"], weights=rng.uniform(1, 2, 280))
        assert abs(res.params["x"] - 2) < 0.3 and len(res.outliers) < 70


def test_few_informative_rows_borrow_the_scale_of_the_others():
    data = simple_panel()
    data["y"] -= 2 * data["x"]
    data["x"] *= data["firm"] == 0
    assert cbi("y ~ x", data, absorb="firm").scale == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", [cbi, methods.mm])
def test_a_code_in_a_regressor_that_varies_mostly_between_levels(method):
    for seed in range(4):
        data, rng = simple_panel(40, 8, seed), np.random.default_rng(seed)
        data["x"] = 0.2 * data["x"] + rng.normal(size=40)[data["firm"]]
        data["y"] = 2 * data["x"] + rng.normal(0, 0.6, 320)
        coded = rng.random(320) < 0.15
        with quietly():
            res = method("y ~ x", data.assign(x=data["x"].mask(coded, 9)), absorb="firm")
        assert abs(res.params["x"] - 2) < 0.6


@pytest.mark.parametrize("method", [cbi, methods.mm])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_on_top_of_effects_is_no_group_of_outliers(method, seed):
    data, rng = simple_panel(50, 10, seed), np.random.default_rng(seed)
    step = np.log(1.2) * ((data["firm"] < 15) & (data["year"] >= 5))
    data["x"] = step + rng.uniform(1, 2, 50)[data["firm"]] + np.log(1.03) * data["year"]
    data["y"] = -2 * data["x"] + rng.normal(0, 0.1, 500)
    res, peer = (fit("y ~ x", data, absorb=["firm", "year"]) for fit in (method, methods.ols))
    assert abs(res.params["x"] - peer.params["x"]) < 0.6 * peer.bse["x"]


@pytest.mark.parametrize("method", [cbi, methods.mm])
@pytest.mark.parametrize("seed", range(4))
def test_a_slope_that_only_rejected_rows_determine_stays_finite(method, seed):
    data, rng = simple_panel(40, 4, seed), np.random.default_rng(seed)
    data["x"] = 1.0 * ((data["firm"] < 3) & (data["year"] == 3))
    data["y"] = rng.normal(size=160) + data["x"] * (100 * data["firm"] ** 2 - 90)
    with quietly():
        res = method("y ~ x", data, absorb=["firm", "year"])
    assert -100 < res.params["x"] < 320


@pytest.mark.parametrize(
    ("years", "share", "shift"), [(2, 0.1, [10, 35]), (5, 0.1, [10, 35]), (2, 0.2, [8, 0])]
)
def test_bad_leverage_and_its_mirror_image(years, share, shift):
    errors = []
    for seed in range(8):
        data = simple_panel(400 // years, years, seed)
        bad = np.random.default_rng(seed).random(len(data)) < share
        data.loc[bad, ["x", "y"]] += shift
        with quietly():
            res = cbi("y ~ x", data, absorb="firm")
        errors.append(abs(res.params["x"] - 2))
        assert errors[-1] < 0.3 or res.rival is not None
    assert np.sum(np.array(errors) < 0.3) >= 7
