"""Adapt a trained system to new speakers, and recognize or align their speech."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.recognizer.graphs import WordGraph, decoding_graph
from jaxnorm.recognizer.passes import Pass, SatPass, matching_passes
from jaxnorm.recognizer.search import align, decode
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import PASS_WEIGHTS, Fit, System


def finished(fit: Fit, passes: Sequence[Pass] | None) -> System:
    """The trained system without its training speakers. `passes` default to the matching ones."""
    passes = matching_passes(fit) if passes is None else tuple(passes)
    return replace(fit.system, front=fit.system.front.for_new_speakers(), passes=passes)


def adapt(system: System, speech: Speech, *, supervised: bool = False) -> Fit:
    """Run the system's passes, each on the hypotheses of the one before.

    If `supervised`, they learn from transcripts, and only from the utterances that have one.
    """
    fit = Fit(system)
    guide: Fit | None = Fit(system.first_pass or system)
    for index, step in enumerate(system.passes):
        if guide:
            fit = replace(fit, units=evidence(guide, speech, supervised=supervised))
        fit = step.run(fit, speech)
        # Until its transforms are estimated, a SAT model knows less than the first pass did.
        pending = any(isinstance(later, SatPass) for later in system.passes[index + 1 :])
        waiting = pending and any(own.transforms is None for own in fit.system.front.fmllr_steps)
        guide = None if waiting else fit
    return fit


def evidence(fit: Fit, speech: Speech, *, supervised: bool) -> Int[np.ndarray, " frames"]:
    """The unit at each frame that adaptation may use, and -1 at the others."""
    features = fit.features(speech)
    masks, vocabulary = speech.usable(features), fit.system.vocabulary
    members = [index for index, mask in enumerate(masks) if mask.any()]
    if supervised:
        members = [index for index in members if speech.utterances[index].words is not None]
        graphs = [speech.graphs(vocabulary)[index] for index in members]
        paths, _ = force_align(fit, speech, members, graphs)
    else:
        graphs = [decoding_graph(vocabulary)] * len(members)
        paths = [own[0] for own in recognize(fit, speech, members, np.array([PASS_WEIGHTS]))]
    units = [np.full(len(x), -1, np.int32) for x in features]
    for index, graph, path in zip(members, graphs, paths, strict=True):
        units[index] = np.where(masks[index] & (path >= 0), graph.graph.label[path], -1)
    return np.concatenate(units)


def recognize(
    fit: Fit, speech: Speech, members: Sequence[int], weights: Float[np.ndarray, "settings 2"]
) -> list[Int[np.ndarray, "settings frames"]]:
    """The members' best paths through the decoding graph, under each pair of weights."""
    features = fit.features(speech)
    # Copies of a speaker in a sweep often have the same features, above all in the first pass.
    own_models = fit.speaker_models(speech.speaker) is not None
    keys = [i if own_models else hashlib.sha1(features[i].tobytes()).digest() for i in members]
    distinct = dict(zip(keys, members, strict=True))
    chosen = list(distinct.values())
    paths = decode(
        fit.model,
        [features[i] for i in chosen],
        decoding_graph(fit.system.vocabulary),
        weights,
        fit.speaker_models(speech.speaker[chosen]),
    )
    found = dict(zip(distinct, paths, strict=True))
    return [found[key] for key in keys]


def force_align(
    fit: Fit, speech: Speech, members: Sequence[int], graphs: Sequence[WordGraph]
) -> tuple[list[Int[np.ndarray, " frames"]], Float[np.ndarray, " members"]]:
    """The members' best paths through their own graphs, and the log-likelihoods along them."""
    features, adapted = fit.features(speech), fit.speaker_models(speech.speaker[list(members)])
    return align(fit.model, [features[i] for i in members], graphs, adapted)
