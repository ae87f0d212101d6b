"""Align long recordings whose transcripts may lack stretches of them, or have words to spare.

A forced alignment must spend every word and every frame, so one such fault can move all the words
around it. Here a recording is first recognized, with a language model made of its transcript. Runs
of words on which the two agree anchor the transcript, and short pieces of it are then aligned.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnorm.io.language.arpa import from_bigrams
from jaxnorm.io.language.tags import MARKERS
from jaxnorm.search.alignment import align_transcripts
from jaxnorm.search.decoder import PASS_WEIGHTS, Decoder
from jaxnorm.search.graphs import transcript_graph
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Path
from jaxnorm.search.stretches import Division, Heard, Stretch, divide
from jaxnorm.search.vocabulary import Vocabulary

Transcript = tuple[str, ...]

_WINDOW = 2048  # frames that are recognized as one utterance
_LONGEST_PAUSE = 800
_BACK_OFF, _END = 0.1, 0.05  # the probability of a pair that the transcript lacks, and of a stop


class Placed(NamedTuple):
    """A path whose units are -1 where no words fit, and the place of each of its words."""

    path: Path
    words: Int[np.ndarray, " words"]
    misfits: list[Stretch]


def divide_recordings(
    likelihoods: Likelihoods, decoder: Decoder, transcripts: Sequence[Transcript]
) -> list[Division]:
    vocabulary, durations = decoder.vocabulary, _durations(decoder)
    expecting = replace(decoder, vocabulary=_expecting(vocabulary, tuple(transcripts)))
    heard, lengths = _heard(likelihoods, expecting), likelihoods.lengths.tolist()
    return [
        divide(words, durations[words].tolist(), own, length)
        for words, own, length in zip(
            map(vocabulary.indices, transcripts), heard, lengths, strict=True
        )
    ]


def place_words(
    likelihoods: Likelihoods,
    decoder: Decoder,
    transcripts: Sequence[Transcript],
    divisions: Sequence[Division],
) -> list[Placed]:
    """Each member's path through as much of its transcript as was spoken."""
    vocabulary, lengths = decoder.vocabulary, likelihoods.lengths.tolist()
    graphs = [
        transcript_graph(vocabulary, text[piece.words.start : piece.words.stop])
        for text, division in zip(transcripts, divisions, strict=True)
        for piece in division.pieces
    ]
    pieces = likelihoods.cut([[piece.frames for piece in one.pieces] for one in divisions])
    paths = iter(align_transcripts(pieces, decoder.topology, graphs).fetched() if graphs else ())
    placed = []
    for (own, misfits), length in zip(divisions, lengths, strict=True):
        aligned = [(piece, next(paths)) for piece in own]
        failed = [piece for piece, path in aligned if not path.found]
        found = [(piece, path) for piece, path in aligned if path.found]
        whole = _joined([(piece.frames, path) for piece, path in found], length)
        places = np.array([place for piece, _ in found for place in piece.words], int)
        placed.append(_with_interludes(Placed(whole, places, misfits + failed)))
    return placed


def _with_interludes(placed: Placed) -> Placed:
    """A model of silence may take music too, so a very long pause counts as a misfit."""
    path, misfits = placed.path, list(placed.misfits)
    pauses = map(range, [0, *path.ends.tolist()], [*path.starts.tolist(), len(path.units)])
    for pause, word in zip(pauses, [0, *(placed.words + 1).tolist()], strict=True):
        if len(pause) > _LONGEST_PAUSE and (path.units[pause] >= 0).all():
            misfits.append(Stretch(pause, range(word, word)))
            path.units[pause] = -1
    return placed._replace(misfits=sorted(misfits, key=lambda one: one.frames.start))


@lru_cache(maxsize=1)
def _expecting(vocabulary: Vocabulary, transcripts: tuple[Transcript, ...]) -> Vocabulary:
    """The vocabulary with a bigram of the transcripts. A window may begin and end at any word."""
    counts = Counter(word for text in transcripts for word in text)
    pairs = Counter(pair for text in transcripts for pair in pairwise(text))
    bigrams: dict[str, dict[str, float]] = {}
    for (history, word), count in pairs.items():
        bigrams.setdefault(history, {})[word] = math.log((1 - _BACK_OFF) * count / counts[history])
    total = counts.total()
    unigrams = {word: math.log(count / total) for word, count in counts.items()}
    unigrams |= dict.fromkeys(MARKERS, math.log(_END))
    model = from_bigrams(unigrams, dict.fromkeys(bigrams, math.log(_BACK_OFF)), bigrams)
    return replace(vocabulary, language_model=model, fillers={})


def _durations(decoder: Decoder) -> np.ndarray:
    """The frames that each word takes on average, in its first pronunciation."""
    spellings, (tying, stay) = decoder.vocabulary.spellings, decoder.topology
    frames = np.add.reduceat(1 / (1 - stay[tying[spellings.units]]), spellings.first)
    return frames[np.unique(spellings.word, return_index=True)[1]]


def _heard(likelihoods: Likelihoods, decoder: Decoder) -> list[Heard]:
    lengths = likelihoods.lengths.tolist()
    bounds = (np.linspace(0, n, -(-n // _WINDOW) + 1).astype(int).tolist() for n in lengths)
    windows = [[range(*pair) for pair in pairwise(own)] for own in bounds]
    decoded, heard = iter(decoder.paths(likelihoods.cut(windows), PASS_WEIGHTS)), []
    for own, length in zip(windows, lengths, strict=True):
        path = _joined([(frames, next(decoded).path) for frames in own], length)
        heard.append(
            Heard(decoder.vocabulary.spellings.word[path.spellings], path.starts, path.ends)
        )
    return heard


def _joined(parts: Sequence[tuple[range, Path]], length: int) -> Path:
    units, begins = np.full((2, length), -1, np.int32)
    for frames, path in parts:
        units[frames.start : frames.stop] = path.units
        begins[frames.start + path.starts] = path.spellings
    return Path.of(units, begins, sum(path.log_likelihood for _, path in parts))
