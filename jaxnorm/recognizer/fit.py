"""What stages and passes take and return: a system in the making, with its speakers.

A `Draft` has features but no model for them, an `AlignedDraft` also has the alignment of an
earlier model, and a `Fit` has a model. A stage's annotation says which it takes, and its `plan`
makes sure of that before any work.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache, partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxnorm.errors import InputError
from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.batching import row_of, rows_from
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import uploaded
from jaxnorm.recognizer.acoustics.model import D_co, Density, Model
from jaxnorm.recognizer.acoustics.network import CONTEXT, SPACING
from jaxnorm.recognizer.acoustics.scoring import Densities, Silences, scorer_of
from jaxnorm.recognizer.front.chain import FrontEnd, Step
from jaxnorm.recognizer.front.framewise import FrameMap, mapped
from jaxnorm.recognizer.front.speaker_transforms import TransformStep
from jaxnorm.recognizer.front.speech import Alignment, Features, OnDemand, SpeakerFrames
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.system import System
from jaxnorm.search.competitors import Competitors, WordPairs
from jaxnorm.search.decoder import SearchSettings
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.likelihoods import Likelihoods, Scorer, digest_of
from jaxnorm.search.phrases import Phrases
from jaxnorm.search.vocabulary import Vocabulary
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.tree import RegressionTree

D = TypeVar("D", bound=Density)
Kind = TypeVar("Kind", bound="Draft")
Note = float | list[float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Draft:
    """A system in training that has features, but perhaps no model of them.

    `first_pass` will give new speakers their first hypotheses. `notes` go into the results.
    """

    vocabulary: Vocabulary
    front: FrontEnd
    first_pass: System | None = None
    lexical: LexicalWeights | None = None
    notes: Mapping[str, Note] = field(default_factory=dict)

    def features(self, work: Workspace) -> Features:
        """Each utterance's matrix after the last step. They are shared, so change only copies."""
        return work.features(self.front)

    def with_features(self, front: FrontEnd) -> "Draft":
        """Other features, for which a model must be trained. Any alignment holds."""
        return replace(self, front=front)

    def then(self, step: Step) -> "Draft":
        """With one more step, after which a model must be trained. Any alignment holds."""
        return self.with_features(self.front.then(step))

    def noting(self, **notes: Note) -> Self:
        """With numbers that the results will list under this system."""
        return replace(self, notes={**self.notes, **notes})

    def becomes(self, kind: type[Kind], **changes: Any) -> Kind:
        """Another kind of draft, with the fields that it shares with this one."""
        shared = {one.name for one in fields(self)} & {one.name for one in fields(kind)}
        kept = {name: getattr(self, name) for name in shared}
        return kind(**kept | changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Aligned(Draft):
    """`units` is the alignment of all utterances, end to end, with -1 where a frame has none."""

    units: Int[np.ndarray, " frames"]

    def alignment(self, work: Workspace) -> Alignment:
        return np.split(self.units, np.cumsum(work.lengths(self.front))[:-1])

    def labelled(
        self, work: Workspace, tying: Int[np.ndarray, " units"], silence_weight: float
    ) -> Sequence[SpeakerFrames]:
        frames, alignment = map(work.speech.pooled, (self.features(work), self.alignment(work)))

        def of_speaker(speaker: int) -> SpeakerFrames:
            units = alignment[speaker]
            weights = self.vocabulary.frame_weights(units, silence_weight)
            return frames[speaker], tying[units], weights

        return OnDemand(of_speaker, len(frames))


@dataclass(frozen=True, eq=False, kw_only=True)
class AlignedDraft(Aligned):
    """`tying` and `counts` are those of the model that made the alignment."""

    tying: Int[np.ndarray, " units"]
    counts: Float[np.ndarray, " states"]

    def speakers(self, work: Workspace, *, silence_weight: float = 1.0) -> Sequence[SpeakerFrames]:
        return self.labelled(work, self.tying, silence_weight)


class MeanTransforms(NamedTuple):
    """MLLR transforms, stacked by speaker and then by class."""

    transforms: Affine
    tree: RegressionTree


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Aligned, Generic[D_co]):
    """A model, with the alignment of some speakers' utterances to it.

    `means` and `covariances`, if there are any, make each speaker's own density.
    `competitors` are kept from the first discriminative stage for the next ones.
    """

    model: Model[D_co]
    means: MeanTransforms | None = None
    covariances: Float[Tensor, "speakers states dims dims"] | None = None
    search: SearchSettings = field(default_factory=SearchSettings)
    competitors: Competitors | None = None

    @staticmethod
    def of(system: System, work: Workspace) -> "Fit[Density]":
        """A system that meets new speakers, with no frame aligned yet."""
        return Fit(
            vocabulary=system.vocabulary,
            front=system.front,
            first_pass=system.first_pass,
            model=system.model,
            lexical=system.lexical,
            search=system.search,
            units=np.full(sum(work.lengths(system.front)), -1, np.int32),
        )

    @property
    def system(self) -> System:
        return System(
            self.vocabulary,
            self.front,
            self.model,
            self.first_pass,
            lexical=self.lexical,
            search=self.search,
        )

    @property
    def density(self) -> D_co:
        """The model of every state: a `Gmm`, wherever `plan` has asked for one."""
        return self.model.density

    @property
    def tying(self) -> Int[np.ndarray, " units"]:
        return self.model.tying

    @property
    def counts(self) -> Float[np.ndarray, " states"]:
        return self.model.counts

    @property
    def state_phones(self) -> Int[np.ndarray, " states"]:
        phones = np.zeros(len(self.counts), np.int32)
        phones[self.tying] = self.vocabulary.units.phone
        return phones

    @property
    def has_own_densities(self) -> bool:
        return self.means is not None or self.covariances is not None

    @property
    def silences(self) -> Silences | None:
        """The states that each silence state is divided into, if it is."""
        states = self.tying[self.vocabulary.silence_units]
        states = states[:, : len(np.unique(states[0]))]
        if states.shape[1] == 1:
            return None
        counts = self.counts[states] + 1
        return Silences(states, np.log(counts / counts.sum(axis=1, keepdims=True)))

    def speakers(self, work: Workspace, *, silence_weight: float = 1.0) -> Sequence[SpeakerFrames]:
        """Each speaker's frames, their states and their weights, as accumulators take them.

        A frame that must not be learned from has weight 0.
        """
        return self.labelled(work, self.tying, silence_weight)

    def with_transforms(self, work: Workspace, transforms: Sequence[Affine]) -> Self:
        """The same model, on features that each speaker's own transform has moved."""
        names, dims = work.speech.names, self.features(work)[0].shape[1]
        if isinstance(transforms, Affine) or len(transforms) != len(names):
            raise InputError(f"expected a list of {len(names)} transforms, one for each speaker")
        for name, transform in zip(names, transforms, strict=True):
            if (shapes := (np.shape(transform.matrix), np.shape(transform.bias))) != (
                (dims, dims),
                (dims,),
            ):
                raise InputError(f"the transform of {name} has shapes {shapes}, for {dims} dims")
            if not all(np.isfinite(leaf).all() for leaf in transform):
                raise InputError(f"the transform of {name} holds NaN or infinity")
        stacked = jax.tree.map(lambda *leaves: np.array(leaves, np.float32), *transforms)
        return replace(self, front=self.front.then(TransformStep(transforms=stacked)))

    def speaker_transforms(self, speaker: int) -> dict[str, Affine]:
        """By the name of the step, which is numbered from its second time on."""
        found: dict[str, Affine] = {}
        times: Counter[str] = Counter()
        for step in self.front.steps:
            if transform := step.speaker_transform(speaker):
                times[step.name] += 1
                found[step.name + f"-{times[step.name]}" * (times[step.name] > 1)] = transform
        if self.means:
            found["mllr"] = row_of(self.means.transforms, speaker)
        return found

    def densities(self, first: int, count: int) -> Densities:
        """The densities of `count` speakers from the `first` on."""
        means, tree = self.means or (None, None)
        means, covariances = rows_from((means, self.covariances), first, count)
        return Densities(self.density, means, tree.classes if tree else None, covariances)

    def likelihoods(self, work: Workspace, members: Sequence[int]) -> Likelihoods:
        """The log-likelihoods of some of the utterances, under their speakers' densities."""
        frames, silences = work.frames(self.front), self.silences
        size, network = frames.shards.group_size(), self.model.network
        if network:
            frames = mapped(FrameMap(splice=CONTEXT), frames, keep=False, spacing=SPACING)

        @lru_cache(maxsize=1)
        def scorer(group: int) -> Scorer:
            densities = uploaded(self.densities(group * size, size))
            return compiled(scorer_of)(
                densities, silences, uploaded(network), np.int32(group * size)
            )

        inputs = frames.shards, frames, np.array(members, int), scorer
        if self.has_own_densities:
            return Likelihoods(*inputs, group_size=size)
        scorer(0)  # now, before each shard's thread asks for it
        leaves = jax.tree.leaves((self.density, silences, network))
        return Likelihoods(*inputs, model_digest=partial(digest_of, leaves))

    def with_features(self, front: FrontEnd) -> AlignedDraft:
        return self.becomes(AlignedDraft, front=front, tying=self.tying, counts=self.counts)

    def with_density(self, density: Density) -> Self:
        """New parameters of the same kind of density."""
        # A frozen copy, as the devices keep what they were once given of an array.
        fetched = jax.tree.map(np.array, jax.device_get(density))
        for leaf in jax.tree.leaves(fetched):
            leaf.setflags(write=False)
        return replace(self, model=replace(self.model, density=fetched))

    def converted(self, density: D) -> "Fit[D]":
        """Another kind of density for the same states."""
        return self.becomes(Fit, model=replace(self.model, density=jax.device_get(density)))

    def without_network(self) -> Self:
        """The fit whose scores are its densities' log-likelihoods."""
        return replace(self, model=replace(self.model, network=None))

    def unadapted(self) -> "Fit[D_co]":
        """The fit with one density for all speakers."""
        return self.becomes(Fit, means=None, covariances=None)

    def with_first_pass(self) -> Self:
        """The last speaker-independent system gives new speakers their first hypotheses."""
        return replace(self, first_pass=self.first_pass or self.system)


@dataclass(frozen=True, eq=False, kw_only=True)
class MllrFit(Fit[D_co]):
    """A fit in which every speaker has transforms of the means."""

    means: MeanTransforms


AnyFit = Fit[Density]
# What has states and an alignment to them, with or without a density.
Tied = AlignedDraft | AnyFit
F = TypeVar("F", bound=AnyFit)

DRAFT_TYPES = (Draft, AlignedDraft, Fit, MllrFit, MeanTransforms, Competitors, Phrases, WordPairs)
