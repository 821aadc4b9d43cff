"""The default interval allows for far rows that decide a slope and that nothing can check."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import quietly

from cbireg import cbi, datasets, methods


def far_rows(count, seed=0, n=60):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 4, "y": rng.normal(size=n)})
    data.loc[: count - 1, ["x", "y"]] = 60, 0.1
    return data.assign(y2=rng.normal(size=n), k=1)


def fit(formula, data, method=cbi, **options):
    with quietly():
        return method(formula, data, check_values=False, **options)


def test_row_24_of_the_first_case_study_makes_x3_no_finding():
    with quietly():
        res = cbi("y ~ x1 + x2 + x3", datasets.load("pendleton_hocking"))
    assert res.pvalues["x3"] > 0.2 and res.pvalues[["x1", "x2"]].max() < 0.001
    assert "widened in case row 24 is wrong" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("count", [1, 2])
def test_the_error_is_near_that_of_the_other_rows_alone(count):
    data = far_rows(count)
    others = smf.ols("y ~ x", data[count:]).fit()
    assert fit("y ~ x", data).bse["x"] == pytest.approx(others.bse["x"], rel=0.2)
    several = fit("y + y2 ~ x", data, methods.cmr)
    assert several.bse.loc["x", "y"] == pytest.approx(others.bse["x"], rel=0.25)


def test_four_rows_check_each_other_and_other_covariances_take_all_as_right():
    plain = [smf.ols("y ~ x", far_rows(count)).fit().bse["x"] for count in (1, 4)]
    assert fit("y ~ x", far_rows(4)).bse["x"] < 1.2 * plain[1]
    assert fit("y ~ x", far_rows(1), cov_type="vw2").bse["x"] < 1.2 * plain[0]
    with quietly():
        assert "wrong" not in str(methods.mm("y ~ x", far_rows(1, seed=1)).summary())
    assert "wrong" in str(fit("y ~ x", far_rows(1, seed=1)).summary())


def test_a_count_of_two_is_a_pair_and_a_factor_may_be_coded_any_way():
    data = far_rows(2)
    counted = data[1:].assign(k=lambda d: 1 + (d.index == 1))
    np.testing.assert_allclose(fit("y ~ x", counted, freq_weights="k").bse, fit("y ~ x", data).bse)
    errors = [fit(f"y ~ x + {term}", data).bse["x"] for term in ("C(g)", "C(g, Sum)")]
    assert errors[1] == pytest.approx(errors[0])
    assert fit("y ~ x", data, absorb="g").bse["x"] == pytest.approx(errors[0], rel=0.05)


def test_a_level_of_two_rows_is_no_far_pair():
    data = far_rows(0).assign(g=lambda d: d["g"].mask(d.index < 2, 9))
    assert "widened" not in " ".join(str(fit("y ~ x + C(g, Sum)", data).summary()).split())
