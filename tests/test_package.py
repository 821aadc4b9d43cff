"""The data sets, the public surface, and the layers."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest
from support import THREE, assert_printed

import cbireg
from cbireg import datasets, methods

ROOT = Path(__file__).parents[1]
PUBLIC = [cbireg, *filter(inspect.ismodule, map(vars(cbireg).get, cbireg.__all__))]
# A module may import from its own line and from earlier ones, as in docs/contributing.rst.
LAYERS = [
    "exceptions _caller _storable _supports _options _core",
    "_text _latex _tables _parallel datasets",
    "_start", "_clusters _absorb _populations", "_values", "_design", "_formula _labels",
    "_covariance",
    "_causes",
    "_fit", "_postfit", "_summary", "_explain", "_plots", "_results", "_cbi", "methods",
    "_compare diagnostics adapters sklearn", "simulate", "_storage", "__init__",
]  # fmt: skip
WITHOUT_PANDAS = ("_core", "_start", "_absorb", "_values")


def test_every_file_is_listed_with_a_source():
    assert datasets.names() == sorted(path.stem for path in (ROOT / "datasets").glob("*.csv"))
    for name in datasets.names():
        data = datasets.load(name)
        assert data.index.name == "obs" and data.index.tolist() == [*range(1, len(data) + 1)]
        assert "\nSource: " in datasets.describe(name)


def test_pendleton_hocking_has_the_printed_ols_fits():
    data = datasets.load("pendleton_hocking")
    fits = [methods.ols(THREE, rows).params for rows in (data, data.drop([11, 17, 18, 24]))]
    assert_printed(fits, "8.205 3.560 -1.640 0.334 24.270 2.791 -2.112 -0.156")


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names_are_deliberate_and_documented(module):
    names = {name for name in vars(module) if not name.startswith("_")}
    assert names - {"sklearn"} == set(module.__all__)  # it is optional, and there once imported
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.ismodule(value) or ">>>" in value.__doc__, name


def test_imports_follow_the_layers():
    layers = {name: layer for layer, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "cbireg").rglob("*.py"):
        home = path.relative_to(ROOT / "cbireg").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    top, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    assert top != "pandas" or home not in WITHOUT_PANDAS, path
                    if top == "cbireg":
                        assert layers[rest[0]] <= layers[home], path


def import_graph():
    """Return the modules of ours that each one imports, also in functions or only for typing."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "cbireg").rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import, which is not followed"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imported.update(name if name in paths else node.module for name in names)
        graph[module] = imported & paths.keys()
    return graph


def test_no_imports_form_a_circle():
    graph = import_graph()
    assert "cbireg._storage.legacy" in graph["cbireg._storage.files"]  # inside a function
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError lists the circle
