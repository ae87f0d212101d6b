"""Train mixtures by maximum likelihood: monophones, triphones and plain EM."""

import jax
import numpy as np
from jaxtyping import Int

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Aligned, Draft, Fit, Tied
from jaxnorm.recognizer.model import Model
from jaxnorm.recognizer.moments import total_moments
from jaxnorm.recognizer.outline import ALIGNED, SHARED_GMM, Outline
from jaxnorm.recognizer.settings import Count, Few, NonNegative, Positive
from jaxnorm.recognizer.training import (
    count_transitions,
    equal_alignment,
    flat_mixtures,
    realign,
    reestimate,
    room_for,
)
from jaxnorm.recognizer.tying import grow_trees
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.labels import Labels

_EM_STEPS = 3
# The early passes of a flat start use about this many frames, of the shortest utterances.
_EARLY_FRAMES = 60_000


class _Mixtures(Stage, frozen=True, kw_only=True):
    """Unless `gaussians` is given, N frames get `size` times N^(2/3) of them."""

    gaussians: Count | None = None
    size: Positive = 1.0
    smoothing: NonNegative = 20.0

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED).with_new_model()

    def start(self, draft: Aligned, work: Workspace, tying: np.ndarray) -> tuple[Fit[Gmm], float]:
        """One Gaussian a state, estimated from the alignment, and the number to grow to."""
        stay, counts = count_transitions(tying, draft.units)
        by_size = self.size * float(counts.sum()) ** (2 / 3)
        wanted = max(self.gaussians or by_size, len(counts))
        gmm = flat_mixtures(draft.frames(work), len(counts), room_for(wanted, len(counts)))
        model = Model(gmm, tying, stay, counts, self.smoothing)
        return reestimate(draft.becomes(Fit, model=model, means=None), work, 1), wanted

    def grow(self, draft: Aligned, work: Workspace, tying: np.ndarray, alignments: int) -> Fit[Gmm]:
        fit, wanted = self.start(draft, work, tying)
        doublings = int(np.ceil(np.log2(fit.density.weights.shape[1])))
        sizes = [wanted / 2**left for left in reversed(range(doublings))]
        fit = reestimate(fit, work, _EM_STEPS, sizes)
        for _ in range(alignments):
            fit = reestimate(realign(fit, work), work, _EM_STEPS, [wanted])
        return fit


@STAGES.add
class Monophones(_Mixtures, frozen=True, tag="monophones"):
    """Context-free phones, or whole words, from a flat start."""

    size: Positive = 0.3
    alignments: Count = 12

    def plan(self, outline: Outline) -> Outline:
        return outline.with_new_model()

    def run(self, fit: Draft, work: Workspace) -> Fit[Gmm]:
        flat = fit.becomes(Aligned, units=equal_alignment(fit, work))
        trained, wanted = self.start(flat, work, fit.vocabulary.monophones)
        short, early = _shortest(np.array(work.lengths(fit.front))), self.alignments // 2
        for _ in range(early):
            trained = reestimate(realign(trained, work, short), work, 1)
        late = self.alignments - early
        sizes = np.geomspace(len(trained.counts), wanted, max(late, 2))
        for done in range(1, late + 1):
            size = sizes[min(done, len(sizes) - 1)]
            trained = reestimate(realign(trained, work), work, _EM_STEPS, [size])
        return trained


def _shortest(lengths: Int[np.ndarray, " utterances"]) -> np.ndarray:
    """Which utterances the early passes use."""
    # Lengths are compared in coarse steps, so that every process draws the same line.
    steps = np.ceil(8 * np.log2(lengths + 1)).astype(int)
    frames = np.cumsum(total(np.bincount(steps, lengths, 256)))
    return steps <= np.searchsorted(frames, min(_EARLY_FRAMES, frames[-1]))


@STAGES.add
class Triphones(_Mixtures, frozen=True, tag="triphones"):
    """Tie phones in context with decision trees. N frames get about N^(1/2) states by default."""

    states: Count | None = None
    min_count: Count = 100
    alignments: Few = 1

    def run(self, fit: Tied, work: Workspace) -> Fit[Gmm]:
        x, units = fit.frames(work), np.arange(len(fit.vocabulary.units))
        flat = jax.device_get(flat_mixtures(x, len(units), 1))
        count, first, second, _ = total_moments(flat, x, Labels.of(fit.units, units))
        standard = [count, (first / np.sqrt(flat.variances))[:, 0], (second / flat.variances)[:, 0]]
        sums = np.hstack(standard).astype(float)
        states = self.states or bucket(int(0.85 * np.sqrt(float(fit.counts.sum()))), fine=True)
        tying = grow_trees(fit.vocabulary, sums, states=states, min_count=self.min_count)
        return self.grow(fit, work, tying, self.alignments)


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

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(*SHARED_GMM)

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        return reestimate(realign(fit, work), work, self.steps)
