"""Deltas and splicing."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec

from jaxnorm.drivers.context import with_context
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front_end import STEPS, Step
from jaxnorm.recognizer.outline import Outline
from jaxnorm.recognizer.overrides import Overrides
from jaxnorm.recognizer.speech import Features, Speech
from jaxnorm.recognizer.workspace import Workspace


@STEPS.add
@dataclass(frozen=True)
class DeltasStep(Step):
    name: ClassVar = "deltas"
    stored_name: ClassVar = "DeltasStep"
    order: int

    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        return with_context(features, deltas=self.order, frames=0)


@STAGES.add
class Deltas(Stage, frozen=True, tag="deltas"):
    order: Annotated[int, msgspec.Meta(ge=1, le=8)] = 2

    def plan(self, outline: Outline) -> Outline:
        return DeltasStep.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        return fit.then(DeltasStep(self.order))


@STEPS.add
@dataclass(frozen=True)
class SpliceStep(Step):
    name: ClassVar = "splice"
    stored_name: ClassVar = "SpliceStep"
    context: int

    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        return with_context(features, deltas=0, frames=self.context)


@STAGES.add
class Splice(Stage, frozen=True, tag="splice"):
    context: Annotated[int, msgspec.Meta(ge=1, le=50)] = 4

    def plan(self, outline: Outline) -> Outline:
        return SpliceStep.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        return fit.then(SpliceStep(self.context))
