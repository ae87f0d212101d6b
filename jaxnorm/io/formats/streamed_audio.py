"""Compressed audio whose header does not tell its true length, decoded whole by FFmpeg.

libsndfile stops where a header, or its own estimate, says that the sound ends. That loses most of
an MP3 that was cut from a stream, and the later parts of files that were joined.
"""

import io
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import IO, Any

import numpy as np
import soundfile

from jaxnorm.errors import InputError, warn
from jaxnorm.io.files.limits import MAX_SAMPLES
from jaxnorm.io.files.streams import length
from jaxnorm.io.formats.mp3 import is_mpeg_frame, starts_in_mpeg_frame

_TAIL = 2**17  # bytes that hold the last frame or page, and any tags after it
_XING = re.compile(rb"(?s).{13,38}?(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})")
_SEARCHED = 2**22
_TAG_BYTES = 128  # of ID3v1, at the end
# Where each of several joined files begins.
_BEGINNINGS = {"flac": rb"(?=fLaC[\0\x80]\0\0\x22)", "ogg": rb"(?=OggS\0\x02\0{8})"}


def untrusted_format(stream: IO[bytes]) -> str | None:
    """FFmpeg's name for the format, if the stream is one that libsndfile might not read whole."""
    size, start = length(stream), _after_tags(stream)
    head = _bytes_at(stream, start, 8192)
    if head.startswith(b"fLaC"):
        # Joined clips of one length would end as the first says. Long files seldom are that alike.
        if size < _SEARCHED and b"fLaC\0\0\0\x22" in _bytes_at(stream, start + 4, size):
            return "flac"
        return (
            None if _flac_ends_as_stated(head, _bytes_at(stream, size - _TAIL, _TAIL)) else "flac"
        )
    if head.startswith(b"OggS"):
        tail = _bytes_at(stream, size - _TAIL, _TAIL)
        last_page = tail[tail.rfind(b"OggS\0") :]
        return None if last_page[14:18] == head[14:18] else "ogg"  # each link has a serial number
    if is_mpeg_frame(head) and (xing := _XING.match(head)):
        return None if 0 <= size - start - int.from_bytes(xing[1]) <= _TAG_BYTES else "mp3"
    is_other = head[:4].isalpha() or head.startswith((b".snd", b"RF64"))
    return "mp3" if is_mpeg_frame(head) or (not is_other and starts_in_mpeg_frame(head)) else None


def _bytes_at(stream: IO[bytes], start: int, count: int) -> bytes:
    stream.seek(max(start, 0))
    data = stream.read(count)
    stream.seek(0)
    return data


def _after_tags(stream: IO[bytes]) -> int:
    tag = _bytes_at(stream, 0, 10)
    sevens = (byte << 7 * place for place, byte in enumerate(tag[:5:-1]))
    return 10 + sum(sevens) if tag.startswith(b"ID3") else 0


def _flac_samples(head: bytes) -> int:
    return int.from_bytes(head[21:26]) % 2**36


def _flac_ends_as_stated(head: bytes, tail: bytes) -> bool:
    """Whether the last frame holds the last sample that the header counts."""
    samples, block = _flac_samples(head), int.from_bytes(head[10:12])
    at = len(tail)
    while (
        samples and (at := max(tail.rfind(b"\xff\xf8", 0, at), tail.rfind(b"\xff\xf9", 0, at))) >= 0
    ):
        if (number := _flac_frame_number(tail[at : at + 16])) is not None:
            first = number * block if tail[at + 1] == 0xF8 else number
            return first < samples <= first + block
    return False


def _flac_frame_number(header: bytes) -> int | None:
    """None unless its checksum shows that this is the header of a frame."""
    if len(header) < 6:
        return None
    more = max(8 - (header[4] ^ 0xFF).bit_length() - 1, 0)  # it is coded as UTF-8 is
    number = header[4] & (0x3F >> more if more else 0x7F)
    for byte in header[5 : 5 + more]:
        number = number << 6 | byte & 0x3F
    sizes = {6: 1, 7: 2}.get(header[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(header[2] & 15, 0)
    checksum = 0
    for byte in header[: 6 + more + sizes]:
        checksum ^= byte
        for _ in range(8):
            checksum = (checksum << 1 ^ 7 * (checksum >> 7)) & 0xFF
    return None if checksum else number


@lru_cache(maxsize=2)  # a recording's segments follow each other
def decoded(data: bytes, form: str, name: str) -> bytes:
    """All the sound of a file, as one that libsndfile reads whole."""
    output, blocks = io.BytesIO(), _blocks(data, form, name)
    if (first := next(blocks, None)) is None:
        raise InputError(f"{name}: damaged, as none of it can be decoded; convert it to WAV")
    rate, channels = first[0], first[1].shape[1]
    with soundfile.SoundFile(output, "w", rate, channels, "FLOAT", format="W64") as sound:
        for own_rate, block in chain([first], blocks):
            if (own_rate, block.shape[1]) != (rate, channels):
                raise InputError(
                    f"{name}: its sample rate or its channels change at {sound.frames / rate:.2f} "
                    "s, as if several recordings were joined; convert it to WAV"
                )
            if sound.frames * channels > MAX_SAMPLES:
                raise InputError(f"{name}: over the limit of {MAX_SAMPLES} samples; split it")
            sound.write(block)
        if form == "flac" and sound.frames < (stated := _flac_samples(data[data.find(b"fLaC") :])):
            warn(f"{name}: truncated, with {sound.frames} of {stated} samples; using what is there")
    return output.getvalue()


def _blocks(data: bytes, form: str, name: str) -> Iterator[tuple[int, np.ndarray]]:
    """The rate and the `[samples, channels]` of each coded frame, with 1 as the full scale."""
    import av  # few files need it

    seconds, damaged = 0.0, list[str]()
    for part in re.split(_BEGINNINGS[form], data)[1:] if form in _BEGINNINGS else [data]:
        try:
            with av.open(io.BytesIO(part), "r", format=form) as container:
                for packet in container.demux(audio=0):
                    try:
                        frames = packet.decode()
                    except av.FFmpegError:
                        frames, damaged = [], [*damaged[:4], f"{seconds:.2f} s"]
                    for frame in frames:
                        seconds += frame.samples / frame.sample_rate
                        yield frame.sample_rate, _samples(frame)
        except (av.FFmpegError, IndexError) as error:
            raise InputError(f"{name}: damaged ({error}); convert it to WAV") from None
    if damaged:
        warn(f"{name}: frames that cannot be decoded are left out, at {', '.join(damaged)}")


def _samples(frame: Any) -> np.ndarray:
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    scale = 1 if values.dtype.kind == "f" else -float(np.iinfo(values.dtype).min)
    return np.ascontiguousarray(values / np.float32(scale), np.float32)
