"""Train mixtures by maximum likelihood: monophones, triphones and plain EM."""

from typing import Annotated

import jax
import msgspec
import numpy as np
from jaxtyping import Array, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import Moments, accumulate_moments
from jaxnorm.numerics.validation import unchecked
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import uploaded
from jaxnorm.parallel.processes import total
from jaxnorm.progress import tracked
from jaxnorm.recognizer.acoustics.model import Model
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Aligned, Draft, Fit, Tied
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import ALIGNED, Outline
from jaxnorm.recognizer.planning.settings import Count, Few, NonNegative, Positive
from jaxnorm.recognizer.statistics import silence
from jaxnorm.recognizer.statistics.labels import observed
from jaxnorm.recognizer.training.alignment import count_transitions, realign
from jaxnorm.recognizer.training.em import flat_mixtures, reestimate, room_for
from jaxnorm.recognizer.training.flat_start import Ends, flat_alignment
from jaxnorm.recognizer.training.tying import Sums, grow_trees
from jaxnorm.search.labels import FrameLabels
from jaxnorm.search.vocabulary import SILENCE_KINDS

_EM_STEPS = 3
# The early passes of a flat start use about this many frames, of the shortest utterances.
# Later ones use three quarters of an hour, and only the last uses all.
_EARLY_FRAMES, _LATER_FRAMES = 60_000, 2**18
# From a few hours on, a Gaussian gets this many frames. Past six, it gets more and more.
_USUAL_FRAMES, _LARGE_CORPUS = 96, 2**21
_SMOOTHING = 20.0


class _Mixtures(Stage, frozen=True, kw_only=True):
    """Unless given, `gaussians` follows the frames, by `frames_per_gaussian` or else by `size`.

    A model that only has to align needs no more than `most_gaussians`, however large the corpus.
    Each growth and each alignment is followed by `steps` EM steps.
    """

    gaussians: Count | None = None
    size: Positive = 1.0
    smoothing: NonNegative | None = None
    frames_per_gaussian: Count | None = None
    most_gaussians: Count | None = None
    steps: Count = _EM_STEPS
    state_smoothing: NonNegative = 0.0

    def __post_init__(self) -> None:
        if self.gaussians and self.frames_per_gaussian:
            raise InputError("give gaussians or frames_per_gaussian, not both")

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED).with_new_model()

    def gaussians_for(self, frames: float) -> float:
        if self.frames_per_gaussian:
            return min(frames / self.frames_per_gaussian, self.most_gaussians or np.inf)
        each = min(frames ** (1 / 3), _USUAL_FRAMES) * max(frames / _LARGE_CORPUS, 1) ** (1 / 2)
        return min(self.size * frames / max(each, 1), self.most_gaussians or np.inf)

    def start(self, draft: Aligned, work: Workspace, tying: np.ndarray) -> tuple[Fit[Gmm], float]:
        """One Gaussian a state, estimated from the alignment, and the number to grow to."""
        stay, counts = count_transitions(draft, work, tying)
        wanted = max(self.gaussians or self.gaussians_for(float(counts.sum())), len(counts))
        gmm = flat_mixtures(work.frames(draft.front), len(counts), room_for(wanted, len(counts)))
        smoothing = _SMOOTHING if self.smoothing is None else self.smoothing
        model = Model(gmm, tying, stay, counts, smoothing, state_smoothing=self.state_smoothing)
        return reestimate(
            draft.becomes(Fit, model=model, means=None, competitors=None), work, 1
        ), wanted

    def grow(self, draft: Aligned, work: Workspace, tying: np.ndarray, alignments: int) -> Fit[Gmm]:
        fit, wanted = self.start(draft, work, tying)
        doublings = int(np.ceil(np.log2(fit.density.weights.shape[1])))
        sizes = [wanted / 2**left for left in reversed(range(doublings))]
        fit = reestimate(fit, work, self.steps, sizes)
        for _ in tracked(range(alignments), "aligning and training"):
            fit = reestimate(realign(fit, work), work, self.steps, [wanted])
        return fit


@STAGES.add
class Monophones(_Mixtures, frozen=True, tag="monophones"):
    """Context-free phones, or whole words, from a flat start.

    `ends` says whether all utterances have silence at both ends, or are tightly cut.
    """

    size: Positive = 0.3
    alignments: Count = 12
    ends: Ends = "auto"

    def plan(self, outline: Outline) -> Outline:
        return outline.with_new_model()

    def run(self, fit: Draft, work: Workspace) -> Fit[Gmm]:
        flat = fit.becomes(Aligned, units=flat_alignment(fit, work, self.ends))
        trained, wanted = self.start(flat, work, fit.vocabulary.monophones)
        lengths, early = np.array(work.lengths(fit.front)), self.alignments // 2
        short, longer = _shortest(lengths, _EARLY_FRAMES), _shortest(lengths, _LATER_FRAMES)
        for _ in tracked(range(early), "starting flat"):
            trained = reestimate(realign(trained, work, short, again=False), work, 1)
        late = self.alignments - early
        sizes = np.geomspace(len(trained.counts), wanted, max(late, 2))
        for done in tracked(range(1, late + 1), "growing mixtures"):
            size = sizes[min(done, len(sizes) - 1)]
            chosen = longer if done < late and total(lengths[~longer].sum()) else None
            trained = reestimate(
                realign(trained, work, chosen, again=False), work, self.steps, [size]
            )
        return trained


def _shortest(lengths: Int[np.ndarray, " utterances"], wanted: int) -> np.ndarray:
    """Which utterances are the shortest ones that have that many frames together."""
    # Lengths are compared in coarse steps, so that every process draws the same line.
    steps = np.ceil(8 * np.log2(lengths + 1)).astype(int)
    frames = np.cumsum(total(np.bincount(steps, lengths, 256)))
    return steps <= np.searchsorted(frames, min(wanted, frames[-1]))


@STAGES.add
class Triphones(_Mixtures, frozen=True, tag="triphones"):
    """Tie phones in context with decision trees. By default, the states follow `size`.

    Each state of silence becomes `silences` mixtures; by default, more with more of its frames.
    """

    states: Count | None = None
    min_count: Count = 100
    alignments: Few = 1
    silences: Annotated[int, msgspec.Meta(ge=1, le=SILENCE_KINDS)] | None = None

    def run(self, fit: Tied, work: Workspace) -> Fit[Gmm]:
        kinds = self.silences or silence.kinds_for(fit)
        fit = silence.divided(fit, work, kinds)
        seen, sums = _unit_sums(fit, work)
        by_size = 0.85 * self.gaussians_for(float(fit.counts.sum())) ** (3 / 4)
        states = self.states or bucket(int(by_size), fine=True)
        roots = silence.tying_with(fit.vocabulary, kinds)
        tying = grow_trees(
            fit.vocabulary, roots, seen, sums, states=states, min_count=self.min_count
        )
        return self.grow(fit, work, tying, self.alignments)


def _unit_sums(fit: Aligned, work: Workspace) -> tuple[Int[np.ndarray, " seen"], Sums]:
    """The units that have frames, and the sums of their standardized features."""
    units = len(fit.vocabulary.units.phone)
    seen = np.flatnonzero(total(np.bincount(fit.units[fit.units >= 0], minlength=units)))
    data = observed(fit, work, np.searchsorted(seen, np.arange(units)).astype(np.int32))
    flat = flat_mixtures(data.frames, bucket(len(seen), fine=True), 1)

    def of_shard(shard: int) -> Moments:
        return compiled(_moments)(uploaded(flat, shard), data.frames[shard], data.labels[shard])

    count, first, second, _ = jax.device_get(data.shards.total(of_shard))
    standard = [count, (first / np.sqrt(flat.variances))[:, 0], (second / flat.variances)[:, 0]]
    return seen, np.hstack(standard).astype(float)[: len(seen)]


def _moments(flat: Gmm, x: Array, labels: FrameLabels) -> Moments:
    """The moments of unsorted frames: a unit has too few for sorting them into runs to pay."""
    return unchecked(accumulate_moments)(flat, x, labels.state[:, 0], labels.weight[:, 0])


@STAGES.add
class Train(_Mixtures, frozen=True, tag="train"):
    """New mixtures for the same states, from the alignment: the stage after new features."""

    alignments: Few = 1

    def run(self, fit: Tied, work: Workspace) -> Fit[Gmm]:
        return self.grow(fit, work, fit.tying, self.alignments)


@STAGES.add
class Em(Stage, frozen=True, tag="em"):
    """Align again and take EM steps."""

    steps: Count = _EM_STEPS

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        return reestimate(realign(fit, work), work, self.steps)
