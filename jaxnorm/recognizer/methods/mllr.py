"""MLLR for each speaker: in training (ML-SAT) and at test."""

from collections.abc import Iterable
from typing import ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.estimation import canonical_update, warn_backed_off
from jaxnorm.errors import warn
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments, recentre
from jaxnorm.parallel.batching import rows_from
from jaxnorm.parallel.compiling import Kernel, compiled
from jaxnorm.parallel.placement import added, beside, side_by_side, uploaded
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.recognizer.acoustics.estimator import Estimator, Learned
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
from jaxnorm.recognizer.statistics.labels import observed
from jaxnorm.recognizer.statistics.moments import speaker_moments
from jaxnorm.recognizer.statistics.speakers import SpeakerGroups
from jaxnorm.recognizer.training.alignment import realign
from jaxnorm.recognizer.training.em import VARIANCE_FLOOR
from jaxnorm.search.vocabulary import SILENCE
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.mllr import accumulate_mllr, adapt_means, estimate_full_mllr, estimate_mllr
from jaxnorm.transforms.prior import SPREAD
from jaxnorm.transforms.rows import RowStatistics
from jaxnorm.transforms.tree import RegressionTree, build_regression_tree

SPEAKER_MEANS = Fact("speakers' own means", 'put a "mean-sat" stage before it')

T = TypeVar("T")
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
        groups, names = mean_groups(fit, work), work.speech.names
        data = observed(fit, work, fit.tying, silence_weight=silence_weight)
        moments, current = speaker_moments(fit, data, groups), fit.means and fit.means.transforms
        if work.speech.scope == "past":
            if current:
                moments = groups.each(_about_shared_means, (fit.density, tree), moments, current)
            moments, current = groups.running(moments, work.speech), None
        priors = work.overrides.each("prior", self.prior).astype(np.float32)
        shared, form = (fit.density, tree, estimator), (self.structure, self.blocks)
        estimate = groups.fetched(groups.each(_mllr, shared, moments, current, priors, form=form))
        warn_backed_off(
            estimate, names, structure=self.structure, blocks=self.blocks, method="MLLR"
        )
        return fit.becomes(MllrFit, means=MeanTransforms(estimate.transform, tree))


def mean_groups(fit: Fit[Linear], work: Workspace) -> SpeakerGroups:
    return SpeakerGroups(work.shards(fit.front), 2 * fit.density.means.size)


def _about_shared_means(
    shared: tuple[Gmm, RegressionTree], moments: Moments, current: Affine
) -> Moments:
    """Moments add only if they are about the same means."""
    gmm, tree = shared
    return recentre(moments, gmm.means - adapt_means(gmm, current, tree.classes).means)


def _mllr(
    shared: tuple[Gmm | FullGaussians, RegressionTree, Estimator | None],
    moments: Moments,
    current: Affine | None,
    prior: Array,
    *,
    form: tuple[str, int],
) -> Estimate:
    (density, tree, estimator), (structure, blocks) = shared, form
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
        groups = mean_groups(adapted, work)
        moments = speaker_moments(adapted, observed(adapted, work, adapted.tying), groups)
        # Eq. 7 smooths toward the mean of all variances alone.
        smoothing = float(fit.model.smoothings.sum())
        return update_canonical(adapted, groups, moments, smoothing=smoothing)


def update_canonical(
    fit: MllrFit[Gmm], groups: SpeakerGroups, moments: Iterable[Moments], *, smoothing: float
) -> MllrFit[Gmm]:
    """Eq. 7 of Tsakalidis et al. and the variances, from each group's moments."""
    transforms, (classes, _) = fit.means
    stacks = list(zip(groups.groups, groups.kept(moments), strict=True))

    def total(kernel: Kernel[T], shared: Gmm | Array) -> T:
        def of_group(stack: tuple[range, Moments]) -> T:
            speakers, sums = stack
            batch = sums, rows_from(transforms, speakers.start, groups.size)
            return compiled(kernel)(beside(sums, (shared, classes)), batch)

        return sum_processes(added(side_by_side(of_group, stacks)))

    gmm = canonical_update(uploaded(fit.density), total, VARIANCE_FLOOR, smoothing, min_count=1.0)
    return fit.with_density(gmm)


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
