"""MkDocs hook: a reference of every public name, with a page for each folder of the package."""

import ast
from collections import defaultdict
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

PACKAGE = Path(__file__).resolve().parents[2] / "jaxnorm"

_INTRODUCTION = """\
# All names

Each of these comes from `jaxnorm`, or for the last row from `jaxnorm.sklearn`. The
[conventions](../docs/api.md) hold for all of them.

The tests run every example. In them, `corpus` is a small [corpus](../docs/own-data.md) of synthetic
speech at 8 kHz, and `system.safetensors` is a system trained on such speech.

| page | names |
|---|---|
"""


def on_config(config: MkDocsConfig) -> None:
    pages = [f"reference/{part}.md" for part in ["index", *_public_names()]]
    config.nav.append({"Reference": pages})


def on_files(files: Files, config: MkDocsConfig) -> None:
    index = _INTRODUCTION
    for part, names in _public_names().items():
        entries = "".join(f"::: {name}\n\n" for name in names)
        content = f"# {part}\n\n{_description(part)}\n\n{entries}"
        files.append(File.generated(config, f"reference/{part}.md", content=content))
        links = ", ".join(f"[`{name.split('.')[-1]}`]({part}.md#{name})" for name in names)
        index += f"| [{part}]({part}.md) | {links} |\n"
    files.append(File.generated(config, "reference/index.md", content=index))


def _public_names() -> dict[str, list[str]]:
    """The dotted names, by the folder or module of the package that defines them."""
    parts = defaultdict(list)
    for node in _parsed("__init__.pyi").body:
        if isinstance(node, ast.ImportFrom):
            parts[node.module.split(".")[0]] += [f"jaxnorm.{alias.name}" for alias in node.names]
    for node in _parsed("sklearn.py").body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and not node.name.startswith("_"):
            parts["sklearn"].append(f"jaxnorm.sklearn.{node.name}")
    return parts


def _description(part: str) -> str | None:
    is_folder = (PACKAGE / part).is_dir()
    return ast.get_docstring(_parsed(f"{part}/__init__.py" if is_folder else f"{part}.py"))


def _parsed(name: str) -> ast.Module:
    return ast.parse((PACKAGE / name).read_text())
