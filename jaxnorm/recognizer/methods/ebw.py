"""MMI and MPE by extended Baum-Welch. A stage is one iteration, so a recipe can stop after any."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import jax
import msgspec
import numpy as np
from jaxtyping import Array

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.ebw import ebw_update
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import uploaded
from jaxnorm.recognizer.acoustics.model import mixtures
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft, Fit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import ALIGNED, MIXTURES, SHARED, TRAINED, Outline
from jaxnorm.recognizer.planning.settings import NonNegative, Positive
from jaxnorm.recognizer.statistics.criteria import criterion_posteriors, with_competitors
from jaxnorm.recognizer.statistics.labels import Observed
from jaxnorm.recognizer.statistics.moments import total_moments
from jaxnorm.recognizer.training.em import VARIANCE_FLOOR
from jaxnorm.search.posteriors import SCALE, Criterion
from jaxnorm.transforms.class_gmm import ClassGmm

Mixtures = Gmm | ClassGmm


@STAGES.add
class Lattices(Stage, frozen=True, tag="lattices"):
    """Find the competitors now, so that all the discriminative lines from here have the same."""

    keeps_priors: ClassVar = True

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        return with_competitors(fit, work)


class _Ebw(Stage, frozen=True, kw_only=True):
    """Means, variances and weights. `tau` is the I-smoothing and `scale` the acoustic scale."""

    undone_by_em: ClassVar = True
    keeps_priors: ClassVar = True
    scale: Positive = SCALE
    e: Positive = 2.0
    tau: NonNegative = 0.0

    @property
    def smoothing(self) -> dict[str, float]:
        """The options of `ebw_update` that `tau` stands for."""
        return {"tau": self.tau}

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED, TRAINED, MIXTURES, SHARED)

    def run(self, fit: Fit[Mixtures], work: Workspace) -> Fit[Mixtures]:
        return self._updated(fit, work, [self.e])[0]

    def run_beside(
        self, others: Sequence[Stage], fit: Fit[Mixtures], work: Workspace
    ) -> dict[Stage, Draft]:
        """Stages that differ in E alone share their statistics."""
        alike = [other for other in others if isinstance(other, _Ebw)]
        stages = [self, *(one for one in alike if msgspec.structs.replace(one, e=self.e) == self)]
        return dict(zip(stages, self._updated(fit, work, [one.e for one in stages]), strict=True))

    def _updated(
        self, fit: Fit[Mixtures], work: Workspace, es: Sequence[float]
    ) -> list[Fit[Mixtures]]:
        fit, found = criterion_posteriors(fit, work, self.criterion)
        density, frames = fit.density, work.frames(fit.front)
        numerator = total_moments(density, Observed(frames, found.numerator))
        denominator = total_moments(density, Observed(frames, found.denominator))
        shared = uploaded(mixtures(density)), numerator, denominator, self.smoothing
        stacked = jax.device_get(compiled(_ebw)(*shared, np.array(es, np.float32)))
        gmms = [Gmm(*leaves) for leaves in zip(*stacked, strict=True)]
        if isinstance(density, ClassGmm):
            return [fit.with_density(density._replace(gmm=gmm)) for gmm in gmms]
        return [fit.with_density(gmm) for gmm in gmms]


def _ebw(
    gmm: Gmm, numerator: Moments, denominator: Moments, smoothing: dict[str, Array], es: Array
) -> Gmm:
    update = partial(ebw_update, variance_floor=VARIANCE_FLOOR, **smoothing)
    return jax.vmap(lambda e: update(gmm, numerator, denominator, e=e))(es)


@STAGES.add
class Mmi(_Ebw, frozen=True, tag="mmi"):
    boost: NonNegative = 0.0

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.scale, self.boost)


@STAGES.add
class Mpe(_Ebw, frozen=True, tag="mpe"):
    """MPE's counts are small, so its I-smoothing outweighs them, and is toward the present model.

    Toward the ML statistics, it would undo the smoothing of the ML stages.
    """

    tau: NonNegative = 400.0

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.scale, mpe=True)

    @property
    def smoothing(self) -> dict[str, float]:
        # A state's weights are held by the frames of about ten Gaussians.
        return {"prior": self.tau, "weight_tau": 10 * (1 + self.tau)}
