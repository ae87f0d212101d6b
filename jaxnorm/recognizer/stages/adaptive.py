"""Speaker-adaptive training: normalize the training speakers as a pass will new ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import msgspec
import numpy as np

from jaxnorm.drivers.estimation import sat_update
from jaxnorm.gmm.statistics import Moments
from jaxnorm.recognizer.front_end import FmllrStep, Warping
from jaxnorm.recognizer.passes import FmllrSettings, MllrSettings, each_speakers_moments
from jaxnorm.recognizer.settings import Action, Count
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import Fit
from jaxnorm.recognizer.training import VARIANCE_FLOOR, realign, reestimate
from jaxnorm.recognizer.warping import with_best_warps


def _with_first_pass(fit: Fit) -> Fit:
    """The last speaker-independent system gives new speakers their first hypotheses."""
    return fit.with_system(first_pass=fit.system.first_pass or fit.system)


class Vtln(Action, frozen=True, tag="vtln"):
    """Warp each speaker by one of `warps` factors within `reach` of 1, in turn with EM."""

    iterations: Count = 2
    warps: Annotated[int, msgspec.Meta(ge=2, le=101)] = 11
    reach: Annotated[float, msgspec.Meta(gt=0, le=0.5)] = 0.15

    def run(self, fit: Fit, speech: Speech) -> Fit:
        candidates = tuple(
            np.linspace(1 - self.reach, 1 + self.reach, self.warps).round(6).tolist()
        )

        def aimed(fit: Fit) -> Fit:
            front = fit.system.front
            warping = Warping(candidates, front.steps, fit.gmm, fit.model.tying)
            return fit.with_system(front=replace(front, warping=warping))

        fit = aimed(_with_first_pass(fit))
        for _ in range(self.iterations):
            fit = aimed(reestimate(with_best_warps(fit, speech), speech, 3))
        return fit


class Sat(FmllrSettings, frozen=True, tag="sat"):
    """fMLLR for each speaker, in turn with EM. Directly after itself, it goes on from there."""

    iterations: Count = 3

    def run(self, fit: Fit, speech: Speech) -> Fit:
        fit = _with_first_pass(fit)
        front, step = fit.system.front, self.step(fit)
        if front.steps and isinstance(last := front.steps[-1], FmllrStep):
            front, step = front.before(-1), replace(step, transforms=last.transforms)
        features = front.features(speech)
        for done in range(self.iterations):
            step = replace(step, gmm=fit.gmm).estimated(features, speech, fit.alignment(speech))
            fit = fit.with_system(front=front.then(step))
            if done == self.iterations - 1:
                fit = realign(fit, speech)
            fit = reestimate(fit, speech, 2)
        return fit


class MeanSat(MllrSettings, frozen=True, tag="mean-sat"):
    """One iteration of ML-SAT: each speaker's MLLR transforms, then the means and variances."""

    def run(self, fit: Fit, speech: Speech) -> Fit:
        fit = self.adapted(realign(_with_first_pass(fit), speech), speech, silence_weight=1.0)
        moments = list(each_speakers_moments(fit, speech, fit.labels))
        return update_canonical(fit, moments, smoothing=fit.model.smoothing)


def update_canonical(fit: Fit, moments: Sequence[Moments], *, smoothing: float) -> Fit:
    """Eq. 7 of Tsakalidis et al. and the variances, from each speaker's moments."""
    assert fit.means
    speakers = list(zip(moments, fit.means.by_speaker(), strict=True))
    options = {"variance_floor": VARIANCE_FLOOR, "smoothing": smoothing, "min_count": 1.0}
    return fit.with_density(sat_update(fit.gmm, speakers, fit.means.tree.classes, **options))
