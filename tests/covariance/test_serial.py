"""Serial correlation in panels: "hac-panel" and "hac-groupsum"."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import quietly, thin_sandwich

from cbireg import DataError, FitWarning, OptionError, cbi, methods

PANEL = {"groups": "firm", "time": "year", "maxlags": 3}


def panel(firms=12, years=25, seed=0):
    """y = x + e, where both are AR(0.8) within firms."""
    x, errors = np.random.default_rng(seed).normal(size=(2, firms, years))
    for year in range(1, years):
        for series in (x, errors):
            series[:, year] = 0.8 * series[:, year - 1] + 0.6 * series[:, year]
    firm, year = np.divmod(np.arange(firms * years), years)
    return pd.DataFrame({"y": (x + errors).ravel(), "x": x.ravel(), "firm": firm, "year": year})


@pytest.mark.parametrize("cov_type", ["hac-panel", "hac-groupsum"])
@pytest.mark.parametrize(
    "options", [{}, *({"use_correction": c} for c in (False, "hac", "cluster"))]
)
@pytest.mark.parametrize("absorb", [None, "firm"])
@thin_sandwich
def test_ols_agrees_with_statsmodels_in_any_row_order(cov_type, options, absorb):
    data = panel().query("year >= firm")
    kwds = {"time": data["year"].to_numpy(), "maxlags": 3, **options}
    names = {"time": "year"}
    if cov_type == "hac-panel":
        kwds["groups"], names["groups"] = data["firm"].to_numpy(), "firm"
    formula = "y ~ x + C(firm)" if absorb else "y ~ x"
    peer = smf.ols(formula, data).fit(cov_type=cov_type, cov_kwds=kwds)
    shuffled = data.sample(frac=1, random_state=0)
    res = methods.ols("y ~ x", shuffled, absorb=absorb, cov_type=cov_type, cov_kwds=kwds | names)
    np.testing.assert_allclose(res.bse, peer.bse[res.bse.index], rtol=1e-9)
    assert res.df_resid_inference == (11 if cov_type == "hac-panel" else 24)


def test_a_missing_year_keeps_its_place():
    data = panel().sample(frac=0.6, random_state=0)
    res = methods.ols("y ~ 0 + x", data, cov_type="hac-panel", cov_kwds=PANEL)
    firm, year, x = (data[name].to_numpy() for name in ("firm", "year", "x"))
    kernel = np.maximum(1 - np.abs(year - year[:, None]) / 4, 0) * (firm == firm[:, None])
    scores = x * res.resid.to_numpy()
    variance = scores @ kernel @ scores / (x @ x) ** 2 * len(x) / (len(x) - 1)
    assert res.bse["x"] == pytest.approx(variance**0.5)


def test_any_clear_kind_of_time_will_do():
    data = panel()
    res = cbi("y ~ x", data, absorb="firm", cov_type="hac-panel", cov_kwds=PANEL)
    assert "3 lags within firm (12 groups), on 11 df" in " ".join(str(res.summary()).split())
    dates = pd.Timestamp("2000-01-31") + pd.to_timedelta(31 * data["year"], "D")
    names = pd.Categorical.from_codes(data["year"], [f"t{k}" for k in range(25)], ordered=True)
    for time in (None, dates, dates.dt.to_period("M"), dates.astype(str), names):
        other = res.get_robustcov_results("hac-panel", **(PANEL | {"time": time}))
        pd.testing.assert_series_equal(other.bse, res.bse)
    for time in (dates.dt.strftime("%d.%m.%Y"), data["year"].astype(str), names.as_unordered()):
        with pytest.raises(DataError, match="order in time is not clear"):
            res.get_robustcov_results("hac-panel", **(PANEL | {"time": time}))


def test_intervals_cover_under_serial_correlation():
    kwds, covered = PANEL | {"maxlags": 9}, 0
    for seed in range(60):
        data = panel(40, 10, seed).sort_values("year")
        with quietly():
            res = cbi("y ~ x", data, absorb="firm", cov_type="hac-panel", cov_kwds=kwds)
        low, high = res.conf_int().loc["x"]
        covered += low < 1 < high
    assert covered >= 52


def test_plain_hac_across_units_warns():
    options = {"absorb": "firm", "cov_type": "HAC", "cov_kwds": {"maxlags": 3}}
    assert not methods.ols("y ~ x", panel(), **options).warnings
    with pytest.warns(FitWarning, match="different levels of firm. For a panel, use 'hac-panel'"):
        methods.ols("y ~ x", panel().sort_values("year"), **options)


def test_few_periods_warn():
    with pytest.warns(FitWarning, match="only 8 periods"):
        methods.ols("y ~ x", panel(years=8)).get_robustcov_results(
            "hac-groupsum", time="year", maxlags=1
        )


@pytest.mark.parametrize(
    ("cov_type", "kwds", "error", "message"),
    [
        ("hac-panel", {"time": "year", "maxlags": 1}, OptionError, "needs cov_kwds"),
        ("hac-panel", {"groups": "firm"}, OptionError, "For 25 periods, .* gives 2"),
        ("hac-panel", PANEL | {"time": "firm"}, DataError, "Row 1 has the same time"),
        ("hac-panel", PANEL | {"use_correction": "c1"}, OptionError, "use_correction"),
        ("hac-groupsum", {"maxlags": 1}, OptionError, "needs cov_kwds"),
        ("HAC", {"time": "year"}, OptionError, "belongs to cov_type='hac-panel' or 'hac-groupsum'"),
    ],
)
def test_refusals(cov_type, kwds, error, message):
    with pytest.raises(error, match=message):
        cbi("y ~ x", panel(), cov_type=cov_type, cov_kwds=kwds)


def test_a_panel_of_irregular_days_follows_the_formula():
    rng = np.random.default_rng(0)
    days = np.concatenate([np.sort(rng.choice(300, 4, replace=False)) for _ in range(200)])
    data = pd.DataFrame({"firm": np.arange(800) // 4, "day": days, "x": rng.normal(size=800)})
    data["y"] = data.x + rng.normal(size=800)
    options = {"groups": "firm", "time": "day", "maxlags": 90, "use_correction": False}
    res = methods.ols("y ~ x", data, cov_type="hac-panel", cov_kwds=options)
    period, firm = data.day.rank(method="dense").to_numpy(), data.firm.to_numpy()
    kernel = np.maximum(1 - np.abs(period - period[:, None]) / 91, 0) * (firm == firm[:, None])
    moves = np.linalg.pinv(np.c_[np.ones(800), data.x]) * res.resid.to_numpy()
    np.testing.assert_allclose(res.cov_params(), moves @ kernel @ moves.T)
