"""Cut recordings into pieces that a transformer can take, which are read only when needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxnorm.io.formats.audio import AudioSource, FileAudio, MemoryAudio

# Attention takes time and memory in the square of the length. In seconds:
_WHOLE, _STRIDE, _OVERLAP = 40, 20, 4


@dataclass(frozen=True, eq=False)
class Piece:
    """`start` and `seconds` place it in its utterance."""

    audio: AudioSource
    start: float
    seconds: float


def pieces_of(
    audio: AudioSource, *, whole: float = _WHOLE, stride: float = _STRIDE, overlap: float = _OVERLAP
) -> list[Piece]:
    """Audio of more than `whole` seconds is cut into pieces that start `stride` apart."""
    source: FileAudio | MemoryAudio
    if isinstance(audio, FileAudio):
        source, seconds = audio, audio.survey().seconds
    else:
        source = MemoryAudio(audio.read(rate := audio.native_rate()), rate)
        seconds = len(source.samples) / rate
    if seconds <= whole:
        return [Piece(source, 0.0, seconds)] if seconds else []
    starts = [stride * number for number in range(math.ceil((seconds - overlap) / stride))]
    return [_stretch(source, start, min(start + stride + overlap, seconds)) for start in starts]


def _stretch(audio: FileAudio | MemoryAudio, start: float, end: float) -> Piece:
    if isinstance(audio, FileAudio):
        audio = replace(audio, start=audio.start + start, end=audio.start + end)
    else:
        samples = audio.samples[round(start * audio.rate) : round(end * audio.rate)]
        audio = MemoryAudio(samples, audio.rate)
    return Piece(audio, start, end - start)


def sample_of(pieces: Sequence[Piece], seconds: float) -> list[Piece]:
    """About that much, evenly spread, and at least one piece."""
    total = sum(piece.seconds for piece in pieces)
    if total <= seconds:
        return list(pieces)
    count = max(int(len(pieces) * seconds / total), 1)
    places = (np.arange(count) + 0.5) * len(pieces) / count
    return [pieces[int(place)] for place in places]
