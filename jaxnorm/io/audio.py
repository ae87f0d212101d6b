"""WAV, FLAC, SPHERE and whatever else libsndfile decodes, as samples on the 16-bit scale."""

import hashlib
import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Protocol

import numpy as np
import soundfile
import soxr

from jaxnorm.errors import InputError, warn
from jaxnorm.io.limits import MAX_RATE, MAX_SAMPLES, MIN_RATE
from jaxnorm.io.streams import PathLike, length, open_input, peek

_BLOCK = 2**20
_OVERSHOOT = 0.5  # seconds by which a segment may pass the end of its recording
# Programs that write WAV to a pipe cannot know its size, and put one about this large.
_UNKNOWN_SIZE = 0x7FFF0000


class AudioSource(Protocol):
    def read(self, rate: int) -> np.ndarray:
        """Mono float32 samples at `rate`, on the 16-bit scale."""

    def native_rate(self) -> int: ...

    def fingerprint(self) -> bytes:
        """A digest of the sound itself."""


@dataclass(frozen=True, eq=False)
class MemoryAudio:
    """Mono samples on the 16-bit scale."""

    samples: np.ndarray
    rate: int

    def read(self, rate: int) -> np.ndarray:
        samples = np.asarray(self.samples, np.float32)
        return samples if rate == self.rate else soxr.resample(samples, self.rate, rate)

    def native_rate(self) -> int:
        return self.rate

    def fingerprint(self) -> bytes:
        return hashlib.sha256(b"%d " % self.rate + self.read(self.rate).tobytes()).digest()


@dataclass(frozen=True)
class FileAudio:
    """A recording, or its stretch from `start` to `end` in seconds.

    Unless `channel` is given, the first is read. `fetch` gives the bytes of a `name` that is not
    a file, such as a command.
    """

    name: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    fetch: Callable[[str], bytes] | None = field(default=None, compare=False, repr=False)

    def read(self, rate: int) -> np.ndarray:
        return self.load().read(rate)

    def native_rate(self) -> int:
        with self._open() as sound:
            return int(sound.samplerate)

    def fingerprint(self) -> bytes:
        return self.load().fingerprint()

    def load(self) -> MemoryAudio:
        with self._open() as sound:
            first, last = self._span(sound)
            if first:
                sound.seek(first)
            # Reading in blocks, a header that lies about its length allocates nothing.
            blocks, differ = [np.zeros(0, np.float32)], False
            while first < last:
                size = min(last - first, _BLOCK // sound.channels)
                block = sound.read(size, "float32", always_2d=True)
                differ = differ or (sound.channels > 1 and bool((block != block[:, :1]).any()))
                blocks.append(np.ascontiguousarray(block[:, self.channel or 0]))
                first = first + size if len(block) == size else last
            samples, rate = np.concatenate(blocks), sound.samplerate
        if differ and self.channel is None:
            warn(f"{self.name}: its channels differ, and only the first is used")
        with np.errstate(over="ignore", invalid="ignore"):
            samples *= 32768
        if not np.isfinite(samples).all():
            raise InputError(f"{self.name}: sample {np.isfinite(samples).argmin()} is not finite")
        return MemoryAudio(samples, rate)

    def _span(self, sound: soundfile.SoundFile) -> tuple[int, int]:
        rate, seconds = sound.samplerate, sound.frames / sound.samplerate
        if self.start > seconds or (self.end or 0) > seconds + _OVERSHOOT:
            raise InputError(
                f"{self.name} lasts {seconds:.2f} s, but a segment runs from {self.start} "
                f"to {self.end or 'the end'}; correct the segments file"
            )
        if (self.channel or 0) >= sound.channels:
            raise InputError(f"{self.name} has no channel {self.channel}; they count from 0")
        first = round(self.start * rate)
        last = sound.frames if self.end is None else min(round(self.end * rate), sound.frames)
        if (last - first) * sound.channels > MAX_SAMPLES:
            raise InputError(
                f"{self.name}: its header gives no length, or one above the limit of "
                f"{MAX_SAMPLES} samples; encode it again, or cut it up with a segments file"
            )
        return first, last

    @contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        stream = io.BytesIO(self.fetch(self.name)) if self.fetch else open_input(Path(self.name))
        with stream:
            _check_header(stream, self.name)
            try:
                with soundfile.SoundFile(_Nameless(stream), "r") as sound:
                    if not MIN_RATE <= sound.samplerate <= MAX_RATE:
                        raise InputError(
                            f"{self.name}: a sample rate of {sound.samplerate} Hz is outside "
                            f"the limits of {MIN_RATE} to {MAX_RATE}"
                        )
                    yield sound
            except soundfile.LibsndfileError as error:
                raise InputError(
                    f"{self.name}: damaged, or not audio ({error.error_string.rstrip('.')}); "
                    "convert it to WAV or FLAC"
                ) from None


def read_audio(
    path: PathLike, *, rate: int | None = None, channel: int | None = None
) -> tuple[np.ndarray, int]:
    """One channel of a WAV, FLAC, SPHERE or other sound file, recognized by its content.

    Args:
        path: the file, which may be gzipped.
        rate: the sample rate to resample to, in hertz; by default the file's own.
        channel: counted from 0. By default the first, with a `DataWarning` if the others differ.

    Returns:
        The float32 samples on the 16-bit scale, from -32768 to 32767, and their rate.

    Examples:
        >>> import numpy as np
        >>> import soundfile
        >>> from jaxnorm import read_audio
        >>> soundfile.write("a1.wav", np.full(800, 0.5), 8000)
        >>> samples, rate = read_audio("a1.wav")
        >>> print(samples[:2], len(samples), rate)
        [16384. 16384.] 800 8000
        >>> len(read_audio("a1.wav", rate=16000)[0])
        1600
    """
    if rate is not None and rate not in range(MIN_RATE, MAX_RATE + 1):
        raise InputError(f"rate is {rate!r}; it must be whole hertz from {MIN_RATE} to {MAX_RATE}")
    if channel is not None and not (isinstance(channel, int | np.integer) and channel >= 0):
        raise InputError(f"channel is {channel!r}; it must be a whole number, counted from 0")
    audio = FileAudio(os.fspath(path), channel=channel).load()
    wanted = int(rate or audio.rate)
    return audio.read(wanted), wanted


class _Nameless:
    """A stream from which soundfile cannot take a format by its extension."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.read, self.tell = stream, stream.read, stream.tell

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self.stream.seek(offset, whence)
        except (OSError, ValueError):  # an exception cannot pass through libsndfile
            return -1


def is_audio(head: bytes) -> bool:
    """Whether a file's first bytes are those of an audio format."""
    if head[:4] in (b"RIFF", b"RIFX", b"RF64", b"FORM"):
        return head[8:12] in (b"WAVE", b"AIFF", b"AIFC")
    tagged = (b"fLaC\0", b"fLaC\x80", b"NIST_1A", b"OggS\0", b".snd\0", b"ID3\3", b"ID3\4")
    return head.startswith((*tagged, b"\xff\xfb", b"\xff\xf3"))


def _check_header(stream: IO[bytes], name: str) -> None:
    """Catch what libsndfile reports obscurely, or passes over in silence."""
    head, promised = peek(stream, 1024), 0
    if head.startswith(b"NIST_1A"):
        if b"embedded-" in head.partition(b"end_head")[0]:
            raise InputError(
                f"{name}: SPHERE compressed with shorten cannot be read; "
                "convert it first with: sph2pipe -f wav IN.sph OUT.wav"
            )
        sizes = re.findall(rb"\n(?:sample_count|sample_n_bytes|channel_count) -i (\d{1,12})", head)
        promised = 1024 + int(np.prod([float(size) for size in sizes[:3]]))
    elif head.startswith(b"RIFF") and (data := head.find(b"data", 12)) > 0:
        size = int.from_bytes(head[data + 4 : data + 8], "little")
        promised = data + 8 + size if size < _UNKNOWN_SIZE else 0
    if length(stream) < promised:
        warn(f"{name}: truncated, with {length(stream)} of {promised} bytes; using what is there")
