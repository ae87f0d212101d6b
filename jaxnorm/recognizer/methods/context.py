"""Deltas and splicing."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec

from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front.chain import STEPS
from jaxnorm.recognizer.front.framewise import FrameMap, FramewiseStep
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import Outline


@STEPS.add
@dataclass(frozen=True)
class DeltasStep(FramewiseStep):
    name: ClassVar = "deltas"
    stored_name: ClassVar = "DeltasStep"
    order: int

    @property
    def frame_map(self) -> FrameMap:
        return FrameMap(deltas=self.order)


@STAGES.add
class Deltas(Stage, frozen=True, tag="deltas"):
    order: Annotated[int, msgspec.Meta(ge=1, le=8)] = 2

    def plan(self, outline: Outline) -> Outline:
        return DeltasStep.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        return fit.then(DeltasStep(self.order))


@STEPS.add
@dataclass(frozen=True)
class SpliceStep(FramewiseStep):
    name: ClassVar = "splice"
    stored_name: ClassVar = "SpliceStep"
    context: int

    @property
    def frame_map(self) -> FrameMap:
        return FrameMap(splice=self.context)


@STAGES.add
class Splice(Stage, frozen=True, tag="splice"):
    context: Annotated[int, msgspec.Meta(ge=1, le=50)] = 4

    def plan(self, outline: Outline) -> Outline:
        return SpliceStep.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        return fit.then(SpliceStep(self.context))
