"""Tie units into states with decision trees on their neighbours and words."""

import heapq

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.search.vocabulary import SILENCE, Units, Vocabulary

# Sums of [1, z, z^2] over a set of frames.
Sums = Float[np.ndarray, "*sets terms"]

_VARIANCE_FLOOR = 0.01


def _fit(sums: Sums) -> Float[np.ndarray, "*sets"]:
    """The log-likelihood of a set under its own Gaussian, less a constant per frame."""
    count, dims = sums[..., :1], sums.shape[-1] // 2
    moments = sums[..., 1:] / np.maximum(count, 1)
    mean, square = moments[..., :dims], moments[..., dims:]
    return -0.5 * np.sum(count * np.log(np.maximum(square - mean**2, _VARIANCE_FLOOR)), axis=-1)


def find_questions(
    units: Units, seen: Int[np.ndarray, " seen"], sums: Sums
) -> Bool[np.ndarray, "questions phones"]:
    """Sets of phones that sound alike: every cluster met while merging the closest two."""
    by_phone = np.zeros((units.phone.max() + 1, units.state.max() + 1, sums.shape[1]))
    np.add.at(by_phone, (units.phone[seen], units.state[seen]), sums)
    questions, clusters = list(np.eye(len(by_phone), dtype=bool)), dict(enumerate(by_phone))

    def losses(others: list[int], one: int) -> list[tuple[float, int, int]]:
        first, second = np.stack([clusters[other] for other in others]), clusters[one]
        lost = np.sum(_fit(first) + _fit(second) - _fit(first + second), axis=-1)
        return [(loss, other, one) for loss, other in zip(lost.tolist(), others, strict=True)]

    merges = sorted(each for one in range(1, len(clusters)) for each in losses([*range(one)], one))
    while len(clusters) > 2:
        _, a, b = heapq.heappop(merges)
        if a in clusters and b in clusters:
            merged, new = clusters.pop(a) + clusters.pop(b), len(questions)
            others, clusters[new] = list(clusters), merged
            questions.append(questions[a] | questions[b])
            for merge in losses(others, new):
                heapq.heappush(merges, merge)
    return np.array(questions)


def grow_trees(
    vocabulary: Vocabulary,
    roots: Int[np.ndarray, " units"],
    seen: Int[np.ndarray, " seen"],
    sums: Sums,
    *,
    states: int,
    min_count: float,
) -> Int[np.ndarray, " units"]:
    """Split the states of the tying `roots`, greatest gain first, into at most `states` tied ones.

    `sums` are of the standardized features of the `seen` units. The others follow the answers to
    the questions, which ask about a neighbour, whether that is in another word, whether the phone
    is its word's first or last, or whether the word is a certain one.
    """
    tying, units = roots.copy(), vocabulary.units
    if not (units.left.any() or units.right.any()):
        return tying
    questions = find_questions(units, seen, sums)
    row = np.full(len(tying), -1)
    row[seen] = np.arange(len(seen))
    crosses = np.array([units.across & 1, units.across & 2], bool)
    places = np.vstack([crosses, crosses | (np.array([units.left, units.right]) == SILENCE)])
    splits: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def answers(members: np.ndarray, words: np.ndarray) -> Bool[np.ndarray, "questions members"]:
        left, right = questions[:, units.left[members]], questions[:, units.right[members]]
        return np.vstack([left, right, words[:, None] == units.word[members], places[:, members]])

    def consider(state: int, members: Int[np.ndarray, " members"]) -> None:
        heard = members[row[members] >= 0]
        heard_sums = sums[row[heard]]
        words = np.flatnonzero(
            np.bincount(units.word[heard] + 1, heard_sums[:, 0])[1:] >= min_count
        )
        whole, yes = heard_sums.sum(0), answers(heard, words) @ heard_sums
        gain = _fit(yes) + _fit(whole - yes) - _fit(whole)
        gain[np.minimum(yes[:, 0], whole[0] - yes[:, 0]) < max(min_count, 1)] = 0
        if gain.max() > 0:
            moved = answers(members, words)[gain.argmax()]
            heapq.heappush(splits, (-gain.max(), state, members[~moved], members[moved]))

    for state in np.unique(tying[units.phone != SILENCE]):
        consider(state, np.flatnonzero(tying == state))
    for new in range(tying.max() + 1, states):
        if not splits:
            break
        _, state, kept, moved = heapq.heappop(splits)
        tying[moved] = new
        consider(state, kept)
        consider(new, moved)
    return tying
