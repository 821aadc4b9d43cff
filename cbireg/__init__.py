"""Cluster-based bounded influence regression, in the style of statsmodels."""

from cbireg import datasets, diagnostics, exceptions, methods, simulate
from cbireg._cbi.history import AnchorClustering, ClusterHistory
from cbireg._cbi.model import CBI, cbi
from cbireg._cbi.results import CBIResults
from cbireg._compare.comparison import Comparison, compare
from cbireg._inference.bootstrap import BootstrapResults
from cbireg._inference.clustering import Clustering
from cbireg._report.explain.explanation import Explanation
from cbireg._results.base import Results
from cbireg._results.regression import RegressionResults
from cbireg.exceptions import (
    CBIRegError,
    ConvergenceWarning,
    DataError,
    ExactFitWarning,
    FitWarning,
    OptionError,
)

__version__ = "0.1.0"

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
    "OptionError",
    "RegressionResults",
    "Results",
    "cbi",
    "compare",
    "datasets",
    "diagnostics",
    "exceptions",
    "methods",
    "simulate",
]
