"""Checks of options, with messages that name the option and the nearest valid choice."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from cbireg._supports import methods_that
from cbireg.exceptions import OptionError

_P = ParamSpec("_P")
_T = TypeVar("_T")
_CASE_WEIGHTS = "which <methods> and compare take with the data"
# Other packages' options: the one that must exist here for the advice to hold, and the advice.
_FOREIGN: dict[str, tuple[str | None, str]] = {
    "pweights pweight sampling_weights survey_weights": (
        None,
        f"Inverse probabilities of selection are sampling_weights=, {_CASE_WEIGHTS}.",
    ),
    "fweights fweight freq_weights frequency_weights": (
        None,
        f"Counts of repeated rows are freq_weights=, {_CASE_WEIGHTS}.",
    ),
    "sample_weight sample_weights case_weights iweights": (
        None,
        "Counts of repeated rows are freq_weights=, and inverse probabilities of selection are "
        f"sampling_weights=, {_CASE_WEIGHTS}.",
    ),
    "strata psu": (
        "cov_kwds",
        """For a survey's design, pass cov_kwds={"groups": ..., "strata": ...}.""",
    ),
    "aweights aweight var_weights": ("weights", "Precision weights are weights=."),
    "cluster clusters groups": (
        "cov_kwds",
        """For clustered errors, pass cov_type="cluster", cov_kwds={"groups": ...}.""",
    ),
    "variant tuning psi delta efficiency check_values": (
        "methods",
        """An option of one method goes in methods=, as in {"CBI": ("CBI", {"delta": 2})}.""",
    ),
    "vcov vce robust se": ("cov_type", "The covariance is chosen by cov_type=."),
}


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest known word, or nothing."""
    by_folded = {str(name).strip().lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Iterable[str], also: str = "") -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices)) + (f" or {also}" if also else "")
    raise OptionError(f"{name} must be one of {listed}, not {value!r}.{suggestion(value, choices)}")


def check_positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` if it is a positive number."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and value > 0 and (infinite or math.isfinite(value)):
        return float(value)
    raise OptionError(f"{name} must be a positive number, not {value!r}.")


def check_count(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return ``value`` if it is a whole number in range."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if is_whole and value >= least and (most is None or value <= most):
        return int(value)
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise OptionError(f"{name} must be a whole number {bounds}, not {value!r}.")


def check_share(name: str, value: Any, *, zero: bool = False) -> float:
    """Return ``value`` if it lies between 0 and 1."""
    if isinstance(value, Real) and (0 < float(value) < 1 or (zero and value == 0)):
        return float(value)
    raise OptionError(f"{name} must lie between 0 and 1, not {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name} must be True or False, not {value!r}.")


def _steer(name: str, known: Sequence[str]) -> str:
    """Say what stands here for another package's option, as the nearest spelling would mislead."""
    for foreign, (option, advice) in _FOREIGN.items():
        if name in foreign.split() and (option is None or option in known):
            methods = methods_that(lambda supports: supports.case_weights, ", ")
            return f" {advice.replace('<methods>', methods)}"
    return ""


def known_options(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Refuse a misspelt keyword with the nearest match."""
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for name in kwargs:
            if name not in names:
                hint = (
                    _steer(name, names)
                    or suggestion(name, names)
                    or f" It takes {', '.join(names) or 'none'}."
                )
                raise OptionError(f"{function.__qualname__}() has no option {name!r}.{hint}")
        return function(*args, **kwargs)

    return checked
