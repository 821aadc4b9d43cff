"""The safeguards of the step that S1S and M1S take from LTS."""

import numpy as np
import pandas as pd
import pytest
from support import THREE, linear, quietly

from cbireg import methods


def uneven(seed):
    """Heavy tails, and a regressor whose large values all lie in one small level."""
    rng = np.random.default_rng(seed)
    g = np.arange(60) < 18
    x1 = np.where(g, 20 * rng.lognormal(size=60), rng.uniform(size=60))
    data = pd.DataFrame({"g": g, "x1": x1, "x2": rng.normal(size=60)})
    return data.assign(y=data["x2"] + np.sqrt(x1) + rng.standard_t(3, 60))


@pytest.mark.parametrize("method", [methods.s1s, methods.m1s])
def test_the_step_never_ruins_the_start(method):
    formula = "y ~ x1 + x2 + g"
    for seed in range(12):
        with quietly():
            res, peer = method(formula, uneven(seed)), methods.mm(formula, uneven(seed))
        assert res.resid.abs().median() < 1.6 * peer.resid.abs().median(), seed
        assert ("shortened" in res._fit.setup) == any("cut short" in text for text in res.warnings)


@pytest.mark.parametrize("method", [methods.s1s, methods.m1s])
def test_regular_data_get_the_textbook_step(method):
    for seed in range(5):
        assert "one step from LTS" in method(THREE, linear(80, seed, bad=8))._fit.setup
