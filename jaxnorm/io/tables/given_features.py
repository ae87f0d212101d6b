"""Features that were made elsewhere, and stand in the place of an utterance's audio."""

import hashlib
import math
import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxnorm.errors import InputError
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.tables.directories import read_frame_shift
from jaxnorm.io.tables.reading import open_collection

# A phone has three states, so with longer frames than this, speech is too fast to follow.
_LONGEST_FRAME_MS = 25.0


class GivenFeatures(NamedTuple):
    """All that a system knows of the features that it was given.

    The `unused` dimensions were constant in training. They are cut out before the first step.
    """

    dims: int
    frame_shift_ms: float
    unused: tuple[int, ...] = ()

    @property
    def repeats(self) -> int:
        """How often the recognizer takes each frame."""
        return math.ceil(self.frame_shift_ms / _LONGEST_FRAME_MS)


@dataclass(frozen=True, eq=False)
class FeatureSource:
    """One utterance's finite float32 matrix, read when it is needed from `place`."""

    read: Callable[[], np.ndarray]
    place: str
    files: frozenset[Path] = frozenset()

    def fingerprint(self) -> bytes:
        x = self.read()
        return hashlib.sha256(b"%d " % len(x) + x.tobytes()).digest()


class FeatureTable:
    """The matrices of any input. Its files stay open for as long as one of its sources lives."""

    def __init__(self, source: PathLike, *, allow_commands: bool) -> None:
        stack, self._lock = ExitStack(), threading.Lock()
        weakref.finalize(self, stack.close)
        self.collection = stack.enter_context(
            open_collection(source, allow_commands=allow_commands)
        )

    def sources(self) -> dict[str, FeatureSource]:
        name, files = self.collection.name, frozenset(self.collection.paths)
        keys = self.collection.loaders
        return {key: FeatureSource(partial(self._read, key), name, files) for key in keys}

    def _read(self, key: str) -> np.ndarray:
        with self._lock:  # the keys of an archive share one stream
            return self.collection.finite_matrix(key, np.dtype(np.float32))


def stated_frame_shift(source: Path, *, allow_commands: bool) -> float | None:
    """The milliseconds in a data directory's `frame_shift`, or else in the first HTK header."""
    if source.is_dir() and (shift := read_frame_shift(source)):
        return shift
    if not (source.is_dir() or source.is_file()):  # a pipe can be read only once
        return None
    with open_collection(source, allow_commands=allow_commands) as collection:
        for key in list(collection.loaders)[:1]:
            collection.loaders[key]()
        periods = [header.period for header in collection.htk.values() if header.period]
    return periods[0] / 1e4 if periods else None


def checked_frame_shift(seconds: float, where: str) -> float:
    """The milliseconds."""
    if not isinstance(seconds, int | float | np.number) or not 0.001 <= seconds <= 1:
        raise InputError(f"{where} is {seconds!r}; it must be in seconds, from 0.001 to 1")
    return round(1000 * float(seconds), 4)
