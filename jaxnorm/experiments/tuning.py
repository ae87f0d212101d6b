"""Choose the decoding weights from the errors of held-out speakers."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.experiments.recipe import Decoding
from jaxnorm.io.files.text import split_words
from jaxnorm.recognizer.recognition.hypotheses import Heard
from jaxnorm.scoring.word_errors import count_errors
from jaxnorm.search.decoder import PASS_WEIGHTS, Weights

# A few hundred held-out words give a rough error surface, so neighbours on the grid vote too.
_SMOOTHING = 0.6
# So that chance does not choose an unusual weight, one that is n factors of `_STEP` from the usual
# must win by `_ERRORS_PER_STEP` * n**2 errors.
_STEP, _ERRORS_PER_STEP = 1.5, 4.0


class Choice(NamedTuple):
    """The decoding weights for one iteration, its held-out WER, and that WER smoothed."""

    weights: Weights
    wer: float | None
    smoothed: float


def candidates(decoding: Decoding) -> list[Weights]:
    pairs = product(sorted(decoding.lm_weights), sorted(decoding.word_penalties))
    return [(float(weight), float(penalty)) for weight, penalty in pairs]


def error_rates(
    utterances: Sequence[Utterance], heard: Mapping[str, Heard], *, tags: bool
) -> Float[np.ndarray, " candidates"]:
    counts = [
        [
            count_errors(one.words or (), split_words(hypothesis), tags=tags)
            for hypothesis in heard[one.key].hypotheses
        ]
        for one in utterances
    ]
    totals = np.sum(counts, axis=0)
    return totals[:, 1:].sum(axis=1) * (100 / np.maximum(totals[:, 0], 1))


def choose(
    decoding: Decoding, rates: Float[np.ndarray, " candidates"] | None = None, words: int = 1
) -> Choice:
    """`rates` are of that many `words`. Without them, all candidates count as equally good."""
    pairs = candidates(decoding)
    surface = np.zeros(len(pairs)) if rates is None else rates
    surface = surface.reshape(len(decoding.lm_weights), -1)
    smoothed = gaussian_filter(surface, _SMOOTHING, mode="nearest").ravel().round(6)
    # Of equally good weights, take those nearest to the ones that every first pass uses.
    distance = [abs(np.log(w / PASS_WEIGHTS[0])) + abs(p - PASS_WEIGHTS[1]) for w, p in pairs]
    steps = np.log([weight / PASS_WEIGHTS[0] for weight, _ in pairs]) / np.log(_STEP)
    doubt = _ERRORS_PER_STEP * steps**2 * 100 / max(words, 1)
    best = np.lexsort((distance, (smoothed + doubt).round(6)))[0]
    wer = None if rates is None else round(float(rates[best]), 4)
    return Choice(pairs[best], wer, float(smoothed[best]))
