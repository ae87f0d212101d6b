"""Tie units into states with decision trees on their neighbours and words."""

import heapq
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.search.vocabulary import SILENCE, Vocabulary

# Sums of [1, z, z^2] over a set of frames.
Sums = Float[np.ndarray, "*sets terms"]

_VARIANCE_FLOOR = 0.01


def _fit(sums: Sums) -> Float[np.ndarray, "*sets"]:
    """The log-likelihood of a set under its own Gaussian, less a constant per frame."""
    count = sums[..., :1]
    mean, square = np.split(sums[..., 1:] / np.maximum(count, 1), 2, axis=-1)
    return -0.5 * np.sum(count * np.log(np.maximum(square - mean**2, _VARIANCE_FLOOR)), axis=-1)


def find_questions(vocabulary: Vocabulary, sums: Sums) -> Bool[np.ndarray, "questions phones"]:
    """Sets of phones that sound alike: every cluster met while merging the closest two."""
    phone, state = vocabulary.units[:, :2].T
    by_phone = np.zeros((phone.max() + 1, state.max() + 1, sums.shape[1]))
    np.add.at(by_phone, (phone, state), sums)
    questions, clusters = list(np.eye(len(by_phone), dtype=bool)), dict(enumerate(by_phone))

    def loss(a: int, b: int) -> tuple[float, int, int]:
        first, second = clusters[a], clusters[b]
        return float(np.sum(_fit(first) + _fit(second) - _fit(first + second))), a, b

    merges = sorted(loss(a, b) for a, b in combinations(clusters, 2))
    while len(clusters) > 2:
        _, a, b = heapq.heappop(merges)
        if a in clusters and b in clusters:
            merged, new = clusters.pop(a) + clusters.pop(b), len(questions)
            others, clusters[new] = list(clusters), merged
            questions.append(questions[a] | questions[b])
            for other in others:
                heapq.heappush(merges, loss(other, new))
    return np.array(questions)


def grow_trees(
    vocabulary: Vocabulary, sums: Sums, *, states: int, min_count: float
) -> Int[np.ndarray, " units"]:
    """Split monophone states, greatest gain first, into at most `states` tied ones.

    `sums` are of standardized features. Unseen units follow the answers to the questions, which
    ask about a neighbour or whether the word is a certain one.
    """
    tying = vocabulary.monophones.copy()
    phone, _, left, right, word = vocabulary.units.T
    if not (left.any() or right.any()):
        return tying
    questions = find_questions(vocabulary, sums)
    splits: list[tuple[float, int, np.ndarray]] = []

    def consider(state: int) -> None:
        members = np.flatnonzero(tying == state)
        frequent = np.flatnonzero(np.bincount(word[members], sums[members, 0]) >= min_count)
        answers = np.vstack(
            [
                questions[:, left[members]],
                questions[:, right[members]],
                frequent[:, None] == word[members],
            ]
        )
        whole, yes = sums[members].sum(0), answers @ sums[members]
        gain = _fit(yes) + _fit(whole - yes) - _fit(whole)
        gain[np.minimum(yes[:, 0], whole[0] - yes[:, 0]) < max(min_count, 1)] = 0
        if gain.max() > 0:
            heapq.heappush(splits, (-gain.max(), state, members[answers[gain.argmax()]]))

    for state in np.unique(tying[phone != SILENCE]):
        consider(state)
    for new in range(tying.max() + 1, states):
        if not splits:
            break
        _, state, moved = heapq.heappop(splits)
        tying[moved] = new
        consider(state)
        consider(new)
    return tying
