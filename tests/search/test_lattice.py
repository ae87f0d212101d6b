"""What is asked of a lattice, against a list of all its paths."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.special import softmax

from jaxnorm.search.lattice import Lattice
from tests.search.toy import Toy

WEIGHTS = (7.0, 0.5)


@pytest.fixture(params=range(3))
def lattice(request):
    random = np.random.default_rng(request.param)
    frame = np.array([0, 0, 0, 4, 4, 4, 7, 9, 9, 12, 12, 15])
    word = np.array([3, *random.integers(3, size=len(frame) - 2), 3])
    target, source = np.nonzero((frame[:, None] > frame) & (frame[:, None] - frame < 9))
    target, source = np.append([1, 2], target), np.append([0, 0], source)
    acoustic, language = random.normal(0, [[9], [1]], (2, len(source)))
    return Lattice(word, frame, source, target, acoustic, language, np.zeros(len(source)))


def all_paths(lattice, node=0):
    if node == len(lattice.word) - 1:
        yield []
    for link in np.flatnonzero(lattice.source == node):
        yield from ([link, *rest] for rest in all_paths(lattice, lattice.target[link]))


def scored_paths(lattice, toy):
    """Each path's links, words and score under the trigram."""
    found = []
    for links in all_paths(lattice):
        words = tuple(lattice.word[lattice.source[links[1:]]].tolist())
        score = lattice.acoustic[links].sum() / WEIGHTS[0] + lattice.language[links].sum()
        score += toy.sentence_weight(toy.named(words)) - WEIGHTS[1] * len(words)
        found.append((links, words, score))
    return sorted(found, key=lambda path: -path[2])


def test_best_and_n_best_under_a_trigram(lattice):
    toy, sentences = Toy(), {}
    for _, words, score in scored_paths(lattice, toy):
        sentences.setdefault(words, score)
    rescored, top = lattice.rescored(toy.vocabulary.grammar()), max(sentences.values())
    assert rescored.best(np.array([WEIGHTS])) == list(sentences)[:1]
    words, losses = zip(*rescored.n_best(WEIGHTS, 10_000), strict=True)
    assert list(words) == list(sentences)
    np.testing.assert_allclose(losses, top - np.array(list(sentences.values())), atol=1e-9)


def test_a_confidence_is_the_mean_posterior_of_the_word_over_its_frames(lattice):
    toy, spoken = Toy(), np.zeros((4, 15))
    paths = scored_paths(lattice, toy)
    for (links, _, _), posterior in zip(paths, softmax([path[2] for path in paths]), strict=True):
        for link in links:
            source, target = lattice.source[link], lattice.target[link]
            spoken[lattice.word[source], lattice.frame[source] : lattice.frame[target]] += posterior
    words, starts, ends = np.array([[0, 1, 2, 1], [0, 3, 8, 14], [6, 12, 15, 15]])
    found = lattice.rescored(toy.vocabulary.grammar()).confidences(WEIGHTS, words, starts, ends)
    expected = [spoken[word, a:b].mean() for word, a, b in zip(words, starts, ends, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_pairs_keep_the_best_path_and_as_many_words_as_allowed(lattice):
    lattice = lattice._replace(word=np.array([99, *range(10), 99]))
    paths = [(links, lattice.acoustic[links].sum()) for links in all_paths(lattice)]
    best, top = max(paths, key=lambda path: path[1])
    slack = [
        min(top - score for links, score in paths if link in links)
        for link in range(len(lattice.source))
    ]
    lattice = lattice._replace(slack=np.array(slack))
    along = set(pairwise([99, *lattice.word[lattice.target[best]].tolist()]))
    for most in (0, 6, 10):
        pairs = lattice.pairs(most)
        assert along <= set(map(tuple, pairs.tolist()))
        assert len(set(pairs.ravel()) - {99}) <= max(most, len(best) - 1)
    assert len(pairs) == len(lattice.source)
