"""Text files as people save them: any Unicode encoding, any line ending, gzipped or not."""

import codecs
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from typing import IO, NamedTuple

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.files.foreign import refuse_foreign
from jaxnorm.io.files.limits import MAX_TEXT_BYTES
from jaxnorm.io.files.problems import problem
from jaxnorm.io.files.streams import HEAD_BYTES, PathLike, display_name, length, open_input, peek

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Editors turn the keyboard's apostrophe and hyphen into these.
_TYPESET = str.maketrans("\u2019\u2018\u02bc\u2010\u2011", "'''--")
_BLANKS = re.compile(r"[ \t\n\r\f\v]+")


class Row(NamedTuple):
    """What follows a key in a table, and the file and line to name in a message."""

    value: str
    where: str


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark gives away, or the zeros of unmarked UTF-16."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:8:2], head[1:8:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if odd and all(odd) and not any(even) else None


def read_stream(stream: IO[bytes], name: str) -> str:
    """The decoded text, unless the file is of a kind that is not read."""
    refuse_foreign(peek(stream, HEAD_BYTES), name)
    text = decode_text(stream, name)
    refuse_foreign(text[:HEAD_BYTES].encode(), name)
    return text


def decode_text(stream: IO[bytes], name: str) -> str:
    """The text with "\\n" line endings. Code pages are refused, as they cannot be told apart."""
    if length(stream) > MAX_TEXT_BYTES:
        raise InputError(f"{name}: text files are limited to {MAX_TEXT_BYTES} bytes; split it")
    data = stream.read()
    encoding = marked_encoding(data[:8]) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()} text; "
            "save the file as UTF-8 (for example: iconv -f cp1252 -t utf-8)"
        ) from None
    if "\0" in text:
        raise InputError(f"{name}: expected a text file, but this one holds binary data")
    # Joining files leaves byte-order marks in the middle, and DOS tools end with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, *, allow_commands: bool = False) -> str:
    with open_input(path, allow_commands=allow_commands) as stream:
        return read_stream(stream, display_name(path))


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.strip():
            yield number, line


def read_lines(path: PathLike) -> list[str]:
    """The lines that are not blank, stripped."""
    return [line for _, line in numbered_lines(read_text(path))]


def parse_table(text: str, name: str) -> dict[str, Row]:
    """Lines of `KEY VALUE`, where the value may be empty or hold spaces."""
    table: dict[str, Row] = {}
    for number, line in numbered_lines(text):
        key, *rest = split_fields(line, 1)
        where = f"{name}, line {number}"
        if key in table:
            first = table[key].where.rpartition(", ")[2]
            problem(f"{where}: duplicate key {quoted(key)}, first on {first}; remove or rename one")
        else:
            table[key] = Row("".join(rest), where)
    return table


def read_table(path: PathLike, *, allow_commands: bool = False) -> dict[str, Row]:
    return parse_table(read_text(path, allow_commands=allow_commands), display_name(path))


def quoted_row(key: str, row: Row) -> str:
    return quoted(f"{key} {row.value}".strip())


def split_fields(line: str, most: int = 0) -> list[str]:
    """Split at ASCII spaces and tabs, as Kaldi does. A line with none splits at other spaces."""
    if line.isascii() or not _BLANKS.search(line):
        return line.split(None, most or -1)
    return _stripped(_BLANKS.split(line.strip(), most))


def split_words(text: str) -> list[str]:
    """Words in composed form, so that an accent matches however it was typed.

    They may hold spaces that are not ASCII, until `respaced` has seen them.
    """
    if text.isascii():
        return text.split()
    return _stripped(_BLANKS.split(unicodedata.normalize("NFC", text)))


def as_typed(word: str) -> str:
    """With the keyboard's apostrophe and hyphen. Words that are then equal are the same word."""
    return word if word.isascii() else word.translate(_TYPESET)


def respaced(words: Iterable[str], known: Container[str]) -> tuple[str, ...]:
    """Split each word at no-break or ideographic spaces, unless it is `known` with them."""
    return tuple(part for word in words for part in ([word] if word in known else word.split()))


def _stripped(fields: Iterable[str]) -> list[str]:
    return [bare for field in fields if (bare := field.strip())]
