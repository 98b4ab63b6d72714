"""The package stays easy to find one's way in."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pqreg

PACKAGE = Path(pqreg.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_by(tree):
    """The package's modules that a module imports anywhere, for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def test_no_module_imports_itself_by_way_of_others():
    graph = {name: set(imported_by(tree)) for name, tree in TREES.items()}
    # The model of a Dask frame is an rq, which imports it only when such a frame arrives.
    graph["pqreg.models.rq"].remove("pqreg.models.rq_partitioned")
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


#: A package may import only those of earlier layers.
LAYERS = [
    {"errors", "_build_check", "_moved", "_version"},
    {"_kernels", "runtime"},
    {"core"},
    {"inputs"},
    {"formula", "solvers", "datasets"},
    {"selection"},
    {"inference"},
    {"results"},
    {"grouped", "panel", "partitioned"},
    {"pooling", "smooth"},
    {"models"},
    {"sklearn"},
]


def test_packages_import_only_from_earlier_layers():
    layer = {package: k for k, packages in enumerate(LAYERS) for package in packages}
    imports = {
        (name.split(".")[1], other.split(".")[1])
        for name, tree in TREES.items()
        for other in imported_by(tree)
        if "pqreg" not in (name, other)
    }
    assert ("models", "selection") in imports
    assert [(a, b) for a, b in imports if a != b and layer[b] >= layer[a]] == []


def test_a_name_stands_for_one_class():
    classes = (n for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []
