"""WAV, FLAC, SPHERE and whatever else libsndfile decodes, as samples on the 16-bit scale."""

import hashlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple, NoReturn, Protocol

import numpy as np
import soundfile
import soxr

from jaxnorm.errors import InputError, warn
from jaxnorm.io.files.foreign import refuse_foreign
from jaxnorm.io.files.limits import MAX_RATE, MAX_SAMPLES, MIN_RATE
from jaxnorm.io.files.streams import HEAD_BYTES, PathLike, open_input
from jaxnorm.io.formats.audio_headers import Patches, checked_header, is_audio
from jaxnorm.io.formats.detection import Format, identify
from jaxnorm.io.formats.streamed_audio import decoded, untrusted_format

_BLOCK = 2**20
_OVERSHOOT = 0.5  # seconds by which a segment may pass the end of its recording
_PLAIN_CODINGS = (0, 1, 3, 6, 7, 0xFFFE)  # none, PCM, float, A-law, mu-law, extensible
HEADERLESS = (".raw", ".pcm", ".ul", ".al", ".sw")


class AudioSource(Protocol):
    def read(self, rate: int) -> np.ndarray:
        """Mono float32 samples at `rate`, on the 16-bit scale."""

    def native_rate(self) -> int: ...

    def fingerprint(self) -> bytes:
        """A digest of the sound itself."""


class Survey(NamedTuple):
    """What reading all of a recording finds."""

    rate: int
    samples: int
    fingerprint: bytes

    @property
    def seconds(self) -> float:
        return self.samples / self.rate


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
        digest = _digest(self.rate)
        digest.update(self.read(self.rate).tobytes())
        return digest.digest()


def _digest(rate: int) -> "hashlib._Hash":
    return hashlib.sha256(b"%d " % rate)


@dataclass(frozen=True)
class FileAudio:
    """A recording, or its stretch from `start` to `end` in seconds.

    Unless `channel` is given, the first is read. `fetch` gives the bytes of a `name` that is not
    a file, such as a command. Reading raises any `fault` that its list has already shown.
    """

    name: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    fetch: Callable[[], bytes] | None = field(default=None, compare=False, repr=False)
    fault: str | None = None
    _surveyed: list[Survey] = field(default_factory=list, init=False, compare=False, repr=False)

    def read(self, rate: int) -> np.ndarray:
        return self.load().read(rate)

    def native_rate(self) -> int:
        with self._open() as sound:
            return int(sound.samplerate)

    def fingerprint(self) -> bytes:
        return self.survey().fingerprint

    def survey(self) -> Survey:
        """It is remembered, so that checking the audio and naming it in a cache read it once."""
        if not self._surveyed:
            with self._open() as sound:
                digest, samples = _digest(sound.samplerate), 0
                for block in self._blocks(sound):
                    digest.update(block.tobytes())
                    samples += len(block)
                self._surveyed.append(Survey(sound.samplerate, samples, digest.digest()))
        return self._surveyed[0]

    def load(self) -> MemoryAudio:
        with self._open() as sound:
            samples = np.concatenate([np.zeros(0, np.float32), *self._blocks(sound)])
            return MemoryAudio(samples, sound.samplerate)

    def _blocks(self, sound: soundfile.SoundFile) -> Iterator[np.ndarray]:
        """Read in blocks, a header that lies about its length allocates nothing."""
        first, last = self._span(sound)
        if first:
            sound.seek(first)
        done, differ = 0, False
        while (size := min(last - first - done, _BLOCK // sound.channels)) > 0:
            block = sound.read(size, "float32", always_2d=True)
            differ = differ or (sound.channels > 1 and bool((block != block[:, :1]).any()))
            with np.errstate(over="ignore", invalid="ignore"):
                samples = block[:, self.channel or 0] * np.float32(32768)
            if not (finite := np.isfinite(samples)).all():
                raise InputError(f"{self.name}: sample {done + finite.argmin()} is not finite")
            yield samples
            if len(block) < size:
                break
            done += size
        if differ and self.channel is None:
            warn(f"{self.name}: its channels differ, and only the first is used")

    def _span(self, sound: soundfile.SoundFile) -> tuple[int, int]:
        rate, seconds = sound.samplerate, sound.frames / sound.samplerate
        if self.start > seconds or (self.end or 0) > seconds + _OVERSHOOT:
            raise InputError(
                f"{self.name} lasts {seconds:.2f} s, but a segment runs from {self.start} "
                f"to {self.end or 'the end'}; correct the segments file"
            )
        if (self.channel or 0) >= sound.channels:
            raise InputError(f"{self.name} has no channel {self.channel}; they count from 0")
        first = int(self.start * rate + 0.5)  # as Kaldi rounds
        last = sound.frames if self.end is None else min(int(self.end * rate + 0.5), sound.frames)
        if (last - first) * sound.channels > MAX_SAMPLES:
            raise InputError(
                f"{self.name}: its header gives a length above the limit of {MAX_SAMPLES} "
                "samples; encode it again, or cut it up with a segments file"
            )
        return first, last

    @contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        if self.fault:
            raise InputError(self.fault)
        with io.BytesIO(self.fetch()) if self.fetch else open_input(Path(self.name)) as stream:
            if form := untrusted_format(stream):
                patched = _Patched(io.BytesIO(decoded(stream.read(), form, self.name)), {})
            else:
                patched = _Patched(stream, checked_header(stream, self.name))
            try:
                with soundfile.SoundFile(patched, "r") as sound:
                    if not MIN_RATE <= sound.samplerate <= MAX_RATE:
                        raise InputError(
                            f"{self.name}: a sample rate of {sound.samplerate} Hz is outside "
                            f"the limits of {MIN_RATE} to {MAX_RATE}"
                        )
                    yield sound
            except soundfile.LibsndfileError as error:
                stream.seek(0)
                _refuse(stream.read(HEAD_BYTES), self.name, error.error_string.rstrip("."))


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


class _Patched:
    """A stream with a mended header, from which soundfile cannot take a format by its name."""

    def __init__(self, stream: IO[bytes], patches: Patches) -> None:
        self.stream, self.patches, self.tell = stream, patches, stream.tell
        self.read = self._read if patches else stream.read

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self.stream.seek(offset, whence)
        except (OSError, ValueError):  # an exception cannot pass through libsndfile
            return -1

    def _read(self, size: int = -1, /) -> bytes:
        start, data = self.stream.tell(), bytearray(self.stream.read(size))
        for offset, patch in self.patches.items():
            for place, byte in enumerate(patch, offset - start):
                if 0 <= place < len(data):
                    data[place] = byte
        return bytes(data)


def _refuse(head: bytes, name: str, reason: str) -> NoReturn:
    """Say why libsndfile could not read a file. Only a damaged one is called that."""
    refuse_foreign(head, name)
    remedy = "convert it to WAV or FLAC"
    form = head.find(b"fmt ") + 8
    coding = int.from_bytes(head[form : form + 2], "little")
    if head.startswith(b"RIFF") and form >= 8 and coding not in _PLAIN_CODINGS:
        raise InputError(f"{name} is WAV in coding {coding:#x}, which is not read; {remedy} as PCM")
    if head and not is_audio(head) and Path(name).suffix.lower() in HEADERLESS:
        raise InputError(f"{name} has no header to give its sample rate; {remedy} with sox -t raw")
    if (kind := identify(head)) not in (Format.AUDIO, Format.UNKNOWN) and head:
        raise InputError(f"{name} is {kind.named}, not audio that can be read; {remedy}")
    raise InputError(f"{name}: damaged, or not audio ({reason}); {remedy}")
