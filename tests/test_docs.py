"""The manual's examples run, or where they need the reader's own files, are at least valid."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import jaxnorm
from jaxnorm.cli.main import build_parser
from jaxnorm.experiments.recipe import parse_recipe
from jaxnorm.experiments.sweep import variants

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(f"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")
@pytest.mark.parametrize("code", blocks("python"))
@pytest.mark.slow
def test_python_examples_run(code, tmp_path, monkeypatch, small_corpus):
    if "from torch" in code:
        pytest.importorskip("torch", reason="needs the extra `neural`")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus").symlink_to(small_corpus)
    exec(code, {})


@pytest.mark.parametrize("code", blocks("toml"))
def test_recipe_examples_are_valid(code):
    assert variants(parse_recipe(tomllib.loads(code), "example"))


@pytest.mark.parametrize("code", blocks("sh"))
def test_command_examples_are_valid(code):
    for command in re.findall(r"(?<![\w/-])jaxnorm ([^\n|>#&]*)", code.replace("\\\n", " ")):
        assert build_parser().parse_args(shlex.split(command)).run


@pytest.mark.slow
def test_the_site_has_every_public_name_and_loads_nothing_from_other_hosts(tmp_path, python):
    """The build is strict, so it also fails on a link or an anchor that leads nowhere."""
    pytest.importorskip("mkdocs", reason="needs the extra `docs`")
    build = python("-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "--site-dir", tmp_path)
    _, messages = build.communicate()
    assert build.returncode == 0, messages
    html = "".join(page.read_text() for page in tmp_path.rglob("*.html"))
    entries = re.findall(r'<h2 id="jaxnorm\.([\w.]+)"', html)
    assert {*jaxnorm.__all__, "sklearn.LDA"} <= set(entries)
    assert not re.findall(r'<(?:script|link|img)\b[^>]*"(?:https?:)?//[^>]*>', html)


def test_the_manual_names_every_public_name_flag_and_key():
    manual = "".join(page.read_text() for page in PAGES)
    recorded = (ROOT / "tests/public_api.txt").read_text()
    names = {*jaxnorm.__all__, *re.findall(r"--[\w-]+", recorded)}
    names |= set(re.findall(r"^(?:recipe|sweep|shipped) (?:.*\.)?(\S+)$", recorded, re.M))
    assert not [name for name in names if not re.search(rf"`[^`\n]*{name}\b", manual)]
