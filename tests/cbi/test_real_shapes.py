"""The default fit on data shaped like real tables: counts, doses, ties and unequal variances.

Each test needs one mechanism of the method, and fails without it.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.robust.norms import TukeyBiweight
from support import HIGH_BREAKDOWN, THREE, linear, matrix, quietly

from cbireg import FitWarning, cbi, datasets, methods, simulate

TRUTH = np.array([1, 2, -1, 0.5])


def fit(formula, data, method=cbi, **options):
    with quietly():
        return method(formula, data, **options)


def rngs(count):
    return map(np.random.default_rng, range(count))


def houses(rng, n=400):
    """Baths are beds less one in most rows, so those alone cannot tell the two apart."""
    beds = rng.choice([2, 3, 4, 5], n, p=[0.15, 0.45, 0.3, 0.1])
    baths = beds - rng.choice([1, 0, 2], n, p=[0.6, 0.2, 0.2])
    area = 500 * beds * rng.lognormal(0, 0.25, n)
    price = 150 * area - 20_000 * beds + 5000 * baths + 25 * area * rng.standard_t(5, n)
    return pd.DataFrame({"price": price, "area": area, "beds": beds, "baths": baths})


@pytest.mark.parametrize("method", [cbi, methods.cmr])
def test_counts_that_move_together(method):
    for rng in rngs(8):
        res = fit("price ~ area + beds + baths", houses(rng), method)
        assert len(res.outliers) < 30
        errors = np.ravel(res.params)[1:] - [150, -20_000, 5000]
        assert (np.abs(errors) < [25, 15_000, 12_000]).all()


@pytest.mark.parametrize("method", [cbi, methods.cmr])
def test_a_treatment_far_from_the_others_is_kept(method):
    dose, kind = np.repeat([0, 1, 1, 8, 8], 25), np.repeat([9, 0, 1, 0, 1], 25)
    for rng in rngs(10):
        size = rng.normal(0.8, 0.08, 125)
        y = 140 * size - dose + 12 * (kind == 0) + rng.normal(0, 11, 125)
        res = fit(
            "y ~ size + kind + dose", {"y": y, "size": size, "kind": kind, "dose": dose}, method
        )
        assert len(res.outliers) <= 3
        assert res.params.loc["dose"].item() == pytest.approx(-1, abs=1.2)


def test_the_top_standard_of_a_calibration_is_kept():
    x = np.repeat([0, 1, 2, 5, 10, 100.0], 3)
    fits = [fit("y ~ x", {"x": x, "y": 2 * x + rng.normal(size=18)}) for rng in rngs(100)]
    assert sum(17 in res.outliers for res in fits) <= 4  # as for lmrob


def test_a_group_that_cannot_be_checked_is_kept_with_a_warning():
    with pytest.warns(FitWarning, match="rests on row 24, so far out"):
        res = cbi(THREE, datasets.load("pendleton_hocking"))
    assert res.outliers.tolist() == [11, 17, 18]
    assert res.weights[24] > 0.9 and "rests on row 24" in str(res.summary())


def test_one_bad_row_cannot_outvote_a_distant_group():
    """Of the near rows, only one says anything about the slope."""
    for rng in rngs(10):
        x = np.concatenate([rng.normal(0, 0.01, 60), [1], rng.normal(20, 1, 25)])
        y = x + rng.normal(size=86) + 15 * (np.arange(86) == 60)
        assert fit("y ~ x", {"x": x, "y": y}).outliers.tolist() == [60]


def test_a_large_group_survives_a_slight_bend():
    """The near rows are so many that their own slope differs significantly."""
    for rng in rngs(3):
        x = np.append(rng.uniform(0, 1, 620), rng.uniform(9, 10, 380))
        y = x + 1.2 * np.minimum(x, 1) + rng.normal(size=1000)
        assert len(fit("y ~ x", {"x": x, "y": y}).outliers) < 5


def test_of_two_groups_that_exclude_each_other_the_likelier_is_kept():
    """The ten bad rows outnumber the four good ones, and all are far from the rest."""
    samples = map(simulate.hbk_design(), rngs(20))
    weights = np.mean([fit(one.formula, one.data).weights for one in samples], axis=0)
    assert weights[:10].mean() < 0.1 and weights[10:14].mean() > 0.8


def test_of_two_distant_pairs_the_one_that_the_fit_can_check_is_kept():
    """The farther pair is on the line of the near rows, but so far out that any value would be."""
    right = 0
    for rng in rngs(30):
        x, errors = rng.normal(size=(2, 104))
        x[:4] += [100, 100, 2000, 2000]
        errors[4:] -= np.polyval(np.polyfit(x[4:], errors[4:], 1), x[4:])
        errors[2:] += 0.15 * x[2:]  # the slope of the near rows is 1.5 standard errors too steep
        right += fit("y ~ x", {"x": x, "y": x + errors}).outliers.tolist() == [2, 3]
    assert right >= 15


def test_a_floor_in_the_response_is_not_the_fit():
    slopes = []
    for rng in rngs(40):
        x = rng.normal(size=300)
        y = np.clip(1.4 + 0.6 * x + rng.normal(size=300), 1, 5)
        slopes.append(fit("y ~ x", {"x": x, "y": y}).params["x"])
    assert np.sum(np.array(slopes) < 0.1) <= 1  # as for lmrob


@pytest.mark.parametrize("sign", [1, -1])
def test_shifted_rows_that_are_most_of_a_level(sign):
    for rng in rngs(5):
        level, x = np.repeat(list("abcd"), [40, 40, 40, 7]), rng.normal(size=127)
        bad = (np.arange(127) % 5 == 0) | (np.arange(127) >= 124)
        y = x + rng.normal(size=127) + 12 * sign * bad
        res = fit("y ~ x + level", {"x": x, "y": y, "level": level})
        assert res.outliers.tolist() == np.flatnonzero(bad).tolist()


def test_scattered_bad_leverage_with_no_gap():
    for rng in rngs(5):
        x = rng.normal(size=200)
        y = 5 * x + rng.normal(size=200)
        x[:70] = rng.uniform(0, 12, 70)
        y[:70] = rng.normal(-10, 8, 70)
        assert fit("y ~ x", {"x": x, "y": y}).params["x"] == pytest.approx(5, abs=0.4)


def test_long_tails_on_both_sides_are_errors():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=2000), rng.normal(size=2000) * rng.lognormal(0, 1, 2000)
    data = {"x": x, "y": x + errors + 100 * (np.arange(2000) < 400)}
    ours, theirs = (fit("y ~ x", data, method).outliers for method in (cbi, methods.mm))
    assert len(ours) <= len(theirs) + 10


def test_a_group_on_one_side_does_not_widen_the_scale():
    assert fit(THREE, linear(2000, bad=600, shift=(0, 8))).scale == pytest.approx(1, abs=0.06)


def test_a_code_in_a_count_that_is_mostly_zero():
    for rng in rngs(5):
        x, count = rng.normal(size=200), rng.poisson(0.4, 200).astype(float)
        y = x + 0.6 * count + rng.normal(size=200)
        t = sm.OLS(y[30:], sm.add_constant(np.column_stack([x, count]))[30:]).fit().tvalues[2]
        count[:30] = 99
        res = fit("y ~ x + count", {"x": x, "y": y, "count": count})
        if not res.outliers.equals(pd.RangeIndex(30)):
            assert t < 3.6 and "rests on rows 0-29" in res.warnings[0]


def test_a_true_value_far_out_shows_in_the_response():
    data = linear(60).assign(y=lambda d: d["y"] - 1.9 * d["x1"])
    data.loc[0, ["x1", "y"]] += [1e5, 1e4]
    assert fit(THREE, data, check_values=False).weights[0] > 0.9


@pytest.mark.parametrize("method", [cbi, methods.cmr])
def test_a_tight_batch_cannot_become_the_main_cluster(method):
    """With the far rows that are added to the sample, it has over half of those clustered."""
    res = fit(THREE, linear(3000, bad=1050, shift=(8, 20), spread=0.01), method)
    np.testing.assert_allclose(np.ravel(res.params), TRUTH, atol=0.1)


def test_a_refused_group_stays_out_in_large_data():
    """Its residuals are small enough for weight, so only the verdict keeps it out."""
    data = linear(20_000, bad=2000, shift=(15, 3.5), spread=0.2)
    res = fit(THREE, data)
    assert not res.weights[:2000].any()
    np.testing.assert_allclose(res.params, TRUTH, atol=0.03)
    # A refused row has no part in v², though its residual would give it a slope.
    kept, psi, n = res.sresid[res.weights > 0].to_numpy(), TukeyBiweight(), len(data)
    v2 = n**2 / (n - 4) * res.scale**2 * np.sum(psi.psi(kept) ** 2)
    assert res.v2 == pytest.approx(v2 / psi.psi_deriv(kept).sum() ** 2 * (1 + 2 / (n - 4)))


def test_a_weak_slope_is_checked_on_more_rows_than_are_clustered():
    data = linear(40_000).assign(y=lambda d: d["y"] - 1.96 * d["x1"])
    data.loc[:399, "x1"] = 150
    assert fit(THREE, data).params["x1"] == pytest.approx(0.04, abs=0.015)


@pytest.mark.parametrize("method", HIGH_BREAKDOWN)
def test_a_regressor_with_two_levels_hidden_in_it(method):
    rng = np.random.default_rng(0)
    sex, place = np.resize([0, 1], 40), np.resize([0, 0, 1, 1], 40)
    rate = np.repeat(rng.lognormal(3.5, 1, 10), 4) * (1 + 0.4 * sex + 0.1 * place)
    error = np.round(np.sqrt(rate) * (0.03 + 0.04 * place), 1)
    res = fit(
        "rate ~ error + sex + place",
        {"rate": rate, "error": error, "sex": sex, "place": place},
        method,
    )
    assert np.abs(res.params).max() < 10 * rate.max()


@given(seed=st.integers(0, 10**6), n=st.sampled_from([14, 40, 700]), rare=st.integers(1, 3))
def test_the_rows_kept_determine_every_coefficient(seed, n, rare):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.poisson([0.5, 2, 6], (n, 3)), columns=["x1", "x2", "x3"])
    data["rare"] = np.arange(n) < rare
    data["y"] = data.sum(axis=1) + rng.standard_t(1, n) + 40 * data["rare"] * rng.normal(size=n)
    x = matrix(data, ["x1", "x2", "x3", "rare"]).astype(float)
    if np.linalg.matrix_rank(x) == 5:
        res = fit(THREE + " + rare", data)
        assert np.linalg.matrix_rank(x[res.weights > 0]) == 5
