"""Use a trained system on new audio, a few speakers at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnorm.corpus.loading import Utterance, by_speaker, load_utterances, spoken_words
from jaxnorm.errors import InputError, some, suggest, warn
from jaxnorm.io.streams import PathLike
from jaxnorm.io.text import split_words
from jaxnorm.recognizer.adaptation import adapt
from jaxnorm.recognizer.decoding import decode, force_align
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.storage import load_system
from jaxnorm.recognizer.system import System
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.graphs import WordGraph, decoding_graph

_CHUNK_UTTERANCES = 256


class Span(NamedTuple):
    """A word or a phone, with its start and end in seconds."""

    label: str
    start: float
    end: float


class Transcript(NamedTuple):
    """One utterance. `features` are those that the last pass saw, adapted to the speaker."""

    key: str
    words: list[Span]
    phones: list[Span]
    duration: float
    features: Float[np.ndarray, "frames dims"]

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)


def transcribe(
    system: System | PathLike,
    audio: PathLike,
    *,
    utt2spk: PathLike | None = None,
    allow_commands: bool = False,
) -> Iterator[Transcript]:
    """Recognize a data directory, a folder of audio, a wav.scp or one file, speaker by speaker."""
    utterances = load_utterances(audio, utt2spk=utt2spk, allow_commands=allow_commands)
    return transcribe_utterances(_loaded(system), utterances)


def align(
    system: System | PathLike,
    audio: PathLike,
    *,
    text: Mapping[str, str] | None = None,
    utt2spk: PathLike | None = None,
    allow_commands: bool = False,
) -> Iterator[Transcript]:
    """Find the times of known words: those of `text`, by key, or else the data directory's."""
    utterances = load_utterances(audio, utt2spk=utt2spk, allow_commands=allow_commands)
    return transcribe_utterances(_loaded(system), with_text(utterances, text), forced=True)


def _loaded(system: System | PathLike) -> System:
    return system if isinstance(system, System) else load_system(system)


def with_text(utterances: Sequence[Utterance], text: Mapping[str, str] | None) -> list[Utterance]:
    if text is None:
        return list(utterances)
    words = {key: spoken_words(split_words(line)) for key, line in text.items()}
    return [replace(one, words=words.get(one.key)) for one in utterances]


def transcribe_utterances(
    system: System, utterances: Sequence[Utterance], *, forced: bool = False
) -> Iterator[Transcript]:
    """Adapt to each speaker and find the words or, if `forced`, the times of the given words."""
    if forced:
        _check_words(system, utterances)
    else:
        utterances = [replace(one, words=None) for one in utterances]
    for chunk in _whole_speakers(utterances):
        work = Workspace(Speech(chunk))
        fit, members = adapt(system, work, supervised=forced), range(len(chunk))
        if forced:
            graphs = work.graphs(system.vocabulary)
            paths = [path.states for path in force_align(fit, work, members, graphs)]
        else:
            graphs = [decoding_graph(system.vocabulary)] * len(chunk)
            paths = [own[0] for own in decode(fit, work, members, np.array([system.weights]))]
        if lost := [u.key for u, path in zip(chunk, paths, strict=True) if (path < 0).any()]:
            warn(f"too short to hold {'their' if forced else 'any'} words: {some(lost)}")
        for found in zip(work.speech.keys, graphs, paths, fit.features(work), strict=True):
            yield _transcript(system, *found)


def _check_words(system: System, utterances: Sequence[Utterance]) -> None:
    lexicon = system.vocabulary.lexicon
    if silent := [one.key for one in utterances if one.words is None]:
        raise InputError(f"no transcript for {some(silent)}; give lines of KEY WORD WORD ...")
    unknown = {w: one.key for one in utterances for w in one.words or () if w not in lexicon}
    if unknown:
        listed = some(f"{word!r} (in {key})" for word, key in unknown.items())
        raise InputError(
            f"the system has no model for {listed}{suggest(next(iter(unknown)), lexicon)}"
        )


def _whole_speakers(utterances: Sequence[Utterance]) -> Iterator[list[Utterance]]:
    speakers = by_speaker(utterances)
    chunk: list[Utterance] = []
    for done, own in enumerate(speakers.values(), 1):
        chunk += own
        if len(chunk) >= _CHUNK_UTTERANCES or done == len(speakers):
            yield chunk
            chunk = []


def _transcript(
    system: System, key: str, graph: WordGraph, path: np.ndarray, features: np.ndarray
) -> Transcript:
    config, rate, vocabulary = system.front.config, system.front.rate, system.vocabulary
    step = config.shift(rate) / rate
    words: list[Span] = []
    phones: list[Span] = []
    for word, start, end in graph.spans(path):
        words.append(Span(word, round(start * step, 6), round(end * step, 6)))
        phone, state = vocabulary.units[graph.graph.label[path[start:end]], :2].T
        firsts = np.flatnonzero((state == 0) & (np.diff(state, prepend=-1) != 0))
        bounds = np.append(start + firsts, end)
        times = (bounds * step).round(6).tolist()
        labels = [vocabulary.phones[index] for index in phone[firsts]]
        phones += map(Span, labels, times, times[1:])
    return Transcript(key, words, phones, round(len(path) * step, 6), features)
