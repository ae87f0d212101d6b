"""Any normalizer, as a step of the front end."""

import io
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, cast

import msgspec
import numpy as np

from jaxnorm.drivers.normalizers import (
    apply_normalizer,
    fit_normalizer,
    fit_reference,
    normalize_utterances,
)
from jaxnorm.errors import InputError
from jaxnorm.io.user_code import UserFunction
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import Reference, find_method, options_of
from jaxnorm.parallel.processes import gather_bytes, total
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front_end import STEPS, Step
from jaxnorm.recognizer.outline import Outline
from jaxnorm.recognizer.overrides import Overrides
from jaxnorm.recognizer.settings import Count, Few
from jaxnorm.recognizer.speech import Features, Speech
from jaxnorm.recognizer.workspace import Workspace

_SAMPLE_FRAMES = 200_000
_OPTIONS = _STEPS, _COMPONENTS, _WINDOW = 5, 2, 600


@STEPS.add
@dataclass(frozen=True, eq=False)
class NormalizeStep(Step):
    """`fitted` is the reference of "heq" or "transport" or, `per` "global", the normalizer."""

    name: ClassVar = "normalize"
    stored_name: ClassVar = "NormalizeStep"
    method: str | UserFunction
    per: str
    steps: int
    components: int
    window: int
    arma: int
    fitted: Normalizer | Reference | None

    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        arma = overrides.each("arma", self.arma).astype(int)[speech.speaker]
        if self.per == "global":
            return apply_normalizer(cast(Normalizer, self.fitted), features, arma=arma)
        steps = overrides.each("steps", self.steps).astype(int)[speech.speaker]
        pools_frames = self.per == "speaker" and self.method != "sliding-mvn"
        limited = pools_frames and overrides.limits_frames
        masks = overrides.usable(speech, features) if limited else None
        sizes: dict[str, Any] = {"components": self.components, "window": self.window}
        # Empty utterances were named when their features were extracted.
        real = [index for index, x in enumerate(features) if len(x)]
        found = normalize_utterances(
            [features[i] for i in real],
            self.method if isinstance(self.method, str) else self.method.function,
            speakers=[speech.utterances[i].speaker for i in real],
            per=self.per,
            reference=cast(Reference | None, self.fitted),
            fit_masks=masks and [masks[i] for i in real],
            arma=arma[real],
            **options_of(self.method, steps=steps[real], **sizes),
        )
        changed = dict(zip(real, found, strict=True))
        dims = (found or features)[0].shape[1]  # a user's function may have changed them
        return [
            changed.get(index, np.zeros((0, dims), x.dtype)) for index, x in enumerate(features)
        ]


@STAGES.add
class Normalize(Stage, frozen=True, kw_only=True, tag="normalize"):
    """A reference, and a normalizer that is `per` "global", are fitted on the training set."""

    overridable: ClassVar = ("seconds", "steps", "arma")
    method: Any  # a name or a `UserFunction`, a union that msgspec cannot take
    per: Literal["utterance", "speaker", "global"] = "speaker"
    steps: Few = _STEPS
    components: Count = _COMPONENTS
    window: Count = _WINDOW
    arma: Few = 0

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            find_method(self.method)
        elif not isinstance(self.method, UserFunction):
            raise InputError(f"method is {self.method!r}; give a normalizer's name or a function")
        elif self.per == "global":
            raise InputError(
                f"{self.method} has no fitted form to keep from training, so it cannot be per "
                '"global"; write a Stage that fits it'
            )
        elif (self.steps, self.components, self.window) != _OPTIONS:
            raise InputError(f"{self.method} takes no steps, components or window")

    def plan(self, outline: Outline) -> Outline:
        return NormalizeStep.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        fitted: Normalizer | Reference | None = None
        needs_reference = isinstance(self.method, str) and find_method(self.method).fit_reference
        if self.per == "global" or needs_reference:
            sample = _sample(fit.features(work))
            fitted = reference = fit_reference(sample, self.method)
            if self.per == "global":
                options = {"steps": self.steps, "components": self.components}
                fitted = fit_normalizer(sample, self.method, reference=reference, **options)
        step = NormalizeStep(**msgspec.structs.asdict(self), fitted=fitted)
        return fit.then(step)


def _sample(features: Features) -> Features:
    """Evenly spaced frames from the utterances of every process."""
    stride = int(total(sum(map(len, features))) // _SAMPLE_FRAMES) + 1
    own = io.BytesIO()
    np.save(own, np.concatenate([x[::stride] for x in features]))
    return [np.load(io.BytesIO(part)) for part in gather_bytes(own.getvalue())]
