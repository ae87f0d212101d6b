"""A recognizer, and its fit to one set of speakers."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.recognizer.front_end import FmllrStep, FrontEnd
from jaxnorm.recognizer.labels import Alignment, Labels
from jaxnorm.recognizer.model import Density, Model, SpeakerModels
from jaxnorm.recognizer.speech import Features, Speech
from jaxnorm.recognizer.vocabulary import Vocabulary
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.tree import RegressionTree

# The language-model weight and word penalty of every decoding but a system's last.
PASS_WEIGHTS = (16.0, 0.0)


@dataclass(frozen=True, eq=False)
class System:
    """`passes` adapt it to new speakers, from the hypotheses of `first_pass` or its own."""

    vocabulary: Vocabulary
    front: FrontEnd
    model: Model | None = None
    first_pass: "System | None" = None
    passes: tuple[Any, ...] = ()
    weights: tuple[float, float] = PASS_WEIGHTS


class MeanTransforms(NamedTuple):
    """MLLR transforms, stacked by speaker and then by class."""

    transforms: Affine
    tree: RegressionTree

    def by_speaker(self) -> list[Affine]:
        return [Affine(*own) for own in zip(*self.transforms, strict=True)]


@dataclass(frozen=True, eq=False)
class Fit:
    """What training stages and adaptation passes take and return.

    `units` is the alignment of all utterances, end to end. `notes` go into the results.
    """

    system: System
    units: Int[np.ndarray, " frames"] | None = None
    means: MeanTransforms | None = None
    covariances: Float[np.ndarray, "speakers states dims dims"] | None = None
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        assert self.system.model
        return self.system.model

    @property
    def density(self) -> Density:
        assert self.model.density
        return self.model.density

    @property
    def gmm(self) -> Gmm:
        assert isinstance(self.density, Gmm)
        return self.density

    @property
    def state_phones(self) -> Int[np.ndarray, " states"]:
        phones = np.zeros(len(self.model.stay), np.int32)
        phones[self.model.tying] = self.system.vocabulary.units[:, 0]
        return phones

    @property
    def labels(self) -> Labels:
        assert self.units is not None
        return Labels.of(self.units, self.model.tying)

    def features(self, speech: Speech) -> Features:
        return self.system.front.features(speech)

    def frames(self, speech: Speech) -> Float[np.ndarray, "frames dims"]:
        return np.concatenate(self.features(speech))

    def alignment(self, speech: Speech) -> Alignment:
        assert self.units is not None
        front = self.system.front
        lengths = [len(x) for x in speech.cepstra(front.config, front.rate, None)]
        return np.split(self.units, np.cumsum(lengths)[:-1])

    def speaker_density(self, speaker: int) -> Density:
        density: Any = self.density
        if self.means:
            own = jax.tree.map(lambda leaf: leaf[speaker], self.means.transforms)
            density = adapt_means(density, own, self.means.tree.classes)
        if self.covariances is not None:
            density = FullGaussians(density.means, self.covariances[speaker])
        return density

    def speaker_models(self, speaker: Int[np.ndarray, " utterances"]) -> SpeakerModels | None:
        adapted = self.means is not None or self.covariances is not None
        return SpeakerModels(speaker, self.speaker_density) if adapted else None

    def with_system(self, **changes: Any) -> "Fit":
        return replace(self, system=replace(self.system, **changes))

    def with_density(self, density: Density) -> "Fit":
        return self.with_system(model=replace(self.model, density=jax.device_get(density)))

    def with_features(self, front: FrontEnd) -> "Fit":
        """Other features, for which the density must be trained again. The alignment holds."""
        model = self.system.model and replace(self.model, density=None, similarity=None)
        return replace(self.with_system(front=front, model=model), means=None)

    def retargeted(self) -> "Fit":
        """A final fMLLR step aimed at the present mixtures."""
        front = self.system.front
        if not (front.steps and isinstance(last := front.steps[-1], FmllrStep)):
            return self
        aimed = replace(last, gmm=self.gmm, tying=self.model.tying)
        return self.with_system(front=front.before(-1).then(aimed))

    def noting(self, **notes: Any) -> "Fit":
        return replace(self, notes=self.notes | notes)
