"""MkDocs hook: lay the site out like the repository, so that the same links work in both."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
README, DOCS = ROOT / "README.md", ROOT / "docs"

_LOCAL_LINK = re.compile(r"\]\((?!\w+:)([^)#]+)")


class _Listing(File):
    """A page that stands at the path of a source file or a folder, whatever its suffix."""

    def is_documentation_page(self) -> bool:
        return True


def on_config(config: MkDocsConfig) -> None:
    """List the pages in the order of the README's table, and then any that it lacks."""
    table = README.read_text().partition("\n## Manual\n")[2]
    listed = [path for path in _targets(table, ROOT) if path.suffix == ".md"]
    pages = dict.fromkeys([*listed, *sorted(DOCS.rglob("*.md"))])
    config.nav = [{"Overview": README.name}, {"Manual": [_uri(page) for page in pages]}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Move docs/ below the README, and show the other files that the pages link to."""
    own = [file for file in files if file.src_dir == config.docs_dir]
    for file in own:
        files.remove(file)
    paths = [README, *(DOCS / file.src_uri for file in own)]
    for path in paths:
        files.append(File(_uri(path), str(ROOT), config.site_dir, config.use_directory_urls))

    pages = [path for path in paths if path.suffix == ".md"]
    linked = {target for page in pages for target in _targets(page.read_text(), page.parent)}
    for path in sorted(linked.difference(paths)):
        if path.exists():  # MkDocs reports the others
            listing = _Listing.generated(config, _uri(path), content=_listing(path))
            listing.inclusion = InclusionLevel.NOT_IN_NAV
            files.append(listing)


def _targets(markdown: str, folder: Path) -> list[Path]:
    return [(folder / link).resolve() for link in _LOCAL_LINK.findall(markdown)]


def _uri(path: Path) -> str:
    return path.relative_to(ROOT).as_posix()


def _listing(path: Path) -> str:
    if path.is_file():
        return f"# {_uri(path)}\n\n{_fenced(path)}"
    members = sorted(member for member in path.iterdir() if member.is_file())
    return f"# {_uri(path)}/\n\n" + "".join(f"## {one.name}\n\n{_fenced(one)}" for one in members)


def _fenced(path: Path) -> str:
    return f"````{path.suffix[1:] or 'text'}\n{path.read_text()}\n````\n\n"
