"""Imports point one way: no module comes back to itself, even through an import in a function."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import elmix

SOURCE = Path(elmix.__file__).parent


def test_no_module_imports_itself_by_way_of_others():
    paths = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path
        for path in SOURCE.rglob("*.py")
    }
    graph = {
        name: {
            node.module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module in paths
        }
        for name, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("elmix.federation.sums") < order.index("elmix.training.loop")
