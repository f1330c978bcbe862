"""The docs' Python examples run, their links lead somewhere, and the reference is whole."""

import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import mlcb_torch

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_api_reference_has_every_public_name_and_no_other(tmp_path):
    runpy.run_path(str(ROOT / "docs/build_api.py"))["build"](tmp_path)
    pages = [page.read_text("utf-8") for page in tmp_path.rglob("*.html")]
    shown = {name for page in pages for name in re.findall(r'<section id="(\w+)"', page)}
    exported = {}
    found = [module.name for module in pkgutil.walk_packages(mlcb_torch.__path__, "mlcb_torch.")]
    for path in ["mlcb_torch", *found]:
        if "._" not in path and ".cli" not in path:
            module = importlib.import_module(path)
            exported |= {name: getattr(module, name) for name in getattr(module, "__all__", ())}
    assert {"Selector", "TableStream", "zero_one"} <= exported.keys() <= shown
    assert not [name for name in shown if name.startswith("_")]
    assert {"Stream", "Batch", "SizeAware"} <= shown
    described = {
        name: value
        for name, value in exported.items()
        if inspect.isroutine(value) or inspect.isclass(value)
    }
    assert not [name for name, value in described.items() if not value.__doc__]
