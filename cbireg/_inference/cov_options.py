"""``cov_type`` and ``cov_kwds``, checked and matched to the rows before anything is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbireg._design.design import Design
from cbireg._design.options import check_choice, check_count, check_flag, suggestion
from cbireg._inference.covariance import (
    Adaptive,
    Autocorrelated,
    Clustered,
    Estimator,
    Heteroskedastic,
)
from cbireg.exceptions import FitWarning, OptionError

_SANDWICHES = ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")
_FORMULAS = {
    "nonrobust": "the formula of least squares",
    "vw2": "v_w², which assumes one error variance",
    "v2": "v², which assumes one error variance",
    "birch": "Birch's v²",
    "wiens": "Wiens' covariance",
    "sandwich": "the sandwich",
}
_KEYWORDS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "use_correction", "kernel"),
}


@dataclass(frozen=True)
class CovChoice:
    """The covariance asked for. Without ``own``, a method has no estimating equations."""

    name: str = "nonrobust"
    own: tuple[str, ...] = ()  # the method's own formulas; a `Solution` is given in the first
    estimator: Estimator | None = None  # unless it is one of those
    doubts: tuple[FitWarning, ...] = ()  # about its keywords

    @property
    def words(self) -> str:
        """The method's own formula, as a summary names it."""
        return _FORMULAS.get(self.name, "") if self.own else ""


def choose_covariance(
    design: Design, cov_type: Any, cov_kwds: Any, own: tuple[str, ...]
) -> CovChoice:
    """Read the options of a method whose own formulas are ``own``."""
    names = ["adaptive"] * (own[0] == "vw2") + [*own, *_SANDWICHES]
    if isinstance(cov_type, str):  # statsmodels ignores the case of these
        cov_type = {name.lower(): name for name in _SANDWICHES}.get(cov_type.lower(), cov_type)
    name = check_choice("cov_type", cov_type, names)
    keywords = _check_keywords(name, cov_kwds)
    if name in own:
        return CovChoice(name, own)
    if name == "cluster":
        estimator, doubts = _clustered(design, **keywords)
        return CovChoice(name, own, estimator, tuple(map(FitWarning, doubts)))
    if name == "HAC":
        return CovChoice(name, own, _autocorrelated(design, **keywords))
    return CovChoice(name, own, Adaptive() if name == "adaptive" else Heteroskedastic(int(name[2])))


def _check_keywords(name: str, cov_kwds: Any) -> Mapping[str, Any]:
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    known = _KEYWORDS.get(name, ())
    for key in cov_kwds:
        if key not in known:
            users = [other for other, keys in _KEYWORDS.items() if key in keys]
            hint = f" It belongs to cov_type={users[0]!r}." if users else suggestion(key, known)
            hint = hint or f" It takes {', '.join(known) or 'none'}."
            raise OptionError(f"cov_type={name!r} has no keyword {key!r}.{hint}")
    return cov_kwds


def _clustered(design: Design, groups: Any = None, **flags: Any) -> tuple[Clustered, list[str]]:
    if groups is None:
        raise OptionError(
            """cov_type='cluster' needs cov_kwds={"groups": ...}: a column's name, an array, """
            "or a list of two."
        )
    ways = design.ids(groups, "groups")
    if len(ways) not in (1, 2):
        raise OptionError(f"groups must give one factor or two, not {len(ways)}.")
    names = [way.name for way in ways]
    if not all(names) or len(set(names)) < len(names):
        names = ["groups"] if len(ways) == 1 else ["groups[0]", "groups[1]"]
    codes = {str(name): way.levels.values for name, way in zip(names, ways, strict=True)}
    flags = {key: check_flag(key, value) for key, value in flags.items()}
    return Clustered(codes, **flags), [doubt for way in ways for doubt in way.doubts]


def _autocorrelated(
    design: Design, maxlags: Any = None, use_correction: Any = False, kernel: Any = "bartlett"
) -> Autocorrelated:
    check_choice("kernel", kernel, ["bartlett"])
    n = len(design.index)
    if maxlags is None:
        raise OptionError(
            """cov_type='HAC' needs cov_kwds={"maxlags": k}. For """
            f"{n:,} rows, Newey and West's rule gives {int(4 * (n / 100) ** (2 / 9))}."
        )
    return Autocorrelated(
        np.argsort(design.positions, kind="stable"),
        check_count("maxlags", maxlags, 0, n - 1),
        check_flag("use_correction", use_correction),
    )
