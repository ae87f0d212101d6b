"""Adaptation passes. Each `run` takes a `Fit` that is aligned, rightly or not, to a better one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnorm.drivers.estimation import warn_backed_off
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.batching import map_items
from jaxnorm.parallel.threads import threaded
from jaxnorm.recognizer.front_end import FmllrStep, frame_weights
from jaxnorm.recognizer.labels import Labels, speaker_moments
from jaxnorm.recognizer.model import mixtures
from jaxnorm.recognizer.settings import Action, Count, NonNegative, Share, Structure
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import Fit, MeanTransforms
from jaxnorm.recognizer.vocabulary import SILENCE
from jaxnorm.recognizer.warping import with_best_warps
from jaxnorm.transforms.affine import Estimate
from jaxnorm.transforms.gsa import adapt_covariances
from jaxnorm.transforms.mllr import estimate_full_mllr, estimate_mllr
from jaxnorm.transforms.tree import RegressionTree, build_regression_tree


def each_speakers_moments(
    fit: Fit, speech: Speech, labels: Labels, *, full: bool = False
) -> Iterator[Moments]:
    """Each speaker's moments, under and about that speaker's own density."""
    x = fit.frames(speech)
    own = labels.by(speech.frame_speakers(fit.features(speech)), len(speech.names))
    return threaded(
        lambda speaker: speaker_moments(fit.speaker_density(speaker), x, own[speaker], full=full),
        range(len(own)),
    )


class VtlnPass(Action, frozen=True, tag="vtln"):
    """Choose the warps of a system trained with a "vtln" stage."""

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return with_best_warps(fit, speech)


class SatPass(Action, frozen=True, tag="sat"):
    """Estimate the transforms of a system trained with a "sat" stage, in `steps` EM steps."""

    steps: Count = 2

    def run(self, fit: Fit, speech: Speech) -> Fit:
        front = fit.system.front
        for _ in range(self.steps):
            front = front.reestimated(speech, fit.alignment(speech))
        return fit.with_system(front=front)


class FmllrSettings(Action, frozen=True, kw_only=True):
    structure: Structure = "full"
    blocks: Count = 1
    prior: NonNegative = 0.0
    silence_weight: Share = 0.1

    def step(self, fit: Fit) -> FmllrStep:
        settings = self.structure, self.blocks, self.prior, self.silence_weight
        return FmllrStep(fit.gmm, fit.model.tying, *settings)


class FmllrPass(FmllrSettings, frozen=True, tag="fmllr"):
    """One more transform of the final features, in `steps` EM steps."""

    steps: Count = 2

    def run(self, fit: Fit, speech: Speech) -> Fit:
        step, features = self.step(fit), fit.features(speech)
        for _ in range(self.steps):
            step = step.estimated(features, speech, fit.alignment(speech))
        return fit.with_system(front=fit.system.front.then(step))


class MllrSettings(Action, frozen=True, kw_only=True):
    """Of two `classes`, one is speech and one silence; more divide the speech."""

    classes: Count = 2
    structure: Structure = "full"
    blocks: Count = 1
    prior: NonNegative = 0.0

    def tree(self, fit: Fit) -> RegressionTree:
        silent = (fit.state_phones == SILENCE).astype(int)
        return build_regression_tree(mixtures(fit.density), fit.model.counts, silent, self.classes)

    def adapted(self, fit: Fit, speech: Speech, *, silence_weight: float) -> Fit:
        """The fit with new MLLR transforms. Any present ones serve for the posteriors."""
        full = isinstance(fit.density, FullGaussians)
        density, tree = fit.density if full else fit.gmm, self.tree(fit)
        if full:  # a state is one Gaussian, so earlier transforms change no posterior
            fit = replace(fit, means=None, covariances=None)
        elif fit.means and fit.means.tree.leaves == tree.leaves:
            tree = fit.means.tree
        else:
            fit = replace(fit, means=None)
        assert fit.units is not None
        labels = fit.labels._replace(
            weight=frame_weights(fit.units[fit.units >= 0], silence_weight)
        )
        speakers = len(speech.names)
        current: list[Any] = fit.means.by_speaker() if fit.means else [None] * speakers
        priors = speech.setting("prior", self.prior).astype(np.float32)
        items = zip(each_speakers_moments(fit, speech, labels), current, priors, strict=True)
        static = {"structure": self.structure, "blocks": self.blocks}
        estimate = map_items(_mllr, (density, tree), items, speakers, **static)
        warn_backed_off(estimate, speech.names, structure=self.structure, method="MLLR")
        return replace(fit, means=MeanTransforms(estimate.transform, tree))


def _mllr(shared: tuple, moments: Moments, current: Any, prior: Any, **static: Any) -> Estimate:
    density, tree = shared
    if isinstance(density, FullGaussians):
        return estimate_full_mllr(density, moments, tree, prior=prior, **static)
    return estimate_mllr(density, moments, tree, current=current, prior=prior, **static)


class MllrPass(MllrSettings, frozen=True, tag="mllr"):
    silence_weight: Share = 1.0

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return self.adapted(fit, speech, silence_weight=self.silence_weight)


class GsaPass(Action, frozen=True, tag="gsa"):
    """Adapt the covariances at nodes of the similarity tree that have `threshold` frames."""

    threshold: NonNegative = 1000.0
    prior: NonNegative = 0.0

    def run(self, fit: Fit, speech: Speech) -> Fit:
        fit, speakers = replace(fit, covariances=None), len(speech.names)
        items = zip(
            map(fit.speaker_density, range(speakers)),
            each_speakers_moments(fit, speech, fit.labels, full=True),
            speech.setting("threshold", self.threshold).astype(np.float32),
            strict=True,
        )
        return replace(
            fit, covariances=map_items(_gsa, (fit.model.similarity, self.prior), items, speakers)
        )


def _gsa(shared: tuple, model: FullGaussians, moments: Moments, threshold: Any) -> Any:
    tree, prior = shared
    return adapt_covariances(
        model, moments, tree, threshold=threshold, prior=prior
    ).model.covariances


Pass = VtlnPass | SatPass | FmllrPass | MllrPass | GsaPass


def matching_passes(fit: Fit) -> tuple[Pass, ...]:
    """The passes that do for new speakers what training did for its own."""
    front = fit.system.front
    return (
        *[VtlnPass()] * bool(front.warping),
        *[SatPass()] * (2 if front.fmllr_steps else 0),
        *[MllrPass(classes=fit.means.tree.leaves if fit.means else 1)] * (2 if fit.means else 0),
    )
