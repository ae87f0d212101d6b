"""Index Kaldi archives and scp lists, so that any key can be read at any time."""

import re
from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np

from jaxnorm.errors import InputError, quoted, shortened
from jaxnorm.io.files.commands import check_command
from jaxnorm.io.files.foreign import refuse_foreign
from jaxnorm.io.files.problems import survivable
from jaxnorm.io.files.streams import (
    HEAD_BYTES,
    PathLike,
    exists,
    is_command,
    length,
    locate,
    open_input,
    peek,
)
from jaxnorm.io.files.text import Row
from jaxnorm.io.formats.detection import Format, as_plain_text, identify
from jaxnorm.io.formats.htk import HtkHeader, is_htk, read_htk
from jaxnorm.io.formats.kaldi import KaldiReader
from jaxnorm.io.formats.kaldi_posteriors import (
    Posteriors,
    at_posteriors,
    decode_posteriors,
    skip_posteriors,
)
from jaxnorm.io.formats.npy import read_npy

Content = np.ndarray | Posteriors
Loader = Callable[[], Content]
SINGLE = (Format.MATRIX, Format.HTK, Format.NPY)

_PLACE = re.compile(r"(.*?)(?::([0-9]{1,18}))?(?:\[([-0-9:, ]*)\])?")
_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})")
_OVERSHOOT = 3  # rows past the end that Kaldi allows a range, as segment times are rounded
_OPEN_FILES = 64
_ORDERS: tuple[Literal["big", "little"], ...] = ("big", "little")


def index_archive(reader: KaldiReader) -> Iterator[tuple[str, int]]:
    """Each key, and the offset of its object."""
    while not reader.at_end():
        reader.key = key = reader.token()
        offset = reader.stream.tell()
        reader.begin()
        if at_posteriors(reader):
            skip_posteriors(reader)
        else:
            reader.skip()
        yield key, offset


def read_at(reader: KaldiReader, key: str, offset: int) -> Content:
    reader.key = key
    if offset >= reader.end:
        raise InputError(
            f"{reader.name}, key {quoted(key)}: offset {offset} is past its {reader.end} bytes; "
            "the archive is truncated, or the scp list is out of date"
        )
    reader.stream.seek(offset)
    reader.begin()
    if not reader.binary:
        refuse_foreign(b"key " + peek(reader.stream, 16), reader.where)
    return decode_posteriors(reader) if at_posteriors(reader) else reader.read()


def checked_format(stream: IO[bytes], name: str) -> Format:
    """The stream's format, unless it is of a kind that is not read."""
    head, size = peek(stream, HEAD_BYTES), length(stream)
    if is_htk(head, size):
        return Format.HTK
    refuse_foreign(head, name)
    if size > 4 and any(4 + 4 * int.from_bytes(head[:4], end) == size for end in _ORDERS):
        raise InputError(
            f"{name} is a Sphinx feature file, which does not state its width; give the audio, or "
            "save the features as .npy"
        )
    return identify(head, size)


def read_single(stream: IO[bytes], name: str) -> tuple[np.ndarray, HtkHeader | None]:
    """The matrix of a file that holds just one, and its header if the file is HTK's."""
    found = checked_format(stream, name)
    if found is Format.HTK:
        return read_htk(stream, name)
    if found is Format.NPY:
        return read_npy(stream, name), None
    if found is not Format.MATRIX:
        raise InputError(f"{name}: expected one matrix, but this is {found.named}")
    reader = KaldiReader(as_plain_text(stream, name), name)
    reader.begin()
    matrix = reader.read()
    if not reader.at_end():
        reader.fail("more data follows the matrix", "give several matrices keys, as an archive")
    return matrix, None


class Files:
    """Reads matrices from files by name. It keeps the latest archives open."""

    def __init__(self, *, allow_commands: bool) -> None:
        self.allow_commands = allow_commands
        self.paths: set[Path] = set()
        self.htk: dict[str, HtkHeader] = {}
        self._readers: OrderedDict[PathLike, KaldiReader] = OrderedDict()
        self._sliced: tuple[tuple[PathLike, int | None], Content] | None = None

    def close(self) -> None:
        for reader in self._readers.values():
            reader.stream.close()

    def index(self, table: dict[str, Row], listing: PathLike) -> Iterator[tuple[str, Loader]]:
        """The entries of an scp list: FILE or FILE:OFFSET or a command, then perhaps a range."""
        places: dict[str, PathLike] = {}
        for key, row in table.items():
            if not row.value and exists(locate(key.rpartition("=")[2].partition("[")[0], listing)):
                raise InputError(
                    f"{row.where}: this is a list of bare paths, such as HTK's script files; "
                    "put a key before each, as KEY FILE, or give their folder"
                )
            name, offset, ranges = _PLACE.fullmatch(row.value).groups()  # type: ignore[union-attr]
            entry = None
            with survivable():
                if name not in places:
                    places[name] = self._place(name, listing, f"{row.where}, key {quoted(key)}")
                entry = partial(self.load, key, places[name], int(offset) if offset else None)
            if entry:
                yield key, entry if ranges is None else partial(self._slice, entry, ranges, row)

    def load(self, key: str, place: PathLike, offset: int | None = None) -> Content:
        if offset is not None:
            return read_at(self._reader(place), key, offset)
        with open_input(place, allow_commands=self.allow_commands) as stream:
            matrix, header = read_single(stream, str(place))
        if header:
            self.htk[key] = header
        return matrix

    def _place(self, name: str, listing: PathLike, where: str) -> PathLike:
        if is_command(name):
            check_command(name, self.allow_commands, where)
            return name
        if not name or not exists(path := locate(name, listing)):
            raise InputError(
                f"{where}: no file {quoted(name)} in the working folder or beside the list; "
                "an scp list has lines of KEY FILE or KEY ARCHIVE:OFFSET"
            )
        self.paths.add(path)
        return path

    def _reader(self, place: PathLike) -> KaldiReader:
        if place not in self._readers:
            stream = open_input(place, allow_commands=self.allow_commands)
            self._readers[place] = KaldiReader(stream, str(place))
            if len(self._readers) > _OPEN_FILES:
                self._readers.popitem(last=False)[1].stream.close()
        self._readers.move_to_end(place)
        return self._readers[place]

    def _slice(self, entry: "partial[Content]", ranges: str, row: Row) -> np.ndarray:
        """Ranges include their ends. One long matrix often serves many of them in a row."""
        if self._sliced is None or self._sliced[0] != entry.args[1:]:
            self._sliced = (entry.args[1:], entry())
        matrix, parts = self._sliced[1], ranges.replace(" ", "").split(",")
        if isinstance(matrix, Posteriors):
            raise InputError(f"{row.where}: posteriors take no range; remove it")
        slices = []
        for part, size, slack in zip(parts, matrix.shape, (_OVERSHOOT, 0), strict=False):
            if part in ("", ":"):
                slices.append(slice(None))
            elif ends := _RANGE.fullmatch(part):
                first, last = map(int, ends.groups())
                if first <= last < size + slack and first < size:
                    slices.append(slice(first, last + 1))
        if len(slices) != len(parts):
            raise InputError(
                f"{row.where}: range [{shortened(ranges)}] does not fit the shape {matrix.shape}; "
                "write [FIRST:LAST] or [FIRST:LAST,FIRST:LAST], counting from 0"
            )
        return matrix[tuple(slices)].copy()
