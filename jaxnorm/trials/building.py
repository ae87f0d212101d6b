"""Turn a system and some utterances into a `Trial`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, takewhile
from typing import Any

import jax
import numpy as np

from jaxnorm.errors import some, warn
from jaxnorm.hmm.graph import end_to_end
from jaxnorm.hmm.trellis import HubRows, Trellis, with_transitions
from jaxnorm.io.language.tags import is_tag
from jaxnorm.parallel.batching import pad_stack
from jaxnorm.recognizer.fit import AnyFit, Fit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.fmllr import FmllrStep
from jaxnorm.recognizer.recognition.decoding import decode, decoder_of, lattices_of
from jaxnorm.recognizer.statistics.silence import with_best_kinds
from jaxnorm.recognizer.system import System
from jaxnorm.search.competitors import weighted
from jaxnorm.search.decoder import PASS_WEIGHTS, Decoded
from jaxnorm.search.graphs import (
    WordGraph,
    most_hub_rows,
    padded_states,
    stack_trellises,
    transcript_graph,
    trellis_of,
)
from jaxnorm.search.vocabulary import SILENCE
from jaxnorm.trials.recognition import UNSCORED, Acoustics
from jaxnorm.trials.trial import Names, Trial


def build_trial(system: System, work: Workspace) -> Trial:
    if system.model.network:
        warn("a trial scores with the system's mixtures alone, so its network is left out")
    fit, speech, front = Fit.of(system, work).without_network(), work.speech, system.front
    first_pass = Fit.of(replace(system.first_pass or system, search=system.search), work)
    decoded = decode(first_pass, work, range(len(speech.keys)), PASS_WEIGHTS)
    fit = replace(fit, units=np.concatenate([one.path.units for one in decoded]))
    fit = replace(fit, units=with_best_kinds(fit, work, fit.units))

    # The trial holds the pure steps at the end of the chain. All earlier ones are applied now.
    steps = list(takewhile(callable, (step.pure for step in reversed(front.steps))))[::-1]
    features = work.features(front.before(len(front.steps) - len(steps)))
    lengths = np.array(work.lengths(front))
    spoken = [one.words or () for one in speech.utterances]
    names = dict.fromkeys([*fit.vocabulary.words, *(word for words in spoken for word in words)])
    numbers = {word: number for number, word in enumerate(names)}
    transcripts, spelled = _transcripts(fit, work)
    priors = [step.learned for step in front.steps if isinstance(step, FmllrStep)]
    frames = max(lengths.max(), 1)
    states = [np.where(units < 0, -1, fit.tying[units]) for units in fit.alignment(work)]
    fields: dict[str, Any] = {
        "features": pad_stack(features, len(features), frames),
        "mask": np.arange(frames) < lengths[:, None],
        "speakers": speech.speaker,
        "members": _stacked(speech.members),
        "words": _stacked([[numbers[w] for w in words if not is_tag(w)] for words in spoken]),
        "model": Acoustics(fit.density, fit.state_phones == SILENCE, fit.silences),
        "decoding": _trellis(fit, _decoding_graphs(fit, work, decoded)),
        "transcripts": _trellis(fit, transcripts),
        "spelled": spelled,
        "first_pass": _stacked(states),
        "prior": priors[-1] if priors else None,
        "lm_weight": np.float32(system.weights[0]),
        "word_penalty": np.float32(system.weights[1]),
        "frame_seconds": np.float32(front.frame_seconds),
        "steps": tuple(steps),
    }
    return Trial(**jax.device_put(fields), keys=Names(speech.keys), vocabulary=Names(names))


def _stacked(rows: Sequence[Sequence[int] | np.ndarray]) -> np.ndarray:
    width = max(*map(len, rows), 1)
    return np.stack([end_to_end([np.array(row, np.int32)], width, -1) for row in rows])


def _decoding_graphs(
    fit: AnyFit, work: Workspace, decoded: Sequence[Decoded]
) -> WordGraph | list[WordGraph]:
    decoder, lengths = decoder_of(fit), work.lengths(fit.front)
    if graph := decoder.exact_graph(np.array(lengths), 1):
        return graph
    lattices = lattices_of(fit, work, decoded)
    return list(map(partial(decoder.lattice_graph, whole_model=True), lattices, lengths))


def _transcripts(fit: AnyFit, work: Workspace) -> tuple[list[WordGraph], np.ndarray]:
    """The graph of each, and whether all its words are there."""
    vocabulary, graphs, spelled = fit.vocabulary, [], []
    known = set(compress(vocabulary.words, vocabulary.decodable))
    for one in work.speech.utterances:
        words = [word for word in one.words or () if word in known]
        graph = transcript_graph(vocabulary, words, fit.lexical)
        graphs.append(weighted(graph, vocabulary.grammar(), vocabulary.indices(words)))
        spelled.append(all(word in known or is_tag(word) for word in one.words or ()))
    if lacking := [key for key, whole in zip(work.speech.keys, spelled, strict=True) if not whole]:
        warn(f"words that the lexicon lacks are left out of the graphs of {some(lacking)}")
    return graphs, np.array(spelled)


def _trellis(fit: AnyFit, graphs: WordGraph | list[WordGraph]) -> Trellis:
    """With the model's transitions, and with words in the place of pronunciations."""
    if isinstance(graphs, WordGraph):
        trellis = trellis_of(graphs, fit.tying)
    else:
        trellis = stack_trellises(graphs, fit.tying, len(graphs), padded_states(graphs))
        trellis = trellis._replace(hub_rows=HubRows(most_hub_rows(graphs)))
    words = fit.vocabulary.spellings.word
    is_unscored = np.array([is_tag(word) for word in fit.vocabulary.words])[words]
    begins = np.append(np.where(is_unscored, UNSCORED, words), -1)[trellis.begins]
    return with_transitions(trellis._replace(begins=begins), fit.model.stay)
