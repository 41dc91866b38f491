import ast
from pathlib import Path

import pytest

import coxjax as cx

ROOT = Path(cx.__file__).parent
PACKAGES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


def imported(package):
    """The parts of coxjax that a package imports from; "" stands for the top level."""
    names = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names.add(node.module)
            elif isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
    assert not any("._src" in name for name in names)
    return {f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "coxjax"}


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    assert imported(package) <= ({"data"} if package == "data" else {"data", "core", package})


def test_only_packages_and_the_data_sets_have_public_module_names():
    assert [path.name for path in ROOT.rglob("*.py") if path.name[0] != "_"] == ["datasets.py"]
