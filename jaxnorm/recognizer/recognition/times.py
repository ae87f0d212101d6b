"""The times of a path's words and phones in the audio, from which digital silence was cut."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxnorm.search.paths import Path
from jaxnorm.search.vocabulary import Vocabulary

# A word that reaches this few frames past a cut is taken to end at the cut.
_SPILL = 8


class Stretch(NamedTuple):
    """A word or a phone, from its `start` frame to before its `end`."""

    label: str
    start: int
    end: int


def timed_words(
    vocabulary: Vocabulary, path: Path, heard: Bool[np.ndarray, " frames"]
) -> Iterator[tuple[Stretch, list[Stretch]]]:
    """Each word with its phones. The path covers only the `heard` frames."""
    places = np.flatnonzero(heard)
    spans = vocabulary.names(path.spellings), path.starts.tolist(), path.ends.tolist()
    for word, start, end in zip(*spans, strict=True):
        units = path.units[start:end]
        state = vocabulary.units.state[units]
        firsts = np.flatnonzero((state == 0) & (np.diff(state, prepend=-1) != 0))
        low, high = _extent(places[start:end])
        bounds = _apart(np.append(places[start + firsts], high), low, high).tolist()
        labels = [vocabulary.phones[index] for index in vocabulary.units.phone[units[firsts]]]
        yield Stretch(word, bounds[0], bounds[-1]), list(map(Stretch, labels, bounds, bounds[1:]))


def _extent(places: Int[np.ndarray, " frames"]) -> tuple[int, int]:
    """A word's frames, less a few at either end that lie beyond a cut."""
    cuts = np.flatnonzero(np.diff(places) > 1) + 1
    spill = min(_SPILL, (len(places) - 1) // 3)
    first = max(cuts[cuts <= spill], default=0)
    last = min(cuts[cuts >= len(places) - spill], default=len(places))
    return int(places[first]), int(places[last - 1]) + 1


def _apart(bounds: Int[np.ndarray, " bounds"], low: int, high: int) -> Int[np.ndarray, " bounds"]:
    """Within the word, with a frame at least for each phone."""
    order = np.arange(len(bounds))
    return np.clip(bounds, low + order, high - order[::-1])
