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
from jaxnorm.recognizer.decoding import decode, decoder_of, force_align
from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.storage import load_system
from jaxnorm.recognizer.system import System
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.paths import Path

_CHUNK_UTTERANCES = 256


class _SpanFields(NamedTuple):
    label: str
    start: float
    end: float


class Span(_SpanFields):
    """A word or a phone, with its start and end in seconds. It unpacks into those three.

    A word that `transcribe` found also has a `confidence`: its posterior in the lattice.
    """

    confidence: float | None = None


class Alternative(NamedTuple):
    """A sentence, and its log-probability less that of the most likely one."""

    text: str
    score: float


class _TranscriptFields(NamedTuple):
    key: str
    words: list[Span]
    phones: list[Span]
    duration: float
    features: Float[np.ndarray, "frames dims"]


class Transcript(_TranscriptFields):
    """One utterance. `features` are those that the last pass saw, adapted to the speaker.

    It unpacks into five fields. `alternatives` holds the n-best list, if one was asked for.
    """

    alternatives: Sequence[Alternative] = ()

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)


def transcribe(
    system: System | PathLike,
    audio: PathLike,
    *,
    utt2spk: PathLike | None = None,
    allow_commands: bool = False,
    n_best: int = 0,
) -> Iterator[Transcript]:
    """Recognize a data directory, a folder of audio, a wav.scp or one file, speaker by speaker.

    With `n_best`, each transcript has up to that many `alternatives`, of which it is the first.
    """
    if not isinstance(n_best, int) or n_best < 0:
        raise InputError(f"n_best is {n_best!r}; it must be a whole number, 0 or more")
    utterances = load_utterances(audio, utt2spk=utt2spk, allow_commands=allow_commands)
    return transcribe_utterances(_loaded(system), utterances, n_best=n_best)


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
    system: System, utterances: Sequence[Utterance], *, forced: bool = False, n_best: int = 0
) -> Iterator[Transcript]:
    """Adapt to each speaker and find the words or, if `forced`, the times of the given words."""
    if forced:
        _check_words(system, utterances)
    else:
        utterances = [replace(one, words=None) for one in utterances]
    for chunk in _whole_speakers(utterances):
        work = Workspace(Speech(chunk))
        fit = adapt(system, work, supervised=forced)
        found = _aligned(system, fit, work) if forced else _recognized(system, fit, work, n_best)
        if lost := [one.key for one, path in found if len(path.units) and not path.found]:
            warn(f"too short to hold {'their' if forced else 'any'} words: {some(lost)}")
        yield from (one for one, _ in found)


def _aligned(system: System, fit: AnyFit, work: Workspace) -> list[tuple[Transcript, Path]]:
    keys = work.speech.keys
    paths = force_align(fit, work, range(len(keys)), work.graphs(system.vocabulary))
    each = zip(keys, paths, fit.features(work), strict=True)
    return [(_transcript(system, key, path, x), path) for key, path, x in each]


def _recognized(
    system: System, fit: AnyFit, work: Workspace, n_best: int
) -> list[tuple[Transcript, Path]]:
    keys, members = work.speech.keys, range(len(work.speech.keys))
    decoded = decode(fit, work, members, system.weights)
    # An exact search leaves no lattice.
    lattices = [one.lattice for one in decoded if one.lattice]
    lattices = lattices or decoder_of(fit).lattices(fit.likelihoods(work, members), lambda own: own)
    found = []
    for key, (path, _), lattice, x in zip(keys, decoded, lattices, fit.features(work), strict=True):
        transcript = _transcript(system, key, path, x)
        words = system.vocabulary.spellings.word[path.spellings]
        confidences = lattice.confidences(system.weights, words, path.starts, path.ends)
        for span, confidence in zip(transcript.words, confidences.tolist(), strict=True):
            span.confidence = confidence
        if n_best:
            transcript.alternatives = _alternatives(system, lattice, transcript.text, n_best)
        found.append((transcript, path))
    return found


def _alternatives(system: System, lattice: Lattice, best: str, count: int) -> list[Alternative]:
    names = system.vocabulary.words
    ranked = [
        Alternative(" ".join(names[word] for word in words), -loss)
        for words, loss in lattice.n_best(system.weights, count)
    ]
    return [Alternative(best, 0.0), *(one for one in ranked if one.text != best)][:count]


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


def _transcript(system: System, key: str, path: Path, features: np.ndarray) -> Transcript:
    config, rate, vocabulary = system.front.config, system.front.rate, system.vocabulary
    step = config.shift(rate) / rate
    words: list[Span] = []
    phones: list[Span] = []
    spans = vocabulary.names(path.spellings), path.starts.tolist(), path.ends.tolist()
    for word, start, end in zip(*spans, strict=True):
        words.append(Span(word, round(start * step, 6), round(end * step, 6)))
        units = path.units[start:end]
        state = vocabulary.units.state[units]
        firsts = np.flatnonzero((state == 0) & (np.diff(state, prepend=-1) != 0))
        bounds = np.append(start + firsts, end)
        times = (bounds * step).round(6).tolist()
        labels = [vocabulary.phones[index] for index in vocabulary.units.phone[units[firsts]]]
        phones += map(Span, labels, times, times[1:])
    return Transcript(key, words, phones, round(len(path.units) * step, 6), features)
