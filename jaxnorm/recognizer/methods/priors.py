"""Learn from the training speakers how transforms vary, so that seconds of speech can adapt."""

from dataclasses import replace
from typing import Annotated, ClassVar

import jax
import msgspec
import numpy as np
from jaxtyping import Array

from jaxnorm.errors import warn
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.batching import row_of
from jaxnorm.parallel.compiling import compiled_quickly
from jaxnorm.parallel.processes import gather_rows
from jaxnorm.parallel.shards import Shards
from jaxnorm.recognizer.acoustics.model import MeanPrior
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Fit
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.front.frames import StoredFrames
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.fmllr import FmllrPass, FmllrStep
from jaxnorm.recognizer.methods.mllr import MllrPass
from jaxnorm.recognizer.planning.outline import LEARNED, Outline
from jaxnorm.recognizer.planning.settings import Count
from jaxnorm.recognizer.statistics.labels import labelled_frames, observed
from jaxnorm.recognizer.statistics.linear import speaker_fmllr
from jaxnorm.recognizer.statistics.moments import total_moments
from jaxnorm.recognizer.statistics.speakers import SpeakerGroups, summed_speakers
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.basis import FmllrBasis, fit_fmllr_basis, fmllr_gradient
from jaxnorm.transforms.mllr import accumulate_mllr
from jaxnorm.transforms.prior import RANK, TransformPrior, fit_transform_prior
from jaxnorm.transforms.rows import RowStatistics

_MOST_SPEAKERS, _MOST_UTTERANCES = 1024, 4096
# Keeps the transform of a training speaker with little speech from standing for its noise.
_RIDGE_FRAMES = 100.0


class _Learning(Stage, frozen=True):
    """What it learns describes the model and features as they stand."""

    keeps_priors: ClassVar = True


class _FmllrLearning(_Learning, frozen=True):
    """After "sat" it serves that stage's transform. Otherwise it adds one, for "sat" passes."""

    def plan(self, outline: Outline) -> Outline:
        return FmllrStep.plan(outline).gives(LEARNED)

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        if fit.front.steps and isinstance(last := fit.front.steps[-1], FmllrStep):
            front, step = fit.front.before(-1), last
        else:
            fit = fit.with_first_pass()
            front, step = fit.front, FmllrPass().step(fit)
        if step.structure != "full" or step.blocks > 1:
            warn(f'"{self.name}" is left out, as it needs a "sat" stage with full transforms')
            return fit
        step = step.aimed_at(fit.model)
        transforms = step.transforms or _trial_transforms(step, front, fit, work)
        learned = jax.device_get(self.learned(step, transforms, replace(fit, front=front), work))
        return replace(fit, front=front.then(replace(step, learned=learned)))

    def learned(
        self, step: FmllrStep, transforms: Affine, fit: Fit[Gmm], work: Workspace
    ) -> TransformPrior | FmllrBasis:
        """`fit` has the features that go into `step`, and `transforms` are its speakers'."""
        raise NotImplementedError


def _trial_transforms(step: FmllrStep, front: FrontEnd, fit: Fit[Gmm], work: Workspace) -> Affine:
    trial = replace(step, prior=_RIDGE_FRAMES, learned=None)
    for _ in range(2):
        trial = trial.estimated(front, work, fit)
    return trial.starting_transforms(len(work.speech.names))


@STAGES.add
class FmllrPrior(_FmllrLearning, frozen=True, tag="fmllr-prior"):
    rank: Count = RANK

    def learned(
        self, step: FmllrStep, transforms: Affine, fit: Fit[Gmm], work: Workspace
    ) -> TransformPrior:
        stats = summed_speakers(step.statistics(fit, work, transforms)[1])
        learn = compiled_quickly(fit_transform_prior, rank=self.rank)
        return learn(stats, gather_rows(transforms, _MOST_SPEAKERS))


@STAGES.add
class FmllrBasisStage(_FmllrLearning, frozen=True, tag="fmllr-basis"):
    """Povey and Yao's basis, from single utterances."""

    def learned(
        self, step: FmllrStep, transforms: Affine, fit: Fit[Gmm], work: Workspace
    ) -> FmllrBasis:
        features, alignment = fit.features(work), fit.alignment(work)
        chosen = np.arange(0, len(features), len(features) // _MOST_UTTERANCES + 1)
        # Each is a speaker of its own here.
        utterances = [features[index] for index in chosen]
        shards = Shards(list(map(len, utterances)), np.arange(len(chosen)), features[0].shape[1])
        sample = replace(fit, units=np.concatenate([alignment[index] for index in chosen]))
        frames, groups = StoredFrames(shards, utterances), SpeakerGroups(shards)
        data = labelled_frames(sample, frames, fit.tying, step.silence_weight)
        stats = speaker_fmllr(
            step.gmm, data, groups, row_of(transforms, work.speech.speaker[chosen])
        )
        gradients = groups.fetched(groups.each(_gradient, None, stats))
        return fit_fmllr_basis(step.gmm, gather_rows(gradients, _MOST_UTTERANCES))


def _gradient(_shared: None, stats: RowStatistics) -> Array:
    return fmllr_gradient(stats)


@STAGES.add
class MllrPrior(_Learning, frozen=True, tag="mllr-prior"):
    """A prior for each of the `classes`, which "mllr" passes of as many then use."""

    classes: Annotated[int, msgspec.Meta(ge=1, le=100)] = 2
    rank: Count = RANK

    def plan(self, outline: Outline) -> Outline:
        return outline.needs_model().gives(LEARNED)

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        fit = replace(fit, model=replace(fit.model, mean_prior=None))
        transforms, tree = MllrPass(classes=self.classes, prior=_RIDGE_FRAMES).run(fit, work).means
        transforms = gather_rows(transforms, _MOST_SPEAKERS)
        moments = total_moments(fit.density, observed(fit, work, fit.tying))
        stats = accumulate_mllr(fit.density, moments, tree)
        priors = [
            fit_transform_prior(
                row_of(stats, leaf),
                Affine(*(stack[:, leaf] for stack in transforms)),
                rank=self.rank,
            )
            for leaf in range(tree.leaves)
        ]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *priors)
        learned = MeanPrior(self.classes, tree, stacked)
        return replace(fit, model=replace(fit.model, mean_prior=learned))
