"""``efficiency=`` as another way to give the tuning constant."""

import numpy as np
import pytest
from statsmodels.robust import norms
from support import THREE, linear

from cbireg import OptionError, cbi, methods


# The constants are those of Maronna, Martin and Yohai's table, and Huber's.
@pytest.mark.parametrize(
    ("method", "options", "efficiency", "tuning"),
    [
        (cbi, {}, 0.85, 3.44),
        (cbi, {}, 0.95, 4.685),
        (methods.mm, {}, 0.90, 3.88),
        (methods.m, {"psi": "bisquare"}, 0.80, 3.14),
        (methods.m, {}, 0.95, 1.345),
    ],
)
def test_it_gives_the_tuning_constant(method, options, efficiency, tuning):
    data = linear(bad=5, shift=(0, 15))
    res = method(THREE, data, efficiency=efficiency, **options)
    theirs = method(THREE, data, tuning=tuning, **options)
    np.testing.assert_allclose(res.weights, theirs.weights, atol=0.003)
    assert f"{efficiency:.0%} efficiency" in " ".join(str(res.summary()).split())
    assert "efficiency" not in str(theirs.summary())


@pytest.mark.parametrize("psi", ["huber", "bisquare", "hampel"])
def test_normal_errors_lose_that_much(psi):
    data = linear(50_000)
    res = methods.m(THREE, data, psi=psi, efficiency=0.8, cov_type="HC0")
    assert np.mean((methods.ols(THREE, data).bse / res.bse) ** 2) == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"efficiency": 85}, "efficiency must lie between 0 and 1"),
        ({"efficiency": 0.5}, "between 0.65 and 1"),
        ({"efficiency": 0.9, "tuning": 2}, "tuning or efficiency, not both"),
        ({"efficiency": 0.9, "psi": norms.AndrewWave()}, "efficiency applies to a named psi"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(OptionError, match=message):
        methods.m(THREE, linear(), **options)
