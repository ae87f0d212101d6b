"""VTLN: every candidate warp of a speaker goes through the front end side by side."""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, ClassVar

import msgspec
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.drivers.extraction import extract_warped
from jaxnorm.errors import InputError, warn
from jaxnorm.features.config import FeatureConfig
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.batching import map_padded
from jaxnorm.progress import tracked
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.fit import AnyFit, F, Fit
from jaxnorm.recognizer.front.chain import FrontEnd, Warping
from jaxnorm.recognizer.front.overrides import Overrides
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.user_steps import applied
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.fmllr import FmllrStep
from jaxnorm.recognizer.planning.outline import SHARED, SHARED_GMM, Fact, Outline
from jaxnorm.recognizer.planning.settings import Count
from jaxnorm.recognizer.training.em import reestimate
from jaxnorm.transforms.vtln import search_warp

WARPED = Fact("warped", 'it needs a "vtln" stage', of_model=False)

# Speakers are warped together, up to so many of them and so many frames over all warps.
_SPEAKERS, _WARPED_FRAMES = 8, 2**19


@STAGES.add
class Vtln(Stage, frozen=True, tag="vtln"):
    """Warp each speaker by one of `warps` factors within `reach` of 1, in turn with EM.

    Only audio can be warped. If it is `optional`, given features go without, with a warning.
    """

    overridable: ClassVar = ("seconds",)
    iterations: Count = 2
    warps: Annotated[int, msgspec.Meta(ge=2, le=101)] = 11
    reach: Annotated[float, msgspec.Meta(gt=0, le=0.5)] = 0.15
    optional: bool = False

    @property
    def needs_audio(self) -> bool:
        return not self.optional

    def plan(self, outline: Outline) -> Outline:
        outline.needs(*SHARED_GMM)
        if FmllrStep.name in outline.steps:
            raise InputError('it must come before "sat"')
        return outline.gives(WARPED)

    def run(self, fit: Fit[Gmm], work: Workspace) -> Fit[Gmm]:
        if self.optional and not _has_audio(fit):
            warn("VTLN is left out, as it needs audio and the corpus is read as features")
            return fit
        fit = fit.with_first_pass()
        for _ in tracked(range(self.iterations), "iterating VTLN"):
            fit = reestimate(_with_best_warps(fit, work, self._warping(fit)), work, 3)
        return replace(fit, front=replace(fit.front, warping=self._warping(fit)))

    def _warping(self, fit: Fit[Gmm]) -> Warping:
        candidates = np.linspace(1 - self.reach, 1 + self.reach, self.warps).round(6)
        return Warping(tuple(candidates.tolist()), fit.front.steps, fit.density, fit.tying)


@PASSES.add
class VtlnPass(Pass, frozen=True, tag="vtln"):
    """Choose the warps of a system trained with a "vtln" stage."""

    stored_name: ClassVar = "VtlnPass"

    @classmethod
    def matching(cls, trained: AnyFit) -> tuple[Pass, ...]:
        return (cls(),) if trained.front.warping else ()

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(WARPED, SHARED)

    def run(self, fit: AnyFit, work: Workspace) -> AnyFit:
        if not _has_audio(fit):  # its stage was optional, and left out
            return fit
        if fit.front.warping is None:  # a saved system has not been through `plan`
            raise InputError(f"pass vtln: {WARPED.remedy}")
        return _with_best_warps(fit, work, fit.front.warping)


def _has_audio(fit: AnyFit) -> bool:
    return isinstance(fit.front.config, FeatureConfig)


def _with_best_warps(fit: F, work: Workspace, warping: Warping) -> F:
    """The fit under each speaker's most likely warp, judged on the speech of its alignment."""
    units = work.speech.pooled(fit.alignment(work))
    shared = warping.gmm, np.array(warping.candidates, np.float32)
    best = []
    frames = np.bincount(work.speech.speaker, work.lengths(fit.front)) * len(warping.candidates)
    for speakers in tracked(_groups(frames), "trying warps"):
        items = []
        for speaker, x in zip(speakers, _warped(fit.front, work, warping, speakers), strict=True):
            spoken = fit.vocabulary.frame_weights(units[speaker], 0.0) > 0
            items.append((x[spoken], warping.tying[units[speaker][spoken]]))
        choices = map_padded(_choose, items, shared=shared, least=4096)
        best += [warping.candidates[choice] for choice in choices]
    return replace(fit, front=replace(fit.front, warps=tuple(best)))


def _groups(frames: Float[np.ndarray, " speakers"]) -> list[range]:
    starts = [0]
    for speaker in range(1, len(frames)):
        together = frames[starts[-1] : speaker + 1]
        if len(together) > _SPEAKERS or together.sum() > _WARPED_FRAMES:
            starts.append(speaker)
    return [range(*ends) for ends in pairwise([*starts, len(frames)]) if len(frames)]


def _warped(
    front: FrontEnd, work: Workspace, warping: Warping, speakers: range
) -> list[Float[np.ndarray, "frames warps dims"]]:
    """Each speaker's features under every warp. A copy of the speaker stands for each."""
    speech, candidates = work.speech, warping.candidates
    members = np.concatenate([speech.members[speaker] for speaker in speakers])
    utterances = [speech.utterances[index] for index in members]
    if not isinstance(front.config, FeatureConfig):
        raise InputError("VTLN warps the filterbank, so it needs audio")
    waves, keys = speech.waves(members, front.rate), [one.key for one in utterances]
    warps, heard = speech.warped(members, np.array([candidates])), work.heard(front)
    whole = extract_warped(waves, keys, front.rate, front.config, warps, seed=speech.seed)
    cepstra = [x[:, heard[member]] for x, member in zip(whole, members, strict=True)]

    named = zip(
        utterances, (speech.names[speaker] for speaker in speech.speaker[members]), strict=True
    )
    copies = Speech(
        [replace(one, speaker=f"{name} at warp {w}") for one, name in named for w in candidates]
    )
    overrides = Overrides([work.overrides.by_speaker[s] for s in speakers for _ in candidates])
    features = [x for one in cepstra for x in one]
    for step in warping.steps:
        features = applied(step, features, copies, overrides)

    pooled, each = copies.pooled(features), len(candidates)
    return [np.stack(pooled[at : at + each], axis=1) for at in range(0, len(pooled), each)]


def _choose(shared: tuple[Gmm, Array], item: tuple[Array, Array], mask: Array, _: None) -> Array:
    (gmm, candidates), (x, states) = shared, item
    return search_warp(gmm, x.swapaxes(0, 1), candidates, states, mask).choice
