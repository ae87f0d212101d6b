"""Apply to each speaker's features a transform of that speaker's own."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array

from jaxnorm.parallel.batching import map_padded
from jaxnorm.recognizer.front_end import STEPS, Step
from jaxnorm.recognizer.overrides import Overrides
from jaxnorm.recognizer.speech import Features, Speech
from jaxnorm.transforms.affine import Affine


@dataclass(frozen=True, eq=False, kw_only=True)
class PerSpeakerStep(Step):
    """The identity until it has `transforms`, stacked by speaker."""

    transforms: Affine | None = None

    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        return transformed(features, speech, self.transforms) if self.transforms else features

    def speaker_transform(self, speaker: int) -> Affine | None:
        if self.transforms is None:
            return None
        return Affine(self.transforms.matrix[speaker], self.transforms.bias[speaker])

    def for_new_speakers(self) -> Self:
        return replace(self, transforms=None)


@STEPS.add
@dataclass(frozen=True, eq=False, kw_only=True)
class TransformStep(PerSpeakerStep):
    """Transforms that a user's stage or pass has estimated."""

    name: ClassVar = "transform"
    stored_name: ClassVar = "TransformStep"


def transformed(features: Features, speech: Speech, transforms: Affine) -> Features:
    """Each speaker's features under that speaker's transform."""
    moved = map_padded(_affine, speech.pooled(features), settings=transforms, least=4096)
    found = list(features)
    for members, y in zip(speech.members, moved, strict=True):
        ends = np.cumsum([len(features[index]) for index in members])
        for index, part in zip(members, np.split(y, ends), strict=False):
            found[index] = part
    return found


def _affine(_shared: None, x: Array, _mask: Array, transform: Affine) -> Array:
    return transform.apply(x)
