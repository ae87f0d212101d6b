"""Utterances from a user's arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxnorm.corpus.utterances import Source, Utterance
from jaxnorm.errors import InputError, quoted, some, warn
from jaxnorm.io.files.limits import MAX_RATE, MIN_RATE
from jaxnorm.io.formats.audio import MemoryAudio
from jaxnorm.io.language.tags import spoken_words
from jaxnorm.io.tables.directories import require_keys, warn_of_unused
from jaxnorm.io.tables.given_features import FeatureSource

Arrays = Mapping[str, ArrayLike]
Text = Mapping[str, str | Sequence[str]]


def checked_rate(rate: int | None) -> int:
    if rate is None:
        raise InputError("samples in memory need their rate; give it as rate=16000, for example")
    number = isinstance(rate, int | float | np.number)
    if not (number and MIN_RATE <= rate <= MAX_RATE and rate == int(rate)):
        raise InputError(f"rate is {rate!r}; it must be whole hertz, {MIN_RATE} to {MAX_RATE}")
    return int(rate)


def audio_utterances(audio: Arrays, rate: int | None) -> list[Utterance]:
    """An utterance for each waveform, in the order given. Each counts as a speaker."""
    rate = checked_rate(rate)
    waves = {key: _mono(samples, key) for key, samples in _finite(audio, "audio").items()}
    if faint := [key for key, x in waves.items() if 0 < np.abs(x).max(initial=0) <= 1]:
        warn(f"no sample above 1 in {some(faint)}; audio is on the 16-bit scale: multiply by 32768")
    return _utterances({key: MemoryAudio(x, rate) for key, x in waves.items()})


def feature_utterances(features: Arrays) -> list[Utterance]:
    """An utterance for each matrix, in the order given. Each counts as a speaker."""
    matrices = _finite(features, "features")
    for key, x in matrices.items():
        if x.ndim != 2 or (len(x) and not x.size):
            raise InputError(f"{quoted(key)} has shape {x.shape}; features are [frames, dims]")
    return _utterances({key: FeatureSource(x.view, "the arrays") for key, x in matrices.items()})


def with_speakers(
    utterances: Sequence[Utterance], speakers: Mapping[str, str] | None
) -> list[Utterance]:
    if speakers is None:
        return list(utterances)
    _check_table(speakers, "speakers")
    require_keys([one.key for one in utterances], speakers, "no speaker for", "give one for each")
    return [replace(one, speaker=str(speakers[one.key])) for one in utterances]


def with_text(utterances: Sequence[Utterance], text: Text | None) -> list[Utterance]:
    """A transcript is a line, or a list of words. An utterance that has none gets None."""
    if text is None:
        return list(utterances)
    _check_table(text, "text")
    words = {key: _words(line, key) for key, line in text.items()}
    warn_of_unused(words, [one.key for one in utterances], "the text")
    return [replace(one, words=words.get(one.key)) for one in utterances]


def _words(line: str | Sequence[str], key: str) -> tuple[str, ...]:
    if isinstance(line, list | tuple) and all(isinstance(word, str) for word in line):
        line = " ".join(line)
    if not isinstance(line, str):
        raise InputError(f"the text of {key!r} is a {type(line).__name__}; give a line of words")
    return spoken_words(line)


def _utterances(sources: Mapping[str, Source]) -> list[Utterance]:
    return [Utterance(key, key, None, source) for key, source in sources.items()]


def _check_table(table: object, what: str) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} is a {type(table).__name__}; give a dict, by utterance")
    if others := [key for key in table if not isinstance(key, str)]:
        raise InputError(f"{what} has the key {others[0]!r}; keys must be strings")


def _finite(arrays: Arrays, what: str) -> dict[str, np.ndarray]:
    _check_table(arrays, what)
    if not arrays:
        raise InputError(f"{what} is empty; give at least one utterance")
    checked = {}
    for key, values in arrays.items():
        try:
            given = np.asarray(values)
        except (ValueError, TypeError):
            given = np.asarray(None)
        if given.dtype.kind not in "fi":
            raise InputError(
                f"the {what} of {quoted(key)} is a {type(values).__name__} of {given.dtype}; "
                "give an array of floats or signed integers"
            )
        with np.errstate(over="ignore"):
            checked[key] = given.astype(np.float32, copy=False)
        if not np.isfinite(checked[key]).all():
            place = np.argwhere(~np.isfinite(checked[key]))[0].tolist()
            raise InputError(
                f"the {what} of {quoted(key)} is {given[*place]} at {place}; repair or remove it"
            )
    return checked


def _mono(samples: np.ndarray, key: str) -> np.ndarray:
    if samples.ndim != 1 and not (samples.ndim == 2 and 1 in samples.shape):
        raise InputError(
            f"{quoted(key)} has shape {samples.shape}; give the samples of one channel"
        )
    return samples.ravel()
