import numpy as np
import pytest

from jaxnorm.search.paths import Path
from jaxnorm.search.phrases import cut_at_pauses


def path(frames, *words):
    starts, ends = np.array(words, int).reshape(-1, 2).T
    return Path(np.zeros(frames, int), np.zeros(len(words), int), starts, ends, 0.0)


# Pauses of 20 frames follow the first and the third word, and one of 4 frames the second.
SPOKEN = path(200, (10, 40), (60, 90), (94, 120), (140, 190))


@pytest.mark.parametrize(
    ("short", "frames", "texts"),
    [
        (0, [[0, 50], [50, 130], [130, 200]], ["a", "bc", "d"]),
        (130, [[0, 130], [130, 200]], ["abc", "d"]),
        (200, [[0, 200]], ["abcd"]),
    ],
)
def test_cuts_fall_in_the_middle_of_long_pauses_and_short_phrases_are_joined(short, frames, texts):
    phrases = cut_at_pauses([SPOKEN], [4], short)
    assert phrases.frames.tolist() == frames and phrases.texts(["abcd"]) == texts


def test_an_utterance_with_no_path_or_no_words_stays_whole():
    phrases = cut_at_pauses([path(5), SPOKEN, path(300)], [3, 4, 0], 130)
    assert phrases.utterance.tolist() == [0, 1, 1, 2]
    assert phrases.frames[[0, 3]].tolist() == [[0, 5], [0, 300]]
    assert phrases.texts(["xyz", "abcd", ""]) == ["xyz", "abc", "d", ""]
