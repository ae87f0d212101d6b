"""Pair the words of a reference with those of a hypothesis.

Of equally good alignments it takes the one that Kaldi's compute-wer counts. Kaldi's own align-text,
and so kaldialign, takes another, whose pairs would not add up to the counts that we print.
"""

from collections.abc import Sequence

import numpy as np

from jaxnorm.errors import InputError

# A reference word and the word heard for it. None stands opposite an insertion or a deletion.
Pair = tuple[str | None, str | None]

_BOTH, _DELETED, _INSERTED = range(3)
_MOST_CELLS = 2**31  # a byte each


def pair_words(reference: Sequence[str], hypothesis: Sequence[str], key: str) -> list[Pair]:
    if len(reference) * len(hypothesis) > _MOST_CELLS:
        raise InputError(
            f"{key} has {len(reference):,} and {len(hypothesis):,} words or characters, too many "
            "to show aligned; split it into shorter utterances"
        )
    moves, pairs = _best_moves(reference, hypothesis), list[Pair]()
    heard, said = len(hypothesis), len(reference)
    while heard or said:
        move = moves[heard, said]
        said, heard = said - int(move != _INSERTED), heard - int(move != _DELETED)
        word = None if move == _INSERTED else reference[said]
        pairs.append((word, None if move == _DELETED else hypothesis[heard]))
    return pairs[::-1]


def _best_moves(reference: Sequence[str], hypothesis: Sequence[str]) -> np.ndarray:
    """The last move of the best alignment of each pair of beginnings."""
    numbers = {word: number for number, word in enumerate(reference)}
    said = np.array([numbers[word] for word in reference], int)
    moves = np.full((len(hypothesis) + 1, len(reference) + 1), _DELETED, np.int8)
    moves[1:, 0] = _INSERTED
    costs = places = np.arange(len(reference) + 1)
    for row, word in enumerate(hypothesis, 1):
        both, inserted = costs[:-1] + (said != numbers.get(word, -1)), costs[1:] + 1
        before_deleting = np.concatenate([[row], np.minimum(both, inserted)])
        costs = np.minimum.accumulate(before_deleting - places) + places
        deleted = costs[:-1] + 1
        gap = np.where(deleted < inserted, _DELETED, _INSERTED)
        moves[row, 1:] = np.where(both < np.minimum(inserted, deleted), _BOTH, gap)
    return moves
