"""The recordings of a wav.scp or of an archive of waves, and the segments cut from them."""

import math
import os
import re
import threading
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import IO

from jaxnorm.errors import InputError, quoted, shortened, some, suggest, warn
from jaxnorm.io.files.commands import check_command
from jaxnorm.io.files.problems import survivable
from jaxnorm.io.files.streams import PathLike, exists, head_of, is_command, locate, open_input, peek
from jaxnorm.io.files.text import Row, quoted_row, read_table, split_fields
from jaxnorm.io.formats.audio import FileAudio
from jaxnorm.io.formats.audio_headers import is_audio
from jaxnorm.io.formats.kaldi import KaldiReader

_IN_ARCHIVE = re.compile(r"(.+):([0-9]{1,18})")
_RIFF_BYTES = 12


class Recordings:
    """Finds the audio that lists name."""

    def __init__(self, *, allow_commands: bool) -> None:
        self.allow_commands = allow_commands
        self._fetch = lru_cache(maxsize=2)(_fetch)  # a recording's segments follow each other

    def of_directory(self, folder: Path) -> dict[str, FileAudio]:
        """Each utterance of a data directory, cut from its recording if there are segments."""
        recordings = self.of_list(read_table(folder / "wav.scp"), folder / "wav.scp")
        if not (folder / "segments").exists():
            return recordings
        utterances, used = {}, set()
        for key, row in read_table(folder / "segments").items():
            with survivable():
                name, utterances[key] = _segment(key, row, recordings)
                used.add(name)
        if unused := [name for name in recordings if name not in used]:
            warn(
                f"{folder}: {len(unused)} recordings have no segment and are unused: {some(unused)}"
            )
        return utterances

    def of_list(self, table: dict[str, Row], listing: PathLike) -> dict[str, FileAudio]:
        recordings = {}
        for key, row in table.items():
            with survivable():
                recordings[key] = self._recording(key, row, listing)
        return recordings

    def lists_audio(self, table: dict[str, Row], listing: PathLike) -> bool:
        """Whether the first entry that can be opened is audio."""
        for row in table.values():
            if is_command(row.value):
                return self.allow_commands and is_audio(self._fetch(row.value, None))
            path, offset = find_recording(row.value, listing)
            if row.value and exists(path) and offset is None:
                return is_audio(head_of(path))
            if row.value and exists(path):
                with open_input(path) as stream:
                    stream.seek(offset or 0)
                    return is_audio(stream.read(_RIFF_BYTES))
        return False

    def _recording(self, key: str, row: Row, listing: PathLike) -> FileAudio:
        if not row.value:
            raise InputError(f"{row.where}: expected KEY FILE, found {quoted_row(key, row)}")
        if is_command(row.value):
            check_command(row.value, self.allow_commands, row.where)
            return FileAudio(row.value, fetch=partial(self._fetch, row.value, None))
        path, offset = find_recording(row.value, listing)
        if not exists(path):
            missing = f"the audio of {quoted(key)} is missing: no file {shortened(str(path))}"
            return FileAudio(str(path), fault=f"{row.where}: {missing}")
        fetch = None if offset is None else partial(self._fetch, path, offset)
        return FileAudio(str(path), fetch=fetch)


def find_recording(value: str, listing: PathLike) -> tuple[Path, int | None]:
    """The file that a list names as FILE or as ARCHIVE:OFFSET, and the offset."""
    path = locate(value, listing)
    if not exists(path) and (place := _IN_ARCHIVE.fullmatch(value)):
        return locate(place[1], listing), int(place[2])
    return path, None


def archived_waves(stream: IO[bytes], name: str) -> Iterator[tuple[str, FileAudio]]:
    """The entries of an archive as wav-copy writes it. They can be read after it is closed."""
    reader, kept = KaldiReader(stream, name), _Kept(stream)
    while not reader.at_end():
        reader.key = key = reader.token()
        start, size = stream.tell(), _wave_size(reader)
        stream.seek(start + size)
        yield key, FileAudio(name, fetch=partial(kept.read, start, size))


class _Kept:
    """A second handle on a file, which may be a nameless copy of a pipe."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._file, self._lock = os.fdopen(os.dup(stream.fileno()), "rb", 0), threading.Lock()
        weakref.finalize(self, self._file.close)

    def read(self, start: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(size)


def _wave_size(reader: KaldiReader) -> int:
    head = peek(reader.stream, _RIFF_BYTES)
    if not (head.startswith(b"RIFF") and is_audio(head)):
        reader.fail(f"expected a wave, found {quoted(head)}", "check the archive and its list")
    size, left = 8 + int.from_bytes(head[4:8], "little"), reader.end - reader.stream.tell()
    if not _RIFF_BYTES <= size <= left:
        reader.fail(f"truncated or damaged: {size} bytes should follow, and {left} do")
    return size


def _fetch(source: PathLike, offset: int | None) -> bytes:
    """A command's output, or the wave at an offset of an archive."""
    with open_input(source, allow_commands=True) as stream:
        if offset is None:
            return stream.read()
        reader = KaldiReader(stream, str(source))
        stream.seek(offset)
        return stream.read(_wave_size(reader))


def parse_segment(key: str, row: Row) -> tuple[str, float, float, int | None]:
    """The recording, start, end and channel in a line of `segments`."""
    try:
        name, *numbers = split_fields(row.value)
        first, last, *rest = " ".join(numbers).split()
        return name, float(first), float(last), int(" ".join(rest)) if rest else None
    except ValueError:
        raise InputError(
            f"{row.where}: expected UTTERANCE RECORDING START END [CHANNEL] with times such as "
            f"1.25, found {quoted_row(key, row)}"
        ) from None


def _segment(key: str, row: Row, recordings: dict[str, FileAudio]) -> tuple[str, FileAudio]:
    """The recording's name, and the stretch of it."""
    name, start, end, channel = parse_segment(key, row)
    is_forward = 0 <= start < (math.inf if end == -1 else end) and end < math.inf
    if name not in recordings:
        near = suggest(name, recordings) if len(recordings) <= 2000 else ""
        fault = f"recording {quoted(name)} is not in wav.scp{near}"
    elif not is_forward or (channel or 0) < 0:
        fault = (
            f"{quoted(key)} runs from {start:g} to {end:g}; START and CHANNEL cannot be negative, "
            "and END must be later than START, or -1 for the recording's end"
        )
    else:
        stop = None if end == -1 else end
        return name, replace(recordings[name], start=start, end=stop, channel=channel)
    return name, FileAudio(name, fault=f"{row.where}: {fault}")
