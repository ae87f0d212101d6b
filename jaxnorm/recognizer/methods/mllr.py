"""MLLR for each speaker: in training (ML-SAT) and at test."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.estimation import sat_update, warn_backed_off
from jaxnorm.drivers.learned import Estimator, Learned
from jaxnorm.errors import warn
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments, recentre
from jaxnorm.parallel.batching import map_items
from jaxnorm.recognizer.acoustics.model import mixtures
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.fit import AnyFit, Fit, MeanTransforms, MllrFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.outline import (
    ALIGNED,
    PLAIN,
    SHARED,
    TRAINED,
    UNTRANSFORMED,
    Fact,
    Outline,
)
from jaxnorm.recognizer.planning.settings import Count, NonNegative, Positive, Share, Structure
from jaxnorm.recognizer.training.em import VARIANCE_FLOOR, each_speakers_moments, realign
from jaxnorm.search.vocabulary import SILENCE
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.mllr import accumulate_mllr, estimate_full_mllr, estimate_mllr
from jaxnorm.transforms.prior import SPREAD
from jaxnorm.transforms.rows import RowStatistics
from jaxnorm.transforms.tree import RegressionTree, build_regression_tree

SPEAKER_MEANS = Fact("speakers' own means", 'put a "mean-sat" stage before it')

Linear = TypeVar("Linear", bound=Gmm | FullGaussians)


class _MllrSettings(Action, frozen=True, kw_only=True):
    """Of two `classes`, one is speech and one silence; more divide the speech."""

    overridable: ClassVar = ("seconds", "prior")
    classes: Count = 2
    structure: Structure = "full"
    blocks: Count = 1
    prior: NonNegative = 0.0

    def adapted(
        self,
        fit: Fit[Linear],
        work: Workspace,
        silence_weight: float,
        estimator: Estimator | None = None,
    ) -> MllrFit[Linear]:
        """The fit with new MLLR transforms. Any present ones serve for the posteriors."""
        learned = fit.model.mean_prior if estimator else None
        silent = (fit.state_phones == SILENCE).astype(int)
        if learned:
            tree = learned.tree
        else:
            tree = build_regression_tree(mixtures(fit.density), fit.counts, silent, self.classes)
        # A full-covariance state is one Gaussian, so earlier transforms change no posterior.
        if isinstance(fit.density, Gmm) and fit.means and fit.means.tree.leaves == tree.leaves:
            tree = fit.means.tree
        else:
            fit = fit.unadapted()
        weights = fit.vocabulary.frame_weights(fit.units[fit.units >= 0], silence_weight)
        names = work.speech.names
        moments = each_speakers_moments(fit, work, fit.labels._replace(weight=weights))
        current = fit.means.by_speaker() if fit.means else [None] * len(names)
        if work.speech.scope == "past":
            moments = work.speech.running(_about_shared_means(fit, moments))
            current = [None] * len(names)
        priors = work.overrides.each("prior", self.prior).astype(np.float32)
        estimate = map_items(
            _mllr,
            (fit.density, tree, estimator),
            zip(moments, current, priors, strict=True),
            len(names),
            structure=self.structure,
            blocks=self.blocks,
        )
        warn_backed_off(
            estimate, names, structure=self.structure, blocks=self.blocks, method="MLLR"
        )
        return fit.becomes(MllrFit, means=MeanTransforms(estimate.transform, tree))


def _about_shared_means(fit: Fit[Linear], each: Iterator[Moments]) -> Iterator[Moments]:
    """Moments add only if they are about the same means."""
    for speaker, moments in enumerate(each):
        if fit.means:
            own = mixtures(fit.speaker_density(speaker)).means
            moments = recentre(moments, mixtures(fit.density).means - own)
        yield jax.device_get(moments)


def _mllr(
    shared: tuple[Gmm | FullGaussians, RegressionTree, Estimator | None],
    moments: Moments,
    current: Affine | None,
    prior: Array,
    *,
    structure: str,
    blocks: int,
) -> Estimate:
    density, tree, estimator = shared
    if isinstance(density, FullGaussians):
        return estimate_full_mllr(
            density, moments, tree, prior=prior, structure=structure, blocks=blocks
        )
    if estimator:

        def of_leaf(stats: RowStatistics, learned: Learned) -> Estimate:
            return estimator._replace(learned=learned).estimate(stats, prior)

        stats = accumulate_mllr(density, moments, tree, current=current)
        return jax.vmap(of_leaf)(stats, estimator.learned)
    return estimate_mllr(
        density, moments, tree, current=current, prior=prior, structure=structure, blocks=blocks
    )


@STAGES.add
class MeanSat(_MllrSettings, Stage, frozen=True, tag="mean-sat"):
    """One iteration of ML-SAT: each speaker's MLLR transforms, then the means and variances."""

    undone_by_em: ClassVar = True

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED, TRAINED, PLAIN).ends(SHARED).gives(SPEAKER_MEANS)

    def run(self, fit: Fit[Gmm], work: Workspace) -> MllrFit[Gmm]:
        adapted = self.adapted(realign(fit.with_first_pass(), work), work, silence_weight=1.0)
        moments = list(each_speakers_moments(adapted, work, adapted.labels))
        return update_canonical(adapted, moments, smoothing=fit.model.smoothing)


def update_canonical(
    fit: MllrFit[Gmm], moments: Sequence[Moments], *, smoothing: float
) -> MllrFit[Gmm]:
    """Eq. 7 of Tsakalidis et al. and the variances, from each speaker's moments."""
    speakers = list(zip(moments, fit.means.by_speaker(), strict=True))
    options = {"variance_floor": VARIANCE_FLOOR, "smoothing": smoothing, "min_count": 1.0}
    return fit.with_density(sat_update(fit.density, speakers, fit.means.tree.classes, **options))


@PASSES.add
class MllrPass(_MllrSettings, Pass, frozen=True, tag="mllr"):
    """`spread` and `frames` are those of `estimate_with_prior`, after a "mllr-prior" stage."""

    stored_name: ClassVar = "MllrPass"
    depth: ClassVar = 20
    silence_weight: Share = 1.0
    spread: NonNegative = SPREAD
    frames: Positive | None = None

    @classmethod
    def matching(cls, trained: AnyFit) -> tuple[Pass, ...]:
        if learned := trained.model.mean_prior:
            return (cls(classes=learned.classes),) * 2
        return (cls(classes=trained.means.tree.leaves),) * 2 if trained.means else ()

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(UNTRANSFORMED).ends(SHARED)

    def run(self, fit: Fit[Linear], work: Workspace) -> MllrFit[Linear]:
        learned = fit.model.mean_prior
        if learned and (self.classes, self.structure, self.blocks) != (learned.classes, "full", 1):
            warn(f"MLLR's prior is not used, as it is of {learned.classes} full transforms")
            learned = None
        estimator = Estimator(learned.priors, self.spread, self.frames) if learned else None
        return self.adapted(fit, work, self.silence_weight, estimator)
