"""LibriSpeech's own folders, which stand for the tables of a data directory.

SPEAKER/CHAPTER/ holds each SPEAKER-CHAPTER-NUMBER.flac, and SPEAKER-CHAPTER.trans.txt.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxnorm.errors import quoted, some
from jaxnorm.io.files.problems import problem, survivable
from jaxnorm.io.files.text import Row, quoted_row, read_table
from jaxnorm.io.formats.audio import FileAudio
from jaxnorm.io.tables.folders import walk
from jaxnorm.io.tables.groups import grouped

_KEY = re.compile(r"(?P<chapter>(?P<speaker>[0-9]+)-[0-9]+)-[0-9]{4}")
_TRANSCRIPTS = re.compile(r"(?P<chapter>[0-9]+-[0-9]+)\.trans\.txt")


def is_librispeech(folder: Path) -> bool:
    """Whether it holds chapters, at any depth. A folder's own tables come first."""
    has_tables = any((folder / name).exists() for name in ("wav.scp", "feats.scp", "text"))
    return folder.is_dir() and not has_tables and any(map(_is_of_chapter, walk(folder)))


def speakers_of(keys: Iterable[str]) -> dict[str, str]:
    """A key of another form is a speaker of its own."""
    return {key: parts["speaker"] if (parts := _KEY.fullmatch(key)) else key for key in keys}


def transcript_file(recording: Path) -> Path | None:
    """Where the recording's words belong, if it is named as LibriSpeech's are."""
    parts = _KEY.fullmatch(recording.name.partition(".")[0])
    return recording.with_name(f"{parts['chapter']}.trans.txt") if parts else None


def read_chapters(
    folder: Path, recordings: Mapping[str, FileAudio]
) -> tuple[dict[str, FileAudio], dict[str, Row]]:
    """The audio and the text. A line with no recording gets audio that says so when it is read."""
    audio, text = dict(recordings), dict[str, Row]()
    for path in walk(folder):
        for key, row in _read_chapter(path).items():
            if text.setdefault(key, row) is not row:
                first = text[key].where
                problem(f"{row.where}: duplicate key {quoted(key)}, first in {first}; remove one")
            elif key not in audio:
                file = path.with_name(f"{key}.flac")
                fault = f"{row.where}: the audio of {quoted(key)} is missing: no file {file}"
                audio[key] = FileAudio(str(file), fault=fault)
    return dict(sorted(audio.items())), text


def lacking_transcripts(untranscribed: Mapping[str, Path]) -> dict[str, str]:
    """The fault of each of these recordings, by key, with one message for a chapter."""
    faults: dict[str, str] = {}
    for file, keys in grouped(untranscribed, lambda k: transcript_file(untranscribed[k])).items():
        if file is None:
            place, remedy = untranscribed[keys[0]].parent, "move what is not LibriSpeech's"
        elif file.exists():
            place, remedy = file, "add a line for each, or unpack its archive again"
        else:
            place, remedy = file, "the file is missing, so unpack its archive again"
        message = f"{place}: no transcript for {some(map(quoted, keys))}; {remedy}"
        faults |= dict.fromkeys(keys, message)
    return faults


def _is_of_chapter(file: Path) -> bool:
    if parts := _KEY.fullmatch(file.stem):  # such a name alone could be a date
        return parts["chapter"] == "-".join(file.absolute().parts[-3:-1])
    return bool(_TRANSCRIPTS.fullmatch(file.name))


def _read_chapter(path: Path) -> dict[str, Row]:
    """The lines of a trans.txt, and none of any other file."""
    lines: dict[str, Row] = {}
    if not (name := _TRANSCRIPTS.fullmatch(path.name)):
        return lines
    with survivable():
        for key, row in read_table(path).items():
            if (parts := _KEY.fullmatch(key)) and parts["chapter"] == name["chapter"]:
                lines[key] = row
            else:
                problem(
                    f"{row.where}: expected a key such as {name['chapter']}-0000 and its words, "
                    f"found {quoted_row(key, row)}; mend the line, or unpack its archive again"
                )
    return lines
