"""Open files, standard input and commands for reading, with gzip undone."""

import gzip
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from jaxnorm.errors import InputError, quoted, suggest
from jaxnorm.io.files.commands import check_command, run_into

PathLike = str | os.PathLike[str]

HEAD_BYTES = 8192
_GZIP = b"\x1f\x8b\x08"


def is_command(name: PathLike) -> bool:
    return isinstance(name, str) and name.rstrip().endswith("|")


def names_a_program(value: str) -> bool:
    """Whether it is a command by more than its last bar, which lines of letters may end in too."""
    return is_command(value) and bool(re.search(r"\w[.:]\w|/\w|\s--?\w|^[a-z][\w-]{2,}\s", value))


def display_name(name: PathLike) -> str:
    """What a message calls the input."""
    return "standard input" if name == "-" else os.fspath(name)


def open_file(path: PathLike) -> IO[bytes]:
    try:
        return Path(path).open("rb")
    except FileNotFoundError:
        folder = Path(path).parent
        near = [entry.name for entry in folder.iterdir()] if folder.is_dir() else []
        # A corpus folder can hold too many names to compare with.
        hint = suggest(Path(path).name, near) if len(near) <= 200 else ""
        raise InputError(f"{path}: no such file or folder{hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{quoted(os.fspath(path))} cannot be read: {reason}") from None


def open_input(name: PathLike, *, allow_commands: bool = False) -> IO[bytes]:
    """A seekable stream of a file, of standard input ("-") or of a command ("... |").

    Pipes and gzip go through an unnamed temporary file, so that readers can check each size
    against what is there and can revisit a speaker without holding the corpus in memory.
    """
    if is_command(name):
        check_command(str(name), allow_commands)
        with _temporary() as stream:
            run_into(stream, str(name).rstrip().removesuffix("|"))
    elif name == "-":
        stream = _spool(sys.stdin.buffer)
    else:
        stream = open_file(name)
    if not stream.seekable():
        with stream as pipe:
            stream = _spool(pipe)
    if peek(stream, len(_GZIP)) != _GZIP:
        return stream
    try:
        with stream, gzip.open(stream) as unzipped:
            return _spool(cast(IO[bytes], unzipped))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{display_name(name)}: truncated or damaged gzip data ({error})"
        ) from None


def head_of(path: PathLike) -> bytes:
    """The first bytes of a file, gzip undone, by which its format is recognized."""
    with open_file(path) as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            return zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
    return head


def peek(stream: IO[bytes], size: int) -> bytes:
    data = stream.read(size)
    stream.seek(-len(data), os.SEEK_CUR)
    return data


def length(stream: IO[bytes]) -> int:
    position, end = stream.tell(), stream.seek(0, os.SEEK_END)
    stream.seek(position)
    return end


def exists(path: PathLike) -> bool:
    """Unlike `Path.exists`, False for a name that the system rejects as too long."""
    return os.access(path, os.F_OK)


def locate(name: str, listing: PathLike) -> Path:
    """A path from a list: relative to the working folder as in Kaldi, or else to the list."""
    if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'":
        name = name[1:-1]
    beside = Path(listing).parent / name
    return beside if not exists(name) and exists(beside) else Path(name)


@contextmanager
def _temporary() -> Iterator[IO[bytes]]:
    """A temporary file that is left open and rewound, unless filling it fails."""
    with ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.TemporaryFile())
        yield file
        file.seek(0)
        on_failure.pop_all()


def _spool(source: IO[bytes]) -> IO[bytes]:
    with _temporary() as file:
        try:
            shutil.copyfileobj(source, file, 2**20)
        except OSError as error:
            error.filename = f"temporary file in {tempfile.gettempdir()} (set TMPDIR to move it)"
            raise
    return file
