"""Builds the API reference from the docstrings. `make docs` runs it."""

import argparse
import importlib
from collections.abc import Iterator
from pathlib import Path

from pdoc import doc, render

import mlcb_torch

PACKAGE = Path(mlcb_torch.__file__).parent


def public_modules() -> Iterator[str]:
    """The protocols, and each module whose `__all__` has a name that its package does not."""
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        parts = parts[:-1] if parts[-1] == "__init__" else parts
        if "cli" in parts or any(part.startswith("_") for part in parts):
            continue
        if parts[-1] == "protocol" or _own_exports(parts):
            yield ".".join(parts)


def build(folder: Path) -> None:
    render.configure(docformat="google", show_source=False)
    modules = {name: doc.Module.from_name(name) for name in sorted(public_modules())}
    pages = {
        f"{name.replace('.', '/')}.html": render.html_module(module, modules)
        for name, module in modules.items()
    }
    pages |= {"index.html": render.html_index(modules), "search.js": render.search_index(modules)}
    for name, page in pages.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(page, "utf-8")


def _own_exports(parts: tuple[str, ...]) -> set[str]:
    def exports(path: tuple[str, ...]) -> set[str]:
        return (
            set(getattr(importlib.import_module(".".join(path)), "__all__", ())) if path else set()
        )

    return exports(parts) - exports(parts[:-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the pages")
    folder = parser.parse_args().folder
    build(folder)
    print(f"Open {folder / 'index.html'} in a browser.")
