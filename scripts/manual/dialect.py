"""MkDocs hook: turn GitHub's Markdown into Python-Markdown's, where the two differ."""

import re

# A fenced block is matched so that what looks like a list inside it is left alone.
_FENCE_OR_ITEM = re.compile(
    r"^(?P<fence>`{3,})(?s:.*?)^(?P=fence)"
    r"|^(?P<marker>(?:-|\d+\.) )(?P<first>.*\n)(?P<rest>(?:\n* +.*\n)+)",
    re.MULTILINE,
)
_TABLE_ROW = re.compile(r"^ *\|.*\|$", re.MULTILINE)


def on_page_markdown(markdown: str, **_: object) -> str:
    return _TABLE_ROW.sub(_unescaped, _FENCE_OR_ITEM.sub(_indented, markdown))


def _unescaped(row: re.Match[str]) -> str:
    """In a cell's code, a bar needs no backslash, and one would be shown."""
    return re.sub("`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])


def _indented(item: re.Match[str]) -> str:
    """An item's later blocks need four spaces, and a blank line before the next item."""
    if item["fence"] or "\n\n" not in item[0]:
        return item[0]
    rest = re.sub(f"(?m)^ {{{len(item['marker'])}}}", "    ", item["rest"])
    return f"{item['marker']}{item['first']}{rest}\n"
