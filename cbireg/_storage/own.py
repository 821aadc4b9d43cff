"""The kinds for cbireg's own classes: the one place where a stored name meets a class.

A class may move or be renamed freely. Its fields are stored under their own names, so a new one
needs a default, a renamed one an entry in `_STORED_NAMES`, and to remove one changes the format.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache, cached_property, partial
from typing import Any

from cbireg import exceptions, methods
from cbireg._absorb.level_fit import LevelFit
from cbireg._absorb.panel import Idle
from cbireg._cbi.history import AnchorClustering, ClusterHistory
from cbireg._cbi.model import CBI
from cbireg._cbi.results import CBIResults
from cbireg._clusters.clustering import Clustering
from cbireg._compare.column import Column
from cbireg._compare.comparison import Comparison
from cbireg._core.cases import CaseWeights
from cbireg._covariance.adaptive import Adaptive
from cbireg._covariance.clustered import Clustered
from cbireg._covariance.heteroskedastic import Heteroskedastic
from cbireg._covariance.own import Covariance
from cbireg._covariance.serial import Autocorrelated
from cbireg._covariance.survey import DesignBased
from cbireg._design.aliases import Aliases
from cbireg._design.arrays import Columns
from cbireg._design.design import Design
from cbireg._design.table import DataTable
from cbireg._design.values import Levels
from cbireg._explain.explanation import Explanation
from cbireg._fit.estimate import Estimate
from cbireg._formula.names import Inputs
from cbireg._formula.recipe import Example, Recipe
from cbireg._postfit.bootstrap import BootstrapResults
from cbireg._postfit.hausman import HausmanTest
from cbireg._postfit.leave_one_out import LeaveOneOut
from cbireg._postfit.means import CellMeans, MarginalMeans
from cbireg._results.regression import RegressionResults
from cbireg._storable import Fields, Kind
from cbireg._tables import Bullets, Summary, Table
from cbireg.diagnostics import ForwardSearch
from cbireg.methods._ols import MultivariateOLS
from cbireg.simulate import Study

CLASSES: dict[str, type] = {
    "CBI": CBI,
    "OLS": methods.OLS,
    "multivariate OLS": MultivariateOLS,
    "M": methods.M,
    "BI": methods.BI,
    "MM": methods.MM,
    "LTS": methods.LTS,
    "S1S": methods.S1S,
    "M1S": methods.M1S,
    "REWLS": methods.REWLS,
    "CMR": methods.CMR,
    "MLTS": methods.MLTS,
    "MCDReg": methods.MCDReg,
    "MSReg": methods.MSReg,
    "CBI results": CBIResults,
    "CMR results": methods.CMRResults,
    "LTS results": methods.LTSResults,
    "M results": methods.MResults,
    "multivariate results": methods.MultivariateResults,
    "regression results": RegressionResults,
    "estimate": Estimate,
    "covariance": Covariance,
    "adaptive sandwich": Adaptive,
    "heteroskedastic sandwich": Heteroskedastic,
    "clustered sandwich": Clustered,
    "autocorrelated sandwich": Autocorrelated,
    "design-based sandwich": DesignBased,
    "case weights": CaseWeights,
    "design": Design,
    "data table": DataTable,
    "levels": Levels,
    "level fit": LevelFit,
    "idle levels": Idle,
    "aliases": Aliases,
    "array recipe": Columns,
    "formula recipe": Recipe,
    "formula inputs": Inputs,
    "formula example": Example,
    "clustering": Clustering,
    "anchor clustering": AnchorClustering,
    "cluster history": ClusterHistory,
    "bootstrap": BootstrapResults,
    "hausman test": HausmanTest,
    "marginal means": MarginalMeans,
    "cell means": CellMeans,
    "leave one out": LeaveOneOut,
    "comparison": Comparison,
    "comparison column": Column,
    "explanation": Explanation,
    "forward search": ForwardSearch,
    "study": Study,
    "summary": Summary,
    "bullets": Bullets,
}
# The fields that have been renamed since they were first stored, with their names in a record.
_STORED_NAMES: dict[type, dict[str, str]] = {
    Design: {"warnings": "doubts"},
    Estimate: {"warnings": "doubts", "cov_warnings": "cov_doubts"},
}
_WARNINGS = {
    "fit warning": exceptions.FitWarning,
    "convergence warning": exceptions.ConvergenceWarning,
    "exact fit warning": exceptions.ExactFitWarning,
}


@cache
def _cached_names(cls: type) -> set[str]:
    return {name for name in dir(cls) if isinstance(getattr(cls, name), cached_property)}


def split_own(value: Any) -> Fields:
    """Return an object's attributes, less those that it can work out again."""
    cached = _cached_names(type(value))  # type: ignore[arg-type]
    stored = _STORED_NAMES.get(type(value), {})
    state = {stored.get(name, name): v for name, v in vars(value).items() if name not in cached}
    if isinstance(value, DataTable):  # a stored fit must not carry the columns it does not use
        state |= {"source": None, "names": []}
    if isinstance(value, CBIResults):  # keeps the algorithm's working state out of the format
        state.pop("_passes", None)
        state["cluster_history"] = value.cluster_history
    return state


def build_own(cls: type, /, **state: Any) -> Any:
    """Make an object from its attributes, without fitting anything."""
    names = {stored: name for name, stored in _STORED_NAMES.get(cls, {}).items()}
    state = {names.get(stored, stored): part for stored, part in state.items()}
    if is_dataclass(cls):
        return cls(**state)
    value: Any = object.__new__(cls)
    vars(value).update(state)
    return value


def _by_keyword(cls: type) -> Callable[..., Any]:
    return lambda message: cls(message)


OWN_KINDS = [
    *(Kind(name, (cls,), split_own, partial(build_own, cls)) for name, cls in CLASSES.items()),
    *(
        Kind(name, (cls,), lambda warning: {"message": str(warning)}, _by_keyword(cls))
        for name, cls in _WARNINGS.items()
    ),
    Kind(
        "text table",
        (Table,),
        lambda table: {
            "heading": table.heading,
            "rows": table.body,
            "align": table.align,
            "rules": list(table.rules),
        },
        Table,
    ),
]
