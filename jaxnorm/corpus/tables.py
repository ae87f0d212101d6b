"""A corpus as a dict of tables, which users can read, change and run."""

import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxnorm.corpus.arrays import (
    audio_utterances,
    checked_rate,
    feature_utterances,
    with_speakers,
    with_text,
)
from jaxnorm.corpus.loading import (
    SETS,
    Corpus,
    Reading,
    assemble,
    load_corpus,
    transcribed,
    word_files,
)
from jaxnorm.corpus.screening import screened
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError, some, suggest_or_list, warn
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.formats.audio import AudioSource
from jaxnorm.io.language.lexicon import Lexicon
from jaxnorm.io.tables.given_features import checked_frame_shift

_KEYS = (*SETS, "rate", "frame_shift", "lexicon", "lm", "name")
_SET_KEYS = ("audio", "features", "text", "speakers")


class _Samples(Mapping[str, np.ndarray]):
    """Each utterance's samples, read whenever they are asked for."""

    def __init__(self, audio: Mapping[str, AudioSource], rate: int) -> None:
        self._audio, self._rate = audio, rate

    def __getitem__(self, key: str) -> np.ndarray:
        return self._audio[key].read(self._rate)

    def __iter__(self) -> Iterator[str]:
        return iter(self._audio)

    def __len__(self) -> int:
        return len(self._audio)


def read_corpus(
    path: PathLike, *, rate: int | None = None, allow_commands: bool = False
) -> dict[str, Any]:
    """Read a corpus of audio as the dict that `run_recipe` takes, to make your own from it.

    Args:
        path: an AN4 checkout, or a folder with the data directories train/ and test/, or with
            LibriSpeech's subsets.
        rate: resample to this; by default, the lowest rate in the corpus.
        allow_commands: run the commands in wav.scp files.

    Returns:
        Under "train", "test" and any "dev", a dict of "audio", "text" and "speakers", each by
        utterance. Samples are read when they are asked for. Beside the sets stand the "rate", the
        "name", and the paths of any "lexicon" and "lm".

    Examples:
        >>> import jaxnorm
        >>> corpus = jaxnorm.read_corpus("corpus", rate=16000)
        >>> sorted(corpus["train"]), corpus["rate"]
        (['audio', 'speakers', 'text'], 16000)
    """
    corpus = screened(load_corpus(path, allow_commands=allow_commands, reading=Reading("audio")))
    if any(one.warp != 1 for utterances in corpus.sets.values() for one in utterances):
        warn(f"{path}: its VTLN warps are dropped, as the result holds only the audio")
    rate = corpus.sample_rate if rate is None else checked_rate(rate)
    tables: dict[str, Any] = {"name": corpus.name, "rate": rate}
    for name, utterances in corpus.sets.items():
        if utterances:
            tables[name] = {
                "audio": _Samples({one.key: one.audio for one in utterances}, rate),
                "text": {one.key: " ".join(one.words or ()) for one in utterances},
                "speakers": {one.key: one.speaker for one in utterances},
            }
    files = zip(("lexicon", "lm"), word_files(Path(path)), strict=True)
    return tables | {key: file for key, file in files if file}


def corpus_from_tables(data: Mapping[str, Any], reading: Reading) -> Corpus:
    """The keys are those that `run_recipe` describes."""
    _check_keys(data, _KEYS, ("train", "test"), "data")
    names = [name for name in SETS if name in data]
    for name in names:
        _check_keys(data[name], _SET_KEYS, ("text",), f"data[{name!r}]")
    features = reading.uses_features(
        {f"data[{name!r}]": ("audio" in data[name], "features" in data[name]) for name in names},
        ('"audio"', '"features"'),
    )
    sets = {}
    for name in names:
        try:
            sets[name] = _utterances(data[name], name, data.get("rate"), features=features)
        except InputError as error:
            raise InputError(f"data[{name!r}]: {error}") from None
    shifts = {}
    if "frame_shift" in data:
        where = "data['frame_shift']"
        if not features:
            raise InputError(f"{where} is for features; for audio, set features.frame_shift_ms")
        shifts[where] = checked_frame_shift(data["frame_shift"], where)
    lexicon, model = data.get("lexicon"), data.get("lm")
    return assemble(
        str(data.get("name", "arrays")),
        sets,
        lexicon=_lexicon(lexicon) if isinstance(lexicon, Mapping) else lexicon and Path(lexicon),
        model=model and Path(model),
        frame_shift_ms=reading.frame_shift(shifts) if features else None,
        vocabulary=reading.vocabulary,
    )


def _check_keys(table: object, valid: Collection[str], needed: Sequence[str], where: str) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} is a {type(table).__name__}; give a dict")
    if unknown := [str(key) for key in table if key not in valid]:
        remedy = suggest_or_list(unknown[0], valid)
        raise InputError(f"{where}: unknown key {unknown[0]!r}{remedy}")
    if missing := [key for key in needed if key not in table]:
        raise InputError(f"{where} lacks the key {missing[0]!r}")


def _utterances(
    table: Mapping[str, Any], name: str, rate: int | None, *, features: bool
) -> tuple[Utterance, ...]:
    if features:
        found = feature_utterances(table["features"])
    else:
        found = audio_utterances(table["audio"], rate)
    found = with_text(with_speakers(found, table.get("speakers")), table["text"])
    kept = transcribed(found, table["text"], "no text for", "give it")
    if table.get("speakers") is None:
        warn(f"data[{name!r}] has no speakers, so each utterance counts as a speaker")
    return tuple(sorted(kept, key=lambda one: one.key))


def _lexicon(table: Mapping[str, Any]) -> Lexicon:
    """A word has a string of phones, a list of such strings, or a list of lists of phones.

    A list of strings that are one phone each may also be one pronunciation.
    """
    given = {word: _pronunciations(value, word) for word, value in table.items()}
    flat = [
        word
        for word, value in table.items()
        if len(given[word]) > 1
        and all(isinstance(one, str) and len(one.split()) == 1 for one in value)
    ]
    # Where other words have strings of several phones, a pair of phones may well be a choice.
    spaced = any(
        isinstance(one, str) and len(one.split()) > 1
        for value in table.values()
        for one in _listed(value)
    )
    choices = [word for word in flat if spaced and len(given[word]) == 2]
    joined = sorted(set(flat).difference(choices))
    for words, reading in ((choices, "two pronunciations"), (joined, "one pronunciation")):
        if spaced and words:
            warn(
                f"data['lexicon']: the list of single phones for {some(map(repr, words))} is taken "
                f"as {reading}; to be clear, give a list of lists of phones"
            )
    given |= {word: [sum(given[word], ())] for word in joined}
    lexicon: Lexicon = {}
    for word, prons in given.items():
        spelling = unicodedata.normalize("NFC", word)
        lexicon[spelling] = tuple(sorted({*prons, *lexicon.get(spelling, ())}))
    return dict(sorted(lexicon.items()))


def _listed(value: object) -> Sequence[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _pronunciations(value: object, word: object) -> list[tuple[str, ...]]:
    lists = [_listed(one) for one in _listed(value)]
    texts = [text for one in lists for text in one]
    if not (
        isinstance(word, str)
        and lists
        and all(lists)
        and all(isinstance(text, str) and text.strip() for text in texts)
    ):
        raise InputError(
            f"data['lexicon'][{word!r}] is {value!r}; give its phones as one string, or its "
            "pronunciations as a list of such strings or of lists of phones"
        )
    return [tuple(unicodedata.normalize("NFC", " ".join(one)).split()) for one in lists]
