"""Full covariances, and their adaptation by Gaussian similarity analysis."""

from dataclasses import replace
from typing import ClassVar, Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.drivers.gsa_tree import build_gsa_tree
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians, em_update_full, merge_components
from jaxnorm.gmm.statistics import Moments
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.fit import Fit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import MIXTURES, PLAIN, SHARED, SHARED_GMM, Fact, Outline
from jaxnorm.recognizer.planning.settings import Few, NonNegative
from jaxnorm.recognizer.statistics.labels import observed
from jaxnorm.recognizer.statistics.moments import speaker_moments, total_moments
from jaxnorm.recognizer.statistics.speakers import SpeakerGroups
from jaxnorm.recognizer.training.alignment import realign
from jaxnorm.transforms.gsa import GsaTree, adapt_covariances

FULL = Fact("full covariances", 'it needs a system that ends in a "full-covariance" stage')


@STAGES.add
class FullCovariance(Stage, frozen=True, tag="full-covariance"):
    """One full-covariance Gaussian a state, and the similarity tree that adapts them."""

    undone_by_em: ClassVar = True
    shrinkage: NonNegative = 100.0
    alignments: Few = 2
    centre: Literal["mean", "barycentre"] = "mean"

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(*SHARED_GMM).ends(PLAIN, MIXTURES).gives(FULL)

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[FullGaussians]:
        full = self._updated(fit.converted(jax.jit(merge_components)(fit.density)), work)
        for _ in range(self.alignments):
            full = self._updated(realign(full, work), work)
        tree = build_gsa_tree(full.density.covariances, full.counts, centre=self.centre)
        return replace(full, model=replace(full.model, similarity=jax.device_get(tree)))

    def _updated(self, fit: Fit[FullGaussians], work: Workspace) -> Fit[FullGaussians]:
        moments = total_moments(fit.density, observed(fit, work, fit.tying), full=True)
        return fit.with_density(em_update_full(fit.density, moments, shrinkage=self.shrinkage))


@PASSES.add
class GsaPass(Pass, frozen=True, tag="gsa"):
    """Adapt the covariances at nodes of the similarity tree that have `threshold` frames."""

    stored_name: ClassVar = "GsaPass"
    overridable: ClassVar = ("seconds", "threshold")
    threshold: NonNegative = 1000.0
    prior: NonNegative = 0.0

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(FULL).ends(SHARED)

    def run(self, fit: Fit[FullGaussians], work: Workspace) -> Fit[FullGaussians]:
        fit = replace(fit, covariances=None)
        groups = SpeakerGroups(work.shards(fit.front), fit.density.covariances.size)
        moments = speaker_moments(fit, observed(fit, work, fit.tying), groups, full=True)
        thresholds = work.overrides.each("threshold", self.threshold).astype(np.float32)
        shared = fit.density, fit.model.similarity, self.prior
        covariances = groups.fetched(groups.each(_covariances, shared, moments, thresholds))
        return replace(fit, covariances=covariances)


def _covariances(
    shared: tuple[FullGaussians, GsaTree, Array], moments: Moments, threshold: Array
) -> Float[Array, "states dims dims"]:
    """The moments are about the speaker's means, which no covariance needs otherwise."""
    model, tree, prior = shared
    adapted = adapt_covariances(model, moments, tree, threshold=threshold, prior=prior)
    return adapted.model.covariances
