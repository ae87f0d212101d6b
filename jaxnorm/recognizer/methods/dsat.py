"""Discriminative speaker-adaptive training, an iteration at a time."""

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import Moments
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import MllrFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.mllr import SPEAKER_MEANS, mean_groups, update_canonical
from jaxnorm.recognizer.planning.outline import ALIGNED, PLAIN, TRAINED, Outline
from jaxnorm.recognizer.planning.settings import NonNegative, Positive
from jaxnorm.recognizer.statistics.criteria import criterion_posteriors
from jaxnorm.recognizer.statistics.labels import Observed
from jaxnorm.recognizer.statistics.moments import speaker_moments
from jaxnorm.recognizer.statistics.speakers import SpeakerGroups, summed_speakers
from jaxnorm.search.posteriors import SCALE, Criterion
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.sat import dsat_moments, estimate_dsat
from jaxnorm.transforms.tree import RegressionTree

# A speaker's numerator and denominator.
_Pair = tuple[Moments, Moments]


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
        groups = mean_groups(fit, work)
        fit, pairs = self._moments(fit, work, groups)
        shared = fit.density, fit.means.tree, self.e
        moved = groups.fetched(groups.each(_transforms, shared, pairs, fit.means.transforms))
        fit = replace(fit, means=fit.means._replace(transforms=moved))

        fit, pairs = self._moments(fit, work, groups)
        pairs = groups.kept(pairs)
        counts = summed_speakers(numerator.count for numerator, _ in pairs)
        moments = groups.each(_smoothed, (fit.density, counts, self.e, self.tau), pairs)
        return update_canonical(fit, groups, moments, smoothing=0.0)

    def _moments(
        self, fit: MllrFit[Gmm], work: Workspace, groups: SpeakerGroups
    ) -> tuple[MllrFit[Gmm], Iterable[_Pair]]:
        """The fit to go on with, and each group's numerators and denominators."""
        fit, found = criterion_posteriors(fit, work, self.criterion)
        frames = work.frames(fit.front)
        numerators = speaker_moments(fit, Observed(frames, found.numerator), groups)
        denominators = speaker_moments(fit, Observed(frames, found.denominator), groups)
        return fit, zip(numerators, denominators, strict=True)


def _transforms(shared: tuple[Gmm, RegressionTree, Array], pair: _Pair, current: Affine) -> Affine:
    gmm, tree, e = shared
    adapted = adapt_means(gmm, current, tree.classes)
    return current.then(estimate_dsat(adapted, *pair, tree, e=e).transform)


def _smoothed(shared: tuple[Gmm, Array, Array, Array], pair: _Pair) -> Moments:
    gmm, counts, e, tau = shared
    return dsat_moments(gmm, *pair, e=e, tau=tau * pair[0].count / jnp.maximum(counts, 1e-6))
