"""``cov_type`` and ``cov_kwds``, checked and matched to the rows before anything is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbireg._design.design import Design
from cbireg._design.options import check_choice, check_flag, suggestion
from cbireg._inference.covariance import (
    Adaptive,
    Clustered,
    Heteroskedastic,
)
from cbireg._inference.serial import Autocorrelated
from cbireg._inference.serial_options import one_series, summed_over_units, within_units
from cbireg.exceptions import FitWarning, OptionError

Estimator = Adaptive | Heteroskedastic | Clustered | Autocorrelated

CORRELATED = ("cluster", "HAC", "hac-panel", "hac-groupsum")
_SANDWICHES = ("HC0", "HC1", "HC2", "HC3", *CORRELATED)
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
    "hac-panel": ("groups", "time", "maxlags", "use_correction", "df_correction", "kernel"),
    "hac-groupsum": ("time", "maxlags", "use_correction", "df_correction", "kernel"),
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
    names = ["adaptive"] * (own[:1] == ("vw2",)) + [*own, *_SANDWICHES]
    if isinstance(cov_type, str):  # statsmodels ignores the case of these
        cov_type = {name.lower(): name for name in _SANDWICHES}.get(cov_type.lower(), cov_type)
    name = check_choice("cov_type", cov_type, names)
    keywords = _check_keywords(name, cov_kwds)
    if name in own:
        return CovChoice(name, own)
    if name in CORRELATED:
        readers: list[Any] = [_clustered, one_series, within_units, summed_over_units]
        estimator, doubts = readers[CORRELATED.index(name)](design, **keywords)
        return CovChoice(name, own, estimator, tuple(map(FitWarning, doubts)))
    return CovChoice(name, own, Adaptive() if name == "adaptive" else Heteroskedastic(int(name[2])))


def _check_keywords(name: str, cov_kwds: Any) -> Mapping[str, Any]:
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    known = _KEYWORDS.get(name, ())
    for key in cov_kwds:
        if key not in known:
            users = " or ".join(repr(other) for other, keys in _KEYWORDS.items() if key in keys)
            hint = f" It belongs to cov_type={users}." if users else suggestion(key, known)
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
