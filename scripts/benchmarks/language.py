"""Loading a large language model, and synthetic models for this case and others."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int
from kneser_ney import Counts, smooth, write_arpa

from benchmarks.harness import Setup, Workload, case
from jaxnorm.io.language.arpa import read_ngrams
from jaxnorm.search.grammar import Grammar

Draws = Int[np.ndarray, " draws"]

_MOST_DRAWS = 100  # for each distinct n-gram that is wanted


def write_synthetic_arpa(
    path: Path, words: Sequence[str], *, bigrams: int, trigrams: int, seed: int = 0
) -> None:
    """A Kneser-Ney trigram that sums to 1, with exactly these numbers of 2-grams and 3-grams.

    Frequencies follow Zipf's law in the order of `words`, which leaves out <s> and </s>.
    """
    random, size = np.random.default_rng(seed), len(words) + 2
    pairs = _pairs(random, size, bigrams)
    singles = Counts(np.arange(size)[:, None], np.bincount(pairs.words[:, 1], minlength=size))
    write_arpa(path, smooth(words, [singles, pairs, _triples(random, size, pairs, trigrams)]))


def _pairs(random: np.random.Generator, size: int, wanted: int) -> Counts:
    zipf = 1 / np.arange(1, size)

    def draw(count: int) -> Draws:
        # The commonest is <s> as a history, and </s> as a word.
        history, word = random.choice(size - 1, (2, count), p=zipf / zipf.sum())
        return history * size + np.where(word == 0, size - 1, word)

    keys, counts = _draw_distinct(draw, wanted)
    return Counts(np.column_stack(np.divmod(keys, size)), counts)


def _triples(random: np.random.Generator, size: int, pairs: Counts, wanted: int) -> Counts:
    """Two pairs that overlap, each drawn by its count."""
    history, word = pairs.words.T
    # Repeated by their counts, the pairs that follow a word lie in one span.
    rows = np.repeat(np.arange(len(word)), pairs.counts)
    spans = history[rows].searchsorted(np.arange(size + 1))
    has_followers = np.diff(spans) > 0
    openings = rows[has_followers[word[rows]]]

    def draw(count: int) -> Draws:
        first = random.choice(openings, count)
        second = rows[random.integers(spans[word[first]], spans[word[first] + 1])]
        return first * size + word[second]

    keys, counts = _draw_distinct(draw, wanted)
    first, last = np.divmod(keys, size)
    return Counts(np.column_stack([pairs.words[first], last]), counts)


def _draw_distinct(
    draw: Callable[[int], Draws], wanted: int
) -> tuple[Int[np.ndarray, " wanted"], Int[np.ndarray, " wanted"]]:
    """The first `wanted` different keys, sorted, and how often each came until the next one did."""
    keys = np.zeros(0, np.int64)
    while len(firsts := np.unique(keys, return_index=True)[1]) < wanted:
        if len(keys) > _MOST_DRAWS * wanted:
            raise ValueError(f"too few words or 2-grams to make {wanted} n-grams of one order")
        keys = np.concatenate([keys, draw(max(wanted, len(keys) // 2))])
    stop = np.sort(firsts)[wanted] if len(firsts) > wanted else len(keys)
    return np.unique(keys[:stop], return_counts=True)


@case("arpa")
def load_arpa(setup: Setup) -> Workload:
    words = [f"word{number}" for number in range(setup.sized(20_000))]
    bigrams, trigrams = setup.sized(400_000), setup.sized(580_000)
    path = setup.folder / "lm.arpa"
    write_synthetic_arpa(path, words, bigrams=bigrams, trigrams=trigrams)
    return Workload(
        f"read an ARPA trigram of {len(words) + bigrams + trigrams:,} n-grams, build its grammar",
        ours=lambda: Grammar(read_ngrams(path), words).bigram,
    )
