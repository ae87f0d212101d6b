"""Copies of speakers, played faster or slower, which sound like other people."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import soxr

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.io.formats.audio import AudioSource


@dataclass(frozen=True, eq=False)
class _Played:
    original: AudioSource
    speed: float

    def read(self, rate: int) -> np.ndarray:
        return soxr.resample(self.original.read(rate), rate * self.speed, rate)

    def native_rate(self) -> int:
        return self.original.native_rate()

    def fingerprint(self) -> bytes:
        return b"%r " % self.speed + self.original.fingerprint()


def speed_copies(utterances: Sequence[Utterance], speeds: Iterable[float]) -> list[Utterance]:
    """Each utterance at each speed but 1. A speaker at another speed is a speaker of its own."""
    return [
        replace(
            one,
            key=f"{one.key} at speed {speed}",
            speaker=f"{one.speaker} at speed {speed}",
            source=_Played(one.audio, speed),
        )
        for speed in sorted(set(speeds) - {1})
        for one in utterances
    ]
