"""Discriminative speaker-adaptive training, an iteration at a time."""

from dataclasses import replace
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.batching import map_items
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import MeanTransforms, MllrFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.mllr import SPEAKER_MEANS, update_canonical
from jaxnorm.recognizer.planning.outline import ALIGNED, PLAIN, TRAINED, Outline
from jaxnorm.recognizer.planning.settings import NonNegative, Positive
from jaxnorm.recognizer.statistics.criteria import posteriors
from jaxnorm.recognizer.training.em import each_speakers_moments
from jaxnorm.search.posteriors import SCALE, Criterion, Posteriors
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.sat import dsat_moments, estimate_dsat
from jaxnorm.transforms.tree import RegressionTree


@STAGES.add
class Dsat(Stage, frozen=True, tag="dsat"):
    """Eq. 6 for each speaker then, with fresh posteriors, eq. 7 and the variances.

    `tau` frames of I-smoothing are shared out between the speakers by their counts.
    """

    undone_by_em: ClassVar = True
    scale: Positive = SCALE
    e: Positive = 2.0
    tau: NonNegative = 0.0

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.scale)

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED, TRAINED, PLAIN, SPEAKER_MEANS)

    def run(self, fit: MllrFit[Gmm], work: Workspace) -> MllrFit[Gmm]:
        transforms, tree = fit.means
        fit, found = posteriors(fit, work, self.criterion)
        pairs = _moments(fit, work, found)
        items = ((fit.speaker_density(speaker), *pair) for speaker, pair in enumerate(pairs))
        steps = map_items(_step, (tree, self.e), items, len(pairs))
        fit = replace(fit, means=MeanTransforms(jax.device_get(transforms.then(steps)), tree))

        fit, found = posteriors(fit, work, self.criterion)
        pairs = _moments(fit, work, found)
        counts = np.maximum(total(sum(numerator.count for numerator, _ in pairs)), 1e-6)
        moments = [
            dsat_moments(fit.density, own, other, e=self.e, tau=self.tau * own.count / counts)
            for own, other in pairs
        ]
        return update_canonical(fit, jax.device_get(moments), smoothing=0.0)


def _moments(
    fit: MllrFit[Gmm], work: Workspace, found: Posteriors
) -> list[tuple[Moments, Moments]]:
    """Each speaker's numerator and denominator."""
    numerators = each_speakers_moments(fit, work, found.numerator)
    denominators = each_speakers_moments(fit, work, found.denominator)
    return list(zip(numerators, denominators, strict=True))


def _step(
    shared: tuple[RegressionTree, Array], adapted: Gmm, numerator: Moments, denominator: Moments
) -> Affine:
    tree, e = shared
    return estimate_dsat(adapted, numerator, denominator, tree, e=e).transform
