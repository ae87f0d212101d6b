"""Take steps, or the frames of pauses, away from the front end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

from jaxnorm.errors import InputError, suggest
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import Outline


@STAGES.add
class Drop(Stage, frozen=True, tag="drop"):
    """Remove the last step of a kind, and every step after it."""

    step: str

    def plan(self, outline: Outline) -> Outline:
        return replace(outline, steps=outline.steps[: self._place(outline.steps)]).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        place = self._place([step.name for step in fit.front.steps])
        return fit.with_features(fit.front.before(place))

    def _place(self, names: Sequence[str]) -> int:
        places = [index for index, name in enumerate(names) if name == self.step]
        if not places:
            raise InputError(f"the front end has no {self.step!r} step{suggest(self.step, names)}")
        return places[-1]


@STAGES.add
class DropPauses(Stage, frozen=True, tag="drop-pauses"):
    """Frame dropping: long pauses are cut down to about 0.2 s, in training and at test."""

    needs_audio: ClassVar = True

    def plan(self, outline: Outline) -> Outline:
        if outline != Outline():
            raise InputError("it changes which frames there are, so it must be the first stage")
        return outline

    def run(self, fit: Draft, work: Workspace) -> Draft:
        return replace(fit, front=replace(fit.front, drops_pauses=True))
