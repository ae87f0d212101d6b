"""Catch in a recording's header what libsndfile reports obscurely, or passes over in silence."""

import math
import re
from typing import IO, Literal, NamedTuple

from jaxnorm.errors import InputError, warn
from jaxnorm.io.files.streams import length, peek
from jaxnorm.io.formats.mp3 import starts_in_mpeg_frame

# Programs that write WAV to a pipe cannot know its size, and put one about this large.
_UNKNOWN_SIZE = 0x7FFF0000
_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_][ -~]{3}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_MOST_CHUNKS, _MOST_PADDING = 1000, 32
_SPHERE_BYTES = 1024
_SPHERE_SIZE = re.compile(rb"\n(?:sample_count|sample_n_bytes|channel_count) -i (\d{1,12})")

# The bytes to read in the place of the file's own, by their offset.
Patches = dict[int, bytes]


class _Layout(NamedTuple):
    """A format that is made of named chunks, and the one that holds the samples.

    The chunks begin at `first`, and each size has `width` bytes. RF64 keeps that of the samples
    `apart`, at this offset.
    """

    order: Literal["little", "big"]
    samples: bytes
    first: int = 12
    width: int = 4
    apart: int = 0


_LAYOUTS = {b"RIFF": _Layout("little", b"data"), b"RIFX": _Layout("big", b"data")}
_LAYOUTS |= {b"FORM": _Layout("big", b"SSND"), b"caff": _Layout("big", b"data", 8, 8)}
_LAYOUTS |= {b"RF64": _Layout("little", b"data", apart=28)}


def is_audio(head: bytes) -> bool:
    """Whether a file's first bytes are those of an audio format."""
    if head[:4] in _LAYOUTS.keys() - {b"caff"}:
        return head[8:12] in (b"WAVE", b"AIFF", b"AIFC")
    tagged = (b"fLaC\0", b"fLaC\x80", b"NIST_1A", b"OggS\0", b".snd\0", b"caff\0", b"riff.\x91")
    mp3 = (b"ID3\2", b"ID3\3", b"ID3\4", b"\xff\xfb", b"\xff\xfa", b"\xff\xf3", b"\xff\xf2")
    return head.startswith((*tagged, *mp3, b"\xff\xe3")) or starts_in_mpeg_frame(head)


def checked_header(stream: IO[bytes], name: str) -> Patches:
    """Warn if the header's length is wrong. If it is too short, return patches that correct it."""
    head = peek(stream, _SPHERE_BYTES)
    if head.startswith(b"NIST_1A"):
        _check_sphere(head, length(stream), name)
    elif head.startswith(b".snd"):
        start, size = int.from_bytes(head[4:8]), int.from_bytes(head[8:12])
        if size < (left := length(stream) - start) - _MOST_PADDING:
            _warn_short(name, size, left)
            return {8: b"\xff" * 4}  # which says "to the end"
    elif layout := _LAYOUTS.get(head[:4]):
        patches = _checked_chunks(stream, layout, name)
        stream.seek(0)
        return patches
    return {}


def _check_sphere(head: bytes, size: int, name: str) -> None:
    if b"embedded-" in head.partition(b"end_head")[0]:
        raise InputError(
            f"{name}: SPHERE compressed with shorten cannot be read; "
            "convert it first with: sph2pipe -f wav IN.sph OUT.wav"
        )
    promised = _SPHERE_BYTES + math.prod(map(int, _SPHERE_SIZE.findall(head)[:3]))
    if size < promised:
        _warn_truncated(name, size, promised)


def _checked_chunks(stream: IO[bytes], layout: _Layout, name: str) -> Patches:
    end, start, width = length(stream), layout.first, layout.width
    for _ in range(_MOST_CHUNKS):
        stream.seek(min(start, end))
        if len(header := stream.read(4 + width)) < 4 + width:
            return {}
        start, size = start + 4 + width, int.from_bytes(header[4:], layout.order)
        if header[:4] == layout.samples:
            break
        start += size + size % 2 * (width == 4)
    else:
        return {}
    if layout.apart:
        stream.seek(layout.apart)
        size, width = int.from_bytes(stream.read(8), layout.order), 8
    if size >= _UNKNOWN_SIZE << 8 * (width - 4):
        return {}
    if start + size > end:
        _warn_truncated(name, end, start + size)
        return {}
    stream.seek(start + size)
    left, after = end - start - size, stream.read(9)
    if after.startswith(b"RIFF"):
        warn(f"{name}: several recordings are joined in it, and only the first is used")
        return {start + size: b"JUNK"}
    # A writer may or may not have padded samples of an odd size.
    if left <= _MOST_PADDING or any(_is_chunk(after[skip:], left, layout) for skip in (0, 1)):
        return {}
    _warn_short(name, size, end - start)
    if width == 8:
        return {layout.apart or start - 8: (end - start).to_bytes(8, layout.order)}
    sizes = {4: end - 8, start - 4: end - start}
    return {at: min(value, 2**32 - 1).to_bytes(4, layout.order) for at, value in sizes.items()}


def _is_chunk(head: bytes, left: int, layout: _Layout) -> bool:
    fits = int.from_bytes(head[4:8], layout.order) <= left
    return head.startswith(_TAGS) or (fits and bool(_CHUNK_NAME.match(head)))


def _warn_short(name: str, counted: int, size: int) -> None:
    warn(f"{name}: its header counts {counted} of {size} bytes of sound; using them all")


def _warn_truncated(name: str, size: int, promised: int) -> None:
    warn(f"{name}: truncated, with {size} of {promised} bytes; using what is there")
