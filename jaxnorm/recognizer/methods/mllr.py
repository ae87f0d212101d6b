"""MLLR for each speaker: in training (ML-SAT) and at test."""

from collections.abc import Sequence
from typing import ClassVar, TypeVar

import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.estimation import (
    sat_update,
    warn_backed_off,
)
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.batching import map_items
from jaxnorm.recognizer.actions import PASSES, STAGES, Action, Pass, Stage
from jaxnorm.recognizer.fit import AnyFit, Fit, MeanTransforms, MllrFit
from jaxnorm.recognizer.model import mixtures
from jaxnorm.recognizer.outline import (
    ALIGNED,
    PLAIN,
    SHARED,
    TRAINED,
    UNTRANSFORMED,
    Fact,
    Outline,
)
from jaxnorm.recognizer.settings import Count, NonNegative, Share, Structure
from jaxnorm.recognizer.training import (
    VARIANCE_FLOOR,
    each_speakers_moments,
    realign,
)
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.vocabulary import SILENCE
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.mllr import estimate_full_mllr, estimate_mllr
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

    def adapted(self, fit: Fit[Linear], work: Workspace, silence_weight: float) -> MllrFit[Linear]:
        """The fit with new MLLR transforms. Any present ones serve for the posteriors."""
        silent = (fit.state_phones == SILENCE).astype(int)
        tree = build_regression_tree(mixtures(fit.density), fit.counts, silent, self.classes)
        # A full-covariance state is one Gaussian, so earlier transforms change no posterior.
        if isinstance(fit.density, Gmm) and fit.means and fit.means.tree.leaves == tree.leaves:
            tree = fit.means.tree
        else:
            fit = fit.unadapted()
        weights = fit.vocabulary.frame_weights(fit.units[fit.units >= 0], silence_weight)
        names = work.speech.names
        items = zip(
            each_speakers_moments(fit, work, fit.labels._replace(weight=weights)),
            fit.means.by_speaker() if fit.means else [None] * len(names),
            work.overrides.each("prior", self.prior).astype(np.float32),
            strict=True,
        )
        estimate = map_items(
            _mllr,
            (fit.density, tree),
            items,
            len(names),
            structure=self.structure,
            blocks=self.blocks,
        )
        warn_backed_off(
            estimate, names, structure=self.structure, blocks=self.blocks, method="MLLR"
        )
        return fit.becomes(MllrFit, means=MeanTransforms(estimate.transform, tree))


def _mllr(
    shared: tuple[Gmm | FullGaussians, RegressionTree],
    moments: Moments,
    current: Affine | None,
    prior: Array,
    *,
    structure: str,
    blocks: int,
) -> Estimate:
    density, tree = shared
    if isinstance(density, FullGaussians):
        return estimate_full_mllr(
            density, moments, tree, prior=prior, structure=structure, blocks=blocks
        )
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
    stored_name: ClassVar = "MllrPass"
    depth: ClassVar = 20
    silence_weight: Share = 1.0

    @classmethod
    def matching(cls, trained: AnyFit) -> tuple[Pass, ...]:
        return (cls(classes=trained.means.tree.leaves),) * 2 if trained.means else ()

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(UNTRANSFORMED).ends(SHARED)

    def run(self, fit: Fit[Linear], work: Workspace) -> MllrFit[Linear]:
        return self.adapted(fit, work, self.silence_weight)
