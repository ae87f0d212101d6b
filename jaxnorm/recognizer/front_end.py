"""The chain of steps from audio to the features that a model sees."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Int

from jaxnorm.drivers.context import with_context
from jaxnorm.drivers.estimation import Speaker, estimate_speakers, warn_backed_off
from jaxnorm.drivers.normalizers import apply_normalizer, normalize_utterances
from jaxnorm.features.config import FeatureConfig
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.batching import map_items, map_padded
from jaxnorm.recognizer.labels import Alignment
from jaxnorm.recognizer.speech import Features, Speech
from jaxnorm.recognizer.vocabulary import SILENCE_UNITS
from jaxnorm.transforms.affine import Affine


@dataclass(frozen=True, eq=False)
class NormalizeStep:
    """`fitted` is the reference of "heq" or "transport" or, `per` "global", the normalizer."""

    name: ClassVar = "normalize"
    method: str
    per: str
    steps: int
    components: int
    window: int
    arma: int
    fitted: Any

    def apply(self, features: Features, speech: Speech) -> Features:
        arma = speech.setting("arma", self.arma).astype(int)[speech.speaker]
        if self.per == "global":
            return apply_normalizer(self.fitted, features, arma=arma)
        limited = np.isfinite(speech.setting("frames", np.inf)).any()
        limited &= self.per == "speaker" and self.method != "sliding-mvn"
        # Empty utterances were named when their features were extracted.
        real = [index for index, x in enumerate(features) if len(x)]
        masks = speech.usable(features) if limited else None
        found = normalize_utterances(
            [features[i] for i in real],
            self.method,
            speakers=[speech.utterances[i].speaker for i in real],
            per=self.per,
            reference=self.fitted,
            fit_masks=masks and [masks[i] for i in real],
            arma=arma[real],
            steps=speech.setting("steps", self.steps).astype(int)[speech.speaker[real]],
            components=self.components,
            window=self.window,
        )
        changed = dict(zip(real, found, strict=True))
        return [changed.get(index, x) for index, x in enumerate(features)]


@dataclass(frozen=True)
class DeltasStep:
    name: ClassVar = "deltas"
    order: int

    def apply(self, features: Features, speech: Speech) -> Features:
        return with_context(features, deltas=self.order, frames=0)


@dataclass(frozen=True)
class SpliceStep:
    name: ClassVar = "splice"
    context: int

    def apply(self, features: Features, speech: Speech) -> Features:
        return with_context(features, deltas=0, frames=self.context)


@dataclass(frozen=True, eq=False)
class LinearStep:
    """One transform for all speakers: LDA, MLLT or their product."""

    name: ClassVar = "linear"
    transform: Affine

    def apply(self, features: Features, speech: Speech) -> Features:
        speakers = len(speech.names)
        each = (np.broadcast_to(leaf, (speakers, *leaf.shape)) for leaf in self.transform)
        return _transformed(features, speech, Affine(*each))  # type: ignore[arg-type]


def _transformed(features: Features, speech: Speech, transforms: Affine) -> Features:
    """Each speaker's features under that speaker's transform."""
    pooled = [np.concatenate([features[i] for i in members]) for members in speech.members]
    moved, found = map_padded(_affine, pooled, settings=transforms, least=4096), list(features)
    for members, y in zip(speech.members, moved, strict=True):
        parts = np.split(y, np.cumsum([len(features[i]) for i in members]))
        for index, part in zip(members, parts, strict=False):
            found[index] = part
    return found


def _affine(_shared: None, x: Array, _mask: Array, transform: Affine) -> Array:
    return transform.apply(x)


@dataclass(frozen=True, eq=False)
class FmllrStep:
    """A transform for each speaker toward `gmm`; the identity until `transforms` are estimated."""

    name: ClassVar = "fmllr"
    gmm: Gmm
    tying: Int[np.ndarray, " units"]
    structure: str
    blocks: int
    prior: float
    silence_weight: float
    transforms: Affine | None = None

    def apply(self, features: Features, speech: Speech) -> Features:
        return _transformed(features, speech, self.transforms) if self.transforms else features

    def estimated(self, features: Features, speech: Speech, alignment: Alignment) -> "FmllrStep":
        """One EM step from the present transforms. `features` are the step's input."""
        now = self.apply(features, speech)
        estimate = estimate_speakers(
            self.gmm,
            by_speaker(now, speech, alignment, self.tying, self.silence_weight),
            structure=self.structure,
            blocks=self.blocks,
            prior=speech.setting("prior", self.prior),
        )
        warn_backed_off(estimate, speech.names, structure=self.structure)
        if self.transforms is None:
            return replace(self, transforms=estimate.transform)
        pairs = zip(*self.transforms, *estimate.transform, strict=True)
        return replace(self, transforms=map_items(_composed, None, pairs, len(speech.names)))


def _composed(_shared: None, *parts: Array) -> Affine:
    return Affine(*parts[:2]).then(Affine(*parts[2:]))


def by_speaker(
    features: Features,
    speech: Speech,
    alignment: Alignment,
    tying: Int[np.ndarray, " units"],
    silence_weight: float = 1.0,
) -> list[Speaker]:
    """Each speaker's frames, their states and their weights."""
    speakers: list[Speaker] = []
    for members in speech.members:
        units = np.concatenate([alignment[i] for i in members])
        x = np.concatenate([features[i] for i in members])
        speakers.append((x, tying[units], frame_weights(units, silence_weight)))
    return speakers


def frame_weights(units: Int[np.ndarray, " frames"], silence_weight: float) -> np.ndarray:
    return np.where(np.isin(units, SILENCE_UNITS), silence_weight, units >= 0).astype(np.float32)


Step = NormalizeStep | DeltasStep | SpliceStep | LinearStep | FmllrStep


@dataclass(frozen=True, eq=False)
class Warping:
    """VTLN's search: the `candidates`, scored by `gmm` on the output of `steps`."""

    candidates: tuple[float, ...]
    steps: tuple[Step, ...]
    gmm: Gmm
    tying: Int[np.ndarray, " units"]


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """`warps`, and the transforms of fMLLR steps, belong to one set of speakers."""

    config: FeatureConfig
    rate: int
    steps: tuple[Step, ...] = ()
    warping: Warping | None = None
    warps: tuple[float, ...] | None = None

    def features(self, speech: Speech) -> Features:
        if not self.steps:
            return speech.cepstra(self.config, self.rate, self.warps)
        return speech.remember(
            (self.config, self.rate, self.warps, self.steps),
            lambda: self.steps[-1].apply(self.before(-1).features(speech), speech),
        )

    def before(self, index: int) -> "FrontEnd":
        return replace(self, steps=self.steps[:index])

    def then(self, step: Step) -> "FrontEnd":
        """The chain with one more step. Linear steps in a row become one."""
        last = self.steps[-1] if self.steps else None
        if isinstance(last, LinearStep) and isinstance(step, LinearStep):
            return self.before(-1).then(LinearStep(last.transform.then(step.transform)))
        return replace(self, steps=(*self.steps, step))

    def reestimated(self, speech: Speech, alignment: Alignment) -> "FrontEnd":
        """The chain with each fMLLR step improved in turn."""
        front = self.before(0)
        for step in self.steps:
            if isinstance(step, FmllrStep):
                step = step.estimated(front.features(speech), speech, alignment)
            front = replace(front, steps=(*front.steps, step))
        return front

    def for_new_speakers(self) -> "FrontEnd":
        steps = (replace(s, transforms=None) if isinstance(s, FmllrStep) else s for s in self.steps)
        return replace(self, steps=tuple(steps), warps=None)

    @property
    def fmllr_steps(self) -> list[FmllrStep]:
        return [step for step in self.steps if isinstance(step, FmllrStep)]
