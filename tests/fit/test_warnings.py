"""The warnings that blame the model, and the data on which they stay quiet."""

import re

import numpy as np
import pandas as pd
import pytest
from support import EVERY, HIGH_BREAKDOWN, STACKLOSS, THREE, linear, quietly

from cbireg import FitWarning, cbi, methods


def along_x(response, n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 10, n)
    return pd.DataFrame({"x": x, "y": response(x, rng.normal(size=n))})


def said(formula, data, method=cbi, **options):
    with quietly():
        return " ".join(method(formula, data, **options).warnings)


@pytest.mark.parametrize("method", HIGH_BREAKDOWN)
def test_over_a_quarter_rejected(method):
    with pytest.warns(FitWarning, match=r"6\d of 200 rows are rejected.*over a quarter"):
        res = method(THREE, linear(200, bad=60, shift=(0, 40)))
    assert len(res.warnings) == 1 and "over a quarter" in str(res.summary())


@pytest.mark.parametrize("method", [cbi, methods.mm, methods.m, methods.lts])
@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_a_long_tail_suggests_a_transform(method, sign, side):
    text = said("y ~ x", along_x(lambda x, e: x + sign * np.exp(e)), method)
    assert f"rejected far {side} the fit" in text and "Try a transform of y" in text


@pytest.mark.parametrize("method", [cbi, methods.mm])
@pytest.mark.parametrize(("sign", "end"), [(1, "high"), (-1, "low")])
def test_a_bend_suggests_a_curve(method, sign, end):
    data = along_x(lambda x, e: x + 3 * np.maximum(x - 8, 0) ** 2 + 0.3 * e)
    data = data.assign(x=sign * data["x"], other=np.random.default_rng(1).normal(size=400))
    text = said("y ~ other + x", data, method)
    assert f"gather at the {end} end of x" in text and "Try a curve" in text


def test_a_short_series_that_levels_off():
    year = np.arange(1950, 2010, 5)
    noise = np.random.default_rng(0).normal(size=12)
    data = {"year": year, "y": 0.5 * year - 0.3 * np.maximum(year - 1985, 0) + 0.1 * noise}
    assert "high end of year: from 1990 up, 100%" in said("y ~ year", data, methods.lts)


def test_a_calibration_line_needs_weights():
    x = np.repeat([1, 2, 5, 10, 20, 50, 100, 200.0], 3)
    noise = np.random.default_rng(0).normal(size=(20, 24))
    texts = [said("y ~ x", {"x": x, "y": 2 * x * (1 + 0.03 * e)}) for e in noise]
    assert sum("grows with the fit" in text and "weights=" in text for text in texts) >= 17


def test_errors_in_proportion_to_the_fit():
    text = said("y ~ x", along_x(lambda x, e: 2 * x + 0.3 * x * e, 2000))
    ratio = float(re.search(r"grows with the fit: it is (\S+) times", text)[1])
    assert ratio == pytest.approx(8.5 / 2.5, rel=0.2)  # the mean x of the outer thirds


def test_quiet_on_outliers_scattered_to_both_sides():
    for seed in range(25):
        data = linear(80, seed)
        data.loc[:11, "y"] += np.resize([-15, 25, 40, -30], 12)
        assert not said(THREE, data)


@pytest.mark.parametrize("method", [cbi, methods.mm, methods.m])
def test_noisy_levels_are_named(method):
    spreads = np.repeat([4, 11, 20, 53], 40)
    data = {"g": np.repeat(list("abcd"), 40), "y": np.random.default_rng(0).normal(0, spreads)}
    assert "as large for g = d as for a" in said("y ~ g", data, method)


def test_among_many_like_levels_the_widest_is_not_named():
    """Of 150 levels with one law of errors, some two are far apart by chance."""
    for seed in range(8):
        rng, rows = np.random.default_rng(seed), np.arange(2250)
        x = rng.normal(size=2250)
        y = x + rng.standard_t(6, 2250) + 20 * (rows % 23 == 0)
        assert "differs by level" not in said("y ~ x + C(g)", {"x": x, "y": y, "g": rows // 15})


def test_one_of_several_responses_is_named():
    data = along_x(lambda x, e: x + np.exp(e))
    data["w"] = np.random.default_rng(1).normal(size=400)
    text = said("w + y ~ x", data, methods.msreg)
    assert "Try a transform of y" in text and "transform of w" not in text


def test_a_pattern_shows_in_the_sample_of_large_data():
    assert "grows with the fit" in said("y ~ x", along_x(lambda x, e: x + x * x * e, 30_000))


@pytest.mark.parametrize("method", EVERY)
def test_quiet_on_the_classic_tables(method, stackloss, hbk):
    assert not method(STACKLOSS, stackloss).warnings + method(THREE, hbk).warnings


@pytest.mark.parametrize(
    ("bad", "shift"), [(0, (0, 0)), (16, (0, 10)), (16, (3, 12)), (16, (10, 15))]
)
def test_quiet_on_clean_data_and_on_outliers_behind_a_gap(bad, shift):
    levels = np.resize(list("abcd"), 80)
    for seed in range(25):
        assert not said(THREE + " + g", linear(80, seed, bad, shift).assign(g=levels))


def test_a_method_that_trims_is_not_blamed_for_it():
    with quietly():
        fits = [methods.rewls(THREE, linear(25, seed)) for seed in range(30)]
    many = [fit for fit in fits if len(fit.outliers) > 25 / 4]
    assert many and not any(fit.warnings for fit in many)


@pytest.mark.parametrize("method", [cbi, methods.mm, methods.m])
def test_a_group_that_straddles_the_cutoff_is_no_tail(method):
    assert not said(THREE, linear(2000, bad=200, shift=(0, 6.5)), method)
