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
from jaxnorm.recognizer.recognition.decoding import decode, decoder_of, force_align
from jaxnorm.recognizer.statistics.silence import with_best_kinds
from jaxnorm.recognizer.system import System
from jaxnorm.search.decoder import PASS_WEIGHTS, Decoded
from jaxnorm.search.paths import Path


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
    guide: AnyFit | None = Fit.of(first_pass, work)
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

    def units(self, fit: AnyFit) -> Int[np.ndarray, " frames"]:
        """The unit at each frame that adaptation may use, and -1 at the others."""
        work, lengths = self.work, self.work.lengths(fit.front)
        masks = work.overrides.usable(work.speech, lengths)
        members = [index for index, mask in enumerate(masks) if mask.any()]
        if self.supervised:
            members = [i for i in members if work.speech.utterances[i].words is not None]
            graphs = work.graphs(fit.vocabulary)
            paths = force_align(fit, work, members, [graphs[index] for index in members]).fetched()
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
