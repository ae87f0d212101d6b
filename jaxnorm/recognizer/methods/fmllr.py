"""fMLLR for each speaker: in training (SAT) and at test."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxnorm.drivers.estimation import estimate_speakers, warn_backed_off
from jaxnorm.drivers.learned import Estimator, each_estimate, each_statistics
from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.batching import map_items
from jaxnorm.parallel.compiling import compiled_quickly
from jaxnorm.progress import tracked
from jaxnorm.recognizer.acoustics.model import Model
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.fit import Aligned, AnyFit, Fit
from jaxnorm.recognizer.front.chain import STEPS, FrontEnd
from jaxnorm.recognizer.front.speaker_transforms import PerSpeakerStep
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.outline import SHARED, Outline
from jaxnorm.recognizer.planning.settings import Count, NonNegative, Positive, Share, Structure
from jaxnorm.recognizer.training.em import realign, reestimate
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.basis import FmllrBasis
from jaxnorm.transforms.prior import SPREAD, TransformPrior
from jaxnorm.transforms.rows import from_step


@STEPS.add
@dataclass(frozen=True, eq=False)
class FmllrStep(PerSpeakerStep):
    """A transform for each speaker toward `gmm`, guided by any `learned` prior or basis."""

    name: ClassVar = "fmllr"
    stored_name: ClassVar = "FmllrStep"
    gmm: Gmm
    tying: Int[np.ndarray, " units"]
    structure: str
    blocks: int
    prior: float
    silence_weight: float
    learned: TransformPrior | FmllrBasis | None = None

    @classmethod
    def plan(cls, outline: Outline) -> Outline:
        return outline.needs_model().with_step(cls.name, merges=True)

    def aimed_at(self, model: Model[Gmm]) -> Self:
        return replace(self, gmm=model.density, tying=model.tying)

    def starting_transforms(self, speakers: int) -> Affine:
        """The present ones or, before there are any, the prior's mean or the identity."""
        if self.transforms:
            return self.transforms
        if isinstance(self.learned, TransformPrior):
            start = compiled_quickly(from_step)(self.learned.mean, self.learned.origin)
        else:
            start = Affine.identity(self.gmm.means.shape[-1])
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (speakers, *leaf.shape)), start)

    def estimated(
        self,
        front: FrontEnd,
        work: Workspace,
        fit: Aligned,
        *,
        spread: float = SPREAD,
        frames: float | None = None,
    ) -> Self:
        """One EM step from the present transforms. `front` gives the step's input."""
        if self.learned is None and work.speech.scope != "past":
            return self._with_further_transforms(front, work, fit)
        # A prior, like statistics of earlier utterances, is about the whole transform.
        speech = work.speech
        speakers = replace(fit, front=front).labelled(work, self.tying, self.silence_weight)
        current = self.starting_transforms(len(speakers))
        stats = each_statistics(self.gmm, speakers, current, len(fit.units))
        estimate = each_estimate(
            Estimator(self.learned, spread, frames),
            speech.running(stats),
            work.overrides.each("prior", self.prior),
            structure=self.structure,
            blocks=self.blocks,
        )
        warn_backed_off(estimate, speech.names, structure=self.structure, blocks=self.blocks)
        return replace(self, transforms=estimate.transform)

    def _with_further_transforms(self, front: FrontEnd, work: Workspace, fit: Aligned) -> Self:
        speech = work.speech
        now = replace(fit, front=replace(front, steps=(*front.steps, self)))
        estimate = estimate_speakers(
            self.gmm,
            now.labelled(work, self.tying, self.silence_weight),
            structure=self.structure,
            blocks=self.blocks,
            prior=work.overrides.each("prior", self.prior),
            names=speech.names,
        )
        if self.transforms is None:
            return replace(self, transforms=estimate.transform)
        pairs = zip(*self.transforms, *estimate.transform, strict=True)
        return replace(self, transforms=map_items(_composed, None, pairs, len(speech.names)))


def _composed(_shared: None, *parts: Array) -> Affine:
    return Affine(*parts[:2]).then(Affine(*parts[2:]))


def _fmllr_steps(front: FrontEnd) -> list[FmllrStep]:
    return [step for step in front.steps if isinstance(step, FmllrStep)]


class _FmllrSettings(Action, frozen=True, kw_only=True):
    overridable: ClassVar = ("seconds", "prior")
    structure: Structure = "full"
    blocks: Count = 1
    prior: NonNegative = 0.0
    silence_weight: Share = 0.1

    def step(self, fit: Fit[Gmm]) -> FmllrStep:
        settings = self.structure, self.blocks, self.prior, self.silence_weight
        return FmllrStep(fit.density, fit.tying, *settings)


@STAGES.add
class Sat(_FmllrSettings, Stage, frozen=True, tag="sat"):
    """fMLLR for each speaker, in turn with EM. Directly after itself, it goes on from there."""

    iterations: Count = 3

    def plan(self, outline: Outline) -> Outline:
        return FmllrStep.plan(outline)

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        fit = fit.with_first_pass()
        front, step = fit.front, self.step(fit)
        if front.steps and isinstance(last := front.steps[-1], FmllrStep):
            front, step = front.before(-1), replace(step, transforms=last.transforms)
        for done in tracked(range(1, self.iterations + 1), "iterating SAT"):
            step = step.aimed_at(fit.model).estimated(front, work, fit)
            fit = replace(fit, front=front.then(step))
            if done == self.iterations:
                fit = realign(fit, work)
            fit = reestimate(fit, work, 2)
        return fit


@PASSES.add
class SatPass(Pass, frozen=True, tag="sat"):
    """Estimate the transforms of a system trained with a "sat" stage, in `steps` EM steps.

    `spread` and `frames` are those of `estimate_with_prior`, for a system that has learned one.
    """

    stored_name: ClassVar = "SatPass"
    depth: ClassVar = 10
    steps: Count = 2
    spread: NonNegative = SPREAD
    frames: Positive | None = None

    @classmethod
    def matching(cls, trained: AnyFit) -> tuple[Pass, ...]:
        return (cls(), cls()) if _fmllr_steps(trained.front) else ()

    def plan(self, outline: Outline) -> Outline:
        if FmllrStep.name not in outline.steps:
            raise InputError('it needs a "sat" stage; without one, use a "fmllr" pass')
        return outline.needs(SHARED)

    def is_awaited(self, fit: AnyFit) -> bool:
        return any(step.transforms is None for step in _fmllr_steps(fit.front))

    def run(self, fit: AnyFit, work: Workspace) -> AnyFit:
        front = fit.front
        for _ in range(self.steps):
            front = self._improved(front, work, fit)
        return replace(fit, front=front)

    def _improved(self, front: FrontEnd, work: Workspace, fit: Aligned) -> FrontEnd:
        """The chain with each fMLLR step improved in turn."""
        done = front.before(0)
        for step in front.steps:
            if isinstance(step, FmllrStep):
                step = step.estimated(done, work, fit, spread=self.spread, frames=self.frames)
            done = replace(done, steps=(*done.steps, step))
        return done


@PASSES.add
class FmllrPass(_FmllrSettings, Pass, frozen=True, tag="fmllr"):
    """One more transform of the final features, in `steps` EM steps."""

    stored_name: ClassVar = "FmllrPass"
    steps: Count = 2
    decode: bool = True

    @property
    def decodes_again(self) -> bool:
        return self.decode

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        step = self.step(fit)
        for _ in range(self.steps):
            step = step.estimated(fit.front, work, fit)
        return replace(fit, front=fit.front.then(step))
