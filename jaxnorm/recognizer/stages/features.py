"""Stages that add a step to the front end, or take steps away."""

import io
from typing import Annotated, Literal

import msgspec
import numpy as np

from jaxnorm.drivers.normalizers import fit_normalizer, fit_reference
from jaxnorm.normalize.methods import find_method
from jaxnorm.parallel.processes import gather_bytes, total
from jaxnorm.recognizer.front_end import DeltasStep, NormalizeStep, SpliceStep
from jaxnorm.recognizer.settings import Action, Count, Few
from jaxnorm.recognizer.speech import Features, Speech
from jaxnorm.recognizer.system import Fit

_SAMPLE_FRAMES = 200_000


class Normalize(Action, frozen=True, kw_only=True, tag="normalize"):
    """A reference, and a normalizer that is `per` "global", are fitted on the training set."""

    method: str
    per: Literal["utterance", "speaker", "global"] = "speaker"
    steps: Few = 5
    components: Count = 2
    window: Count = 600
    arma: Few = 0

    def __post_init__(self) -> None:
        find_method(self.method)

    def run(self, fit: Fit, speech: Speech) -> Fit:
        fitted = None
        if self.per == "global" or find_method(self.method).fit_reference:
            sample = _sample(fit.features(speech))
            fitted = fit_reference(sample, self.method)
            if self.per == "global":
                options = {"steps": self.steps, "components": self.components}
                fitted = fit_normalizer(sample, self.method, reference=fitted, **options)
        step = NormalizeStep(**msgspec.structs.asdict(self), fitted=fitted)
        return fit.with_features(fit.system.front.then(step))


def _sample(features: Features) -> Features:
    """Evenly spaced frames from the utterances of every process."""
    stride = int(total(sum(map(len, features))) // _SAMPLE_FRAMES) + 1
    np.save(own := io.BytesIO(), np.concatenate([x[::stride] for x in features]))
    return [np.load(io.BytesIO(part)) for part in gather_bytes(own.getvalue())]


class Deltas(Action, frozen=True, tag="deltas"):
    order: Annotated[int, msgspec.Meta(ge=1, le=8)] = 2

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return fit.with_features(fit.system.front.then(DeltasStep(self.order)))


class Splice(Action, frozen=True, tag="splice"):
    context: Annotated[int, msgspec.Meta(ge=1, le=50)] = 4

    def run(self, fit: Fit, speech: Speech) -> Fit:
        return fit.with_features(fit.system.front.then(SpliceStep(self.context)))


class Drop(Action, frozen=True, tag="drop"):
    """Remove the last step of a kind, and every step after it."""

    step: Literal["normalize", "deltas", "splice", "linear", "fmllr"]

    def run(self, fit: Fit, speech: Speech) -> Fit:
        front = fit.system.front
        places = [index for index, step in enumerate(front.steps) if step.name == self.step]
        return fit.with_features(front.before(places[-1]))
