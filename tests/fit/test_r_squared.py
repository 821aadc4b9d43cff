"""R² estimates the population's, and the papers' weighted one is labelled as such."""

import re
from functools import partial

import numpy as np
import pytest
from support import SINGLE, STACKLOSS, THREE, linear, quietly, recorded

from cbireg import cbi, datasets, methods

LMROB = recorded("robustbase")["lmrob"]


def half_explained(n):
    data = linear(n)
    return data.assign(y=data["y"] - data["x1"] + data["x2"] - 0.5 * data["x3"])


@pytest.mark.parametrize(
    "method", [*SINGLE, partial(cbi, efficiency=0.85), partial(methods.m, psi="bisquare")]
)
def test_on_clean_data_it_is_that_of_least_squares(method):
    data = half_explained(4000)
    expected = np.corrcoef(data["x1"], data["y"])[0, 1] ** 2
    assert method("y ~ x1", data).rsquared == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("method", [cbi, methods.mm, methods.m])
@pytest.mark.parametrize("option", ["weights", "freq_weights", "sampling_weights", "absorb"])
def test_also_with_weights_and_short_absorbed_levels(method, option):
    data = half_explained(3000).assign(k=np.arange(3000) % 3 + 1, g=np.arange(3000) // 3)
    if option == "weights":
        data["y"] = data["x1"] + (data["y"] - 1 - data["x1"]) / np.sqrt(data["k"])
    options = {option: "g" if option == "absorb" else "k"}
    expected = methods.ols("y ~ x1", data, **options).rsquared
    with quietly():
        assert method("y ~ x1", data, **options).rsquared == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("name", LMROB)
def test_that_of_mm_is_lmrobs(name):
    peer = LMROB[name]
    with quietly():
        res = methods.mm(peer["formula"], datasets.load(name))
    expected = peer["rsquared"], peer["rsquared_adj"]
    assert (res.rsquared, res.rsquared_adj) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("method", [m for m in SINGLE if m is not methods.ols])
def test_a_wild_response_does_not_move_it(method):
    data = linear(300)
    wild = data.assign(y=data["y"].mask(data.index < 3, 1e6))
    assert method(THREE, wild).rsquared == pytest.approx(method(THREE, data).rsquared, abs=0.01)


def test_the_weighted_one_is_labelled(stackloss):
    published, refined = (cbi(STACKLOSS, stackloss, variant=v) for v in ("published", "refined"))
    assert re.search(rf"Weighted R² +{published.rsquared_weighted:.3f}", str(published.summary()))
    assert "Weighted R²" not in str(refined.summary())
    y, weights = stackloss["stack_loss"], refined.weights
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    assert refined.rsquared_weighted == pytest.approx(1 - weights @ refined.resid**2 / total)


@pytest.mark.parametrize("method", [methods.bi, methods.s1s, methods.m1s, methods.lts])
def test_rejected_leverage_points_have_no_part_in_it(method):
    stars = datasets.load("stars_cyg")
    with quietly():
        res = method("log_light ~ log_temp", stars)
    expected = stars.drop(res.outliers).corr().iloc[0, 1] ** 2
    assert res.rsquared == pytest.approx(expected, abs=0.1)
