"""Transcripts in files of their own beside the recordings, as forced aligners take them."""

import re
from pathlib import Path

from jaxnorm.io.files.text import read_lines

_SUFFIXES = (".lab", ".LAB", ".txt", ".TXT")
# HTK's label files and TIMIT's sentences begin each line with two times.
_TIMES = re.compile(r"\d+\s+\d{3,}\s+(?=\S)")


def file_beside(recording: Path) -> Path | None:
    stem = Path(recording.name.removesuffix(".gz")).stem
    paths = (recording.with_name(stem + suffix) for suffix in _SUFFIXES)
    return next((path for path in paths if path.is_file()), None)


def read_words(path: Path) -> str:
    lines = read_lines(path)
    if all(map(_TIMES.match, lines)):
        lines = [_TIMES.sub("", line, 1) for line in lines]
    return " ".join(lines)
