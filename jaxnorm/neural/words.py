"""From CTC outputs to timed words, by the best token of each frame."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxnorm.neural.model import Scores

_BOUNDARY = re.compile(r"[|\s▁]")


class Word(NamedTuple):
    """From the frame `start` to before `stop`. `confidence` is that of its least sure token."""

    text: str
    start: int
    stop: int
    confidence: float


class BestPath(NamedTuple):
    tokens: Int[np.ndarray, " outputs"]
    posteriors: Float[np.ndarray, " outputs"]

    @staticmethod
    def of(logits: Scores) -> "BestPath":
        return BestPath(logits.argmax(axis=1), scipy.special.softmax(logits, axis=1).max(axis=1))

    def joined(self, later: "BestPath", first: int, texts: Sequence[str]) -> "BestPath":
        """With a path that starts at the frame `first`, and so overlaps the end of this one.

        The seam is near the middle of the overlap, where both have the most context: at a boundary
        between words if they agree on one, or else at any frame that they agree on.
        """
        size = min(len(self.tokens) - first, len(later.tokens))
        ours, theirs = self.tokens[first : first + size], later.tokens[:size]
        is_boundary = np.array([bool(_BOUNDARY.match(text)) for text in texts])
        off_centre = np.abs(np.arange(size) / size - 0.5)
        agreement = (ours == theirs) * (off_centre <= 0.25) * (1 + is_boundary[ours])
        seam = int(np.argmax(agreement - off_centre))
        pairs = zip(self, later, strict=True)
        return BestPath(*(np.concatenate([a[: first + seam], b[seam:]]) for a, b in pairs))

    def words(self, texts: Sequence[str], blank: int) -> Iterator[Word]:
        spoken = groupby(
            self._letters(texts, blank), lambda letter: bool(_BOUNDARY.match(letter.text))
        )
        for is_boundary, group in spoken:
            if not is_boundary:
                letters, starts, stops, confidences = zip(*group, strict=True)
                yield Word("".join(letters), starts[0], stops[-1], min(confidences))

    def _letters(self, texts: Sequence[str], blank: int) -> Iterator[Word]:
        """Repeats of a token count once, and blanks not at all."""
        stop = 0
        for token, run in groupby(self.tokens.tolist()):
            start, stop = stop, stop + len(list(run))
            if token != blank:
                confidence = float(self.posteriors[start:stop].max())
                yield from (Word(letter, start, stop, confidence) for letter in texts[token])
