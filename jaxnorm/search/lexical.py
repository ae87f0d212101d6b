"""How likely each pronunciation is, and a pause after it."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.parallel.accumulate import count_keys
from jaxnorm.search.paths import Marks
from jaxnorm.search.vocabulary import SILENCE_UNITS, Vocabulary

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
    marks: Marks, before: Int[Array, " frames"], *, spellings: int
) -> Int[Array, "3 spellings"]:
    """How often each is spoken; followed by another word; and followed by a pause and a word.

    `before` is 0 where an utterance begins.
    """
    begins, frames, is_first = jnp.asarray(marks.begins), jnp.arange(len(before)), before == 0
    latest = jax.lax.cummax(jnp.where((begins >= 0) | is_first, frames, 0))
    previous = jnp.where((begins >= 0) & ~is_first, begins[jnp.roll(latest, 1)], -1)
    paused = jnp.where(jnp.roll(marks.unit, 1) <= max(SILENCE_UNITS), previous, -1)
    return jnp.stack([count_keys(each, spellings) for each in (begins, previous, paused)])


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
