"""Stages that train the acoustic model by maximum likelihood."""

from dataclasses import replace
from typing import Literal

import jax
import numpy as np

from jaxnorm.gmm.full import em_update_full, merge_components
from jaxnorm.parallel.batching import bucket
from jaxnorm.recognizer import training
from jaxnorm.recognizer.labels import Labels, total_moments
from jaxnorm.recognizer.settings import Action, Count, Few, NonNegative, Positive
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import Fit
from jaxnorm.recognizer.training import counted, flat_mixtures, realign, reestimate, room_for
from jaxnorm.recognizer.tying import grow_trees
from jaxnorm.transforms.gsa_tree import build_gsa_tree

_EM_STEPS = 3
# The early passes of a flat start use about this many frames, of the shortest utterances.
_EARLY_FRAMES = 60_000


class _Mixtures(Action, frozen=True, kw_only=True):
    """Unless `gaussians` is given, N frames get `size` times N^(2/3) of them."""

    gaussians: Count | None = None
    size: Positive = 1.0
    smoothing: NonNegative = 20.0

    def start(self, fit: Fit, speech: Speech, tying: np.ndarray) -> tuple[Fit, float]:
        """One Gaussian a state, estimated from the alignment, and the number to grow to."""
        assert fit.units is not None
        model = counted(tying, fit.units, self.smoothing)
        states = len(model.counts)
        wanted = max(self.gaussians or self.size * float(model.counts.sum()) ** (2 / 3), states)
        gmm = flat_mixtures(fit.frames(speech), states, room_for(wanted, states))
        fit = replace(fit, means=None).with_system(model=replace(model, density=gmm))
        return reestimate(fit, speech, 1), wanted

    def grow(self, fit: Fit, speech: Speech, tying: np.ndarray, alignments: int) -> Fit:
        fit, wanted = self.start(fit, speech, tying)
        doublings = int(np.ceil(np.log2(fit.gmm.weights.shape[1])))
        fit = reestimate(fit, speech, _EM_STEPS, [wanted / 2**k for k in range(doublings)][::-1])
        for _ in range(alignments):
            fit = reestimate(realign(fit, speech), speech, _EM_STEPS, [wanted])
        return fit


class Monophones(_Mixtures, frozen=True, tag="monophones"):
    """Context-free phones, or whole words, from a flat start."""

    size: Positive = 0.3
    alignments: Count = 12

    def run(self, fit: Fit, speech: Speech) -> Fit:
        fit = replace(fit, units=training.equal_alignment(fit, speech))
        fit, wanted = self.start(fit, speech, fit.system.vocabulary.monophones)
        lengths = np.array([len(x) for x in fit.features(speech)])
        # Lengths are compared in coarse steps, so that every process draws the same line.
        steps = np.ceil(8 * np.log2(lengths + 1)).astype(int)
        frames = np.cumsum(training.total(np.bincount(steps, lengths, 256)))
        short = steps <= np.searchsorted(frames, min(_EARLY_FRAMES, frames[-1]))
        states, early = len(fit.model.counts), self.alignments // 2
        sizes = np.geomspace(states, wanted, max(self.alignments - early, 2))
        for done in range(self.alignments):
            fit = realign(fit, speech, short if done < early else None)
            growing = done >= early
            size = sizes[min(done - early + 1, len(sizes) - 1)] if growing else 0
            fit = reestimate(fit, speech, _EM_STEPS if growing else 1, [size])
        return fit


class Triphones(_Mixtures, frozen=True, tag="triphones"):
    """Tie phones in context with decision trees. N frames get about N^(1/2) states by default."""

    states: Count | None = None
    min_count: Count = 100
    alignments: Few = 1

    def run(self, fit: Fit, speech: Speech) -> Fit:
        vocabulary, frames = fit.system.vocabulary, float(fit.model.counts.sum())
        x, units = fit.frames(speech), np.arange(len(vocabulary.units))
        flat = jax.device_get(flat_mixtures(x, len(units), 1))
        assert fit.units is not None
        count, first, second, _ = total_moments(flat, x, Labels.of(fit.units, units))
        standard = [count, (first / np.sqrt(flat.variances))[:, 0], (second / flat.variances)[:, 0]]
        states = self.states or bucket(int(0.85 * np.sqrt(frames)), fine=True)
        sums = np.hstack(standard).astype(float)
        tying = grow_trees(vocabulary, sums, states=states, min_count=self.min_count)
        return self.grow(fit, speech, tying, self.alignments)


class Train(_Mixtures, frozen=True, tag="train"):
    """New mixtures for the same states, from the alignment: the stage after new features."""

    alignments: Few = 1

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return self.grow(fit, speech, fit.model.tying, self.alignments)


class Em(Action, frozen=True, tag="em"):
    """Align again and take EM steps."""

    steps: Count = _EM_STEPS

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return reestimate(realign(fit, speech), speech, self.steps)


class FullCovariance(Action, frozen=True, tag="full-covariance"):
    """One full-covariance Gaussian a state, and the similarity tree that adapts them."""

    shrinkage: NonNegative = 100.0
    alignments: Few = 2
    centre: Literal["mean", "barycentre"] = "mean"

    def run(self, fit: Fit, speech: Speech) -> Fit:
        density, x = jax.jit(merge_components)(fit.gmm), fit.frames(speech)
        for done in range(self.alignments + 1):
            fit = realign(fit, speech) if done else fit
            moments = total_moments(density, x, fit.labels, full=True)
            density = em_update_full(density, moments, shrinkage=self.shrinkage)
            fit = fit.with_density(density)
        tree = build_gsa_tree(density.covariances, fit.model.counts, centre=self.centre)
        return fit.with_system(model=replace(fit.model, similarity=jax.device_get(tree)))
