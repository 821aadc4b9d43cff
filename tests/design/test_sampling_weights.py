"""Sampling weights. Their covariance is tested in covariance/test_survey.py."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support import THREE, linear, matrix, quietly, sampled, thin_sandwich

import cbireg
from cbireg import DataError, FitWarning, OptionError, cbi, compare, methods

FOUR = [cbi, methods.ols, methods.m, methods.mm]


def informative(seed, n=600):
    """Rows above the line are drawn up to 10 times as often, and 10% are outliers."""
    rng = np.random.default_rng(seed)
    x, e, u = *rng.normal(size=(2, 2 * n)), rng.random(2 * n)
    chance = 0.1 + 0.9 * special.expit(2 * e)
    y = 1 + 2 * x + e + 12 * (rng.random(2 * n) < 0.1)
    return pd.DataFrame({"x": x, "y": y, "pw": 1 / chance})[u < chance]


def test_the_plain_sandwiches_are_those_of_weighted_least_squares():
    data = sampled()
    for cov_type in ("HC0", "HC3"):
        theirs = smf.wls(THREE, data, weights=data["pw"]).fit(cov_type=cov_type)
        ours = methods.ols(THREE, data, sampling_weights="pw", cov_type=cov_type)
        np.testing.assert_allclose(ours.bse, theirs.bse)


@pytest.mark.parametrize("absorb", [None, "firm"])
@pytest.mark.parametrize("method", [cbi, methods.m, methods.mm])
def test_a_weight_multiplies_the_score_and_leaves_the_residual_alone(method, absorb):
    data = sampled(400)
    with quietly():
        res = method(THREE, data, sampling_weights="pw", absorb=absorb)
    np.testing.assert_allclose(res.sresid, res.resid / res.scale)
    sizes = res.sresid.abs()
    weights = np.maximum(1 - (sizes / 4.685) ** 2, 0) ** 2
    weights = np.minimum(1.345 / sizes, 1) if method is methods.m else weights
    np.testing.assert_allclose(res.weights[20:], weights[20:], atol=1e-4)
    scores = data["pw"] * res.weights * res.resid
    columns = np.c_[matrix(data), pd.get_dummies(data["firm"])] if absorb else matrix(data)
    assert np.abs(scores @ columns).max() < 1e-5 * scores.abs().sum()


def test_a_weight_is_a_share_in_the_scale():
    data = sampled(bad=0).assign(pw=lambda d: np.ceil(d["pw"] / 30))
    long = data.loc[data.index.repeat(data["pw"])]
    res = methods.m(THREE, data, sampling_weights="pw")
    np.testing.assert_allclose(res.scale, methods.m(THREE, long).scale, rtol=1e-7)
    res = methods.mm(THREE, data, sampling_weights="pw")
    np.testing.assert_allclose(res.params, methods.mm(THREE, long).params, atol=0.005)

    noisy = linear(2000).assign(pw=[9, 1] * 1000)
    noisy.loc[1::2, "y"] += np.random.default_rng(1).normal(0, 3**0.5, 1000)
    with quietly():
        assert cbi(THREE, noisy, sampling_weights="pw").scale == pytest.approx(1.3**0.5, rel=0.06)


@pytest.mark.slow
def test_intervals_cover_the_population_under_informative_sampling():
    covered = []
    with quietly():
        for seed in range(200):
            limits = cbi("y ~ x", informative(seed), sampling_weights="pw").conf_int()
            covered.append((limits[0] < [1, 2]) & (limits[1] > [1, 2]))
        assert cbi("y ~ x", informative(0)).conf_int().iloc[0, 0] > 1.2
    assert 0.92 <= np.mean(covered) <= 0.98


@given(st.integers(0, 10**6), st.sampled_from(FOUR), st.sampled_from([1e-200, 1e-3, 1e150]))
def test_the_unit_of_the_weights_and_the_order_of_the_rows_have_no_say(seed, method, unit):
    data = sampled(100, seed, bad=10)
    other = data.sample(frac=1, random_state=seed).assign(pw=data["pw"] * unit)
    with quietly():
        first, second = (method(THREE, each, sampling_weights="pw") for each in (data, other))
    np.testing.assert_allclose(first.conf_int(), second.conf_int(), atol=1e-6)


@pytest.mark.parametrize("method", FOUR)
def test_equal_weights_change_no_coefficient(method):
    data = sampled().assign(pw=7.3)
    res = method(THREE, data, sampling_weights="pw")
    np.testing.assert_allclose(res.params, method(THREE, data).params)
    assert res.cov_type == "design"


@pytest.mark.parametrize("absorb", [None, "firm"])
@pytest.mark.parametrize("method", [cbi, methods.mm])
def test_the_majority_is_the_population_s(method, absorb):
    data = sampled(400, bad=0)
    oversampled = data["firm"] < 24
    data["y"] -= 30 * data["x1"] * oversampled
    data["pw"] = np.where(oversampled, 1, 20)
    with quietly():
        res = method(THREE, data, sampling_weights="pw", absorb=absorb)
    assert res.params["x1"] == pytest.approx(2, abs=0.3)
    share = data["pw"][res.outliers].sum() / data["pw"].sum()
    assert res.outlier_share == pytest.approx(share)
    assert f"rows, {share:.0%} of the weight" in str(res.summary())
    assert not any("over a quarter" in text or "one half" in text for text in res.warnings)


def test_a_quarter_of_the_weight_in_few_rejected_rows_warns():
    data = sampled().assign(pw=[4] * 20 + [1] * 180)
    with pytest.warns(FitWarning, match="31% of the sampling weight is rejected"):
        res = cbi(THREE, data, sampling_weights="pw")
    assert res.outliers.tolist() == list(range(20))
    assert "20 rows, 31% of the weight" in str(res.explain())


@pytest.mark.parametrize("method", FOUR)
def test_a_few_heavy_rows_warn(method):
    data = sampled(bad=0).assign(pw=[1] * 198 + [80, 70])
    with pytest.warns(FitWarning) as caught:
        method(THREE, data, sampling_weights="pw")
    wanted = "43% of the sampling weight lies in 2 of the 200 rows (198, 199)"
    assert str(caught[0].message).startswith(wanted)


@pytest.mark.parametrize("refit", [False, True])
def test_the_bootstrap_agrees_with_the_sandwich(refit):
    res = methods.m(THREE, sampled(bad=0), sampling_weights="pw")
    np.testing.assert_allclose(res.bootstrap(200, refit=refit, progress=False).bse, res.bse, 0.2)


def test_the_bootstrap_numbers_its_groups_within_strata():
    data = sampled(bad=0).assign(psu=lambda d: d["firm"] // 4)
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "region"}}
    res = methods.m(THREE, data, sampling_weights="pw", **design)
    first, second = (res.bootstrap(9, groups=name, progress=False) for name in ("psu", "firm"))
    pd.testing.assert_frame_equal(first.draws, second.draws)


def test_the_test_against_least_squares_is_against_the_weighted_one():
    data = sampled()
    table = cbi(THREE, data, sampling_weights="pw").hausman_test().table
    np.testing.assert_allclose(table["ols"], smf.wls(THREE, data, weights=data["pw"]).fit().params)


def test_the_rival_has_the_weights():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(40, 10, 80), "pw": rng.uniform(1, 3, 80)})
    data["y"] = rng.normal(size=80)
    data["x"] = (data["x"] + 200).mask(data.index < 24, 0)  # too many zeros to be called wrong
    with pytest.warns(FitWarning, match="x = 0"):
        rival = cbi("y ~ x", data, sampling_weights="pw").rival
    without = cbi("y ~ x", data[24:], sampling_weights="pw")
    np.testing.assert_allclose(rival.params, without.params, atol=without.bse.min() / 10)
    assert rival.cov_type == "design"


def test_the_quantile_plot_is_of_the_population():
    with quietly():
        res = cbi("y ~ x", informative(0).query("y < 2 * x + 7"), sampling_weights="pw")
    figure = res.plot_qq()
    points = np.vstack([marks.get_offsets() for marks in figure.axes[0].collections])
    plt.close(figure)
    assert np.median(np.abs(points[:, 0] - points[:, 1])) < 0.1


@thin_sandwich
def test_a_saved_fit_keeps_its_design():
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "strata": "region"}}
    res, file = cbi(THREE, sampled(), sampling_weights="pw", **design), io.BytesIO()
    res.save(file)
    loaded = cbireg.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert str(loaded.hausman_test()) == str(res.hausman_test())


def test_refusals():
    data = sampled()
    with pytest.raises(OptionError, match="'nonrobust' does not allow for sampling_weights"):
        methods.ols(THREE, data, sampling_weights="pw", cov_type="nonrobust")
    with pytest.raises(OptionError, match='sampling_weights needs variant="refined"'):
        cbi(THREE, data, sampling_weights="pw", variant="published")
    with pytest.raises(DataError, match="sampling_weights is negative, -1 in row 0"):
        cbi(THREE, data, sampling_weights=[-1] + [1] * 199)
    lonely = {"groups": "firm", "strata": data["firm"] == 3}
    with pytest.raises(DataError, match="only one for firm = True"):
        cbi(THREE, data, sampling_weights="pw", cov_type="cluster", cov_kwds=lonely)
    table = compare(THREE, data, ["OLS", smf.rlm], sampling_weights="pw")
    assert table.failures == {"RLM": "statsmodels' RLM does not take sampling_weights."}


@pytest.mark.parametrize("method", [cbi, methods.ols])
def test_the_outlier_test_does_not_take_sampling_weights_for_counts(method):
    rng, dense = np.random.default_rng(0), np.arange(600) < 40
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "y"])
    data = data.assign(stratum=dense * 1.0, pw=np.where(dense, 1, 50))
    data.loc[7, "y"] = 8
    table = method("y ~ x + stratum", data, sampling_weights="pw").outlier_test()
    assert table.index[table["bonf(p)"] < 0.05].tolist() == [7]
    peer = sm.OLS(data.y, sm.add_constant(data[["x", "stratum"]])).fit().outlier_test()
    assert table.loc[7, "student_resid"] == pytest.approx(peer.loc[7, "student_resid"])
    assert table.notna().all(axis=None)
