"""Store the things whose pickles name a private module, with the cbireg that is imported.

    PYTHONPATH=<a release's source> python by_name.py by-name-<version>.zip

Pickle stores a class or a function as the name of the module that defines it. These cases would
stop opening if that module moved. An archive is written once, by its release.
"""

import io
import json
import pickle
import sys
import warnings
import zipfile
from functools import partial
from inspect import ismodule

import numpy as np
import pandas as pd

import cbireg
from cbireg import cbi, methods, simulate

try:
    from reference.stored import table
except ImportError:  # it is being run as a script
    from stored import table

FORMULA = "y ~ x + z + g"


def public_objects():
    """Return every public class and function, by its public name."""
    modules = [cbireg, *filter(ismodule, (getattr(cbireg, name) for name in cbireg.__all__))]
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: value for name, value in found.items() if not ismodule(value)}


def pickled():
    """Return the objects that are stored by pickle's own rules, and not as a record."""
    res = methods.ols(FORMULA, table())
    found = {
        "public": public_objects(),
        "t test": res.t_test("x = 2, z"),
        "f test": res.f_test("x, z"),
        "table": res.summary().tables[0],
        "prediction": res.get_prediction(table()[:2]),
        "method": partial(methods.s1s, psi="hampel"),
        "generator": simulate.vertical(20, 2),
        "generators": [simulate.hbk_design(), simulate.cmr_regime(1)],
        "sample": simulate.leverage(20, 2)(np.random.default_rng(0)),
    }
    if hasattr(res, "wald_test_terms"):
        found |= {"terms": res.wald_test_terms(), "pairs": res.t_test_pairwise("g")}
    return found


def saved():
    """Return fits of the user's own subclasses, and one with an attribute of the user's."""
    found = {"annotated": cbi(FORMULA, table())}
    found["annotated"].note = "second draft"
    for base in (cbireg.CBI, methods.OLS, methods.S1S, methods.M1S, methods.CMR):
        subclass = type(f"My{base.__name__}", (base,), {"__module__": "__main__", "project": "A"})
        model = subclass.from_formula(FORMULA, table())
        model.wave = 2
        found[f"subclass of {base.__name__}"] = model.fit()
    return found


def observe(name, value):
    """Return what a case shows of itself, as JSON can hold it."""
    if name == "public":
        return sorted(value)
    if name == "method":
        return value(FORMULA, table()).params.size
    if name.startswith("generator"):
        each = value if isinstance(value, list) else [value]
        return [list(generate(np.random.default_rng(0)).data.shape) for generate in each]
    if name == "sample":
        return value.data.to_numpy().tolist()
    if name == "table":
        return value.data
    if name == "prediction":
        return value.summary_frame().to_numpy().tolist()
    if name in ("terms", "pairs"):
        return (value.table if name == "terms" else value.result_frame).astype(float).to_dict()
    if name.endswith("test"):
        return [np.ravel(each).tolist() for each in (value.statistic, value.pvalue)]
    model = value.model
    mine = getattr(value, "note", None), getattr(model, "wave", None), getattr(model, "project", "")
    return [type(model).__name__, *mine, np.ravel(value.params).tolist()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pd.set_option("future.infer_string", False)  # keeps pyarrow out of the pickles
    cases = pickled() | (saved() if hasattr(cbireg, "load") else {})
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, value in cases.items():
            file = io.BytesIO()
            value.save(file) if hasattr(value, "save") else pickle.dump(value, file)
            archive.writestr(name, file.getvalue())
        archive.writestr("expected.json", json.dumps({n: observe(n, v) for n, v in cases.items()}))
