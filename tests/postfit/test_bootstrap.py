"""The fast bootstrap against refits and sandwiches, by rows and by groups."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import THREE, least_squares, linear, matrix, quietly, thin_sandwich

from cbireg import FitWarning, cbi, datasets, methods


def grouped():
    rng, g = np.random.default_rng(0), np.arange(300) // 6
    data = linear(300).assign(g=g, w=rng.uniform(1, 20, 300), x3=rng.normal(size=50)[g])
    return data.assign(y=2 * rng.normal(size=50)[g] + rng.normal(size=300))


@pytest.mark.parametrize("method", [cbi, methods.m])
@pytest.mark.slow
def test_one_step_agrees_with_refitting(method):
    with quietly():
        res = method(THREE, linear(150, bad=15, shift=(0, 20)), weights=np.linspace(20, 60, 150))
    fast, slow = res.bootstrap(progress=False), res.bootstrap(150, refit=True, progress=False)
    np.testing.assert_allclose(fast.bse, slow.bse, rtol=0.2)
    assert ((fast.draws.mean() - res.params).abs() < 0.15 * res.bse).all()


@pytest.mark.parametrize(("refit", "reps"), [(False, 2000), (True, 400)])
def test_groups_give_the_clustered_errors(refit, reps):
    data = grouped()
    model = smf.wls(THREE, data, weights=data["w"])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": data["g"]}).bse
    assert expected["x3"] > 1.5 * model.fit(cov_type="HC1").bse["x3"]
    boot = methods.ols(THREE, data, weights="w").bootstrap(
        reps, groups="g", refit=refit, progress=False
    )
    np.testing.assert_allclose(boot.bse, expected, rtol=0.15)


def test_with_few_groups_the_errors_are_near_those_of_the_jackknife():
    """A group that holds much of the leverage pulls the fit, and its residuals are too small."""
    g, ratios = np.arange(400) // 20, []
    for seed in range(8):
        data = linear(20, seed).loc[g].reset_index(drop=True) + 0.1 * linear(400, seed + 100)
        x, y = matrix(data), data["y"]
        left_out = [least_squares(x[g != one], y[g != one]) for one in range(20)]
        boot = methods.ols(THREE, data).bootstrap(500, groups=g, progress=False)
        ratios.append(boot.bse / np.sqrt(19 * np.var(left_out, axis=0)))
    assert np.mean(ratios) == pytest.approx(1, abs=0.09)


def test_the_draws_depend_on_the_seed_and_not_on_workers_or_row_order():
    data = grouped()
    res, shuffled = cbi(THREE, data), cbi(THREE, data.sample(frac=1, random_state=1))
    draws = res.bootstrap(20, groups="g", progress=False).draws
    again = shuffled.bootstrap(20, groups="g", n_jobs=2, progress=False).draws
    pd.testing.assert_frame_equal(draws, again)
    assert not draws.equals(res.bootstrap(20, groups="g", seed=1, progress=False).draws)


def test_refits_are_the_same_in_workers():
    res = cbi(THREE, grouped(), cov_type="cluster", cov_kwds={"groups": "g"})
    first, second = (
        res.bootstrap(4, groups="g", refit=True, n_jobs=jobs, progress=False) for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(first.draws, second.draws, check_exact=True)


def test_a_level_of_one_row_varies_as_one_row():
    res = methods.ols(THREE + " + g", linear(80).assign(g=["a"] * 79 + ["b"]))
    boot = res.bootstrap(progress=False)
    np.testing.assert_allclose(*(np.ptp(r.conf_int().loc["g[T.b]"]) for r in (boot, res)), rtol=0.1)


@thin_sandwich
def test_doubtful_resampling_warns():
    res = methods.ols(THREE, grouped(), cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.warns(FitWarning, match="Pass groups="):
        res.bootstrap(5, progress=False)
    with pytest.warns(FitWarning, match="only 4 clusters"):
        res.bootstrap(5, groups=np.arange(300) % 4, progress=False)


def test_bootstrap_of_ols_matches_its_standard_errors():
    res = methods.ols(THREE, linear(300))
    boot = res.bootstrap(300, progress=False)
    np.testing.assert_allclose(boot.bse, res.bse, rtol=0.25)
    np.testing.assert_allclose(boot.conf_int(0.1), np.percentile(boot.draws, [5, 95], axis=0).T)


def test_no_resample_breaks_down():
    with pytest.warns(FitWarning, match="over a quarter"):
        res = cbi(THREE, linear(100, bad=44, shift=(0, 50)))
    boot = res.bootstrap(60, progress=False)
    assert boot.failures == 0 and (boot.draws - res.params).abs().max(axis=None) < 1.5
    pd.testing.assert_frame_equal(
        boot.draws, res.bootstrap(60, n_jobs=2, progress=False).draws, check_exact=True
    )


def test_bootstrap_keeps_options_rare_levels_and_responses():
    data = linear(40, bad=4, shift=(0, 30)).assign(g=["a"] * 39 + ["rare"])
    plain = methods.m(THREE + " + g", data, tuning=1e6).bootstrap(20, progress=False)
    # With that constant M is OLS, whose intercept the outliers raise by about 3.
    assert plain.draws["Intercept"].mean() == pytest.approx(
        methods.ols(THREE + " + g", data).params["Intercept"], abs=1
    )
    assert plain.failures == 0
    res = methods.cmr("y1 + y2 ~ x1 + x2 + x3", datasets.load("cmr_example"))
    assert res.bootstrap(5, progress=False).conf_int().index.equals(res.conf_int().index)


def test_bootstrap_in_a_small_sample():
    ratios = []
    for seed in range(5):
        with quietly():  # one of these small samples is a close call
            res = cbi(THREE, linear(20, seed))
        ratios.append(
            np.ptp(res.bootstrap(80, progress=False).conf_int(), axis=1)
            / np.ptp(res.conf_int(), axis=1)
        )
    assert 0.7 < np.mean(ratios) < 1.3


def test_bootstrap_allows_for_unequal_variances():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500)}).assign(
        y=lambda d: d["x"] * rng.normal(size=500)
    )
    sandwich = smf.ols("y ~ x", data).fit(cov_type="HC2").bse
    np.testing.assert_allclose(
        methods.ols("y ~ x", data).bootstrap(400, progress=False).bse, sandwich, rtol=0.1
    )


def test_workers_run_under_the_multiprocessing_backend():
    res = methods.ols(THREE, linear(30))
    alone = res.bootstrap(4, refit=True, progress=False)
    with joblib.parallel_config(backend="multiprocessing"):
        assert res.bootstrap(4, refit=True, n_jobs=2, progress=False).draws.equals(alone.draws)
