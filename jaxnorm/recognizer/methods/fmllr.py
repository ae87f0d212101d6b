"""fMLLR for each speaker: in training (SAT) and at test."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxnorm.drivers.estimation import warn_backed_off
from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.compiling import compiled_quickly
from jaxnorm.progress import tracked
from jaxnorm.recognizer.acoustics.estimator import Estimator
from jaxnorm.recognizer.acoustics.model import Model
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.fit import Aligned, AnyFit, Fit
from jaxnorm.recognizer.front.chain import STEPS, FrontEnd
from jaxnorm.recognizer.front.speaker_transforms import PerSpeakerStep
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.outline import SHARED, Outline
from jaxnorm.recognizer.planning.settings import Count, NonNegative, Positive, Share, Structure
from jaxnorm.recognizer.statistics.labels import observed
from jaxnorm.recognizer.statistics.linear import speaker_fmllr
from jaxnorm.recognizer.statistics.speakers import SpeakerGroups
from jaxnorm.recognizer.training.alignment import realign
from jaxnorm.recognizer.training.em import reestimate
from jaxnorm.transforms.affine import Affine, Estimate, Status
from jaxnorm.transforms.basis import FmllrBasis
from jaxnorm.transforms.prior import SPREAD, TransformPrior
from jaxnorm.transforms.rows import RowStatistics, estimate_rows, from_step
from jaxnorm.transforms.structure import block_width, requested_status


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
            start = jax.device_get(
                compiled_quickly(from_step)(self.learned.mean, self.learned.origin)
            )
        else:
            dims = self.gmm.means.shape[-1]
            start = Affine._make((np.eye(dims, dtype=np.float32), np.zeros(dims, np.float32)))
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
        speech, dims = work.speech, self.gmm.means.shape[-1]
        current, form = self.starting_transforms(len(speech.names)), (self.structure, self.blocks)
        priors = work.overrides.each("prior", self.prior).astype(np.float32)
        if self.learned is None and speech.scope != "past":
            # A further transform of the step's output, which needs only its structure's blocks.
            blocks = self.blocks if requested_status(*form) <= Status.BLOCK else dims
            output = replace(fit, front=replace(front, steps=(*front.steps, self)))
            groups, stats = self.statistics(output, work, blocks=blocks)
            found = groups.each(_further, None, stats, current, priors, form=(form[0], blocks))
        else:
            # A prior, like statistics of earlier utterances, is about the whole transform.
            groups, stats = self.statistics(replace(fit, front=front), work, current)
            estimator, stats = (
                Estimator(self.learned, spread, frames),
                groups.running(stats, speech),
            )
            found = groups.each(_whole, estimator, stats, priors, form=form)
        estimate = groups.fetched(found)
        warn_backed_off(estimate, speech.names, structure=self.structure, blocks=self.blocks)
        return replace(self, transforms=estimate.transform)

    def statistics(
        self, fit: Aligned, work: Workspace, current: Affine | None = None, blocks: int = 1
    ) -> tuple[SpeakerGroups, Iterator[RowStatistics]]:
        """Those of the fit's features, with posteriors under each speaker's `current` transform."""
        data = observed(fit, work, self.tying, silence_weight=self.silence_weight, keep=False)
        dims = data.frames.dims
        block_width(dims, self.blocks)
        groups = SpeakerGroups(data.shards, 2 * dims * (dims // blocks + 1) ** 2)
        return groups, speaker_fmllr(self.gmm, data, groups, current, blocks)


def _further(
    _: None, stats: RowStatistics, current: Affine, prior: Array, *, form: tuple[str, int]
) -> Estimate:
    estimate = estimate_rows(stats, structure=form[0], blocks=form[1], prior=prior)
    return estimate._replace(transform=current.then(estimate.transform))


def _whole(
    estimator: Estimator, stats: RowStatistics, prior: Array, *, form: tuple[str, int]
) -> Estimate:
    return estimator.estimate(stats, prior, structure=form[0], blocks=form[1])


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
    By default, `frames` are each speaker's `widened_frames`.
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
