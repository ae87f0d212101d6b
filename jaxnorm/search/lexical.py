"""How likely each pronunciation is, and a pause after it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxnorm.search.paths import Path
from jaxnorm.search.vocabulary import Vocabulary

# The weight of each silence, where nothing was learned, and of each after the first in any case.
PAUSE = math.log(0.5)
# Occurrences at the average rates, which each pronunciation counts besides its own.
_PRONUNCIATION_PRIOR, _PAUSE_PRIOR = 1.0, 8.0


@dataclass(frozen=True, eq=False)
class LexicalWeights:
    """Log-weights of each pronunciation and, last, of the start of an utterance."""

    pronunciation: Float[np.ndarray, " spellings+1"]
    pause: Float[np.ndarray, " spellings+1"]
    no_pause: Float[np.ndarray, " spellings+1"]


def flat_weights(vocabulary: Vocabulary) -> LexicalWeights:
    free = np.zeros(len(vocabulary.spellings.word) + 1)
    return LexicalWeights(free, free + PAUSE, free)


def count_spellings(
    vocabulary: Vocabulary, paths: Iterable[Path]
) -> Float[np.ndarray, "3 spellings"]:
    """How often each is spoken; followed by another word; and followed by a pause and a word."""
    counts = np.zeros((3, len(vocabulary.spellings.word)))
    for path in paths:
        paused = path.ends[:-1] < path.starts[1:]
        inner = path.spellings[:-1]
        for row, spellings in zip(counts, (path.spellings, inner, inner[paused]), strict=True):
            np.add.at(row, spellings, 1)
    return counts


def estimate_weights(
    vocabulary: Vocabulary, counts: Float[np.ndarray, "3 spellings"]
) -> LexicalWeights:
    """Smoothed relative frequencies.

    A word's most frequent pronunciation costs nothing, so that words with several are not set
    back. Pauses at the ends of utterances tell how those were cut, so they are not counted.
    """
    spoken, followed, paused = counts
    word, smoothed = vocabulary.spellings.word, spoken + _PRONUNCIATION_PRIOR
    most = np.zeros(len(vocabulary.words))
    np.maximum.at(most, word, smoothed)
    average = (paused.sum() + 1) / (followed.sum() + 2)
    pause = (paused + _PAUSE_PRIOR * average) / (followed + _PAUSE_PRIOR)
    return LexicalWeights(
        pronunciation=np.append(np.log(smoothed / most[word]), 0),
        pause=np.append(np.log(pause), PAUSE),
        no_pause=np.append(np.log1p(-pause), PAUSE),
    )
