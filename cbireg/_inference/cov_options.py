"""``cov_type`` and ``cov_kwds``, checked and matched to the rows before anything is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbireg._core.types import Rows
from cbireg._design.design import Design
from cbireg._design.options import check_choice, check_count, check_flag, suggestion
from cbireg._design.text import check_time_order
from cbireg._design.values import item
from cbireg._inference.covariance import (
    Adaptive,
    Clustered,
    Heteroskedastic,
)
from cbireg._inference.serial import Autocorrelated
from cbireg.exceptions import DataError, FitWarning, OptionError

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
    names = ["adaptive"] * (own[0] == "vw2") + [*own, *_SANDWICHES]
    if isinstance(cov_type, str):  # statsmodels ignores the case of these
        cov_type = {name.lower(): name for name in _SANDWICHES}.get(cov_type.lower(), cov_type)
    name = check_choice("cov_type", cov_type, names)
    keywords = _check_keywords(name, cov_kwds)
    if name in own:
        return CovChoice(name, own)
    if name in CORRELATED:
        readers: list[Any] = [_clustered, _one_series, _within_units, _summed_over_units]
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


def _one_series(
    design: Design, maxlags: Any = None, use_correction: Any = False, kernel: Any = "bartlett"
) -> tuple[Autocorrelated, list[str]]:
    sequence = np.argsort(design.positions, kind="stable")
    periods, doubts = np.argsort(sequence), []
    lags = _read_lags(design, "HAC", maxlags, kernel, periods)
    correction = "hac" if check_flag("use_correction", use_correction) else None
    for name, factor in design.absorbed.items() if lags else ():
        if np.mean(np.diff(factor.values[sequence]) != 0) > 0.5:
            doubts = [
                "cov_type='HAC' takes the rows, in their order, for one time series, but most "
                f"neighbours lie in different levels of {name}. For a panel, use 'hac-panel', "
                "'hac-groupsum' or 'cluster'."
            ]
            break
    return Autocorrelated("HAC", np.zeros_like(periods), periods, lags, correction), doubts


def _within_units(
    design: Design, groups: Any = None, time: Any = None, use_correction: Any = "hac", **others: Any
) -> tuple[Autocorrelated, list[str]]:
    if groups is None:
        raise OptionError(
            """cov_type='hac-panel' needs cov_kwds={"groups": ..., "time": ..., "maxlags": k}."""
        )
    ids = design.one_factor(groups, "groups")
    units, doubts = ids.levels.values, ids.doubts
    if time is None:  # as in statsmodels, each unit's rows are then in order
        sequence = np.argsort(design.positions, kind="stable")
        periods = np.empty_like(units)
        periods[sequence] = pd.Series(units[sequence]).groupby(units[sequence]).cumcount()
    else:
        periods, _, more = _read_time(design, time)
        doubts = doubts + more
    repeated = pd.Series(units * (periods.max() + 1) + periods).duplicated().to_numpy()
    if repeated.any():
        row = int(repeated.argmax())
        raise DataError(
            f"Row {item(design.index, row)!r} has the same time as an earlier row of the group "
            f"{item(ids.levels.levels, units[row])!r}. cov_type='hac-panel' needs one row for "
            "each; with several, use 'cluster'."
        )
    name = ids.name or "groups"
    return _panel(design, "hac-panel", units, periods, name, use_correction, **others), doubts


def _summed_over_units(
    design: Design, time: Any = None, use_correction: Any = "cluster", **others: Any
) -> tuple[Autocorrelated, list[str]]:
    if time is None:
        raise OptionError("""cov_type='hac-groupsum' needs cov_kwds={"time": ..., "maxlags": k}.""")
    periods, name, doubts = _read_time(design, time)
    units = np.zeros_like(periods)
    return _panel(design, "hac-groupsum", units, periods, name, use_correction, **others), doubts


def _panel(
    design: Design,
    kind: str,
    units: Rows,
    periods: Rows,
    name: str,
    use_correction: Any,
    *,
    maxlags: Any = None,
    df_correction: Any = True,
    kernel: Any = "bartlett",
) -> Autocorrelated:
    lags = _read_lags(design, kind, maxlags, kernel, periods)
    if isinstance(use_correction, str):
        correction = check_choice("use_correction", use_correction, ("hac", "cluster"), "False")
    elif check_flag("use_correction", use_correction):
        correction = "hac" if kind == "hac-panel" else "cluster"
    else:
        correction = None
    df_correction = check_flag("df_correction", df_correction)
    return Autocorrelated(kind, units, periods, lags, correction, df_correction, name)


def _read_time(design: Design, time: Any) -> tuple[Rows, str, list[str]]:
    """Return each row's place among the distinct times, their name, and any doubts."""
    ids = design.one_factor(time, "time")
    if not ids.ordered:
        check_time_order(ids.name or "time", ids.levels)
    return ids.levels.values, ids.name or "time", ids.doubts


def _read_lags(design: Design, kind: str, maxlags: Any, kernel: Any, periods: Rows) -> int:
    check_choice("kernel", kernel, ["bartlett"])
    if maxlags is None:
        count = int(periods.max()) + 1
        raise OptionError(
            f"""cov_type={kind!r} needs cov_kwds={{"maxlags": k}}. For {count:,} """
            f"{'rows' if kind == 'HAC' else 'periods'}, Newey and West's rule gives "
            f"{int(4 * (count / 100) ** (2 / 9))}."
        )
    return check_count("maxlags", maxlags, 0, len(design.index) - 1)
