"""The chain of steps from audio to the features that a model sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from jaxnorm.features.config import FeatureConfig
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.io.tables.given_features import GivenFeatures
from jaxnorm.numerics.meshes import on_any_mesh
from jaxnorm.recognizer.acoustics.model import Model
from jaxnorm.recognizer.front.overrides import Overrides
from jaxnorm.recognizer.front.speech import Features, Speech
from jaxnorm.recognizer.planning.outline import Outline
from jaxnorm.recognizer.planning.registry import Registry
from jaxnorm.transforms.affine import Affine


class Padded(NamedTuple):
    """Utterances of one padded length, and each speaker's `members` among them, or -1.

    A speaker's normalizer learns from all the frames of `mask`, or from those of `learn_from`.
    """

    mask: Bool[Array, "utterances frames"]
    learn_from: Bool[Array, "utterances frames"] | None
    members: Int[Array, "speakers most"]

    @on_any_mesh
    def pooled(self, values: Shaped[Array, "utterances frames ..."]) -> Array:
        """Each speaker's utterances end to end, with their padding, and then zeros."""
        each = values.at[self.members].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return each.reshape(len(each), -1, *values.shape[2:])

    @on_any_mesh
    def unpooled(self, pooled: Array) -> Shaped[Array, "utterances frames ..."]:
        utterances, frames = self.mask.shape
        places = jnp.argsort(self.members.ravel())[-utterances:]
        return pooled.reshape(-1, frames, *pooled.shape[2:])[places]


# A pytree that maps `[utterances, frames, dims]` features to others.
PureStep = Callable[[Array, Padded], Array]


class Step(ABC):
    """A map of features that keeps their frames. Subclass it as a frozen dataclass.

    Give it a `name` and define `apply`. Its fields are saved with a system.
    """

    name: ClassVar[str]

    @abstractmethod
    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        """One new matrix for each utterance of `speech`. It must not change `features`."""

    @classmethod
    def plan(cls, outline: Outline) -> Outline:
        """The outline with this step. Raises `InputError` if it cannot come here."""
        return outline.with_step(cls.name)

    @property
    def pure(self) -> PureStep | None:
        """The step as a pure function, if it can be one."""
        return None

    def merged(self, before: "Step") -> "Step | None":
        """One step that does what `before` and then this one do, if there is such."""
        return None

    def speaker_transform(self, speaker: int) -> Affine | None:
        """The transform that the step has learned for one of its speakers, if it has."""
        return None

    def for_new_speakers(self) -> Self:
        """The step less what it has learned of particular speakers."""
        return self

    def aimed_at(self, model: Model[Gmm]) -> Self:
        """The step, when it is the last and the model has been trained again."""
        return self


STEPS: Registry[Step] = Registry(lambda kind: kind.name)


@dataclass(frozen=True, eq=False)
class Warping:
    """VTLN's search: the `candidates`, scored by `gmm` on the output of `steps`."""

    candidates: tuple[float, ...]
    steps: tuple[Step, ...]
    gmm: Gmm
    tying: Int[np.ndarray, " units"]


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """`warps`, and what steps have learned of speakers, belong to one set of speakers."""

    config: FeatureConfig | GivenFeatures
    rate: int
    steps: tuple[Step, ...] = ()
    warping: Warping | None = None
    warps: tuple[float, ...] | None = None
    drops_pauses: bool = False

    @property
    def repeats(self) -> int:
        """How many of the recognizer's frames stand for one of the input's."""
        return self.config.repeats if isinstance(self.config, GivenFeatures) else 1

    @property
    def frame_seconds(self) -> float:
        """From one of the recognizer's frames to the next."""
        if isinstance(self.config, GivenFeatures):
            return self.config.frame_shift_ms / 1000 / self.repeats
        return self.config.shift(self.rate) / self.rate

    def before(self, index: int) -> "FrontEnd":
        return replace(self, steps=self.steps[:index])

    def then(self, step: Step) -> "FrontEnd":
        if self.steps and (merged := step.merged(self.steps[-1])):
            return self.before(-1).then(merged)
        return replace(self, steps=(*self.steps, step))

    def for_new_speakers(self) -> "FrontEnd":
        steps = tuple(step.for_new_speakers() for step in self.steps)
        return replace(self, steps=steps, warps=None)

    def aimed_at(self, model: Model[Gmm]) -> "FrontEnd":
        last = (step.aimed_at(model) for step in self.steps[-1:])
        return replace(self, steps=(*self.steps[:-1], *last))
