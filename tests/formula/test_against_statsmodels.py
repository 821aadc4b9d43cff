"""Generated formulas and frames give statsmodels' rows, names, matrix and predictions.

The differences that docs/limits.rst lists are kept out by how the cases are built, and each
has a test in test_formulas.py.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cbireg import methods

# Terms by the column they read. Those of "c" learn from the data, so it is never missing.
FACTORS = {
    "a": ["a", "np.exp(a)", "I(a**2)", "np.log(a + 2)", "I(a * unit)", "halved(a)", "a.fillna(0)"],
    "b": ["Q('b b')", "np.where(flag, Q('b b'), 0)", "I(Q('b b') * c)", "np.abs(Q('b b'))"],
    "c": ["center(c)", "standardize(c)", "bs(c, df=4)", "cr(c, df=3)", "I(c > 0)", "center(c**2)"],
    "g": ["g", "C(g)", "C(g, Sum)", "C(g, Treatment('b'))", "C(g, Helmert)", "C(g, Treatment(-1))"],
    "k": [
        "k",
        "C(k)",
        "C(k, Poly)",
        "C(k, Diff)",
        "C(k, levels=[2, 0, 1])",
        "I(k**2)",
        "C(k // 2)",
    ],
    "flag": ["flag", "C(flag)", "I(~flag)", "flag.astype(int)"],
}
unit = 2.5


def halved(values):
    return values / 2


@st.composite
def formulas(draw):
    columns = draw(st.lists(st.sampled_from(list(FACTORS)), min_size=1, max_size=4, unique=True))
    first, *rest = (draw(st.sampled_from(FACTORS[column])) for column in columns)
    for factor in rest:
        first += draw(st.sampled_from([" + ", " + ", ":", " * ", " / "])) + factor
    response = draw(st.sampled_from(["y", "np.sqrt(y)", "I(y - c)"]))
    shape = draw(st.sampled_from(["{}", "0 + {}", "({})**2" if rest else "{} - 1"]))
    return f"{response} ~ {shape.format(first)}"


def frame(seed, labels, category):
    rng, n = np.random.default_rng(seed), 400
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b b", "c"]).assign(
        g=rng.choice(list("abc"), n),
        k=rng.integers(0, 3, n),
        flag=rng.random(n) < 0.5,
        y=rng.exponential(size=n),
    )
    for name in ("a", "b b", "g", "y"):
        data[name] = data[name].mask(rng.random(n) < rng.choice([0, 0.1]))
    if category:
        data["g"] = pd.Categorical(data["g"], list("cab"))
    return data.set_axis([f"r{k}" for k in range(n)] if labels else rng.permutation(n))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@settings(max_examples=100, phases=[Phase.generate])
@given(formulas(), st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans())
def test_same_model_as_statsmodels(formula, seed, labels, category, cut):
    data = frame(seed, labels, category)
    subset = data["c"] > -1 if cut else None
    with np.errstate(invalid="ignore"):
        theirs = smf.ols(formula, data, subset=subset)
    ours = methods.OLS.from_formula(formula, data, subset, collinear="drop").fit()
    assert ours.resid.index.tolist() == list(theirs.data.row_labels)
    np.testing.assert_allclose(ours.model.endog, theirs.endog)

    kept = [name in ours.params.index for name in theirs.exog_names]
    assert ours.params.index.tolist() == list(np.compress(kept, theirs.exog_names))
    assert sum(kept) == np.linalg.matrix_rank(theirs.exog)
    np.testing.assert_allclose(ours.model.exog, theirs.exog[:, kept], atol=1e-12)

    new = frame(seed + 1, labels, category)[:30].assign(c=lambda d: d["c"].clip(-0.9, 0.9))
    with np.errstate(invalid="ignore"):
        expected = theirs.fit().predict(new)
    pd.testing.assert_series_equal(ours.predict(new), expected, atol=1e-6, rtol=1e-5)
