"""What `transcribe` and `align` give for an utterance."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnorm.recognizer.recognition.alternatives import Alternative
from jaxnorm.transforms.affine import Affine


class _SpanFields(NamedTuple):
    label: str
    start: float
    end: float


class Span(_SpanFields):
    """A word or a phone, with its start and end in seconds. It unpacks into those three.

    A word that `transcribe` found also has a `confidence`: its posterior in the lattice or,
    from a neural system, that of its least sure token.
    """

    confidence: float | None = None


class Misfit(NamedTuple):
    """A stretch of a long recording that does not fit its transcript.

    Attributes:
        start: in seconds, where the last word that fits ends.
        end: where the next such word starts.
        words: those that the transcript has in between, if any.
        first: the place of the first of them in the transcript, counted from 0.
        aligned: whether they were aligned all the same, as the speech is about long enough.
    """

    start: float
    end: float
    words: tuple[str, ...]
    first: int
    aligned: bool

    def __str__(self) -> str:
        times = f"from {self.start:.2f} s to {self.end:.2f} s"
        if not self.words:
            return f"{times}, the transcript has no words"
        shown = self.words if len(self.words) < 8 else (*self.words[:4], "...", *self.words[-3:])
        fate = "not recognized, and may be misplaced" if self.aligned else "not found, and left out"
        places = f"words {self.first + 1} to {self.first + len(self.words)}"
        return f"{times}, {places} ({' '.join(shown)}) were {fate}"


class _TranscriptFields(NamedTuple):
    key: str
    words: list[Span]
    phones: list[Span]
    duration: float
    features: Float[np.ndarray, "frames dims"]


class Transcript(_TranscriptFields):
    """One utterance. It unpacks into its first five attributes.

    Attributes:
        key: the utterance's name.
        words: each word with its times.
        phones: each phone with its times.
        duration: the seconds of its audio, or those that its given features cover.
        features: those that the last pass saw, adapted to the speaker.
        speaker: the speaker's name.
        transforms: the speaker's, in the order that they apply. "fmllr" moves the features where
            it stands in the front end, as does "fmllr-2" after it; "mllr" moves the model's means,
            and is stacked by regression class.
        warp: the speaker's VTLN factor, if the system has one.
        alternatives: the n-best list, if one was asked for.
        misfits: from `align`, the stretches of a long recording that do not fit its transcript.
        adaptation: what a neural system chose to do. Such a system gives no phones or features.
    """

    speaker: str = ""
    transforms: Mapping[str, Affine] = MappingProxyType({})
    warp: float | None = None
    alternatives: Sequence[Alternative] = ()
    misfits: Sequence[Misfit] = ()
    adaptation: str = ""

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)
