"""Imports point one way, and no module is part of a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import coxjax as cx

ROOT = Path(cx.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
PACKAGES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))
BELOW = {
    "data": set(),
    "numerics": set(),
    "core": {"data", "numerics"},
    "inference": {"data", "numerics", "core"},
    "terms": {"data", "numerics", "core", "inference"},
}
SHARED = set(BELOW)
"""What the families and the workflow may import; none of those may import another."""


def imported(path):
    """The modules of coxjax that a file imports, even inside a function or only for its types."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names.update(name if name in FILES else node.module for name in inner)
        elif isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
    assert not any("._src" in name for name in names)
    return names & set(FILES)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    names = set().union(*map(imported, (ROOT / package).rglob("*.py")))
    assert {f"{name}.".split(".")[1] for name in names} <= {package, *BELOW.get(package, SHARED)}


def test_no_module_is_part_of_a_circle():
    graph = {name: imported(path) for name, path in FILES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_only_packages_and_the_data_sets_have_public_module_names():
    assert [path.name for path in ROOT.rglob("*.py") if path.name[0] != "_"] == ["datasets.py"]
