"""Settings that differ from speaker to speaker."""

from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxnorm.recognizer.front.speech import Speech


class Overrides(NamedTuple):
    """Each speaker's own values of some settings, in place of the system's.

    A sweep enters one copy of a speaker for each of its points, so the `vmap` over speakers covers
    them. The setting "frames" limits how much of a speaker's speech may be learned from.
    `fitting` gives the frames of some long recordings that fit their transcripts.
    """

    by_speaker: Sequence[Mapping[str, float]]
    fitting: Mapping[int, Bool[np.ndarray, " frames"]] = MappingProxyType({})

    def each(self, name: str, default: float) -> Float[np.ndarray, " speakers"]:
        return np.array([settings.get(name, default) for settings in self.by_speaker])

    @property
    def limits_frames(self) -> bool:
        return bool(np.isfinite(self.each("frames", np.inf)).any())

    def usable(self, speech: Speech, lengths: Sequence[int]) -> list[Bool[np.ndarray, " frames"]]:
        """The frames that adaptation may learn from: each speaker's first, up to "frames"."""
        limits, used, masks = self.each("frames", np.inf), Counter[int](), []
        owners = speech.speaker if speech.scope == "utterance" else speech.person
        for speaker, owner, length in zip(speech.speaker, owners, lengths, strict=True):
            masks.append(used[owner] + np.arange(length) < limits[speaker])
            used[owner] += length
        return masks
