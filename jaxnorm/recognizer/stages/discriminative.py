"""Discriminative training. Each stage is one iteration, so that a recipe can stop after any."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.ebw import ebw_update
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.batching import map_items
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.graphs import decoding_graph
from jaxnorm.recognizer.labels import total_moments
from jaxnorm.recognizer.passes import each_speakers_moments
from jaxnorm.recognizer.posteriors import Posteriors, discriminate
from jaxnorm.recognizer.settings import Action, NonNegative, Positive
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.stages.adaptive import update_canonical
from jaxnorm.recognizer.stages.linear import Classes
from jaxnorm.recognizer.system import Fit
from jaxnorm.recognizer.training import VARIANCE_FLOOR
from jaxnorm.transforms.class_gmm import ClassGmm
from jaxnorm.transforms.dllt import estimate_dllt
from jaxnorm.transforms.sat import dsat_moments, estimate_dsat

SCALE = 0.05


# The objective after one iteration and the statistics of the next come from the same pass.
@lru_cache(maxsize=1)
def _posteriors(fit: Fit, speech: Speech, scale: float, boost: float, mpe: bool) -> Posteriors:
    vocabulary = fit.system.vocabulary
    return discriminate(
        fit.model,
        fit.features(speech),
        speech.graphs(vocabulary),
        decoding_graph(vocabulary),
        scale=scale,
        boost=boost,
        phones=fit.state_phones if mpe else None,
        adapted=fit.speaker_models(speech.speaker),
    )


def objective(fit: Fit, speech: Speech, stage: Any) -> tuple[str, float]:
    """The name and value per frame of the criterion of `stage`; for any other stage, of MMI."""
    scale, boost = getattr(stage, "scale", SCALE), getattr(stage, "boost", 0.0)
    mpe = isinstance(stage, Mpe)
    value = total(_posteriors(fit, speech, scale, boost, mpe).objective) / fit.model.counts.sum()
    return "MPE" if mpe else "boosted MMI" if boost else "MMI", float(value)


def _ebw(shared: tuple, e: jax.Array) -> Gmm:
    gmm, numerator, denominator, smoothing = shared
    return ebw_update(gmm, numerator, denominator, e=e, variance_floor=VARIANCE_FLOOR, **smoothing)


def _updated(
    fit: Fit, speech: Speech, found: Posteriors, es: Sequence[float], **smoothing: float
) -> list[Fit]:
    """Extended Baum-Welch for each E, vmapped over the same statistics."""
    density, x = fit.density, fit.frames(speech)
    gmm = density.gmm if isinstance(density, ClassGmm) else fit.gmm
    moments = [total_moments(density, x, own) for own in found[:2]]
    stacked = map_items(_ebw, (gmm, *moments, smoothing), ((np.float32(e),) for e in es), len(es))
    gmms = [Gmm(*own) for own in zip(*stacked, strict=True)]
    if isinstance(density, ClassGmm):
        return [fit.with_density(density._replace(gmm=own)) for own in gmms]
    return [fit.with_density(own) for own in gmms]


class Ebw(Action, frozen=True, kw_only=True):
    """Means, variances and weights. `tau` is the I-smoothing and `scale` the acoustic scale."""

    scale: Positive = SCALE
    e: Positive = 2.0
    tau: NonNegative = 0.0

    def run_each(self, fit: Fit, speech: Speech, es: Sequence[float]) -> list[Fit]:
        raise NotImplementedError

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return self.run_each(fit, speech, [self.e])[0]


class Mmi(Ebw, frozen=True, tag="mmi"):
    boost: NonNegative = 0.0

    def run_each(self, fit: Fit, speech: Speech, es: Sequence[float]) -> list[Fit]:
        found = _posteriors(fit, speech, self.scale, self.boost, False)
        return _updated(fit, speech, found, es, tau=self.tau)


class Mpe(Ebw, frozen=True, tag="mpe"):
    """MPE's counts are small, so its I-smoothing outweighs them, and is toward the present model.

    Toward the ML statistics, it would undo the smoothing of the ML stages.
    """

    tau: NonNegative = 400.0

    def run_each(self, fit: Fit, speech: Speech, es: Sequence[float]) -> list[Fit]:
        found = _posteriors(fit, speech, self.scale, 0.0, True)
        # A state's weights are held by the frames of about ten Gaussians.
        return _updated(fit, speech, found, es, prior=self.tau, weight_tau=10 * (1 + self.tau))


class Dllt(Classes, frozen=True, tag="dllt"):
    """Eq. 3 for the transforms then, with fresh posteriors, eqs. 4 and 5 for the Gaussians."""

    scale: Positive = SCALE
    e: Positive = 2.0
    tau: NonNegative = 0.0
    full_covariance: bool = False

    def run(self, fit: Fit, speech: Speech) -> Fit:
        # Identity transforms change no posterior, so the seed's own will do.
        found = _posteriors(fit, speech, self.scale, 0.0, False)
        fit, density = self.with_classes(fit)
        x, (gmm, transforms, tree, *_) = fit.frames(speech), density
        numerator, denominator = (total_moments(density, x, own, full=True) for own in found[:2])
        options: Any = {"e": self.e, "full_covariance": self.full_covariance, "prior": self.prior}
        step = estimate_dllt(gmm, numerator, denominator, tree, **options).transform
        fit = fit.with_density(density._replace(transforms=transforms.then(step)))
        if not self.gaussians:
            return fit
        return Mmi(scale=self.scale, e=self.e, tau=self.tau).run(fit, speech)


class Dsat(Action, frozen=True, tag="dsat"):
    """Eq. 6 for each speaker then, with fresh posteriors, eq. 7 and the variances.

    `tau` frames of I-smoothing are shared out between the speakers by their counts.
    """

    scale: Positive = SCALE
    e: Positive = 2.0
    tau: NonNegative = 0.0

    def _moments(self, fit: Fit, speech: Speech) -> list[tuple[Moments, Moments]]:
        found = _posteriors(fit, speech, self.scale, 0.0, False)
        return list(
            zip(*(each_speakers_moments(fit, speech, own) for own in found[:2]), strict=True)
        )

    def run(self, fit: Fit, speech: Speech) -> Fit:
        assert fit.means
        (transforms, tree), speakers = fit.means, len(speech.names)
        items = (
            (fit.speaker_density(s), *pair) for s, pair in enumerate(self._moments(fit, speech))
        )
        steps = map_items(_dsat_step, (tree, self.e), items, speakers)
        fit = replace(
            fit, means=fit.means._replace(transforms=jax.device_get(transforms.then(steps)))
        )
        pairs = self._moments(fit, speech)
        counts = np.maximum(total(sum(numerator.count for numerator, _ in pairs)), 1e-6)
        moments = [
            dsat_moments(fit.gmm, own, other, e=self.e, tau=self.tau * own.count / counts)
            for own, other in pairs
        ]
        return update_canonical(fit, jax.device_get(moments), smoothing=0.0)


def _dsat_step(shared: tuple, adapted: Gmm, numerator: Moments, denominator: Moments) -> Any:
    return estimate_dsat(adapted, numerator, denominator, shared[0], e=shared[1]).transform
