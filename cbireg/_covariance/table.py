"""``cov_type`` and ``cov_kwds``, checked and matched to the rows before anything is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbireg._covariance.adaptive import Adaptive
from cbireg._covariance.clustered import Clustered
from cbireg._covariance.heteroskedastic import Heteroskedastic
from cbireg._covariance.serial import Autocorrelated, one_series, summed_over_units, within_units
from cbireg._covariance.survey import DesignBased, survey_design
from cbireg._design.design import Design
from cbireg._options import check_choice, check_flag, suggestion
from cbireg.exceptions import FitWarning, OptionError

Estimator = Adaptive | Heteroskedastic | Clustered | Autocorrelated | DesignBased

CORRELATED = ("cluster", "HAC", "hac-panel", "hac-groupsum")
_SANDWICHES = ("HC0", "HC1", "HC2", "HC3", "design", *CORRELATED)
_FORMULAS = {
    "nonrobust": "the formula of least squares",
    "vw2": "v_w², which assumes one error variance",
    "v2": "v², which assumes one error variance",
    "birch": "Birch's v²",
    "wiens": "Wiens' covariance",
    "sandwich": "the sandwich",
}
_KEYWORDS = {
    "cluster": ("groups", "strata", "use_correction", "df_correction"),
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
    warnings: tuple[FitWarning, ...] = ()  # about its keywords

    @property
    def words(self) -> str:
        """The method's own formula, as a summary names it."""
        return _FORMULAS.get(self.name, "") if self.own else ""


def choose_covariance(
    design: Design, cov_type: Any, cov_kwds: Any, own: tuple[str, ...], default: str | None = None
) -> CovChoice:
    """Read the options of a method whose own formulas are ``own``."""
    model_based = ["adaptive", *own] if own[:1] == ("vw2",) else [*own]
    if cov_type is None and model_based:
        cov_type = "design" if design.sampled else default or model_based[0]
    if isinstance(cov_type, str):  # statsmodels ignores the case of these
        cov_type = {name.lower(): name for name in _SANDWICHES}.get(cov_type.lower(), cov_type)
    name = check_choice("cov_type", cov_type, [*model_based, *_SANDWICHES])
    keywords = _check_keywords(name, cov_kwds)
    if design.sampled and name in model_based:
        raise OptionError(
            f"cov_type={name!r} does not allow for sampling_weights. Leave it out for the "
            "design-based sandwich, or use 'cluster'."
        )
    if design.nobs > len(design.index) and name in ("HAC", "hac-panel"):
        raise OptionError(
            f"cov_type={name!r} needs one row for each time, but freq_weights repeats rows. Use "
            "'hac-groupsum' or 'cluster'."
        )
    if name == "design":
        return CovChoice(name, own, survey_design(design)[0])
    if name in own:
        return CovChoice(name, own)
    if name in CORRELATED:
        readers: list[Any] = [_clustered, one_series, within_units, summed_over_units]
        estimator, warnings = readers[CORRELATED.index(name)](design, **keywords)
        return CovChoice(name, own, estimator, tuple(map(FitWarning, warnings)))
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


def _clustered(
    design: Design, groups: Any = None, strata: Any = None, **flags: Any
) -> tuple[Clustered | DesignBased, list[str]]:
    flags = {key: check_flag(key, value) for key, value in flags.items()}
    if strata is not None:
        return survey_design(design, groups, strata, **flags)
    if groups is None:
        raise OptionError(
            """cov_type='cluster' needs cov_kwds={"groups": ...}: a column's name, an array, """
            "or a list of two."
        )
    ways = design.ids(groups, "groups")
    if len(ways) not in (1, 2):
        raise OptionError(f"groups must give one factor or two, not {len(ways)}.")
    if design.sampled and len(ways) == 1:
        return survey_design(design, groups, **flags)
    names = [way.name for way in ways]
    if not all(names) or len(set(names)) < len(names):
        names = ["groups"] if len(ways) == 1 else ["groups[0]", "groups[1]"]
    codes = {str(name): way.levels.values for name, way in zip(names, ways, strict=True)}
    return Clustered(codes, **flags), [warning for way in ways for warning in way.warnings]
