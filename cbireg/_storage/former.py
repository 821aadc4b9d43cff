"""Stand-ins for the private modules that the pickles of earlier releases name.

Pickle stores a class as the name of the module that defines it, and imports that module to open
it. A fit is safe from this, since it is stored as a record. A test of hypotheses, a table or a
user's subclass of a model is not. So when a module that defines one of those moves, it gets a line
here. ``tests/storage/test_by_name.py`` fails if that line is missing.
"""

import sys
from types import ModuleType
from typing import Any

from cbireg._cbi.cluster_phase import Anchors
from cbireg._clusters.clustering import Clustering
from cbireg._clusters.linkage import Tree
from cbireg._explain.explanation import Explanation
from cbireg._fit.estimate import Estimate
from cbireg._formula.names import Inputs
from cbireg._formula.recipe import Recipe
from cbireg._postfit.bootstrap import BootstrapResults
from cbireg._postfit.hausman import HausmanTest
from cbireg._postfit.leave_one_out import LeaveOneOut
from cbireg._postfit.tested import NotedContrast, NotedWaldTests, Pairwise
from cbireg._tables import Summary, Table
from cbireg.methods._one_step import M1S, S1S, m1s, s1s

# Each module that is gone, with the classes and functions that a pickle may look for in it.
_FORMER_HOMES: dict[str, list[Any]] = {
    "_cbi.anchors": [Anchors],
    "_core.cluster": [Tree],
    "_design.factors": [Inputs],
    "_design.formula": [Recipe],
    "_inference.bootstrap": [BootstrapResults],
    "_inference.clustering": [Clustering],
    "_inference.dendrogram": [Clustering],
    "_inference.hypotheses": [NotedContrast, NotedWaldTests, Pairwise],
    "_report.explain.explanation": [Explanation],
    "_report.hausman": [HausmanTest],
    "_report.leave_one_out": [LeaveOneOut],
    "_report.tables": [Table],
    "_results.bootstrap": [BootstrapResults],
    "_results.estimate": [Estimate],
    "_results.history": [Clustering],
    "_results.tables": [Summary, Table],
    "methods._m1s": [M1S, m1s],
    "methods._s1s": [S1S, s1s],
}


def add_former_modules() -> None:
    """Let each module that is gone be imported, with those of its names that pickles hold."""
    for path, members in _FORMER_HOMES.items():
        name = f"cbireg.{path}"
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update({member.__name__: member for member in members})
        # An import looks for the packages around a module first, and those may be gone too.
        while (name := name.rpartition(".")[0]) not in sys.modules:
            sys.modules[name] = ModuleType(name)
