"""Stand-ins for the private modules that the pickles of earlier releases name.

Pickle stores a class as the name of the module that defines it, and imports that module to open
it. A fit is safe from this, since it is stored as a record. A test of hypotheses, a table or a
user's subclass of a model is not. So when a module that defines one of those moves, it gets a line
here. ``tests/storage/test_by_name.py`` fails if that line is missing.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Each module that is gone, with the one that now has what a pickle may look for in it.
_MOVED_TO = {
    "_cbi.anchors": "_cbi.cluster_phase",
    "_core.cluster": "_clusters.linkage",
    "_design.factors": "_formula.names",
    "_design.formula": "_formula.recipe",
    "_inference.bootstrap": "_postfit.bootstrap",
    "_inference.clustering": "_clusters.clustering",
    "_inference.dendrogram": "_clusters.clustering",
    "_inference.hypotheses": "_postfit.tested",
    "_postfit.leave_one_out": "_results.leave_one_out",
    "_postfit.means": "_postfit.marginal",
    "_report.explain.explanation": "_explain.explanation",
    "_report.hausman": "_postfit.hausman",
    "_report.leave_one_out": "_results.leave_one_out",
    "_report.tables": "_tables",
    "_results.bootstrap": "_postfit.bootstrap",
    "_results.estimate": "_fit.estimate",
    "_results.history": "_clusters.clustering",
    "_results.tables": "_tables",
    "methods._m1s": "methods._one_step",
    "methods._s1s": "methods._one_step",
}


def _member(home: str, name: str) -> Any:
    """Look a name up in its present module, which is not imported until a pickle asks."""
    # Tools such as inspect and pytest probe every module for attributes with leading underscores.
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module(f"cbireg.{home}"), name)


def add_former_modules() -> None:
    """Let each module that is gone be imported, with the names of the one that replaced it."""
    for path, home in _MOVED_TO.items():
        name = f"cbireg.{path}"
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name])["__getattr__"] = partial(_member, home)
        # An import looks for the packages around a module first, and those may be gone too.
        while (name := name.rpartition(".")[0]) not in sys.modules:
            sys.modules[name] = ModuleType(name)
