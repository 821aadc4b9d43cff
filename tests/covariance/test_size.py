"""The warning that a sandwich's test would reject too often, against simulation and its formula."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import quietly

from cbireg import cbi, methods
from cbireg._fit.estimate import size_check, user_contrasts
from cbireg.exceptions import FitWarning

N = 240
SANDWICHES = {
    "HC0": {},
    "HC3": {},
    "cluster": {"groups": "firm"},
    "hac-panel": {"groups": "firm", "time": "year", "maxlags": 2},
    "hac-groupsum": {"time": "year", "maxlags": 1},
}


def panel(seed=0, years=10):
    rng, row = np.random.default_rng(seed), np.arange(24 * years)
    data = pd.DataFrame(rng.normal(size=(len(row), 4)), columns=["x1", "x2", "x3", "y"])
    data = data.assign(firm=row // years, year=row % years, pair=row // 2)
    return data.assign(rare=np.isin(row, [13, 177]) * 1.0, w=np.exp(rng.normal(size=len(row)) / 2))


def fitted(method, formula, cov_type, data=None, **options):
    data = panel(years=20) if data is None else data
    with quietly():
        return method(formula, data, cov_type=cov_type, cov_kwds=SANDWICHES[cov_type], **options)


def pattern(cov_type, data, hat, parameters):
    """The n by n matrix K for which the meat is K times the products of the residuals."""
    firm, year = data.firm.to_numpy(), data.year.to_numpy()
    same, lag, n = firm == firm[:, None], np.abs(year - year[:, None]), len(data)
    return {
        "HC0": np.eye(n),
        "HC3": np.diag((1 - hat) ** -2.0),
        "cluster": same * 24 / 23 * (n - 1) / (n - parameters),
        "hac-panel": same * np.maximum(1 - lag / 3, 0) * n / (n - parameters),
        "hac-groupsum": np.maximum(1 - lag / 2, 0) * 10 / 9 * (n - 1) / (n - parameters),
    }[cov_type]


@pytest.mark.parametrize("cov_type", SANDWICHES)
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("absorb", [None, "year"])
def test_the_sizes_are_those_of_a_simulation(cov_type, sampled, absorb):
    if sampled and cov_type == "cluster":
        cov_type, absorb = "HC0", "pair"  # sampled clusters have svyglm's corrections instead
    data, names = panel(), ["x1", "x2", "x3", "rare"]
    options = {"absorb": absorb, "sampling_weights": "w" if sampled else None}
    res = fitted(methods.ols, "y ~ x1 + x2 + x3 + rare", cov_type, data, **options)
    x = np.c_[data[names], pd.get_dummies(data[absorb]) if absorb else np.ones(N)].astype(float)
    roots = np.sqrt(data.w.to_numpy()) if sampled else np.ones(N)
    influence = np.linalg.pinv(x * roots[:, None]) * roots
    kernel = pattern(cov_type, data, np.diag(x @ influence), x.shape[1])
    errors = np.random.default_rng(1).normal(size=(3000, N))
    coefs, df = errors @ influence.T, res.df_resid_inference
    moves = (errors - coefs @ x.T)[:, None] * influence[:4]
    covariances = (moves.reshape(-1, N) @ kernel).reshape(moves.shape) @ moves.swapaxes(1, 2)
    t = coefs[:, :4] / np.sqrt(np.einsum("rii->ri", covariances))
    white = np.linalg.solve(covariances[:, :3, :3], coefs[:, :3, None])[..., 0]
    f = (white * coefs[:, :3]).sum(axis=1) / 3
    simulated = [
        *(np.abs(t) > stats.t.isf(0.025, df)).mean(0),
        (f > stats.f.isf(0.05, 3, df)).mean(),
    ]

    design = res._fit.design
    check = size_check(design, res._fit.estimate)
    moves = check.moves_of(user_contrasts(design)[-4:])
    found = [*check.sizes(moves), check.joint_size(moves[:3])]
    np.testing.assert_allclose(found, simulated, rtol=0.3, atol=0.015)


@pytest.mark.parametrize("method", [cbi, methods.ols, methods.m])
@pytest.mark.parametrize("cov_type", SANDWICHES)
def test_a_dummy_for_two_rows_is_named_alone(method, cov_type):
    assert fitted(method, "y ~ x1", cov_type).warnings == []
    res = fitted(method, "y ~ x1 + rare", cov_type)
    (warning,) = res.warnings
    assert warning.startswith("The standard error of rare is unreliable")
    advised = warning.split("cov_type='")[1].partition("'")[0]
    assert res.get_robustcov_results(advised).warnings == []


def test_the_bootstrap_that_a_survey_is_advised_serves():
    covered = []
    for seed in range(60):
        with pytest.warns(FitWarning, match=r"rare is unreliable.*use bootstrap\(\)"):
            res = methods.ols("y ~ rare", panel(seed), sampling_weights="w")
        low, high = res.bootstrap(199, progress=False).conf_int().loc["rare"]
        covered.append(low < 0 < high)
    assert np.mean(covered) > 0.85


def test_each_use_of_a_doubtful_contrast_warns_and_a_sound_one_does_not():
    data = panel(years=20).assign(g=lambda d: np.where(d.rare, "rare", d.year.mod(2).astype(str)))
    res = fitted(cbi, "y ~ x1 + C(g)", "cluster", data)
    res.t_test("x1 = 0"), res.f_test("x1"), res.get_prediction(data.iloc[:3])
    for call, named in [
        (lambda: res.t_test([0, 0, 2, 0]), r"of 2 C\(g\)\[T.rare\] is"),
        (lambda: res.f_test("g"), "p-value of this hypothesis"),
        (lambda: res.wald_test_terms(typ=2), r"p-value of C\(g\) is"),
        (lambda: res.t_test_pairwise("g"), "errors of rare-[01] and rare-[01] are"),
        (lambda: res.get_prediction(data), r"predictions at row (13|177) and row (13|177) are"),
        (lambda: res.marginal_means("g"), "the mean at g = rare is"),
    ]:
        with pytest.warns(FitWarning, match=named):
            call()
    assert "Warning: The p-values of" in str(res.summary())


def test_a_joint_test_can_fail_where_each_coefficient_is_sound():
    res = fitted(cbi, "y ~ x1 + x2 + x3", "hac-groupsum")
    assert res.warnings == []
    for call in (lambda: res.f_test("x1, x2, x3"), res.hausman_test):
        with pytest.warns(FitWarning, match="p-value of .* too few periods"):
            assert "Warning: The p-value" in str(call())


def noise(responses, n=300, levels=3):
    """Correlated responses of unlike units, which depend on nothing, and their formula."""
    rng, names = np.random.default_rng(0), [f"y{j}" for j in range(responses)]
    mixing = rng.normal(size=(responses, responses)) * np.logspace(-3, 3, responses)
    data = pd.DataFrame(rng.normal(size=(n, responses)) @ mixing, columns=names)
    data = data.assign(g=rng.integers(levels, size=n), x=rng.normal(size=n), row=np.arange(n))
    return " + ".join(names) + " ~ C(g) + x", data.assign(firm=data["row"] * 30 // n)


@pytest.mark.parametrize(
    ("unit", "n", "responses", "levels"),
    [("firm", 300, 5, 2), ("firm", 300, 5, 3), ("firm", 300, 5, 4), ("row", 90, 10, 4)],
)
def test_the_size_across_responses_is_that_of_a_simulation(unit, n, responses, levels):
    formula, data = noise(responses, n, levels)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": unit}}
    with quietly():
        res = methods.ols(formula, data, **(options if unit == "firm" else {"cov_type": "HC1"}))
        notes = res.f_test("g").notes
    x, units, k = res.model.exog, data[unit].nunique(), levels - 1
    influence, draws = np.linalg.pinv(x), 600
    errors = np.random.default_rng(1).normal(size=(draws, n, responses))
    coefs = influence @ errors
    moves = influence[1:levels].T[:, :, None] * (errors - x @ coefs)[:, :, None]
    totals = moves.reshape(draws, units, n // units, -1).sum(axis=2)
    covariances = totals.swapaxes(1, 2) @ totals * units / (units - 1) * (n - 1) / (n - x.shape[1])
    tested = coefs[:, 1:levels].reshape(draws, -1, 1)
    trace = (np.linalg.solve(covariances, tested) * tested).sum(axis=(1, 2))
    trace /= res.df_resid_inference
    df = k * (res.df_resid_inference - responses - 1) + 2
    f = df * trace / (k * k * responses)
    size = np.mean(f > stats.f.isf(0.05, k * responses, df))
    assert bool(notes) == (size > 0.09) == (levels > 2)
    for note in notes:
        assert int(re.search(r"about (\d+)%", note)[1]) / 100 == pytest.approx(size, abs=0.07)


def test_every_test_across_responses_warns():
    formula, data = noise(5, levels=4)
    res = fitted(methods.ols, formula, "cluster", data)
    smaller = methods.ols(formula.replace("C(g) + ", ""), data)
    res.f_test("y0:g"), res.f_test("x")
    for call in (lambda: res.wald_test_terms(typ=2), lambda: res.compare_f_test(smaller)):
        with pytest.warns(FitWarning, match=r"p-value of (C\(g\)|the smaller model) is"):
            call()
    assert "Warning: The p-value of C(g)" in str(res.summary())


def test_the_f_of_one_constraint_on_two_responses_is_its_t_squared():
    res = methods.ols(*noise(2))
    f, t = res.f_test("y0:x = y1:Intercept"), res.t_test("y0:x = y1:Intercept")
    assert (f.fvalue, f.pvalue) == pytest.approx((t.tvalue[0] ** 2, float(t.pvalue)))


def test_the_check_of_many_responses_takes_the_memory_of_one():
    formula, data = noise(20, 2000)
    res = fitted(methods.ols, formula, "HC3", data)
    tracemalloc.start()
    res.f_test("g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 20**2 / 2  # half of a row of moves for each pair of responses


def test_a_prediction_beside_absorbed_pairs_rests_on_two_rows():
    res = fitted(cbi, "y ~ x1", "hac-panel", absorb="pair")
    assert res.warnings == []
    with pytest.warns(FitWarning, match="prediction at row 100 is unreliable"):
        res.get_prediction(panel(years=20).iloc[[100]])
    fitted(cbi, "y ~ x1", "HC3", absorb="year").get_prediction(panel(years=20).iloc[[100]])


def test_frequency_weights_count_as_rows():
    counts = panel(years=20).assign(k=30_000)
    assert fitted(methods.ols, "y ~ rare", "HC0", counts, freq_weights="k").warnings == []
    assert fitted(methods.ols, "y ~ rare", "cluster", counts, freq_weights="k").warnings


def test_one_row_of_high_leverage_is_no_cause_to_doubt_hc3():
    data = panel().head(50).assign(x1=lambda d: d.x1.mask(d.index == 0, 7.0))
    res = fitted(methods.ols, "y ~ x1", "HC3", data)
    x = np.c_[np.ones(50), data.x1]
    influence = np.linalg.pinv(x)
    errors = np.random.default_rng(0).normal(size=(40_000, 50))
    resid = (errors - errors @ (x @ influence)) / (1 - np.diag(x @ influence))
    t = errors @ influence[1] / np.linalg.norm(resid * influence[1], axis=1)
    assert np.mean(np.abs(t) > stats.t.isf(0.025, 48)) < 0.09
    assert res.warnings == []


@pytest.mark.parametrize("refit", [False, True])
def test_a_bootstrap_of_groups_warns_of_one_treated_group(refit):
    data = panel().assign(treated=lambda d: (d.firm == 0) & (d.year > 4))
    res = methods.ols("y ~ x1 + treated", data, absorb=["firm", "year"])
    with pytest.warns(FitWarning, match=r"unreliable for treated\[T.True\]: too few groups"):
        res.bootstrap(60, groups="firm", refit=refit, progress=False)


def test_predictions_for_no_rows_have_nothing_to_check():
    res = fitted(methods.ols, "y ~ x1", "HC3")
    assert res.get_prediction(panel().iloc[:0]).summary_frame().shape == (0, 6)
