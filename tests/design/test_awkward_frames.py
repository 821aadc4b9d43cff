"""Any frame gives finite results, or one of the package's own errors for a reason that holds."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import patsy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EVERY, SEVERAL, quietly

from cbireg import CBIRegError, cbi

FITS = [*EVERY, partial(cbi, variant="published"), partial(cbi, scatter="mcd")]
COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 2, n),
    "epoch": lambda rng, n: 1.7e9 + rng.uniform(0, 1e5, n),
    "tiny": lambda rng, n: 1e-9 * rng.normal(size=n),
    "counts": lambda rng, n: rng.poisson(1.0, n),
    "binary": lambda rng, n: (rng.random(n) < 0.15).astype(int),
    "tied": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.4),
    "sequence": lambda rng, n: np.arange(n),
    "float32": lambda rng, n: rng.normal(size=n).astype("float32"),
    "nullable": lambda rng, n: pd.array(rng.integers(0, 50, n), dtype="Int64"),
    "flag": lambda rng, n: rng.random(n) < 0.5,
    "factor": lambda rng, n: rng.choice(list("abc"), n),
    "rare": lambda rng, n: rng.choice(list("abcdef"), n, p=[0.7, 0.2, 0.04, 0.03, 0.02, 0.01]),
}
FORMULAS = ["a", "a + b", "a * b", "0 + a + b", "1", "a + b + c", "a:b + c", "a + I(c**2) + c"]
RESPONSES = ["noisy", "heavy", "precise", "exact", "mostly exact", "constant", "rounded", "tied"]
DAMAGE = ["none", "missing", "wild x", "wild y", "huge", "duplicates", "leverage", "infinite"]


def awkward_frame(seed, n, kinds, response, damage):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {name: COLUMNS[kind](rng, n) for name, kind in zip("ab", kinds, strict=True)}
    )
    data["c"] = rng.normal(size=n)
    signal = 3 + 2 * pd.factorize(data["a"])[0]
    if pd.api.types.is_numeric_dtype(data["a"]):
        values = data["a"].to_numpy(dtype=float)
        signal = 3 + 2 * (values - values.mean()) / (values.std() or 1)
    for name in ("y", "y2"):
        noise = rng.normal(size=n)
        data[name] = {
            "noisy": signal + noise,
            "heavy": signal + rng.standard_cauchy(n),
            "precise": 1e7 * signal + noise,
            "exact": signal,
            "mostly exact": signal + noise * (rng.random(n) < 0.3),
            "constant": np.full(n, 0.1),
            "rounded": np.round(signal / 3 + noise),
            "tied": np.abs(signal + noise) * (rng.random(n) < 0.5),
        }[response].astype(float)
    row = int(rng.integers(n))
    if damage == "missing":
        data["a"] = data["a"].astype(object).mask(rng.random(n) < 0.2, pd.NA)
    elif damage == "duplicates":
        data = data.iloc[rng.integers(0, n // 2 + 1, n)]
    elif damage == "leverage":
        data.loc[: n // 4, ["c", "y"]] += 20
    elif damage != "none":
        column = "c" if damage == "wild x" else "y"
        data.loc[row, column] = {"huge": -1e300, "infinite": np.inf}.get(damage, 1e30)
    return data


def check(fit, formula, data):
    before = data.copy(deep=True)
    try:
        with quietly():
            res = fit(formula, data)
    except CBIRegError as error:
        return str(error)
    finally:
        pd.testing.assert_frame_equal(data, before)
    for values in (res.params, res.bse, res.weights, res.scale, res.conf_int()):
        assert np.isfinite(np.asarray(values, dtype=float)).all()
    assert len(res.weights) + len(res.dropped) == len(data)
    assert "Outliers" in res.summary().as_text()
    predicted = pickle.loads(pickle.dumps(res)).predict(data).dropna()
    terms = np.abs(res.model.exog) @ np.abs(res.params.to_numpy())
    assert (np.abs(predicted.to_numpy() - res.fittedvalues.to_numpy()) <= 1e-12 * terms).all()
    return None


def reasons_to_refuse(formula, data, response, damage, several):
    """Return words of the errors that the frame deserves, found without the package."""
    terms = formula.partition("~")[2]
    rows = data.dropna(subset=["a"] * ("a" in terms)).infer_objects()
    if rows.empty:
        return ["No row is complete"]
    rows = rows.astype({name: float for name in "ab" if rows[name].dtype == "Int64"})
    x = np.asarray(patsy.dmatrix(terms, rows))
    (n, p), reasons = x.shape, []
    if not np.isfinite(rows["y"]).all():
        reasons.append("infinite")
    if n <= 2 * p + several:
        reasons.append("needs at least")
    if "0 +" not in terms:
        x = np.column_stack([x[:, 0], x[:, 1:] - np.median(x[:, 1:], axis=0)])
    sizes = [np.median(np.abs(c[c != 0])) if c.any() else 1 for c in x.T]
    x = x / sizes
    x /= np.maximum(np.abs(x).max(axis=1, keepdims=True, initial=0), 1)
    if not p or np.linalg.matrix_rank(x, rtol=1e-11) < p:
        reasons.append("terms are collinear")
    if damage in ("huge", "wild x", "wild y"):
        reasons += ["overflow", "more range"]
    if several and (response not in ("noisy", "heavy") or len(rows.drop_duplicates()) < 4 * p + 4):
        reasons.append("residual covariance is singular")
    return reasons


@settings(max_examples=300)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([4, 7, 12, 30, 80, 700]),
    kinds=st.tuples(*[st.sampled_from(list(COLUMNS))] * 2),
    response=st.sampled_from(RESPONSES),
    damage=st.sampled_from(DAMAGE),
    terms=st.sampled_from(FORMULAS),
    fit=st.sampled_from(FITS),
)
def test_finite_results_or_a_deserved_error(seed, n, kinds, response, damage, terms, fit):
    responses = "y + y2" if fit in SEVERAL and seed % 2 else "y"
    formula, data = f"{responses} ~ {terms}", awkward_frame(seed, n, kinds, response, damage)
    if refusal := check(fit, formula, data):
        reasons = reasons_to_refuse(formula, data, response, damage, "+" in responses)
        assert any(reason in refusal for reason in reasons), refusal
