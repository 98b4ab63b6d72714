"""The package stays easy to find one's way in."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "pqreg"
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
    graph["pqreg.models.base"].remove("pqreg.models.rq_partitioned")
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_a_name_stands_for_one_class():
    classes = (n for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []
