"""Adapt a trained system to new speakers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxnorm.recognizer.actions import PASSES, Pass
from jaxnorm.recognizer.decoding import decode, force_align
from jaxnorm.recognizer.fit import AnyFit, Fit
from jaxnorm.recognizer.system import PASS_WEIGHTS, System
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.graphs import decoding_graph


def finished(fit: AnyFit, passes: Sequence[Pass] | None) -> System:
    """The trained system without its training speakers. `passes` default to the matching ones."""
    if passes is None:
        kinds = sorted(PASSES.values(), key=lambda kind: kind.depth)
        passes = [own for kind in kinds for own in kind.matching(fit)]
    return replace(fit.system, front=fit.front.for_new_speakers(), passes=tuple(passes))


def adapt(system: System, work: Workspace, *, supervised: bool = False) -> AnyFit:
    """Run the system's passes, each on the hypotheses of the one before.

    If `supervised`, they learn from transcripts, and only from the utterances that have one.
    """
    fit = Fit.of(system, work)
    guide: AnyFit | None = Fit.of(system.first_pass or system, work)
    for done, own in enumerate(system.passes, 1):
        if guide:
            fit = replace(fit, units=evidence(guide, work, supervised=supervised))
        fit = own.run(fit, work)
        waiting = any(later.is_awaited(fit) for later in system.passes[done:])
        guide = None if waiting else fit
    return fit


def evidence(fit: AnyFit, work: Workspace, *, supervised: bool) -> Int[np.ndarray, " frames"]:
    """The unit at each frame that adaptation may use, and -1 at the others."""
    features = fit.features(work)
    masks = work.overrides.usable(work.speech, features)
    members = [index for index, mask in enumerate(masks) if mask.any()]
    if supervised:
        members = [index for index in members if work.speech.utterances[index].words is not None]
        graphs = [work.graphs(fit.vocabulary)[index] for index in members]
        paths = [path.states for path in force_align(fit, work, members, graphs)]
    else:
        graphs = [decoding_graph(fit.vocabulary)] * len(members)
        paths = [own[0] for own in decode(fit, work, members, np.array([PASS_WEIGHTS]))]
    units = [np.full(len(x), -1, np.int32) for x in features]
    for index, graph, path in zip(members, graphs, paths, strict=True):
        units[index] = np.where(masks[index] & (path >= 0), graph.graph.label[path], -1)
    return np.concatenate(units)
