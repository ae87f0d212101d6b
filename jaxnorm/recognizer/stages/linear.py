"""Stages that estimate a transform shared by all speakers."""

import jax
import numpy as np

from jaxnorm.drivers.estimation import check_lda, total_lda, total_mllt
from jaxnorm.recognizer.front_end import LinearStep, by_speaker
from jaxnorm.recognizer.labels import total_moments
from jaxnorm.recognizer.settings import Action, Count, NonNegative, Share
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import Fit
from jaxnorm.recognizer.training import maximize, realign, reestimate
from jaxnorm.transforms.class_gmm import ClassGmm
from jaxnorm.transforms.dllt import estimate_class_mllt, estimate_dllt
from jaxnorm.transforms.lda import estimate_lda
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.mllt import estimate_mllt
from jaxnorm.transforms.tree import build_regression_tree


class Lda(Action, frozen=True, tag="lda"):
    """Project to `dims`, or to as many as the features and the states allow."""

    dims: Count = 40
    silence_weight: Share = 0.0

    def run(self, fit: Fit, speech: Speech) -> Fit:
        model, features = fit.model, fit.features(speech)
        speakers = by_speaker(
            features, speech, fit.alignment(speech), model.tying, self.silence_weight
        )
        stats = total_lda(speakers, len(model.counts))
        dims = min(self.dims, features[0].shape[1], max(int(np.count_nonzero(stats.counts)) - 1, 1))
        lda = jax.device_get(estimate_lda(stats, dims))
        check_lda(lda)
        return fit.with_features(fit.system.front.then(LinearStep(lda.transform))).noting(
            eigenvalues=lda.eigenvalues.tolist(),
            normalized_eigenvalues=lda.normalized_eigenvalues.tolist(),
        )


class Mllt(Action, frozen=True, tag="mllt"):
    """One MLLT for all states, in turn with EM."""

    iterations: Count = 2

    def run(self, fit: Fit, speech: Speech) -> Fit:
        for _ in range(self.iterations):
            speakers = by_speaker(
                fit.features(speech), speech, fit.alignment(speech), fit.model.tying
            )
            transform = jax.device_get(
                estimate_mllt(total_mllt(fit.gmm, speakers), sweeps=30).transform
            )
            fit = fit.with_density(adapt_means(fit.gmm, transform))
            fit = fit.with_system(front=fit.system.front.then(LinearStep(transform)))
            fit = reestimate(fit, speech, 2)
        return fit


class Classes(Action, frozen=True, kw_only=True):
    """One iteration over a transform for each regression class, and the Gaussians if asked.

    The first such stage makes the classes: one for each phone, or merged or split to `classes`.
    """

    classes: Count | None = None
    gaussians: bool = True
    prior: NonNegative = 0.0

    def with_classes(self, fit: Fit) -> tuple[Fit, ClassGmm]:
        if isinstance(fit.density, ClassGmm):
            return fit, fit.density
        phones = fit.state_phones
        leaves = self.classes or len(np.unique(phones))
        density = ClassGmm.start(
            fit.gmm, build_regression_tree(fit.gmm, fit.model.counts, phones, leaves)
        )
        return fit.with_density(density), density


class ClassMllt(Classes, frozen=True, tag="class-mllt"):
    def run(self, fit: Fit, speech: Speech) -> Fit:
        fit, density = self.with_classes(fit)
        x, (gmm, transforms, tree, *_) = fit.frames(speech), density
        moments = total_moments(density, x, fit.labels, full=True)
        if self.gaussians:
            step = estimate_class_mllt(gmm, moments, tree, prior=self.prior).transform
            gmm = adapt_means(gmm, step, tree.classes)
        else:
            step = estimate_dllt(gmm, moments, None, tree, prior=self.prior).transform
        density = density._replace(gmm=gmm, transforms=transforms.then(step))
        if self.gaussians:
            moments = total_moments(density, x, fit.labels)
            density = density._replace(gmm=maximize(gmm, moments, fit.model.smoothing))
        return realign(fit.with_density(density), speech)
