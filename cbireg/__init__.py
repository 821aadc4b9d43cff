"""Cluster-based bounded influence regression, in the style of statsmodels."""

from typing import Any as _Any

from cbireg import adapters, datasets, diagnostics, exceptions, methods, simulate
from cbireg._cbi.history import AnchorClustering, ClusterHistory
from cbireg._cbi.model import CBI, cbi
from cbireg._cbi.results import CBIResults
from cbireg._clusters.clustering import Clustering
from cbireg._compare.comparison import Comparison, compare
from cbireg._explain.explanation import Explanation
from cbireg._postfit.bootstrap import BootstrapResults
from cbireg._postfit.hausman import HausmanTest
from cbireg._postfit.marginal import MarginalMeans, MarginalSlopes
from cbireg._results.base import Results
from cbireg._results.leave_one_out import LeaveOneOut
from cbireg._results.populations import Populations
from cbireg._results.regression import RegressionResults
from cbireg._storable import Storable as _Storable
from cbireg._storage import files as _files
from cbireg._storage import former as _former
from cbireg._storage.files import load
from cbireg.exceptions import (
    CBIRegError,
    ConvergenceWarning,
    DataError,
    ExactFitWarning,
    FitWarning,
    OptionError,
)

__version__ = "0.5.0"

# Storage imports the estimators and results, so they are given it and do not import it.
_Storable._reduce = _files.reduce
_Storable._save = _files.save
_former.add_former_modules()

__all__ = [
    "CBI",
    "AnchorClustering",
    "BootstrapResults",
    "CBIRegError",
    "CBIResults",
    "ClusterHistory",
    "Clustering",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "ExactFitWarning",
    "Explanation",
    "FitWarning",
    "HausmanTest",
    "LeaveOneOut",
    "MarginalMeans",
    "MarginalSlopes",
    "OptionError",
    "Populations",
    "RegressionResults",
    "Results",
    "adapters",
    "cbi",
    "compare",
    "datasets",
    "diagnostics",
    "exceptions",
    "load",
    "methods",
    "simulate",
]


def __getattr__(name: str) -> _Any:
    """Import ``cbireg.sklearn`` when it is first used, as scikit-learn is optional."""
    if name == "sklearn":
        import cbireg.sklearn

        return cbireg.sklearn
    raise AttributeError(f"module 'cbireg' has no attribute {name!r}")
