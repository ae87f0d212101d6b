"""Settings that differ from speaker to speaker."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxnorm.recognizer.speech import Features, Speech


class Overrides(NamedTuple):
    """Each speaker's own values of some settings, in place of the system's.

    A sweep enters one copy of a speaker for each of its points, so the `vmap` over speakers covers
    them. The setting "frames" limits how much of a speaker's speech may be learned from.
    """

    by_speaker: Sequence[Mapping[str, float]]

    def each(self, name: str, default: float) -> Float[np.ndarray, " speakers"]:
        return np.array([own.get(name, default) for own in self.by_speaker])

    @property
    def limits_frames(self) -> bool:
        return bool(np.isfinite(self.each("frames", np.inf)).any())

    def usable(self, speech: Speech, features: Features) -> list[Bool[np.ndarray, " frames"]]:
        """The frames that adaptation may learn from: each speaker's first, up to "frames"."""
        left, masks = self.each("frames", np.inf).astype(float), []
        for speaker, x in zip(speech.speaker, features, strict=True):
            masks.append(np.arange(len(x)) < left[speaker])
            left[speaker] -= len(x)
        return masks
