"""Pieces of long recordings, and the words of a CTC path."""

import numpy as np
import pytest
import soundfile

from jaxnorm.io.formats.audio import FileAudio, MemoryAudio
from jaxnorm.neural.pieces import pieces_of, sample_of
from jaxnorm.neural.words import BestPath

TEXTS = ["_", "|", "A", "B", "▁CD", ""]


def path(frames):
    return BestPath.of(5.0 * np.eye(len(TEXTS))[["_|ABC.".index(c) for c in frames]])


def spelled(found):
    return [word[:3] for word in found.words(TEXTS, 0)]


def test_repeats_collapse_and_boundaries_part_words():
    assert spelled(path("_AA_AB||_|B.CA_")) == [("AAB", 1, 6), ("B", 10, 11), ("CDA", 12, 14)]
    assert spelled(path("__|_")) == []


def test_a_letter_that_two_pieces_place_on_either_side_of_the_middle_is_heard_once():
    first, second = path("B|" + "____|A_|____"), path("____|_A|____" + "|B")
    assert [word[0] for word in spelled(first.joined(second, 2, TEXTS))] == ["B", "A", "B"]
    assert [word[0] for word in spelled(path("B|_____A______").joined(second, 2, TEXTS))] == [
        "B",
        "A",
        "B",
    ]


@pytest.mark.parametrize("seconds", [40, 44, 44.5, 101])
def test_pieces_of_a_file_and_of_an_array_cover_the_recording(seconds, tmp_path):
    samples = np.random.default_rng(0).integers(-999, 999, int(8000 * seconds), np.int16)
    soundfile.write(tmp_path / "a.wav", np.append(np.ones(8000, np.int16), samples), 8000)
    for audio in FileAudio(str(tmp_path / "a.wav"), start=1), MemoryAudio(samples, 8000):
        pieces = pieces_of(audio)
        assert pieces[-1].start + pieces[-1].seconds == seconds
        for piece in pieces:
            wanted = samples[int(8000 * piece.start) :][: int(8000 * piece.seconds)]
            np.testing.assert_array_equal(piece.audio.read(8000), wanted)
            assert 4 < piece.seconds <= 40


def test_a_sample_is_spread_over_the_recording():
    pieces = pieces_of(MemoryAudio(np.zeros(8000 * 204, np.float32), 8000))
    assert [piece.start for piece in sample_of(pieces, 60)] == [40, 140]
