from functools import cache

import numpy as np
import pytest

from jaxnorm.search.anchors import Run, common_runs
from jaxnorm.search.stretches import Heard, Stretch, divide


def best_by_recursion(said, heard):
    @cache
    def best(i, j):
        if i >= len(said) or j >= len(heard):
            return 0
        sizes = range(3, min(len(said) - i, len(heard) - j) + 1)
        runs = [n - 2 + best(i + n, j + n) for n in sizes if said[i : i + n] == heard[j : j + n]]
        return max(best(i + 1, j), best(i, j + 1), *runs)

    return best(0, 0)


@pytest.mark.parametrize("seed", range(40))
def test_the_runs_are_the_best_chain(seed):
    random = np.random.default_rng(seed)
    said, heard = (random.integers(2, size=random.integers(30)).tolist() for _ in range(2))
    runs, reached = common_runs(said, heard), (0, 0)
    for i, j, size in runs:
        assert said[i : i + size] == heard[j : j + size] and i >= reached[0] and j >= reached[1]
        reached = i + size, j + size
    assert sum(run.size - 2 for run in runs) == best_by_recursion(said, heard)


def test_a_chapter_is_found_in_a_book_and_a_refrain_keeps_its_place():
    book = np.random.default_rng(0).zipf(1.3, 100_000).tolist()
    runs = common_runs(book, book[70_000:71_000])
    assert runs[-1].said - runs[-1].heard == 70_000 and runs[-1].size > 990
    assert common_runs([1, 2, 3, 4, 5] * 500, [1, 2, 3, 4, 5] * 500) == [Run(0, 0, 2500)]


def divided(said, heard):
    """Each word takes 30 frames, and a pause of 10 comes before it."""
    starts = 10 + 40 * np.arange(len(heard))
    found = Heard(np.array(heard, int), starts, starts + 30)
    return divide(np.array(said), [20.0] * len(said), found, 40 * len(heard) + 10)


def test_recognition_errors_are_no_misfits_and_the_pieces_cover_everything():
    said = list(range(300))
    pieces, misfits = divided(said, [-1 if word % 9 == 0 else word for word in said if word % 50])
    assert not misfits and max(len(piece.frames) for piece in pieces) < 2300
    assert [word for piece in pieces for word in piece.words] == said
    assert [frame for piece in pieces for frame in piece.frames] == list(range(40 * 294 + 10))


def test_each_kind_of_misfit():
    other = list(range(-1, -31, -1))
    heard = [*other, *range(40), *range(100, 140), *other[:15], 150, 151, 152, *other[:12]]
    heard += range(170, 200)
    pieces, misfits = divided(list(range(260)), heard)
    assert misfits == [
        Stretch(range(1210), range(0)),  # an introduction
        Stretch(range(2800, 2810), range(40, 100)),  # a skipped paragraph
        Stretch(range(4400, 5610), range(140, 170)),  # other words, with three that agree by chance
        Stretch(range(6800, 6810), range(200, 260)),  # the audio ends early
    ]
    assert [word for piece in pieces for word in piece.words] == [*range(40), *range(100, 200)]
    assert divided(list(range(60)), []) == ([], [Stretch(range(10), range(60))])
