"""The code in the README, the manual, the examples and the docstrings runs."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import runpy
import shutil
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import coxjax as cx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```(?:\n\n```text\n(?P<shown>.*?)^```)?", re.DOTALL | re.MULTILINE
)
MODULES = [module.name for module in pkgutil.walk_packages(cx.__path__, "coxjax.")]


def text_of(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE))


def words_of(text, number=lambda value, **_: value):
    """Split printed output; another machine's draws may move its numbers a little."""
    words = re.findall(r"-?\d[\d,]*\.?\d*(?:e-?\d+)?|[^\s\d]+", text)
    return [
        number(float(word.replace(",", "")), rel=0.2, abs=0.1) if word[-1].isdigit() else word
        for word in (word.rstrip(".,") or word for word in words)
    ]


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder, and JAX as it is at import."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield tmp_path
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


def test_the_readme_runs(as_a_user):
    names = {}
    exec(code_of(PAGES[0]), names)
    assert not names["fit"].warnings
    early, late = names["fit"].intensity([1860, 1920]).mean(axis=(0, 1))
    assert early > 2.5 > 1.2 > late
    assert (as_a_user / "coal.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p)], ids=lambda page: page.stem)
def test_a_page_runs_and_prints_what_it_shows(page, as_a_user, capsys):
    """With COXJAX_REGENERATE=1 it rewrites the page's output and pictures instead."""
    names, is_rewritten = {"__name__": "__main__"}, bool(os.environ.get("COXJAX_REGENERATE"))

    def run(block):
        with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
            exec(block["code"], names)
        printed = capsys.readouterr().out
        if block["shown"] is None:
            return block[0]
        assert is_rewritten or words_of(printed) == words_of(block["shown"], pytest.approx)
        return f"```python\n{block['code']}```\n\n```text\n{printed}```"

    text = BLOCK.sub(run, text_of(page))
    assert names["cx"] is cx
    if is_rewritten:
        page.write_text(text, encoding="utf-8")
        for picture in as_a_user.glob("*.png"):
            shutil.copy(picture, ROOT / "docs/images")


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_shows_something(script, as_a_user, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    with warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(as_a_user.glob("*.png"))


@pytest.mark.slow
@pytest.mark.reference
def test_docstrings():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert (
        sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    words = set(re.findall(r"\w+", text_of(ROOT / "docs/api.md")))
    packages = [importlib.import_module(name) for name in ["coxjax", *MODULES] if "._" not in name]
    exported = {
        name: getattr(package, name)
        for package in packages
        for name in vars(package).get("__all__", ())
    }
    assert set(exported) - words == set()
    # What a class shows is promised too.
    bases = {base for value in exported.values() for base in getattr(value, "__mro__", ())}
    shown = {
        f"{base.__name__}.{name}"
        for base in bases
        if base.__module__.startswith("coxjax.")
        for name in {*vars(base), *inspect.get_annotations(base)}
        if not name.startswith("_") and name not in words
    }
    assert shown == set()
