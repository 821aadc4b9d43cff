"""The default CBI: what it rejects, how accurate it is, and what it leaves invariant."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import STACKLOSS, THREE, least_squares, linear, matrix, quietly

from cbireg import CBI, DataError, FitWarning, cbi, datasets, simulate

seeds = st.integers(0, 10**6)
TRUTH = np.array([1, 2, -1, 0.5])


@pytest.mark.parametrize(
    ("name", "formula", "rows"),
    [
        ("stackloss", STACKLOSS, [1, 3, 4, 21]),
        ("hbk", THREE, [*range(1, 11)]),
        ("stars_cyg", "log_light ~ log_temp", [11, 20, 30, 34]),
        ("cbi_example", "y ~ x", [10, 11]),
        ("one_outlier", "y ~ x", [9]),
        ("one_influential", "y ~ x", [9]),
        ("influential_pair", "y ~ x", [9, 10]),
    ],
)
def test_known_outliers(name, formula, rows):
    assert cbi(formula, datasets.load(name)).outliers.tolist() == rows


def test_hbk_keeps_its_good_leverage_points(hbk):
    res = cbi(THREE, hbk)
    assert (res.weights.loc[11:14] > 0.5).all()
    assert res.activation["members"].tolist()[:2] == [[*range(1, 11)], [11, 12, 13, 14]]


@pytest.mark.slow
def test_monte_carlo_of_the_paper():
    found = simulate.study(simulate.hbk_design(), ["CBI"], reps=500, progress=False)
    assert found.weights["CBI"].loc[1:10].mean() <= 0.03
    assert found.weights["CBI"].loc[11:14].mean() >= 0.65
    assert found.coefficients["mse"].sum() <= 0.05


@pytest.mark.parametrize(
    "generator",
    [
        simulate.vertical(share=0),
        simulate.vertical(share=0.4),
        simulate.leverage(share=0.35),
        simulate.leverage(share=0.3, y_shift=20, spread=0.3),
        simulate.leverage(share=0.2, x_shift=5, y_shift=8, spread=0.3),
        simulate.leverage(300, 20, share=0.2),
    ],
)
@pytest.mark.slow
def test_close_to_knowing_the_outliers(generator):
    table = simulate.study(generator, ["Oracle", "CBI"], reps=40, progress=False).performance
    assert table.loc["CBI", "mse"] <= 1.2 * table.loc["Oracle", "mse"]


@pytest.mark.parametrize("bad", [0, 6])
@pytest.mark.slow
def test_size_of_the_tests_in_a_small_sample(bad):
    rejections = []
    for seed in range(1000):
        draws = np.random.default_rng([seed, bad]).normal(size=(30, 4))
        draws[:bad, 3] += 20
        with quietly():
            res = CBI(draws[:, 3], np.column_stack([np.ones(30), draws[:, :3]])).fit()
        rejections.append([res.f_pvalue < 0.05, res.f_test(np.eye(4)[2:]).pvalue < 0.05])
    assert all(0.035 <= size <= 0.07 for size in np.mean(rejections, axis=0))


@given(seed=seeds, n=st.sampled_from([15, 60, 900]), share=st.sampled_from([0, 0.1, 0.3]))
def test_tables_describe_the_fit(seed, n, share):
    data = linear(n, seed, int(share * n), shift=(6, 9))
    with quietly():
        res = cbi(THREE, data, cov_type="vw2")
    table, weights = res.activation, res.weights
    np.testing.assert_allclose(
        res.params, least_squares(matrix(data), data["y"], weights), atol=1e-6
    )
    np.testing.assert_array_equal(res.steps["final"], res.params)
    u = res.resid / (res.scale * res.leverage_weights * 4.685)
    np.testing.assert_allclose(weights[weights > 0], ((1 - u**2) ** 2)[weights > 0], atol=1e-9)
    assert res.outliers.equals(weights.index[weights == 0])
    assert table["activated"].tolist() == [weights[rows].any() for rows in table["members"]]
    assert (table["candidate"] >= table["activated"]).all()
    assert (table.loc[table["candidate"], "dffits2"] <= 4).all()
    assert [rows[0] for rows in table["members"]] == sorted(rows[0] for rows in table["members"])
    assert res.clusters.value_counts().sort_index().tolist()[1:] == table["size"].tolist()
    assert res.fvalue == pytest.approx(res.anova["mean_sq"].iloc[0] / res.vw2, rel=1e-5)


@given(seed=seeds, n=st.sampled_from([12, 80, 1200]), tied=st.booleans())
def test_row_order_changes_nothing(seed, n, tied):
    data = linear(n, seed, n // 5).round(0 if tied else 9)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with quietly():
        first, second = cbi(THREE, data), cbi(THREE, data.sample(frac=1, random_state=seed))
    pd.testing.assert_series_equal(first.params, second.params, check_exact=True)
    pd.testing.assert_series_equal(first.bse, second.bse, check_exact=True)
    np.testing.assert_allclose(first.weights, second.weights.sort_index(), atol=1e-12)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@given(seed=seeds, n=st.sampled_from([20, 100, 1200]), factor=st.sampled_from([-3.0, 1e-4, 1e5]))
def test_regression_scale_and_affine_equivariance(seed, n, factor):
    rng = np.random.default_rng(seed)
    data = linear(n, seed, n // 5)
    x, y = matrix(data), data["y"].to_numpy()
    mix, shift = rng.normal(size=(4, 4)), 10 * rng.normal(size=4)
    mix[:, 0] = [1, 0, 0, 0]
    with quietly():
        plain = CBI(y, x).fit(check_values=False)
        moved = CBI(factor * (y + x @ shift), x @ mix).fit(check_values=False)
    np.testing.assert_allclose(mix @ moved.params / factor - shift, plain.params, atol=1e-6)
    np.testing.assert_allclose(moved.weights, plain.weights, atol=1e-6)
    assert moved.scale == pytest.approx(abs(factor) * plain.scale, rel=1e-6)


@given(seed=seeds, bad=st.integers(1, 45), pattern=st.sampled_from(["scatter", "point", "y", "x"]))
def test_distant_values_leave_the_estimate_bounded(seed, bad, pattern):
    data = linear(100, seed)
    noise = np.random.default_rng(seed + 1).normal(size=(bad, 4))
    for distance in (1e3, 1e9, 1e30):
        spoilt = data.copy()
        columns = {"y": [3], "x": [0, 1, 2]}.get(pattern, [0, 1, 2, 3])
        values = np.array([[1, 1, 1, 50]]) + 0 * noise if pattern == "point" else noise
        spoilt.iloc[:bad, columns] = distance * values[:, columns]
        with quietly():
            assert np.abs(cbi(THREE, spoilt).params - TRUTH).max() < 10


@pytest.mark.parametrize("n", [6, 7, 9])
def test_small_samples(n):
    for seed in range(20):
        with quietly():
            res = cbi(THREE, linear(n, seed))
        assert (res.bse > 0).all() and np.isfinite(res.conf_int()).all(axis=None)


def test_too_few_rows():
    with pytest.raises(DataError, match="at least 6 rows for 4 coefficients, but has 5"):
        cbi(THREE, linear(5))


def test_two_populations_warn():
    with pytest.warns(FitWarning, match="near the limit of one half"):
        cbi(THREE, linear(200, bad=94, shift=(0, 50)))


def test_delta_decides_activation(hbk):
    with quietly():
        strict = cbi(THREE, hbk, delta=1e-6)
    assert not strict.activation["activated"].any()
    assert np.isnan(strict.joint_dffits2)
    assert (strict.weights[strict.clusters > 0] == 0).all()


def test_long_tail_of_a_polynomial_is_kept():
    rejected = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(size=100)
        with quietly():  # the last row or two may be too far out to check
            data = {"x": x, "y": x - x**2 / 9 + rng.normal(size=100)}
            res = cbi("y ~ x + I(x**2)", data)
        rejected += len(res.outliers)
    assert rejected <= 4


def test_robust_distances_and_prediction_limits(hbk):
    res = cbi(THREE, hbk)
    z = hbk[["x1", "x2", "x3"]]
    offsets = (z - z.loc[15:].mean()).to_numpy()
    squares = np.sum(offsets @ np.linalg.inv(z.loc[15:].cov()) * offsets, axis=1)
    np.testing.assert_allclose(res.robust_distances**2, squares)
    new = pd.DataFrame({"x1": [1.0, 9], "x2": [2.0, 20], "x3": [0.0, 30]}, index=["a", "b"])
    frame = res.get_prediction(new).summary_frame(alpha=0.1)
    variance = np.diag(matrix(new) @ res.cov_params().to_numpy() @ matrix(new).T)
    t = stats.t.ppf(0.95, res.nobs_effective - 4)
    assert frame.index.tolist() == ["a", "b"]
    np.testing.assert_allclose(frame["mean_ci_upper"], matrix(new) @ res.params + t * variance**0.5)
    np.testing.assert_allclose(
        frame["mean"] - frame["obs_ci_lower"], t * (variance + res.scale**2) ** 0.5
    )


def opening_example(seed, sound=False):
    """Eight rows of slope -4, a mild outlier and a far pair, as in Lawrence, Birch and Chen."""
    rng = np.random.default_rng([32, seed])
    x = np.r_[rng.uniform(10, 20, 8), rng.uniform(12, 22), rng.uniform(28, 33, 2)]
    y = 100 - 4 * x + 5 * rng.normal(size=11)
    y[8] = rng.uniform(45, 90)
    y[9:] = y[9:] if sound else rng.uniform(55, 65, 2)
    with quietly():
        return cbi("y ~ x", {"x": x, "y": y})


@pytest.mark.slow
def test_a_few_rows_convict_a_pair_and_spare_a_sound_one():
    spoilt = [opening_example(seed) for seed in range(800)]
    sound = [opening_example(seed, True) for seed in range(200)]
    assert np.mean([res.params["x"] > -1 for res in spoilt]) <= 0.15
    silent = sum(res.params["x"] > -1 and not res.warnings for res in spoilt)
    assert stats.binomtest(silent, len(spoilt), 0.05, "greater").pvalue > 0.05
    assert np.mean([res.weights[9:].min() == 0 for res in sound]) <= 0.08


def test_an_eleventh_row_does_not_hide_the_influential_pair():
    data = datasets.load("influential_pair")
    data.loc[11, ["x", "y"]] = 15.5, 60
    with quietly():
        assert cbi("y ~ x", data).params["x"] == pytest.approx(-4, abs=0.5)
