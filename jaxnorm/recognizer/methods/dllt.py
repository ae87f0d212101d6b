"""A transform of the features for each regression class: by likelihood (MLLT) or MMI (DLLT)."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.compiling import compiled
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft, Fit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.ebw import Mixtures, Mmi
from jaxnorm.recognizer.planning.outline import (
    ALIGNED,
    MIXTURES,
    PLAIN,
    SHARED,
    TRAINED,
    UNTRANSFORMED,
    Outline,
)
from jaxnorm.recognizer.planning.settings import Count, NonNegative, Positive
from jaxnorm.recognizer.statistics.criteria import criterion_posteriors
from jaxnorm.recognizer.statistics.labels import Observed, observed
from jaxnorm.recognizer.statistics.moments import total_moments
from jaxnorm.recognizer.training.alignment import realign
from jaxnorm.recognizer.training.em import m_step
from jaxnorm.search.posteriors import SCALE, Criterion
from jaxnorm.transforms.class_gmm import ClassGmm
from jaxnorm.transforms.dllt import estimate_class_mllt, estimate_dllt
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.tree import build_regression_tree


class _Classes(Stage, frozen=True, kw_only=True):
    """One iteration over a transform for each regression class, and the Gaussians if asked.

    The first such stage makes the classes: one for each phone, or merged or split to `classes`.
    """

    undone_by_em: ClassVar = True
    classes: Count | None = None
    gaussians: bool = True
    prior: NonNegative = 0.0

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED, TRAINED, MIXTURES, SHARED).ends(PLAIN, UNTRANSFORMED)

    def with_classes(self, fit: Fit[Mixtures]) -> Fit[ClassGmm]:
        if isinstance(fit.density, ClassGmm):
            return fit.converted(fit.density)
        phones = fit.state_phones
        leaves = self.classes or len(np.unique(phones))
        tree = build_regression_tree(fit.density, fit.counts, phones, leaves)
        return fit.converted(ClassGmm.start(fit.density, tree))


@STAGES.add
class ClassMllt(_Classes, frozen=True, tag="class-mllt"):
    def run(self, fit: Fit[Mixtures], work: Workspace) -> Fit[ClassGmm]:
        classed = self.with_classes(fit)
        density, data = classed.density, observed(fit, work, fit.tying)
        gmm, tree = density.gmm, density.tree
        moments = total_moments(density, data, full=True)
        if self.gaussians:
            step = estimate_class_mllt(gmm, moments, tree, prior=self.prior).transform
            gmm = adapt_means(gmm, step, tree.classes)
        else:
            step = estimate_dllt(gmm, moments, None, tree, prior=self.prior).transform
        density = density._replace(gmm=gmm, transforms=density.transforms.then(step))
        if self.gaussians:
            moments = total_moments(density, data)
            density = density._replace(gmm=compiled(m_step)(gmm, moments, fit.model.smoothings))
        return realign(classed.with_density(density), work)


@STAGES.add
class Dllt(_Classes, frozen=True, tag="dllt"):
    """Eq. 3 for the transforms then, with fresh posteriors, eqs. 4 and 5 for the Gaussians."""

    scale: Positive = SCALE
    e: Positive = 2.0
    tau: NonNegative = 0.0
    full_covariance: bool = False

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.scale)

    def run(self, fit: Fit[Mixtures], work: Workspace) -> Draft:
        return self.run_beside((), fit, work)[self]

    def run_beside(
        self, others: Sequence[Stage], fit: Fit[Mixtures], work: Workspace
    ) -> dict[Stage, Draft]:
        """The posteriors of `fit` are costly, so all the stages that need them take them now."""
        # Identity transforms change no posterior, so the seed's own will do.
        fit, found = criterion_posteriors(fit, work, self.criterion)
        classed, frames = self.with_classes(fit), work.frames(fit.front)
        numerator, denominator = (
            total_moments(classed.density, Observed(frames, labels), full=True)
            for labels in (found.numerator, found.denominator)
        )
        del found  # or it would stay in memory beside the next posteriors

        alike = [one for one in (self, *others) if one.criterion == self.criterion]
        results: dict[Stage, Draft] = {
            one: one.run(fit, work) for one in alike if isinstance(one, Mmi)
        }
        for one in alike:
            if isinstance(one, Dllt) and one.classes == self.classes:
                results[one] = one._updated(classed, numerator, denominator, work)
        return results

    def _updated(
        self, fit: Fit[ClassGmm], numerator: Moments, denominator: Moments, work: Workspace
    ) -> Fit[Mixtures]:
        density = fit.density
        estimate = estimate_dllt(
            density.gmm,
            numerator,
            denominator,
            density.tree,
            e=self.e,
            full_covariance=self.full_covariance,
            prior=self.prior,
        )
        transforms = density.transforms.then(estimate.transform)
        fit = fit.with_density(density._replace(transforms=transforms))
        if not self.gaussians:
            return fit
        return Mmi(scale=self.scale, e=self.e, tau=self.tau).run(fit, work)
