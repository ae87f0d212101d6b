"""Run a step of a user's own without trusting it."""

from collections.abc import Hashable

import numpy as np

from jaxnorm.drivers.ragged import CheckedFeatures
from jaxnorm.errors import InputError, quoted
from jaxnorm.io.stored.user_code import code_name, is_ours
from jaxnorm.recognizer.front.chain import Step
from jaxnorm.recognizer.front.framewise import FramewiseStep
from jaxnorm.recognizer.front.overrides import Overrides
from jaxnorm.recognizer.front.speech import Features, Speech


class Held:
    """Equal only to a holder of the same object, which need not be hashable."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and other.held is self.held


def step_key(step: Step) -> Hashable:
    """Steps with one key give the same output."""
    if isinstance(step, FramewiseStep):
        frame_map = step.frame_map
        return frame_map.deltas, frame_map.splice, *map(Held, frame_map.transforms)
    return step if is_ours(type(step)) else Held(step)


def applied(step: Step, features: Features, speech: Speech, overrides: Overrides) -> Features:
    """The step's output. A user's gets copies, as other systems go on from the same features."""
    if is_ours(type(step)):
        return step.apply(features, speech, overrides)
    found = step.apply([np.array(x) for x in features], speech, overrides)
    try:
        return _checked(found, features, speech)
    except InputError as error:
        raise InputError(f"the output of {code_name(type(step))}: {error}") from None


def _checked(found: Features, features: Features, speech: Speech) -> Features:
    if not isinstance(found, list | tuple) or len(found) != len(features):
        raise InputError(f"expected a list of {len(features)} matrices, one for each utterance")
    names = [f"{one.key} of {one.speaker}" for one in speech.utterances]
    matrices = CheckedFeatures(dict(zip(names, found, strict=True))).matrices
    for key, x, y in zip(speech.keys, features, matrices, strict=True):
        if len(y) != len(x):
            raise InputError(f"{quoted(key)} has {len(y)} frames; it must keep its {len(x)}")
    return [y.astype(np.float32, copy=False) for y in matrices]
