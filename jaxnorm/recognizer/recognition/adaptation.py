"""Adapt a trained system to new speakers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError
from jaxnorm.parallel.threads import one_blas_thread
from jaxnorm.recognizer.actions import PASSES, Pass
from jaxnorm.recognizer.fit import AnyFit, Fit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.recognition.decoding import (
    decode,
    decoder_of,
    long_members,
    place_transcripts,
)
from jaxnorm.recognizer.statistics.silence import with_best_kinds
from jaxnorm.recognizer.system import System
from jaxnorm.search.decoder import PASS_WEIGHTS, Decoded
from jaxnorm.search.imperfect import Placed
from jaxnorm.search.paths import Path

_MOSTLY = 0.99  # of a recording's frames; less than the rest hardly moves a normalizer


def finished(fit: AnyFit, passes: Sequence[Pass] | None) -> System:
    """The trained system without its training speakers. `passes` default to the matching ones."""
    if passes is None:
        kinds = sorted(PASSES.values(), key=lambda kind: kind.depth)
        passes = [adaptation for kind in kinds for adaptation in kind.matching(fit)]
    return replace(fit.system, front=fit.front.for_new_speakers(), passes=tuple(passes))


@one_blas_thread()
def adapt(system: System, work: Workspace, *, supervised: bool = False) -> AnyFit:
    """Run the system's passes, each on the hypotheses of the one before.

    If `supervised`, they learn from transcripts, and only from the utterances that have one.
    """
    fit, evidence = Fit.of(system, work), Evidence(work, supervised=supervised)
    first_pass = replace(system.first_pass or system, search=system.search)
    unadapted = Fit.of(first_pass, work)
    if supervised:
        evidence.leave_out_misfits(unadapted)
    guide: AnyFit | None = unadapted
    passes = cast(Sequence[Pass], system.passes)
    for done, adaptation in enumerate(passes, 1):
        if guide and (done == 1 or adaptation.decodes_again):
            fit = replace(fit, units=with_best_kinds(fit, work, evidence.units(guide)))
        fit = adaptation.run(fit, work)
        if not isinstance(fit, Fit):
            raise InputError(
                f"pass {done} ({adaptation.name}) returned {type(fit).__name__}, not a Fit"
            )
        waiting = any(later.is_awaited(fit) for later in passes[done:])
        guide = None if waiting else fit
    return fit


class Evidence:
    """What the passes learn from. It keeps the first pass's lattices for the later ones."""

    def __init__(self, work: Workspace, *, supervised: bool) -> None:
        self.work, self.supervised = work, supervised
        self._decoded: list[Decoded] = []
        self._placed: dict[int, Placed] = {}

    def leave_out_misfits(self, fit: AnyFit) -> None:
        """Keep music and other voices out of the normalizers of long recordings.

        If there are none, the paths serve the next call of `units`, which must be with this fit.
        """
        long = long_members(fit, self.work)
        placed = dict(zip(long, place_transcripts(fit, self.work, long), strict=True))
        fitting = {at: one.path.units >= 0 for at, one in placed.items() if one.path.found}
        if fitting := {at: mask for at, mask in fitting.items() if mask.mean() < _MOSTLY}:
            self.work.normalize_on(fitting)
        else:
            self._placed = placed

    def units(self, fit: AnyFit) -> Int[np.ndarray, " frames"]:
        """The unit at each frame that adaptation may use, and -1 at the others."""
        work, lengths = self.work, self.work.lengths(fit.front)
        masks = work.overrides.usable(work.speech, lengths)
        members = [index for index, mask in enumerate(masks) if mask.any()]
        if self.supervised:
            members = [i for i in members if work.speech.utterances[i].words is not None]
            placed, self._placed = self._placed, {}
            others = [index for index in members if index not in placed]
            placed |= dict(zip(others, place_transcripts(fit, work, others), strict=True))
            paths = [placed[index].path for index in members]
        else:
            paths = self._recognized(fit, members)
        units = [np.full(length, -1, np.int32) for length in lengths]
        for index, path in zip(members, paths, strict=True):
            units[index] = np.where(masks[index], path.units, -1)
        return np.concatenate(units)

    def _recognized(self, fit: AnyFit, members: Sequence[int]) -> list[Path]:
        fit = replace(fit, search=fit.search.for_adapting)
        if self._decoded:
            likelihoods = fit.likelihoods(self.work, members)
            self._decoded = decoder_of(fit).paths_again(likelihoods, self._decoded)
        else:
            self._decoded = decode(fit, self.work, members, PASS_WEIGHTS)
        return [one.path for one in self._decoded]
