"""Store many objects with the cbireg that is imported, and record what it says of each.

    PYTHONPATH=<a release's source> python stored.py stored-<version>.zip

An archive is written once, by its release, and every later release must read it. No case holds
a lambda, since bytecode serves only one version of Python. That of 0.1.0 was written with the
oldest pandas that it supports, as pandas cannot read the pickles of its own later versions.
"""

import io
import json
import pickle
import sys
import warnings
import zipfile
from functools import partial

import joblib
import numpy as np
import pandas as pd
from statsmodels.robust import norms

import cbireg
from cbireg import CBI, cbi, compare, diagnostics, methods, simulate

NEW = {"x": [0.3, -0.8], "z": [0.5, -0.2], "g": ["c", "a"], "a b": [1.0, 2.0]}
SPLINES = "y ~ center(x) * C(g) + bs(z, df=3) + np.tanh(Q('a b'))"
ATTRIBUTES = """
    params bse pvalues df_resid df_model nobs scale weights resid outliers dropped converged
    warnings fvalue rsquared anova clusters activation joint_dffits2 variant tuning v2 vw2 steps
    leverage_weights h objective resid_cov resid_distances cluster_history clustering initial final
    main minor rows linkage cut anchors regressions draws failures results residuals estimates fits
    exog_names endog formula cov_type prior_weights aliased groups effects
    case_weights outlier_share rival statistic pvalue
""".split()  # noqa: SIM905
# These try paths of the migration, and add nothing to an archive of records.
ONLY_0_1 = {
    "cbi", "cbi v2", "cbi published", "cbi with history", "cbi sampled", "cbi gaps", "ols nested",
    "m", "m wiens", "bi wiens", "bi hampel", "s1s simple", "comparison", "containers",
}  # fmt: skip
floor = partial(np.maximum, -0.5)  # a formula takes these two from the caller's scope
KNOT = 0.25


def table(n=30):
    """Return rows with a factor, a group of bad leverage points and a vertical outlier."""
    x, z, w, e, f = np.random.RandomState(3).normal(size=(5, n)).round(2)
    x[: n // 10] += 8
    e[: n // 10] -= 25
    e[-1] += 9
    g = np.array(list("abc"))[np.arange(n) % 3]
    y = (1 + 2 * x - z + (g == "b") + e).round(2)
    return pd.DataFrame({"x": x, "z": z, "a b": w, "g": g, "y": y, "v": (x + f).round(2)})


def observe(value):
    """Return the public content of an object, as JSON can hold it."""
    if type(value).__name__ == "Summary":
        return [part.data for part in value.tables]
    if type(value).__module__.startswith("cbireg"):
        seen = {name: observe(getattr(value, name)) for name in ATTRIBUTES if hasattr(value, name)}
        if isinstance(value, cbireg.Results):
            new = NEW if value.model.formula else value.model.exog[:2]
            seen["prediction"] = observe(value.get_prediction(new).summary_frame())
        return seen
    if isinstance(value, pd.DataFrame):
        return {str(name): observe(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"labels": observe(value.index), "values": observe(value.tolist())}
    if isinstance(value, dict):
        return {name: observe(part) for name, part in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return observe(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(observe, value[:: 1 + len(value) // 40]))  # a sample of a long one
    return value if isinstance(value, int | float | None) else str(value)


def cases():
    """Return what every release can make, by name."""
    data, plain, several = table(), "y ~ x + z + g", "y + v ~ x + z"
    gaps = data.assign(z=data["z"].mask(data.index.isin([4, 17])))
    dates = pd.date_range("2020-03-01", periods=30, freq="D", tz="UTC", name="day")
    pairs = pd.MultiIndex.from_arrays([data["g"], np.arange(30) // 6])
    exog = np.column_stack([np.ones(30), data[["x", "z"]]])
    found = {
        "cbi": cbi(plain, data),
        "cbi v2": cbi(plain, data, cov_type="v2"),
        "cbi published": cbi(plain, data, variant="published", scatter="mcd"),
        "cbi with history": cbi("y ~ x", data),
        "cbi sampled": cbi("y ~ x", table(700)),
        "cbi exact": cbi("y ~ x", data.assign(y=2 * data["x"] + 5 * (data.index < 4))),
        "cbi splines": cbi(SPLINES, table(60).assign(x=lambda d: d["x"].mask(d.index == 9))),
        "cbi caller": cbi("y ~ floor(x) + I(z > KNOT)", data, subset=data.index != 5),
        "cbi gaps": cbi(plain, gaps),
        "cbi dates": cbi(plain, gaps.set_axis(dates)),
        "cbi repeated labels": cbi(plain, data.set_axis(pairs)),
        "cbi arrays": CBI(data["y"].to_numpy(), exog).fit(),
        "ols nested": methods.ols("y ~ z + C(z > 0):g + x:g", table(60)),
        "m norm": methods.M(data["y"], data[["x", "z"]]).fit(psi=norms.AndrewWave()),
        "m wiens": methods.m(plain, data, cov_type="wiens"),
        "m unconverged": methods.m(plain, data, maxiter=1),
        "bi wiens": methods.bi(plain, data, cov_type="wiens"),
        "bi hampel": methods.bi(plain, data, psi="hampel"),
        "s1s simple": methods.s1s("y ~ x", table(60)),
        "model": CBI.from_formula(plain, data),
        "comparison": compare("y ~ x", data, ["OLS", "CBI"]),
        "comparison of several": compare(several, data, ["OLS", "MLTS"]),
        "forward search": diagnostics.forward_search("y ~ x", data[:12]),
        "study": simulate.study(simulate.vertical(20, 2), ["OLS", "M"], reps=2, progress=False),
    }
    for name in ("ols", "m", "bi", "mm", "lts", "s1s", "m1s", "rewls"):
        found[name] = getattr(methods, name)(plain, data)
    for name in ("cmr", "mlts", "mcdreg", "msreg"):
        found[name] = getattr(methods, name)(several, data)
    found["history"] = found["cbi with history"].cluster_history
    found["bootstrap"] = found["ols"].bootstrap(5, progress=False)
    found["summary"] = found["cbi"].summary()
    found["containers"] = {"fits": [found["ols"], found["lts"]], "note": "kept"}
    found |= cases_from_0_2(gaps) if hasattr(cbireg, "load") else {}
    found |= cases_from_0_3(gaps) if hasattr(cbireg, "HausmanTest") else {}
    found |= cases_from_0_4(data) if hasattr(cbireg.Results, "tidy") else {}
    return found | (cases_from_0_5(data) if hasattr(cbireg, "Populations") else {})


def cases_from_0_2(data):
    data = data.assign(w=np.arange(30) % 7, firm=np.arange(30) // 2)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"]}}
    return {
        "cbi weighted": cbi("y ~ x + poly(z, 2)", data, weights="w", **clustered),
        "ols aliased": methods.ols("y ~ x + I(2 * x) + g", data, collinear="drop"),
        "cbi absorbed": cbi("y ~ x + z", table(60), absorb="g"),
        "explanation": cbi("y ~ x + z", data).explain(data),
    }


def cases_from_0_3(data):
    data = data.assign(k=np.arange(30) % 4, psu=np.arange(30) // 3, year=np.arange(30) % 3)
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "g"}}
    lags = {"cov_type": "hac-panel", "cov_kwds": {"groups": "psu", "time": "year", "maxlags": 1}}
    coded = table(80).assign(x=lambda d: d["x"].mask(d.index < 8, 99), y=lambda d: d["a b"])
    idle = table(60).assign(g=lambda d: d["g"].mask(d.index == 59, "d"))
    return {
        "cbi counted": cbi("y ~ x + z", data, freq_weights="k", efficiency=0.9, cov_type="HC3"),
        "mm sampled": methods.mm("y ~ x + z", data, sampling_weights="k", **design),
        "ols panel": methods.ols("y ~ x", data, **lags),
        "cbi with a rival": cbi("y ~ x + z", coded),
        "cbi idle": cbi("y ~ x + z", idle, absorb="g"),
        "hausman test": cbi("y ~ x + z", data).hausman_test(),
        "leave one out": methods.ols("y ~ x", data).leave_one_out("g", progress=False),
    }


def cases_from_0_4(data):
    ordered = data.assign(g=pd.Categorical(data["g"], list("cab"), ordered=True))
    return {
        "ols of several": methods.ols("y + v ~ x + z", data, cov_type="HC3"),
        "ols ordered": methods.ols("y ~ I(g > 'c')", ordered),
    }


def cases_from_0_5(data):
    res = methods.ols("y ~ x + z", data)
    return {
        "populations": res.populations(),
        "slopes": methods.ols("y ~ x * g", data).marginal_slopes("x", by="g"),
        "ratios": methods.ols("np.log(y + 99) ~ g", data).marginal_means("g", original_scale=True),
        "empirical limits": res.get_prediction(NEW, errors="empirical").conf_int,
    }


def dump(value, way):
    """Save a fit if the release can. Otherwise `way` is a protocol of pickle, or 6 for joblib."""
    file = io.BytesIO()
    if hasattr(value, "save"):
        value.save(file)
    elif way == 6 and isinstance(value, cbireg.Results):
        joblib.dump(value, file)
    else:
        pickle.dump(value, file, min(way, 5))
    return file.getvalue()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pd.set_option("future.infer_string", False)  # keeps pyarrow out of 0.1.0's pickles
    skipped = ONLY_0_1 if hasattr(cbireg, "load") else ()
    objects = {name: value for name, value in cases().items() if name not in skipped}
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for place, (name, value) in enumerate(objects.items()):
            archive.writestr(name, dump(value, place % 7))  # before observe() fills any cache
        archive.writestr("expected.json", json.dumps(observe(objects)))
