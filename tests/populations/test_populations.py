"""Several lines in one table. The right answers are the lines that the rows were drawn from."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import SINGLE, quietly

from cbireg import CBI, FitWarning, OptionError, cbi, methods

pytestmark = pytest.mark.filterwarnings("ignore::cbireg.FitWarning")
MODEL = "y ~ x + z"
# The second population's mean of x, its intercept and its slope. The first has y = x + z.
KINDS = {"clouds": (2.5, -6, 1), "parallel": (0, 5, 1), "crossing": (0, 0, -4), "unit": (1, 3, 3)}


def two(kind="clouds", n=300, seed=0):
    moved, intercept, slope = KINDS[kind]
    rng = np.random.default_rng(seed)
    second, (x, z, e) = np.arange(n) % 3 == 0, rng.normal(size=(3, n))
    x = x + moved * second
    y = np.where(second, intercept + slope * x, x) + z + e
    site = np.where(second, "coast", rng.choice(["hill", "plain"], n))
    return pd.DataFrame({"y": y, "x": x, "z": z, "site": site, "noise": rng.normal(size=n)})


def text(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("kind", KINDS)
def test_two_lines_are_found_and_the_column_is_named(kind):
    data = two(kind, 600)
    data.loc[[1, 2, 4], "y"] += [30, -25, 60]
    found = cbi(MODEL, data).populations(data)
    truth = np.array([[0, 1, 1], [*KINDS[kind][1:], 1]]).T
    assert found.count == 2 and (np.abs(found.params - truth) < 3 * found.bse).all(axis=None)
    assert found.shares.to_numpy() == pytest.approx([2 / 3, 1 / 3], abs=0.05)
    assert found.scales.to_numpy() == pytest.approx(1, abs=0.15)
    assert found.labels[[1, 2, 4]].tolist() == [0, 0, 0]
    assert np.mean(found.labels == 1 + (data["site"] == "coast")) > 0.8
    assert found.probabilities.sum(axis=1).between(0, 1 + 1e-9).all()
    assert "Population 2: site = coast" in text(found)
    assert f"add C(site){' * x' if truth[1, 1] != 1 else ''}." in text(found)


def test_a_compromise_warns_and_the_larger_population_is_its_rival():
    data = two()
    with pytest.warns(FitWarning, match="two populations.*compromise"):
        res = cbi(MODEL, data)
    alone = cbi(MODEL, data[data["site"] != "coast"])
    assert res.params["x"] < 0
    assert res.rival.params.to_numpy() == pytest.approx(alone.params.to_numpy(), abs=0.03)
    assert "nothing to explain" not in text(res.explain(data))
    assert "Call populations(data)" in text(res.explain(data))


def test_a_fit_that_rejects_the_second_population_has_no_such_rival():
    data = two("parallel")
    data["y"] += 15 * (data["site"] == "coast")
    res = cbi(MODEL, data)
    assert res.rival is None and res.populations().count == 2
    assert "of a second population, with a line of its own" in text(res.explain())


def test_the_rejected_ends_of_a_crossing_line_are_one_group():
    data = two("crossing").drop(columns="site")
    why = cbi(MODEL, data).explain(data)
    assert len(why.groups) == 1 and "second population" in text(why)


def test_three_lines():
    data = two("parallel", 600)
    data["y"] += np.where(data["site"] == "coast", 2, 0) - 7 * (np.arange(600) % 6 == 1)
    found = cbi(MODEL, data).populations()
    assert found.params.loc["Intercept"].to_numpy() == pytest.approx([0, 7, -7], abs=0.3)


ERRORS = {
    "normal": lambda rng, x, e: e,
    "long tails": lambda rng, x, e: rng.standard_t(2, len(x)),
    "flat": lambda rng, x, e: rng.uniform(-3, 3, len(x)),
    "skewed": lambda rng, x, e: np.exp(e),
    "growing": lambda rng, x, e: e * np.exp(x),
    "curve": lambda rng, x, e: e + 2 * x**2,
    "kink": lambda rng, x, e: e + 8 * np.abs(x),
    "sigmoid": lambda rng, x, e: e + 8 * np.tanh(3 * x),
    "scattered": lambda rng, x, e: e + (rng.random(len(x)) < 0.15) * rng.uniform(-30, 30, len(x)),
}


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("n", [200, 1500])
def test_what_is_no_population(kind, n):
    rng = np.random.default_rng(n)
    x, z, e = rng.normal(size=(3, n))
    res = cbi(MODEL, {"y": x + z + ERRORS[kind](rng, x, e), "x": x, "z": z})
    found = res.populations()
    assert found.count == 1 and not any("seem to form" in each for each in res.warnings)
    pd.testing.assert_series_equal(found.params[1], res.params, check_names=False)
    pd.testing.assert_series_equal(found.bse[1], res.bse, check_names=False)
    assert found.labels.index[found.labels == 0].equals(res.outliers)


@pytest.mark.parametrize("kind", ["levels", "slopes by level", "floor", "score"])
def test_discrete_values_are_no_populations(kind):
    rng = np.random.default_rng(0)
    x, z, e = rng.integers(0, 4, 400), *rng.normal(size=(2, 400))
    y = {
        "levels": 7 * (x == 2) + z + e,
        "slopes by level": 5 * z * (x == 0) + e,
        "floor": np.maximum(3 * z + 3 * e + 2, 0),
        "score": (z + e).clip(-1, 1).round(),
    }[kind]
    assert cbi(MODEL, {"y": y, "x": x, "z": z}).populations().count == 1


def test_the_lines_and_their_errors_equal_a_naive_maximum_likelihood():
    data = two("crossing", 400)
    x, y = np.column_stack([np.ones(400), data[["x", "z"]]]), data["y"].to_numpy()

    def logs(theta):
        share, lines = special.expit(x @ theta[8:]), theta[:6].reshape(2, 3) @ x.T
        first, second = stats.norm.pdf(y, lines, np.exp(theta[6:8, None]))
        return np.log((1 - share) * first + share * second)

    def scores(theta):
        return np.array([(logs(theta + h) - logs(theta - h)) / 2e-4 for h in 1e-4 * np.eye(11)]).T

    best = optimize.minimize(lambda theta: -logs(theta).sum(), [0, 1, 1, 0, -4, 1, 0, 0, 0, 0, 0]).x
    hessian = [(scores(best + h) - scores(best - h)).sum(axis=0) / 2e-4 for h in 1e-4 * np.eye(11)]
    errors = np.linalg.norm(scores(best) @ np.linalg.inv(hessian), axis=0)[:6]
    found = cbi(MODEL, data).populations()
    assert found.params.T.to_numpy().ravel() == pytest.approx(best[:6], abs=0.02)
    assert found.bse.T.to_numpy().ravel() == pytest.approx(errors, rel=0.08)


def test_frequency_weights_equal_repeated_rows():
    data = two().assign(w=np.arange(300) % 4 + 1)
    weighted = cbi(MODEL, data, freq_weights="w").populations()
    repeated = cbi(MODEL, data.loc[data.index.repeat(data["w"])]).populations()
    for name in ("params", "bse", "shares", "scales"):
        ours, theirs = (getattr(each, name).to_numpy() for each in (weighted, repeated))
        assert ours == pytest.approx(theirs, rel=0.01, abs=1e-3)


def test_sampling_weights_give_the_populations_shares():
    data = two(n=600).assign(w=lambda d: np.where(d["site"] == "coast", 4.0, 1.0))
    found = cbi(MODEL, data, sampling_weights="w").populations()
    assert found.shares.to_numpy() == pytest.approx([2 / 3, 1 / 3], abs=0.02)
    assert found.params.loc["Intercept"].to_numpy() == pytest.approx([-6, 0], abs=0.6)
    plain = cbi(MODEL, data).populations()
    assert found.bse[2].to_numpy() == pytest.approx(plain.bse[1].to_numpy(), rel=0.1)


def test_precision_weights_set_each_rows_scale():
    data = two("parallel", 600).assign(w=[100.0, 400.0] * 300)
    trend = data["x"] + data["z"] + 5 * (data["site"] == "coast")
    data["y"] = trend + (data["y"] - trend) * 10 / np.sqrt(data["w"])
    assert cbi(MODEL, data, weights="w").populations().scales.to_numpy() == pytest.approx(10, 0.12)


def test_clusters_widen_the_errors_of_copied_rows():
    data = two()
    copies = data.loc[data.index.repeat(4)].reset_index()
    clustered = cbi(MODEL, copies, cov_type="cluster", cov_kwds={"groups": "index"}).populations()
    plain = cbi(MODEL, data).populations()
    assert clustered.bse.to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=0.06)


@pytest.mark.parametrize("method", [*SINGLE, methods.cmr])
def test_every_method_finds_the_same_lines(method):
    data = two()
    found, ours = method(MODEL, data).populations(), cbi(MODEL, data).populations()
    assert found.params.to_numpy() == pytest.approx(ours.params.to_numpy(), abs=0.03)


def test_a_large_table_with_a_code_and_as_arrays():
    data = two(n=30_000)
    data.loc[:299, "z"] = 999
    res = CBI(data["y"], data[["x", "z"]].assign(one=1.0)).fit()
    found = res.populations()
    assert found.params.to_numpy() == pytest.approx(np.array([[1, 1], [1, 1], [0, -6]]), abs=0.08)
    assert (found.labels[:300] == 0).all()
    assert (res.rival or res).params["x"] == pytest.approx(1, abs=0.05)


def test_refusals_and_tables_without_room():
    data = two()
    with pytest.raises(OptionError, match="cannot be used with absorb"):
        cbi(MODEL, data, absorb="site").populations()
    with pytest.raises(OptionError, match="one response"):
        methods.cmr("y + z ~ x", data).populations()
    assert "too few rows" in text(cbi(MODEL, data[:20]).populations())
    assert "exact fit" in text(cbi(MODEL, data.eval("y = x + z")).populations())


def test_the_plot_has_each_line_over_its_rows_also_from_a_pickle():
    data = two()
    for formula in ("y ~ x", MODEL):
        found = cbi(formula, data).populations(data)
        twin = pickle.loads(pickle.dumps(found))
        assert twin.as_html() == found.as_html() and "tabular" in twin.as_latex()
        ax = twin.plot().axes[0]
        assert ax.get_xlabel() == "x" and len(ax.lines) == 2
        for line, number in zip(ax.lines, (1, 2), strict=True):
            (left, low), (right, high) = line.get_xydata()[[0, -1]]
            assert (high - low) / (right - left) == pytest.approx(found.params.loc["x", number])
            assert left == data["x"][found.labels == number].min()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(list(KINDS)))
def test_order_and_units_do_not_matter(seed, kind):
    data = two(kind, seed=seed)
    other = data.sample(frac=1, random_state=seed).eval("y = 1000 * y")
    with quietly():
        first, second = (cbi(MODEL, rows).populations() for rows in (data, other))
    assert second.params.to_numpy() / 1000 == pytest.approx(first.params.to_numpy(), abs=1e-3)
    assert second.bse.to_numpy() / 1000 == pytest.approx(first.bse.to_numpy(), rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_the_lines_do_not_change_places_within_a_level(seed):
    rng = np.random.default_rng(seed)
    upper, (x, e) = rng.random(300) < 0.45, rng.normal(size=(2, 300))
    data = pd.DataFrame({"y": x + 6 * upper + e, "x": x, "f": rng.choice(list("uvw"), 300)})
    found = cbi("y ~ x + f", data).populations()
    assert found.count == 2 and found.params.iloc[1:3].abs().max(axis=None) < 0.7


def test_a_compromise_in_the_level_alone_warns_beside_a_curve():
    data = two("parallel").eval("x = x + 5")
    res = cbi("y ~ x + I(x**2) + z", data)
    assert "two populations" in res.warnings[0]
    assert res.populations().plot().axes[0].get_xlabel() in ("x", "z")


def test_a_column_that_is_made_from_the_response_is_not_named():
    data = two("parallel").drop(columns="site").eval("gain = y - x - z")
    assert "No column tells them apart" in text(cbi(MODEL, data).populations(data))
