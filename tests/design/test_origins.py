"""A variable's origin decides neither which columns are collinear nor what is estimable."""

import numpy as np
import pandas as pd
import patsy
import pytest
from support import quietly

from cbireg import DataError, OptionError, cbi
from cbireg.methods import OLS, m, ols

UNIX = 1.7e9


def trips(seed, origin=0.0, n=90):
    """Times within ten minutes, in 1/64 s so that no shift rounds them."""
    rng = np.random.default_rng(seed)
    start, length = rng.integers(0, 600 * 64, n) / 64, rng.integers(64, 60 * 64, n) / 64
    data = pd.DataFrame({"a": np.resize([*"pq"], n), "b": np.resize([*"uvw"], n)})
    data["firm"] = rng.permutation(n) % 7
    data["x"], data["z"] = rng.normal(size=(2, n))
    data["y"] = data["x"] + start / 100 * (data["a"] == "q") + rng.normal(size=n)
    return data.assign(
        start=start + origin,
        end=start + length + origin,
        length=length,
        elapsed=start,
        opened=origin + 30.0 * data["firm"] ** 2,
        total=(data["x"] + data["z"]).astype("float32"),
    )


def refused(call, *args):
    try:
        call(*args)
    except (DataError, OptionError) as error:
        assert "not estimable" in str(error)
        return True
    return False


# Each model has the columns that it loses, and the variable that cannot change on its own.
MODELS = [
    ("a * start", None, [], None),
    ("x * start", None, [], None),
    ("start:x + start + x", None, [], None),
    ("C(b, Poly) * start", None, [], None),
    ("0 + a + a:start", None, [], None),
    ("a * start", "firm", [], None),
    ("x * start", "firm", [], None),
    ("a:start", ["firm", "a"], [], None),
    ("a + start + end + length", None, ["length"], "length"),
    ("a + length + start + end", None, ["end"], "end"),
    ("0 + a + start + end + length", None, ["length"], "start"),
    ("a + elapsed + start", None, ["start"], "start"),
    ("a * (start + end + length)", None, ["length", "a[T.q]:length"], "length"),
    ("a + start + end + length", "firm", ["length"], "length"),
    ("a * (start + end + length)", "firm", ["length", "a[T.q]:length"], "end"),
    ("a + opened", "firm", ["opened"], "opened"),
    ("0 + C(firm) + a + opened", None, ["opened"], "opened"),
    ("a * start + x + z + total", None, ["total"], "total"),
    ("a * start + x + z + total", "firm", ["total"], "total"),
]


@pytest.mark.parametrize(("terms", "absorb", "lost", "tied"), MODELS)
def test_a_shift_changes_neither_what_is_dropped_nor_what_is_estimable(terms, absorb, lost, tied):
    for seed in range(2):
        origins = [0.0, UNIX, -np.round(10 ** np.random.default_rng(seed).uniform(3, 9))]
        outcomes = []
        for origin in origins:
            data, new = trips(seed, origin), trips(seed + 1, origin, 14)
            res = ols(f"y ~ {terms}", data, absorb=absorb, collinear="drop")
            assert res.aliased == lost
            if tied:
                assert refused(res.predict, new.assign(**{tied: new[tied] + 0.1}))
            if not lost:
                ols(f"y ~ {terms}", data, absorb=absorb)
            elif lost != ["total"]:  # which is inexact
                with pytest.raises(DataError, match="collinear"):
                    ols(f"y ~ {terms}", data, absorb=absorb)
            slopes = [name for name in res.params.index if "start" in name or name in data]
            verdicts = [refused(res.t_test, res.params.index == name) for name in slopes]
            outcomes.append((res.predict(new), verdicts))
        for predicted, verdicts in outcomes[1:]:
            np.testing.assert_allclose(predicted, outcomes[0][0], atol=1e-4)
            assert verdicts == outcomes[0][1]


@pytest.mark.parametrize("origin", [0.0, UNIX])
@pytest.mark.parametrize("absorb", [None, "firm"])
def test_means_and_hypotheses_beside_a_difference_of_times(origin, absorb):
    data, options = trips(0, origin), {"absorb": absorb, "collinear": "drop"}
    res = ols("y ~ a + length + start + end", data, **options)
    plain = ols("y ~ a + length + start", data, **options)
    pd.testing.assert_frame_equal(res.marginal_means("a").table, plain.marginal_means("a").table)
    means = res.marginal_means("a", at={"length": data["length"].mean() + 1})
    assert means.table["mean"].isna().all() and means.pairwise().notna().all(axis=None)
    for ours, theirs in [("length + end", "length"), ("start + end", "start")]:
        assert res.f_test(ours).fvalue == pytest.approx(plain.f_test(theirs).fvalue)
    row = f"{origin + 300:.0f} * start + 20 * length + {origin + 320:.0f} * end"
    row += "" if absorb else " + Intercept"
    assert not refused(res.t_test, row)
    assert absorb or refused(res.t_test, row + " + length")


@pytest.mark.parametrize("absorb", [None, "firm"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_slopes_in_any_unit(unit, absorb):
    data = trips(0, UNIX)
    data[["start", "end", "length"]] *= unit
    res = ols("y ~ x * (start + end + length)", data, absorb=absorb, collinear="drop")
    plain = ols("y ~ x * (start + end)", data, absorb=absorb)
    found, expected = (each.marginal_slopes("x").table["slope"] for each in (res, plain))
    np.testing.assert_allclose(found, expected)
    assert res.marginal_slopes("start").table["slope"].isna().all()


@pytest.mark.parametrize("terms", ["length + start + end", "elapsed + start"])
def test_type_two_tests_have_the_same_df(terms):
    fits = [ols(f"y ~ a + {terms}", trips(0, at), collinear="drop") for at in (0, 10 * UNIX)]
    pd.testing.assert_frame_equal(*(res.wald_test_terms(typ=2).table for res in fits), rtol=1e-4)


@pytest.mark.parametrize("origin", [0.0, UNIX])
def test_a_slope_that_only_rejected_rows_give_has_no_mean(origin):
    data = trips(0, origin).assign(g=np.where(np.arange(90) < 10, "few", "many"))
    data.loc[:9, "start"] = origin + np.repeat([100, 400], [8, 2])
    data.loc[8:9, "y"] += [300, -300]
    with quietly():
        res = m("y ~ x + g * start", data)
        assert res.marginal_means("g").table["mean"].isna().tolist() == [True, False]
        assert res.marginal_means("g", at={"start": origin + 100}).table["mean"].notna().all()


@pytest.mark.parametrize("absorb", [None, "firm"])
@pytest.mark.parametrize("count", [5, 60, 85])
def test_a_dummy_of_any_share_times_a_time(count, absorb):
    near, far = (trips(0, at).assign(a=np.arange(90) < count) for at in (0, UNIX))
    near, far = (ols("y ~ a * (start + end)", data, absorb=absorb) for data in (near, far))
    np.testing.assert_allclose(far.fittedvalues, near.fittedvalues, atol=1e-5)


@pytest.mark.parametrize(("terms", "absorb"), [("a * start", "firm"), ("a:start", ["firm", "a"])])
def test_a_robust_fit_with_absorbed_factors(terms, absorb):
    near, far = (trips(0, at).eval("y = y + 30 * (index < 5)") for at in (0, UNIX))
    near, far = (cbi(f"y ~ x + {terms}", data, absorb=absorb) for data in (near, far))
    np.testing.assert_allclose(far.fittedvalues, near.fittedvalues, atol=0.01)


def test_products_and_powers_are_known_in_arrays():
    data = trips(0, UNIX).assign(year=lambda d: 2000.0 + d.index % 9)
    x = patsy.dmatrix("x * start + year + I(year**2) + I(year**3)", data, return_type="dataframe")
    assert OLS(data["y"], x, collinear="drop").fit().aliased == []


def test_the_error_names_the_same_partners():
    for origin in (0, UNIX):
        with pytest.raises(DataError, match=r"'length' is an exact .* of 'start', 'end', so"):
            ols("y ~ a * start + end + length", trips(0, origin))


@pytest.mark.parametrize("seed", [13, 34])
def test_raw_powers_give_the_fit_of_orthogonal_ones(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-8.8, -3.1, 82)
    data = {"x": x, "y": 0.85 + 0.07 * np.tanh(2 * (x + 6)) + 0.0033 * rng.normal(size=82)}
    with quietly():
        raw, orthogonal = (cbi(f"y ~ poly(x, 10, raw={r})", data) for r in (True, False))
    np.testing.assert_allclose(raw.fittedvalues, orthogonal.fittedvalues, atol=1e-5)
