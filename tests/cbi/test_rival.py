"""Close calls: the fit stays put where it can, and names its rival where it cannot."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from support import STACKLOSS, THREE, ages, linear, quietly

import cbireg
from cbireg import FitWarning, cbi, methods

CODES = [*range(24)]


def zeros(seed=0, n=80, slope=0.0, coded=24):
    """So many ages are 0 that the check of values keeps them, though it is a code here."""
    data = ages(seed, n, slope, coded)
    return data.assign(age=(data["age"] + 100).mask(data.index < coded, 0))


def fit(formula, data, **options):
    with quietly():
        return cbi(formula, data, **options)


def without_codes(res, count=24):
    """Return whichever of a fit and its rival rejects the codes."""
    return res if not res.weights.iloc[:count].any() else res.rival


def test_a_possible_code_is_rejected_or_named():
    for seed in range(60):
        data = zeros(seed, slope=0.02)
        res = fit("y ~ age", data)
        clean = without_codes(res)
        assert not clean.weights[CODES].any()
        oracle = smf.ols("y ~ age", data[24:]).fit()
        assert clean.params["age"] == pytest.approx(oracle.params["age"], abs=oracle.bse["age"])
        assert clean is res or "rows 0-23, where age = 0," in res.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"absorb": "firm"},
        {"absorb": "firm", "weights": "w"},
        {"scatter": "mcd"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    ],
    ids=str,
)
def test_the_rival_is_the_fit_without_the_codes(options):
    data, codes = zeros(n=2400, coded=520), range(520)
    with pytest.warns(FitWarning, match="age = 0") as caught:
        res = cbi("y ~ age", data, **options)
    assert len(caught) == 1  # the rival's own warning is not issued
    expected = fit("y ~ age", data[520:], **options)
    assert res.rival.outliers.tolist() == [*codes, *expected.outliers] and res.rival.nobs == 2400
    assert ((res.rival.params - expected.params).abs() < 0.05 * expected.bse).all()
    np.testing.assert_allclose(res.rival.bse, expected.bse, rtol=0.05)
    assert res.rival.cov_type == res.cov_type and res.rival.rival is None


def test_a_code_in_a_third_of_every_absorbed_level():
    for seed in range(5):
        res = fit("y ~ age", ages(seed, n=200, coded=70), absorb="firm")
        assert not without_codes(res, 70).weights[:70].any()


def test_a_far_value_that_shows_in_the_response_is_seldom_taken_for_a_code():
    doubted = 0
    for seed in range(20):
        data = ages(seed, slope=0)
        res = fit("y ~ age", data.assign(y=data["y"] + 0.05 * data["age"]))
        doubted += res.rival is not None or not res.weights[:6].all()
    assert doubted <= 8


def test_rejected_codes_are_no_long_tail():
    for seed in range(20):
        res = without_codes(fit("y ~ age", ages(seed, n=400, coded=60)), 60)
        assert not any("skewed" in warning for warning in res.warnings)


def test_the_warning_names_the_regressor_and_the_change():
    data = ages(slope=0.03, coded=0)
    data.loc[3, "age"] = 4000
    res = fit("y ~ age", data[:25], check_values=False)
    assert "rests on row 3, so far out (age is 4000) that it decides" in res.warnings[0]
    with_it, without = re.search(r"age is (\S+) with it and (\S+) with", res.warnings[0]).groups()
    assert float(with_it) == pytest.approx(res.params["age"], abs=1e-4)
    assert float(without) == pytest.approx(res.rival.params["age"], abs=1e-4)


def test_half_the_table_is_no_group_to_leave_out():
    """As with cylinders: a bend within the lower clump says nothing against the upper one."""
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(4, 0.2, 210), rng.normal(8, 0.3, 190))
    assert fit("y ~ x", {"x": x, "y": 1.6 * np.minimum(x, 5) + rng.normal(size=400)}).rival is None


def test_a_code_beside_many_dummies():
    res = fit("y ~ age + C(firm)", zeros(n=560, coded=140))
    assert res.rival.outliers.tolist() == [*range(140)] and len(res.rival.params) == 71


def test_every_code_is_left_out_of_a_large_rival():
    res = fit("y ~ age", zeros(n=50_000, coded=12_000))
    assert set(range(12_000)) <= set(res.rival.outliers) and len(res.rival.outliers) < 12_005


def test_a_tight_batch_that_the_others_cannot_contradict():
    for seed in range(10):
        data = linear(40, seed, bad=8, shift=(60, 6), spread=0.2)
        assert not without_codes(fit(THREE, data), 8).weights[:8].any()


@pytest.fixture(scope="module")
def at_the_jump():
    """Move a remote group off the trend; return the fits just before and after it goes."""
    before = None
    for offset in np.arange(1, 15, 0.2):
        res = fit(THREE, linear(100, bad=20, shift=(12, offset)))
        if len(res.outliers) >= 20:
            return before, res
        before = res


def test_on_each_side_of_a_jump_the_rival_is_the_other_side(at_the_jump):
    before, after = at_the_jump
    assert before.params["x1"] - after.params["x1"] > 0.3
    for res, other in ((before, after), (after, before)):
        assert ((res.rival.params - other.params).abs() < other.bse).all()
    assert before.warnings[0].startswith("The fit rests on rows 0-19, so far out (x1 is ")
    assert after.warnings[0].startswith("Another fit is about as well supported, in which x1 is")
    assert "It keeps rows 0-19." in after.warnings[0]


@pytest.mark.parametrize("bad", [0, 10, 25])
def test_a_clear_case_has_no_rival(bad):
    assert all(fit(THREE, linear(100, seed, bad)).rival is None for seed in range(30))


def test_sound_remote_rows_seldom_give_a_rival():
    fits = [fit(THREE, linear(100, seed, bad=10, shift=(8, 0))) for seed in range(60)]
    assert sum(res.rival is not None for res in fits) <= 7  # 5% is expected


def test_only_the_default_variant_looks():
    assert fit("y ~ age", zeros(), variant="published").rival is None


def test_summary_shows_both_fits_and_the_rows_at_stake():
    res = fit("y ~ age", zeros())
    text = str(res.summary())
    line = next(line for line in text.split("rival differs")[1].splitlines() if "age" in line)
    figures = [res.params["age"], res.bse["age"], res.rival.params["age"], res.rival.bse["age"]]
    np.testing.assert_allclose(np.array(line.split()[1:], dtype=float), figures, atol=1e-4)
    assert "Rejected only by the rival (24): 0-23" in text and "res = res.rival" in text
    assert "It leaves out rows 0-23 (where age = 0)" in res.rival.warnings[0]
    refused = res.rival.activation.query("not activated")
    assert set(refused["reason"]) == {"left out of this rival"}


def test_the_rival_follows_a_new_covariance_and_is_stored():
    data = zeros()
    res, direct = fit("y ~ age", data), fit("y ~ age", data, cov_type="HC3")
    pd.testing.assert_series_equal(res.get_robustcov_results("HC3").rival.bse, direct.rival.bse)
    assert res.rival.cov_type == "adaptive"
    res.save(file := io.BytesIO())
    for loaded in (cbireg.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert str(loaded.summary()) == str(res.summary())
        assert str(loaded.rival.summary(full=True)) == str(res.rival.summary(full=True))


def test_refits_of_a_rival_repeat_the_rival():
    rival = fit("y ~ age", zeros(), tuning=5).rival
    refits = rival.leave_one_out(progress=False)
    expected = fit("y ~ age", zeros().drop([*CODES, 39]), tuning=5).params
    np.testing.assert_allclose(refits.params.loc[39], expected)
    assert refits.outlier_counts[[0, 39]].tolist() == [23, 24]
    spread = rival.bootstrap(40, refit=True, progress=False).bse
    np.testing.assert_allclose(spread, rival.bse, rtol=0.4)


def test_refits_of_a_runner_up_stay_on_its_side(at_the_jump):
    rival = at_the_jump[1].rival
    assert (rival.leave_one_out(progress=False, max_refits=10).moves.abs() < 1).all(axis=None)


@given(seed=st.integers(0, 10**6), n=st.sampled_from([40, 80, 1200]))
def test_row_order_changes_no_rival(seed, n):
    data = zeros(seed, n, slope=0.003, coded=n // 4)
    first, second = fit("y ~ age", data), fit("y ~ age", data.sample(frac=1, random_state=seed))
    assert first.warnings == second.warnings
    np.testing.assert_array_equal((first.rival or first).params, (second.rival or second).params)


def test_stackloss_stands_without_any_one_row(stackloss):
    """MM's coefficient runs from 0.42 to 0.71 on these 21 tables."""
    for row in stackloss.index:
        res = fit(STACKLOSS, stackloss.drop(row))
        assert 0.42 <= res.params["water_temp"] <= 0.71 and len(res.outliers) >= 2


def test_a_third_of_a_small_table_is_not_given_up_lightly():
    """As in swiss: two clumps of a regressor, and a slope of the other sign within the larger."""
    signs = []
    for rng in map(np.random.default_rng, range(40)):
        x = np.append(rng.uniform(0, 20, 28), rng.uniform(90, 100, 16))
        y = 0.12 * x - 0.55 * np.minimum(x, 20) + rng.normal(0, 6, 44)
        signs.append(fit("y ~ x", {"x": x, "y": y}).params["x"] > -0.1)
    assert np.mean(signs) >= 0.8


def test_a_group_strung_along_the_fit_is_evidence_for_it():
    """The many near rows have a steeper slope, as with a count that is mostly small."""
    for rng in map(np.random.default_rng, range(5)):
        x = np.append(rng.uniform(0, 1, 540), rng.uniform(10, 60, 60))
        y = x + 0.9 * np.minimum(x, 1) + rng.normal(size=600)
        assert len(fit("y ~ x", {"x": x, "y": y}).outliers) < 3


def test_a_slip_of_units_in_a_regressor_is_rejected():
    data = ages(n=200, slope=0.08, coded=0)
    data.loc[:14, "age"] *= 12
    assert fit("y ~ age", data).outliers.tolist() == [*range(15)]


def test_a_rejected_dose_on_a_curve_warns():
    """As in DNase: the lowest dose lies far above the line that the other seven bend about."""
    rng = np.random.default_rng(0)
    x = np.repeat([-3, *np.linspace(-1.6, 2.5, 7)], 22)
    data = {"x": x, "y": 0.4 * x + 0.04 * x**2 + 0.4 * (x < -2) + rng.normal(0, 0.05, len(x))}
    with pytest.warns(FitWarning, match="gather at the low end of x.*Try a curve"):
        assert len(methods.mm("y ~ x", data).outliers) == 22
    assert any("Try a curve" in warning for warning in fit("y ~ x", data).warnings)


def test_a_level_whose_rows_disagree_shields_no_group():
    for seed in range(8):
        data = linear(100, seed, bad=25, shift=(10, 20), spread=0.3)
        data["g"] = np.where(data.index >= 98, "pair", "rest")
        data.loc[98:, "y"] += [40, -40]
        assert not fit(THREE + " + g", data).weights[:25].any()


def test_rows_that_cannot_be_checked_are_not_to_be_dropped():
    data = ages(1, n=40, slope=0, coded=0)
    data.loc[3, "age"] = 4000
    res = fit("y ~ age", data, check_values=False)
    text = " ".join(str(res.summary()).split())
    assert "neither contradict nor confirm" in text and "the estimate relies on this row" in text
    assert "res.rival" not in text and "use .rival" not in text


def test_rows_that_the_others_disagree_with_may_be(at_the_jump):
    res = at_the_jump[0]
    errors = float(re.search(r"disagree with them, by (\S+) standard", res.warnings[0])[1])
    move = abs(res.params["x1"] - res.rival.params["x1"])
    assert errors == pytest.approx(move / res.rival.bse["x1"], abs=0.06)
    assert "go on with res = res.rival" in " ".join(str(res.summary()).split())


def test_the_larger_values_of_a_count_are_no_remote_group():
    for rng in map(np.random.default_rng, range(60)):
        count, x = (
            np.where(rng.random(400) < 0.7, 0, rng.integers(1, 30, 400)),
            rng.normal(size=400),
        )
        data = {"k": count, "x": x, "y": 0.5 * count + rng.normal(size=400)}
        assert fit("y ~ k + x", data).rival is None


def test_a_spline_is_judged_by_its_curve():
    """As in DNase, where the top doses alone fix the last basis coefficient."""
    for rng in map(np.random.default_rng, range(5)):
        dose = np.repeat([0.05, *(12.5 / 2.0 ** np.arange(7))], 22)
        y = 2.4 * dose / (dose + 4.5) * (1 + rng.normal(0, 0.04, len(dose)))
        assert fit("y ~ bs(np.log(dose), df=4)", {"dose": dose, "y": y}).rival is None


def test_a_polynomial_is_compared_by_its_curve_however_it_is_written():
    data = zeros(n=120, coded=30)
    sizes = set()
    for curve in ("age + I(age**2)", "poly(age, 2)", "I(age - 40) + I((age - 40)**2)"):
        res = fit(f"y ~ {curve}", data)
        sizes.add(re.search(r"the curve in age differs by up to (\S+) ", res.warnings[0])[1])
        assert res.rival.outliers.tolist() == [*range(30)]
    assert len(sizes) == 1


def test_a_quiet_stretch_that_continues_the_other_rows_is_no_batch():
    """As in mcycle, whose errors are small until the impact."""
    for rng in map(np.random.default_rng, range(10)):
        x = rng.uniform(0, 60, 130)
        wave = np.where(x < 14, 0, -100 * np.sin((x - 14) / 5) * np.exp(-(x - 14) / 15))
        data = {"x": x, "y": wave + rng.normal(size=130) * np.where(x < 14, 2, 20)}
        assert fit("y ~ bs(x, df=10)", data).rival is None


def test_a_pair_that_displaces_three_rows_has_the_fit_without_it_as_its_rival():
    data = cbireg.datasets.load("influential_pair")
    data.loc[11] = pd.Series({"x": 12, "y": 30})
    res, plain = fit("y ~ x", data), smf.ols("y ~ x", data.drop([9, 10])).fit()
    without = res if 9 in res.outliers else res.rival
    assert without.outliers.tolist() == [9, 10]
    assert without.params["x"] == pytest.approx(plain.params["x"], abs=plain.bse["x"] / 2)
