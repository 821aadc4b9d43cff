"""The migration from format 1: pickles of the objects of cbireg 0.1.0.

Such a pickle names each class by its module at the time, and gives its attributes. Here a name
is mapped to today's class, and the attributes are brought up to date just before they are set.
What was stored is never changed; what 0.1.0 did not keep is worked out from it.
"""

import ast
import io
import pickle
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
from joblib.numpy_pickle import NumpyUnpickler

from cbireg import methods
from cbireg._cbi.cluster_phase import Anchors, Pass
from cbireg._cbi.model import CBI
from cbireg._clusters.linkage import Tree
from cbireg._core.irls import Fits
from cbireg._core.problem import Coordinates, Problem, error_unit, problem_coefs
from cbireg._core.types import Array
from cbireg._covariance.own import OwnFormula
from cbireg._covariance.table import CovChoice, own_formulas
from cbireg._design.design import Design
from cbireg._design.table import DataTable
from cbireg._design.values import Levels, Numbers
from cbireg._fit.estimate import Estimate, to_user_units
from cbireg._formula.coding import Values, code_terms
from cbireg._formula.functions import FUNCTIONS
from cbireg._formula.recipe import Recipe
from cbireg._results.base import Results
from cbireg._storable import Fields, Storable
from cbireg._storage.foreign import Unavailable, build_pickled
from cbireg._storage.own import STORED, build_own
from cbireg._tables import Table
from cbireg.exceptions import DataError
from cbireg.methods import _bi, _gm, _one_step
from cbireg.methods._one_step import mallows_weights
from cbireg.methods._psi import Psi, choose_psi

# The name of each class in 0.1.0, and its kind in a record.
_KINDS = {
    **{name: name for name in ("CBI", "OLS", "M", "BI", "MM", "LTS", "S1S", "M1S", "REWLS")},
    **{name: name for name in ("CMR", "MLTS", "MCDReg", "MSReg")},
    **{f"{name}Results": f"{name} results" for name in ("CBI", "CMR", "LTS", "M")},
    "MultivariateOLS": "multivariate OLS", "MultivariateResults": "multivariate results",
    "RegressionResults": "regression results", "Estimate": "estimate", "Design": "design",
    "Levels": "levels", "Columns": "array recipe", "Recipe": "formula recipe",
    "Inputs": "formula inputs", "Clustering": "clustering", "AnchorClustering": "anchor clustering",
    "ClusterHistory": "cluster history", "BootstrapResults": "bootstrap",
    "Comparison": "comparison", "Column": "comparison column", "ForwardSearch": "forward search",
    "Study": "study", "Summary": "summary",
}  # fmt: skip
_CLASSES = {name: STORED[kind].cls for name, kind in _KINDS.items()} | {
    "Table": Table,
    # CBI's working state, from which its cluster history is drawn.
    "Problem": Problem, "Coordinates": Coordinates, "Pass": Pass, "Anchors": Anchors, "Tree": Tree,
}  # fmt: skip


def read_pickle(data: bytes, source: str) -> Any:
    """Unpickle, and migrate any object of 0.1.0 wherever it is held."""
    unpickler = _Unpickler(data)
    try:
        # Text can pass for a pickle long enough to import something.
        value = unpickler.load() if b"cbireg" in data else None
    except DataError:
        raise
    except ImportError as error:
        raise DataError(f"{source} is damaged, or needs an absent module: {error}.") from error
    except Exception as error:  # a damaged pickle can raise anything
        raise DataError(f"{source} is damaged, or needs a later pandas: {error!r:.200}.") from error
    if not unpickler.met_cbireg:
        raise DataError(f"{source} is damaged, or is not a cbireg file.")
    return value


class _Unpickler(NumpyUnpickler):
    """joblib's unpickler reads ``joblib.dump`` as well, and lets a step be replaced."""

    dispatch: ClassVar[dict[int, Callable[..., None]]] = dict(NumpyUnpickler.dispatch)

    def __init__(self, data: bytes) -> None:
        super().__init__("", io.BytesIO(data), ensure_native_byte_order=False)
        self.met_cbireg = False

    def find_class(self, module: str, name: str) -> Any:
        self.met_cbireg |= module.partition(".")[0] == "cbireg"
        if module.startswith("cbireg.") and name in _CLASSES:
            return _CLASSES[name]
        return super().find_class(module, name)

    def load_build(self) -> None:
        """Give the object that is next on the stack the attributes that are on top."""
        value = self.stack[-2]
        if not (isinstance(value, Storable) or type(value) in _CLASSES.values()):
            super().load_build()
            return
        state = self.stack.pop()
        if isinstance(value, Results):
            state = _results(state)
        elif isinstance(value, Design):
            state = _design(state)
        elif isinstance(value, Recipe):
            state = _recipe(state)
        # The object is on the stack already, so it takes the attributes of one that is built anew.
        vars(value).update(vars(build_own(type(value), **state)))

    dispatch[pickle.BUILD[0]] = load_build


def _unpack(name: str, data: bytes) -> Any:
    """Restore what 0.1.0 gave to cloudpickle, which may hold another of its fits."""
    return build_pickled(name, np.frombuffer(data, np.uint8), None, lambda b: _Unpickler(b).load())


def _names(code: str) -> tuple[list[Any], list[str]]:
    """Return the variables in a factor's code, and the functions that it calls."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [ast.unparse(call.func) for call in calls]
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node.id not in called]
    in_q = [arg for call in calls if ast.unparse(call.func) == "Q" for arg in call.args]
    quoted = [arg.value for arg in in_q if isinstance(arg, ast.Constant)]
    return [*names, *quoted], called


def _recipe(state: Fields) -> Fields:
    others = {name: _unpack(name, data) for name, data in state["training"].others.items()}

    def learns(name: str) -> bool:
        return hasattr(others.get(name, FUNCTIONS.get(name)), "__patsy_stateful_transform__")

    transformed = tuple(code for code in state["levels"] if any(map(learns, _names(code)[1])))
    return state | {
        "training": replace(state["training"], others=others),
        "transformed": transformed,
    }


def _design(state: Fields) -> Fields:
    index, names = state["index"], state["exog_names"]
    given = _rows_given(index, state["dropped"])
    state = state | {
        "table": DataTable(None, [], given),
        "positions": np.arange(len(index)) if given is index else given.get_indexer(index),
        "terms": {name: [column] for column, name in enumerate(names)},
    }
    if state["formula"] is None:
        return state
    recipe, parsed = state["recipe"], patsy.ModelDesc.from_formula(state["formula"])
    terms = tuple(tuple(f.code for f in term.factors) for term in parsed.rhs_termlist)
    codes = [*recipe.levels, *(term.factors[0].code for term in parsed.lhs_termlist)]
    variables = dict.fromkeys(name for code in codes for name in _names(code)[0])
    return state | {
        "terms": _term_columns(terms, recipe, names),
        "variables": [name for name in variables if name not in recipe.training.others],
    }


def _rows_given(index: pd.Index, dropped: pd.Index) -> pd.Index:
    """Return the labels of the data. Where the dropped rows stood shows only if labels count."""
    if len(dropped) and index.dtype.kind in "iu" and index.is_monotonic_increasing:
        labels = index.append(dropped).sort_values()
        if (np.diff(labels) == 1).all():
            return labels
    return index


def _term_columns(
    terms: tuple[tuple[str, ...], ...], recipe: Recipe, names: list[str]
) -> dict[str, list[int]]:
    """Find each term's columns. patsy makes the same blocks of any data of the same types."""
    stand_ins: Values = {
        code: Numbers(np.zeros((1, 1)))
        if levels is None
        else Levels(np.arange(2), pd.Index([0, 1]))
        for code, levels in recipe.levels.items()
    }
    coding = code_terms(terms, stand_ins, [], absorbing=False)
    owner = {column: term for term, columns in coding.terms.items() for column in columns}

    def width(code: str, contrast: Array | None) -> int:
        if contrast is not None:
            return int(contrast.shape[1])
        numbered = re.findall(rf"(?:^|:){re.escape(code)}\[(\d+)\](?=:|$)", ":".join(names))
        return 1 + max(map(int, numbered), default=0)

    found: dict[str, list[int]] = {}
    first, filled = 0, 0
    for block, stand_in_width in zip(recipe.blocks, coding.widths, strict=True):
        count = int(np.prod([width(*factor) for factor in block]))
        found.setdefault(owner[first], []).extend(range(filled, filled + count))
        first, filled = first + stand_in_width, filled + count
    return {term: columns for term, columns in found.items() if columns}


def _results(state: Fields) -> Fields:
    state = dict(state)
    setup, options = state.pop("_setup"), _unpack("the options", state["_options"])
    # The sentence on the covariance now comes from the estimate.
    state["_method"] = re.sub(r" ?(Sandwich s|S)tandard errors.*", "", setup)
    # A refit must fail, and not take the defaults, if the options are lost.
    lost = isinstance(options, Unavailable)
    state["_options"] = {"scatter" if "_passes" in state else "psi": options} if lost else options
    # 0.1.0 had only the methods' own formulas, and its default was the first of them.
    if own := own_formulas(state["_model"]._supports.covariances):
        other = re.search(r"(use v²|follow Wiens)\.$", setup)
        choice = CovChoice(own[1] if other else own[0], own)
        with np.errstate(all="ignore"):
            state["_estimate"] = _with_equations(state, choice)
    return state


def _with_equations(state: Fields, choice: CovChoice) -> Estimate:
    """Name the stored covariance, and add what other covariances and the bootstrap need."""
    model, estimate = state["_model"], state["_estimate"]
    estimate = replace(estimate, cov_type=choice.name, cov_words=choice.words)
    stored = OwnFormula(estimate.root, estimate.error_root, estimate.df_resid)
    formulas, derivatives = dict.fromkeys(choice.formulas, stored), None
    if isinstance(state["_options"].get("psi"), Unavailable):
        return estimate
    if not estimate.resid_root.any():  # every covariance of an exact fit is zero
        return replace(estimate, formulas=formulas)
    if isinstance(model, CBI):
        for name, count in {"vw2": estimate.weights.sum(), "v2": len(estimate.weights)}.items():
            df = float(max(count - len(estimate.root), 1))
            formulas[name] = OwnFormula(estimate.root, np.sqrt([[state[f"_{name}"]]]), df)
    elif isinstance(model, methods.M | methods.BI):
        whole = _gm_estimate(state, choice)
        formulas, derivatives = whole.formulas, whole.derivatives
    elif isinstance(model, methods.S1S | methods.M1S):
        derivatives = _one_step_derivatives(state)
    return replace(estimate, formulas=formulas | {choice.name: stored}, derivatives=derivatives)


def _psi(state: Fields, default: str, stretch: float = 1.0) -> Psi:
    options = state["_options"]
    return choose_psi(options.get("psi", default), options.get("tuning"), stretch)


def _in_problem(state: Fields) -> tuple[Problem, Array, float, Array]:
    """Return the problem, with the stored coefficients, scale and scaled residuals in its units."""
    problem, estimate = state["_design"].problem, state["_estimate"]
    coefs = problem_coefs(problem, estimate.params)
    scale = float(estimate.resid_root[0, 0] / error_unit(problem)[0])
    return problem, coefs, scale, (problem.y - coefs @ problem.x.T)[0] / scale


def _gm_estimate(state: Fields, choice: CovChoice) -> Estimate:
    problem, coefs, scale, resid = _in_problem(state)
    if bounded := isinstance(state["_model"], methods.BI):
        n, p = _bi._carriers(problem).shape
        welsch = state["_options"].get("leverage", "welsch") == "welsch" and n > 2 * p
        psi = _psi(state, "bisquare", np.sqrt(2 * p * n) / (n - 2 * p) if welsch else 1.0)
    else:
        psi = _psi(state, "huber")
    pi, weights = state["_pi"][problem.order], state["_estimate"].weights[problem.order]
    fit = Fits(coefs[None], weights[None], np.array([[scale]]), (resid / pi)[None], pi)
    return to_user_units(state["_design"], _gm._infer(problem, psi, fit, bounded), choice)


def _one_step_derivatives(state: Fields) -> Array:
    problem, _, _, resid = _in_problem(state)
    schweppe = isinstance(state["_model"], methods.S1S)
    terms, psi = (
        (_one_step._schweppe_terms, "huber") if schweppe else (_one_step._mallows_terms, "hampel")
    )
    return problem.user_rows(terms(problem, _psi(state, psi), resid, mallows_weights(problem))[1])
