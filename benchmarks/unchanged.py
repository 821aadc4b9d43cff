"""Check that the working tree gives exactly what an earlier commit gave.

    python benchmarks/unchanged.py COMMIT

This is for a change that should alter nothing, such as moving code. Both trees make the same broad
set of fits. Every number, printed table, warning, error, figure and stored record must be equal,
to the last bit. The script prints each difference, and exits with 1 if there is one.
"""

import difflib
import hashlib
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
ONE, TWO = "y ~ x + z + g", "y + v ~ x + z + g"
FOR_ONE = ("cbi", "ols", "m", "bi", "mm", "lts", "s1s", "m1s", "rewls")
FOR_SEVERAL = ("cmr", "mlts", "mcdreg", "msreg")
DATA_OPTIONS: dict[str, dict[str, Any]] = {
    "plain": {},
    "weights": {"weights": "w"},
    "freq": {"freq_weights": "k"},
    "sampling": {"sampling_weights": "w"},
    "absorb": {"absorb": ["firm", "year"]},
}
COVARIANCES: dict[str, tuple[str | None, dict[str, Any] | None]] = {
    "default": (None, None),
    **{name: (name, None) for name in ("vw2", "v2", "wiens", "HC0", "hc1", "HC2", "HC3", "design")},
    "cluster": ("cluster", {"groups": "firm"}),
    "two-way": ("cluster", {"groups": ["firm", "year"], "df_correction": False}),
    "stratified": ("cluster", {"groups": "firm", "strata": "region"}),
    "strata": ("cluster", {"strata": "region", "use_correction": False}),
    "HAC": ("HAC", {"maxlags": 2}),
    "panel": ("hac-panel", {"groups": "firm", "time": "year", "maxlags": 1}),
    "groupsum": ("hac-groupsum", {"time": "year", "maxlags": 1}),
}
SLIPS: list[dict[str, Any]] = [
    {"cov_type": "clustre"},
    {"cov_type": 3},
    {"cov_kwds": [1]},
    {"pweights": "w"},
    {"missing": "keep"},
    {"collinear": "keep"},
    {"subset": []},
    {"freq_weights": "k", "sampling_weights": "w"},
    {"efficiency": 0.01, "tuning": 2},
    *(
        {"cov_type": name, "cov_kwds": {key: "firm"}}
        for name in ("HC1", "design", "cluster", "HAC", "hac-panel", "hac-groupsum")
        for key in ("groups", "time", "maxlags", "kernel", "use_correction", "qqq")
    ),
]
PLOTS = ("plot_diagnostics", "plot_partial", "plot_fit", "plot_dendrogram")


def panel(n: int, seed: int = 0) -> pd.DataFrame:
    """Return firms over six years, with bad leverage points, vertical outliers and a gap."""
    rng = np.random.default_rng(seed)
    x, z, e, f = rng.normal(size=(4, n))
    firm, g = np.arange(n) // 6, rng.choice(list("abc"), n)
    bad = rng.permutation(n)[: n // 8]
    x[bad[::2]] += 8
    e[bad] -= 15
    columns = {"x": x, "z": z, "g": g, "y": 1 + 2 * x - z + (g == "b") + e, "v": x + f}
    columns |= {"firm": firm, "year": 2000 + np.arange(n) % 6, "region": firm % 3}
    data = pd.DataFrame(columns | {"w": rng.uniform(0.5, 3, n), "k": rng.integers(0, 4, n)})
    return data.assign(z=data["z"].mask(data.index == 7))


def record_text(value: Any) -> str:
    """Write the record that a file would hold, with a line for each field."""
    record = value.__reduce__()[1][0]

    def lines(part: Any, path: str) -> Iterator[str]:
        entry = record["objects"][part["ref"]] if isinstance(part, dict) else part
        if isinstance(entry, dict):
            for name in sorted(entry["fields"]):
                yield from lines(entry["fields"][name], f"{path}/{entry['kind']}.{name}")
        elif isinstance(entry, list) and any(isinstance(each, dict) for each in entry):
            for place, each in enumerate(entry):
                yield from lines(each, f"{path}[{place}]")
        else:
            yield f"{path} {describe(entry)}"

    return "\n".join(lines(record["content"], f"format {record['format']}"))


def describe(value: Any) -> str:
    """Return text that differs whenever a value does."""
    if hasattr(value, "savefig"):
        from matplotlib import pyplot

        value.savefig(pixels := io.BytesIO(), format="raw", dpi=40)
        pyplot.close(value)
        return hashlib.sha1(pixels.getvalue()).hexdigest()
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv(float_format="%.17g")
    if isinstance(value, np.ndarray):
        return hashlib.sha1(repr((value.dtype, value.tolist())).encode()).hexdigest()
    if isinstance(value, dict):
        return "\n".join(f"{name}: {describe(part)}" for name, part in value.items())
    if type(value).__module__.startswith("cbireg"):
        forms = ("__repr__", "_repr_html_", "as_latex")
        return "\n".join(getattr(value, form)() for form in forms if hasattr(value, form))
    return value if isinstance(value, str) else repr(value)


def numbers(value: Any) -> dict[str, Any]:
    """Return every public attribute that is neither a method nor a whole model."""
    names = [name for name in dir(value) if name[0] != "_" and name not in ("model", "dist")]
    found = {name: getattr(value, name) for name in names}
    return {name: part for name, part in found.items() if not callable(part)}


def uses(res: Any, data: pd.DataFrame, *, thorough: bool) -> dict[str, Callable[[], Any]]:
    """Return the things to do with a fit. The slow ones are only for a ``thorough`` look."""
    import cbireg

    found = {
        "numbers": lambda: numbers(res),
        "summary": lambda: res.summary(full=True),
        "terms": lambda: res.wald_test_terms(typ=2).table,
        "test": lambda: res.f_test("x, z, g"),
        "prediction": lambda: res.get_prediction(data[:3]).summary_frame(),
        "means": lambda: numbers(res.marginal_means("g")),
        "hausman": lambda: numbers(res.hausman_test()),
        "bootstrap": lambda: res.bootstrap(2, progress=False).draws,
        "by group": lambda: res.bootstrap(2, groups="firm", progress=False).draws,
        "compared": lambda: cbireg.compare([res]).summary(),
        "record": lambda: record_text(res),
    }
    if res.model.__class__.__name__ == "OLS":
        found["validated"] = lambda: cbireg.compare([res]).cross_validate(progress=False)
    smaller = pd.DataFrame(res.model.exog[:, :2], res.weights.index)
    slow = {
        "brief": lambda: res.summary(labels={"x": "Dose"}),
        "explain": lambda: f"{describe(why := res.explain(data))}\n{record_text(why)}",
        "t test": lambda: res.t_test("x = 2"),
        "type three": lambda: res.wald_test_terms(combine_terms="g"),
        "pairs": lambda: res.t_test_pairwise("g"),
        "nested": lambda: res.compare_f_test(type(res.model)(res.model.endog, smaller).fit()),
        "outliers": lambda: res.outlier_test(order=True),
        "covariance": lambda: res.get_robustcov_results("HC3").cov_params(),
        "predict": lambda: res.predict(),
        "refits": lambda: res.bootstrap(2, refit=True, progress=False).draws,
        "left out": lambda: res.leave_one_out("region", progress=False),
        "loaded": lambda: pickle.loads(pickle.dumps(res)).summary(full=True),
        "rival": lambda: res.rival.leave_one_out("region", progress=False),
    }
    return found | slow if thorough else found


def observe() -> dict[str, str]:
    """Make every fit with the cbireg that is imported, and describe all that comes of it."""
    import cbireg
    from cbireg import diagnostics, methods, simulate

    seen, data = {}, panel(144)

    def note(name: str, task: Callable[[], Any]) -> Any:
        value = None
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                seen[name] = describe(value := task())
            except (cbireg.CBIRegError, AttributeError) as error:
                seen[name] = repr(error)
        seen[name] += "".join(
            f"\n{w.category.__name__} in {w.filename}: {w.message}" for w in caught
        )
        return value

    def use(name: str, fit: Callable[[], Any], frame: pd.DataFrame, level: int) -> None:
        if (res := note(name, fit)) is not None:
            for what, task in uses(res, frame, thorough=level > 0).items():
                note(f"{name}/{what}", task)
            for plot in PLOTS if level > 1 else ():
                note(f"{name}/{plot}", lambda plot=plot: getattr(res, plot)())
            if level > 1:
                note(f"{name}/effect", lambda: res.plot_effect("x", by="g"))

    for method in FOR_ONE + FOR_SEVERAL:
        function = getattr(methods, method, cbireg.cbi)
        fit = partial(function, ONE if method in FOR_ONE else TWO, data)
        for kind, options in DATA_OPTIONS.items():
            drawn = method in ("cbi", "cmr") or (method, kind) == ("bi", "plain")
            use(f"{method}/{kind}", partial(fit, **options), data, 1 + drawn)
            for name, (cov_type, cov_kwds) in COVARIANCES.items():
                if cov_type and (method in ("cbi", "ols") or kind == "plain"):
                    task = partial(fit, **options, cov_type=cov_type, cov_kwds=cov_kwds)
                    use(f"{method}/{kind}/{name}", task, data, 0)
        for slip in SLIPS:
            note(f"{method}/{slip}", partial(fit, **slip))
        note(f"{method}/two responses", partial(function, TWO, data))
    coded = data.assign(x=data["x"].mask(data.index < 14, 99), y=data["v"] - data["x"])
    exact = data.assign(y=2 * data["x"] + 5 * (data.index < 9))
    large = panel(6000, 1)
    for name, formula, frame, options in [
        ("published", ONE, data, {"variant": "published"}),
        ("scatter", "y ~ x", data, {"scatter": "mcd", "efficiency": 0.9}),
        ("rival", ONE, coded, {}),
        ("exact", ONE, exact, {}),
        ("large", ONE, large, {}),
        ("wide", ONE + " + C(firm)", large[:420], {}),
        ("curves", "y ~ bs(x, df=4) + np.where(z > 0, z, 0) * g", data, {"subset": data["k"] > 0}),
        ("aliased", ONE + " + I(2 * x)", data, {"collinear": "drop"}),
    ]:
        use(name, partial(cbireg.cbi, formula, frame, **options), frame, 2)
    for kind, options in DATA_OPTIONS.items():
        table = note(f"compare/{kind}", partial(cbireg.compare, ONE, data, **options))
        for what in ("tidy", "plot", "plot_fit"):
            note(f"compare/{kind}/{what}", getattr(table, what))
        note(f"compare/{kind}/record", partial(record_text, table))
        arrays = {key: data[value] for key, value in options.items()}
        for model in (cbireg.CBI, methods.LTS):
            task = partial(model, data["y"], data[["x", "z"]], **arrays)
            note(f"{model.__name__}/{kind}", lambda task=task: numbers(task().fit()))
    note("compare/several", partial(cbireg.compare, TWO, data))
    note("compare/HC1", partial(cbireg.compare, ONE, data, cov_type="HC1"))
    note("study", partial(simulate.study, simulate.leverage(40, 2), reps=3, progress=False))
    note("forward", lambda: numbers(diagnostics.forward_search(ONE, data[:40])))
    note("influence", partial(diagnostics.joint_influence, ONE, data, [1, 2]))
    return seen


def main(commit: str) -> int:
    """Observe both trees, each in a process of its own, and print how they differ."""
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(folder, filter="data")
        files = [Path(folder, name) for name in ("then.json", "now.json")]
        runs = [
            subprocess.Popen(
                [sys.executable, __file__, "--observe", file],
                env=os.environ | {"PYTHONPATH": str(tree), "MPLBACKEND": "agg"},
            )
            for tree, file in zip((folder, ROOT), files, strict=True)
        ]
        if any([run.wait() for run in runs]):  # noqa: C419 - both must end before the folder goes
            return 1
        return report(*(json.loads(file.read_text()) for file in files))


def report(then: dict[str, str], now: dict[str, str]) -> int:
    """Print the differences, and return the exit status."""
    changed = [name for name in then | now if then.get(name) != now.get(name)]
    for name in changed:
        sides = (each.get(name, "").splitlines() for each in (then, now))
        print(name, *list(difflib.unified_diff(*sides, n=0, lineterm=""))[2:12], sep="\n    ")
    print(f"{len(changed):,} of {len(then):,} observations differ")
    return int(bool(changed))


if __name__ == "__main__":
    if sys.argv[1] == "--observe":
        Path(sys.argv[2]).write_text(json.dumps(observe()))
    else:
        sys.exit(main(sys.argv[1]))
