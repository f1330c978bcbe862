"""The docs' Python examples run, their links lead somewhere, and the reference is whole."""

import importlib
import inspect
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import pytest
import yaml
from cli_toys import mlcb, summary

import mlcb_torch
from mlcb_torch._storage.summary import Summary
from mlcb_torch.cli import predict
from mlcb_torch.cli._config import pools

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=name_of
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.slow
def test_the_tutorial_can_be_followed(tmp_path, monkeypatch, capsys):
    """Its `sh` blocks are the commands that need neither a network nor a browser."""
    monkeypatch.chdir(tmp_path)
    text = TUTORIAL.read_text("utf-8")
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(code, {})
        else:
            command, *arguments = shlex.split(code)
            assert not {"mlcb": mlcb, "mlcb-predict": lambda *a: predict.main(a)}[command](
                *arguments
            )
    assert "cnn" in summary("outputs/shapes")["best"]
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    headers = re.findall(r"^```\n(expert .*|row,.*)", text, re.MULTILINE)
    assert [header.split() in printed for header in headers] == [True, True]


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


def reference_table(header):
    """The rows of the configuration reference's first table with that header, as lists of cells."""
    page = (ROOT / "docs/reference/configuration.md").read_text("utf-8")
    _, _, *rows = page[page.index(f"\n| {header} |") + 1 :].split("\n\n")[0].splitlines()
    return [row.split("|")[1:-1] for row in rows]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def keys_of(path):
    content = yaml.safe_load(path.read_bytes())
    return {key: content[key] for key in content.keys() - {"defaults", "hydra", "_target_"}}


def test_the_reference_has_every_top_level_key_with_its_default():
    shipped = keys_of(ROOT / "conf/config.yaml")
    for group in ("checkpoint", "serve"):
        shipped |= {f"{group}.{key}": value for key, value in shipped.pop(group).items()}
    rows = reference_table("Key | Default")
    assert {quoted(key)[0]: yaml.safe_load(quoted(cell)[0]) for key, cell, _ in rows} == shipped


@pytest.mark.parametrize("group", ["stream", "pool", "scheduler", "scheduler/bound", "experiment"])
def test_the_reference_has_every_choice_with_its_keys(group):
    listed = {name: row for row in reference_table(f"`{group}=`") for name in quoted(row[0])}
    files = {path.stem: path for path in (ROOT / "conf" / group).glob("*.yaml")}
    assert listed.keys() == files.keys()
    if group not in ("pool", "experiment"):
        documented = {name: set(quoted(row[-1])) for name, row in listed.items()}
        assert documented == {name: set(keys_of(path)) for name, path in files.items()}


@pytest.mark.parametrize(
    ("headers", "known"),
    [
        (("Key | Meaning", "Setting"), pools.KEYS),
        (("In `summary.json`",), Summary.__required_keys__),
    ],
    ids=["pool", "summary"],
)
def test_the_reference_has_every_key_of(headers, known):
    rows = [row for header in headers for row in reference_table(header)]
    assert {key for row in rows for key in quoted(row[0])} == set(known)
