"""Which methods to fit, from the user's names and functions, and fitting them together."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbireg import methods as library
from cbireg._caller import caller_scope, quiet
from cbireg._cbi.model import CBI, cbi
from cbireg._design.design import Design
from cbireg._fit.model import Model
from cbireg._options import check_choice
from cbireg.exceptions import CBIRegError, OptionError

_MODELS: dict[str, type[Model]] = {
    model._name: model
    for model in [CBI, *(getattr(library, name) for name in library.__all__)]
    if isinstance(model, type) and issubclass(model, Model)
}
_FUNCTIONS = {name: getattr(library, name.lower(), cbi) for name in _MODELS}
_FOR_ONE = ["OLS", "M", "BI", "LTS", "S1S", "REWLS", "MM", "CBI"]
_FOR_SEVERAL = ["OLS", "MLTS", "MCDreg", "MSreg", "CMR"]


@dataclass(frozen=True)
class Entry:
    """One of the package's methods by name, or a function of formula and data."""

    method: str | Callable[..., Any]
    options: dict[str, Any] = field(default_factory=dict)


def read_lineup(methods: Any, design: Design, extra: tuple[str, ...] = ()) -> dict[str, Entry]:
    """Return the entries by column name. ``extra`` are further names that the caller fits."""
    if methods is None:
        methods = _default_methods(design)
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        lineup = {str(name): _entry(method, extra) for name, method in methods.items()}
    else:
        lineup = {}
        for entry in (_entry(method, extra) for method in methods):
            name = _title(entry.method)
            if name in lineup:
                raise OptionError(f"methods has {name!r} twice. Pass a dict to name each one.")
            lineup[name] = entry
    if not lineup:
        raise OptionError("methods is empty.")
    return lineup


def _default_methods(design: Design) -> list[str]:
    """Return the usual methods, less those that cannot take the design's factors or weights."""
    if len(design.endog_names) > 1:
        return ["OLS"] if design.absorbed or design.case_weights else _FOR_SEVERAL
    return [
        name
        for name in _FOR_ONE
        if (_MODELS[name]._supports.absorb or not design.absorbed)
        and (_MODELS[name]._supports.case_weights or not design.case_weights)
    ]


def with_covariance(
    lineup: dict[str, Entry], cov_type: Any, cov_kwds: Any
) -> tuple[dict[str, Entry], list[str]]:
    """Give a covariance to each entry that has not chosen one; and list those without a choice."""
    chosen, without_choice = dict(lineup), []
    for name, entry in lineup.items():
        if isinstance(entry.method, str) and not _MODELS[entry.method]._supports.covariances:
            without_choice.append(name)
        elif "cov_type" not in entry.options:
            options = entry.options | {"cov_type": cov_type, "cov_kwds": cov_kwds}
            chosen[name] = replace(entry, options=options)
    return chosen, without_choice


def _entry(method: Any, extra: tuple[str, ...]) -> Entry:
    method, options = method if isinstance(method, tuple) and len(method) == 2 else (method, {})
    if not isinstance(options, Mapping):
        raise OptionError(f"The options of {method!r} must be a dict, not {options!r}.")
    for name in [*_MODELS, *extra]:
        by_name = isinstance(method, str) and method.lower() == name.lower()
        if by_name or (name in _MODELS and method in (_MODELS[name], _FUNCTIONS[name])):
            return Entry(name, dict(options))
    if not callable(method):
        check_choice("methods", method, [*_MODELS, *extra], "a function of formula and data")
    return Entry(method, dict(options))


def _title(method: str | Callable[..., Any]) -> str:
    if isinstance(method, str):
        return method
    function: Any = getattr(method, "func", method)
    if _is_from_formula(function):
        function = function.__self__
    known = [name for name, ours in _FUNCTIONS.items() if function is ours]
    return known[0] if known else getattr(function, "__name__", type(function).__name__)


def _is_from_formula(function: Any) -> bool:
    """Tell whether a function is one of ``statsmodels.formula.api``."""
    owner = getattr(function, "__self__", None)
    return isinstance(owner, type) and owner.__module__.startswith("statsmodels.")


def _for_statsmodels_fit(options: dict[str, Any], design: Design) -> dict[str, Any]:
    """Move the covariance out of a model's options, where statsmodels would ignore it."""
    moved: dict[str, Any] = {
        name: options.pop(name) for name in ("cov_type", "cov_kwds") if name in options
    }
    if moved.get("cov_kwds"):
        moved["cov_kwds"] = dict(moved["cov_kwds"])
        for key in moved["cov_kwds"].keys() & {"groups", "time"}:
            codes = [ids.levels.values for ids in design.ids(moved["cov_kwds"][key], key)]
            moved["cov_kwds"][key] = np.column_stack(codes).squeeze()
    return moved


def _check_case_weights(from_formula: Any, design: Design) -> None:
    """Refuse weights that a statsmodels class would take in, and then ignore."""
    owner = from_formula.__self__
    if (given := design.case_weights) and given.option not in inspect.signature(owner).parameters:
        raise OptionError(f"statsmodels' {owner.__name__} does not take {given.option}.")


def attempt(entry: Entry, design: Design, data: Any) -> Any:
    """Return the results of one entry, or as text the reason why it failed.

    The package's own methods share the design, and through it the starts that they have in
    common. Their warnings are left for the caller to read from the results.
    """
    try:
        with quiet():
            if not isinstance(entry.method, str):
                options, for_fit = entry.options, {}
                if _is_from_formula(entry.method):
                    _check_case_weights(entry.method, design)
                    options = {"eval_env": dict(caller_scope())} | options
                    for_fit = _for_statsmodels_fit(options, design)
                outcome = entry.method(design.formula, data, **options)
                return outcome if hasattr(outcome, "params") else outcome.fit(**for_fit)
            return _MODELS[entry.method]._from_design(design).fit(**entry.options)
    except CBIRegError as error:
        return str(error)
    except Exception as error:  # the user's own function can raise anything
        return f"{type(error).__name__}: {error}"
