"""Steps that give each speaker's features a transform of that speaker's own."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from jaxnorm.parallel.batching import row_of
from jaxnorm.recognizer.front.chain import STEPS
from jaxnorm.recognizer.front.framewise import FrameMap, FramewiseStep
from jaxnorm.transforms.affine import Affine


@dataclass(frozen=True, eq=False, kw_only=True)
class PerSpeakerStep(FramewiseStep):
    """The identity until it has `transforms`, stacked by speaker."""

    transforms: Affine | None = None

    @property
    def frame_map(self) -> FrameMap:
        return FrameMap(transforms=(self.transforms,) if self.transforms else ())

    def speaker_transform(self, speaker: int) -> Affine | None:
        return row_of(self.transforms, speaker) if self.transforms else None

    def for_new_speakers(self) -> Self:
        return replace(self, transforms=None)


@STEPS.add
@dataclass(frozen=True, eq=False, kw_only=True)
class TransformStep(PerSpeakerStep):
    """Transforms that a user's stage or pass has estimated."""

    name: ClassVar = "transform"
    stored_name: ClassVar = "TransformStep"
