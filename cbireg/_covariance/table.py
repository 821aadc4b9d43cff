"""The table of every ``cov_type``, and the reading of ``cov_type`` and ``cov_kwds``."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from cbireg._covariance.adaptive import read_adaptive
from cbireg._covariance.heteroskedastic import read_hc
from cbireg._covariance.sandwich import SandwichEstimator
from cbireg._covariance.serial import read_hac, read_hac_groupsum, read_hac_panel
from cbireg._covariance.survey import read_cluster, read_design
from cbireg._design.design import Design
from cbireg._options import check_choice, suggestion
from cbireg.exceptions import FitWarning, OptionError


@dataclass(frozen=True)
class CovType:
    """One value of ``cov_type``, with all that the rest of the package needs to know of it."""

    # For a sandwich, read(design, **cov_kwds) returns its estimator and the text of any warnings.
    # Its keyword-only arguments are the keys that cov_kwds may have, and it checks their values.
    read: Callable[..., tuple[SandwichEstimator, list[str]]] | None = None
    label: str = ""  # its name in the table of a comparison, if that is not the cov_type
    own: bool = False  # whether a method has it only if its `Supports` lists it
    correlated: bool = False  # whether it allows for correlation between the rows
    spelled_out: bool = False  # whether a comparison adds a note on its groups, lags or design
    # These two are for a formula that the method computes itself, and so has no ``read``.
    words: str = ""  # as in `Sandwich`
    mean_square: str = ""  # the symbol of the mean square in it, for the analysis of variance

    @property
    def keywords(self) -> list[str]:
        """The keys that ``cov_kwds`` may have."""
        parameters = inspect.signature(self.read).parameters.values() if self.read else ()
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


_formula = partial(CovType, label="classical", own=True)
_correlated = partial(CovType, correlated=True, spelled_out=True)

COV_TYPES: dict[str, CovType] = {
    "nonrobust": _formula(words="the formula of least squares"),
    "vw2": _formula(
        words="the mean square v_w², which assumes one error variance", mean_square="v_w²"
    ),
    "v2": _formula(words="the mean square v², which assumes one error variance", mean_square="v²"),
    "birch": _formula(words="Birch's v²", mean_square="v²"),
    "wiens": _formula(words="Wiens' covariance"),
    "sandwich": _formula(words="the sandwich", label="sandwich"),
    "adaptive": CovType(read_adaptive, "sandwich", own=True),
    "HC0": CovType(partial(read_hc, 0)),
    "HC1": CovType(partial(read_hc, 1)),
    "HC2": CovType(partial(read_hc, 2)),
    "HC3": CovType(partial(read_hc, 3)),
    "design": CovType(read_design, "survey", spelled_out=True),
    "cluster": _correlated(read_cluster),
    "HAC": _correlated(read_hac),
    "hac-panel": _correlated(read_hac_panel, "panel HAC"),
    "hac-groupsum": _correlated(read_hac_groupsum, "Driscoll-Kraay"),
}


@dataclass(frozen=True)
class CovChoice:
    """The covariance that the user asked for. The default suits a method that has no choice."""

    name: str = "nonrobust"
    formulas: tuple[str, ...] = ()  # the method's own; `Solution.root` belongs to the first of them
    estimator: SandwichEstimator | None = None  # unless the choice is one of those formulas
    warnings: tuple[FitWarning, ...] = ()  # about the keywords

    @property
    def words(self) -> str:
        """The method's own formula, as a summary names it."""
        return COV_TYPES[self.name].words if self.formulas else ""


def is_survey(design: Design, cov_kwds: Any) -> bool:
    """Tell whether sampling weights or strata show that the data are a survey's."""
    return design.sampled or (isinstance(cov_kwds, Mapping) and "strata" in cov_kwds)


def choose_covariance(
    design: Design, cov_type: Any, cov_kwds: Any, own: tuple[str, ...], default: str | None = None
) -> CovChoice:
    """Check the options and match them to the rows, before anything is fitted.

    ``own`` are the method's own covariances. The first of them is the default, unless ``default``
    names another, or the data are a survey's.
    """
    shared = [name for name, kind in COV_TYPES.items() if not kind.own]
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    if cov_type is None and is_survey(design, given):
        cov_type = "design"
    elif cov_type is None and own:
        cov_type = default or own[0]
    if isinstance(cov_type, str):  # statsmodels ignores the case of these
        cov_type = {name.lower(): name for name in shared}.get(cov_type.lower(), cov_type)
    name = check_choice("cov_type", cov_type, [*own, *shared])
    if name == "design" and is_survey(design, given) and "groups" in given:
        name = "cluster"  # which is the same sandwich, for sampling units of several rows
    _check_keywords(name, given)
    if design.sampled and name in own:
        raise OptionError(
            f"cov_type={name!r} does not allow for sampling_weights. Leave it out for the "
            "design-based sandwich, or use 'cluster'."
        )
    read = COV_TYPES[name].read
    estimator, warnings = (None, []) if read is None else read(design, **given)
    return CovChoice(name, own_formulas(own), estimator, tuple(map(FitWarning, warnings)))


def own_formulas(own: tuple[str, ...]) -> tuple[str, ...]:
    """Return those of a method's own covariances that it computes itself, during the fit."""
    return tuple(name for name in own if COV_TYPES[name].read is None)


def _check_keywords(name: str, cov_kwds: Mapping[str, Any]) -> None:
    """Refuse a stray keyword, and say which covariance it belongs to."""
    known = COV_TYPES[name].keywords
    for key in cov_kwds:
        if key not in known:
            users = [repr(other) for other, kind in COV_TYPES.items() if key in kind.keywords]
            hint = (
                f" It belongs to cov_type={' or '.join(users)}."
                if users
                else suggestion(key, known)
            )
            hint = hint or f" It takes {', '.join(known) or 'none'}."
            raise OptionError(f"cov_type={name!r} has no keyword {key!r}.{hint}")
