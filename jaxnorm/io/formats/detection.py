"""Tell formats by their content, and take Kaldi's specifiers apart."""

import io
import os
import re
from enum import Enum
from typing import IO, NamedTuple

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.files.streams import HEAD_BYTES, PathLike, peek
from jaxnorm.io.files.text import marked_encoding, read_stream
from jaxnorm.io.formats.audio_headers import is_audio
from jaxnorm.io.formats.htk import is_htk
from jaxnorm.io.stored.store import is_stored


class Format(Enum):
    ARK = "Kaldi archive"
    WAVES = "Kaldi archive of waves"
    MATRIX = "Kaldi matrix"
    MODEL = "Kaldi model"
    HTK = "HTK file"
    NPY = "NumPy array"
    NPZ = "NumPy archive"
    AUDIO = "audio file"
    STORED = "file saved by jaxnorm"
    PICKLE = "pickle"
    TEXT = "text file"
    UNKNOWN = "binary file of no known format"
    SCP = "scp list"
    FOLDER = "folder"
    DATA = "Kaldi data directory"
    LIBRISPEECH = "LibriSpeech folder"

    @property
    def named(self) -> str:
        return f"{'an' if self in (Format.HTK, Format.AUDIO, Format.SCP) else 'a'} {self.value}"


_MAGIC = {
    rb"\x93NUMPY": Format.NPY,
    rb"PK(\x03\x04|\x05\x06)": Format.NPZ,
    rb"\x80[\x02-\x05][\x95}\](c]": Format.PICKLE,
    rb"\0B<TransitionModel>": Format.MODEL,
    rb"\0B([FD][MV]|CM[23]?) ": Format.MATRIX,
    rb"\s*[^\s\0]+ \0B": Format.ARK,
    rb"(?s)\s*[^\s\0]+ RIFF.{4}WAVE": Format.WAVES,
}
_OPENINGS = {
    r"\s*<TransitionModel>": Format.MODEL,
    r"\s*\[(\s|-?\d|\])": Format.MATRIX,
    r"\s*\S+\s+\[(\s|-?\d|\])": Format.ARK,
    r"(\s*\S+[ \t]*[\r\n])*\s*\S+([ \t]+\d+)+[ \t]*([\r\n]|\Z)": Format.ARK,  # alignments
    r"(\s*\S+[ \t]*[\r\n])+\s*\S+[ \t]+\[\s": Format.ARK,  # posteriors, the first with no frames
}
_SPECIFIER = re.compile(r"((?:[a-z]{1,3},)*(?:ark|scp|npy|htk)(?:,[a-z]{1,3})*):(.*)", re.DOTALL)
# Besides the formats and t for text, Kaldi's hints about order and buffering, which do not matter.
_OPTIONS = {"ark", "scp", "npy", "htk", "t", "b", "f", "nf", "o", "no", "s", "ns", "cs", "ncs"}
_OPTIONS |= {"p", "np", "bg"}


def identify(head: bytes, size: int | None = None) -> Format:
    """The format of a file of `size` bytes that starts with `head`."""
    if size is not None and is_htk(head, size):
        return Format.HTK
    for magic, found in _MAGIC.items():
        if re.match(magic, head):
            return found
    if is_audio(head):
        return Format.AUDIO
    if is_stored(head):
        return Format.STORED
    text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff")
    if "\0" in text:
        return Format.HTK if is_htk(head) else Format.UNKNOWN
    return next((found for start, found in _OPENINGS.items() if re.match(start, text)), Format.TEXT)


def as_plain_text(stream: IO[bytes], name: str) -> IO[bytes]:
    """The stream or, if it is text that an editor has marked or recoded, a plain UTF-8 copy."""
    head = peek(stream, HEAD_BYTES)
    old_mac = b"\r" in head and b"\n" not in head and b"\0" not in head
    if not (marked_encoding(head) or old_mac):
        return stream
    with stream:
        return io.BytesIO(read_stream(stream, name).encode())


class Specifier(NamedTuple):
    """`ark,t:FILE` as its options and the rest. A plain path has no options."""

    options: tuple[str, ...]
    name: PathLike


def parse_specifier(specifier: PathLike) -> Specifier:
    parts = _SPECIFIER.fullmatch(specifier) if isinstance(specifier, str) else None
    options = tuple(parts[1].split(",")) if parts else ()
    name = parts[2].strip() if parts else specifier
    if unknown := set(options) - _OPTIONS:
        raise InputError(
            f"{quoted(str(specifier))}: "
            f"{quoted(min(unknown))} is not an option of Kaldi's specifiers"
        )
    if not os.fspath(name):
        raise InputError(f"{quoted(str(specifier))} names no file; for a pipe, write ark:-")
    return Specifier(options, name)
