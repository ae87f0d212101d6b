"""The frames of many utterances in one array, in memory or mapped from a temporary file."""

import mmap
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Array, Float

from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.devices import to_every_device
from jaxnorm.recognizer.front.speech import Features

_LEAST_ROWS = 2**16
# Frames that are read seldom go to a file from this size, and any from this share of the memory.
_SELDOM_BYTES, _MEMORY_SHARE = 2**23, 0.25


class Stacked:
    """To be filled. `x` has all the frames end to end, and `parts` are its utterances.

    `seldom` says that they will be read only now and then.
    """

    def __init__(self, lengths: Sequence[int], dims: int, *, seldom: bool = False) -> None:
        self.lengths, self.bounds = np.array(lengths, int), np.cumsum([0, *lengths])
        frames = int(self.bounds[-1])
        # Few sizes mean few programs, and the pages of the padding are never touched.
        rows, size = bucket(frames, least=_LEAST_ROWS, fine=True), 4 * frames * dims
        is_large = size > (_SELDOM_BYTES if seldom else _MEMORY_SHARE * _memory())
        self._file = _mapped_file(4 * rows * dims) if is_large else None
        pages = self._file or _aligned(4 * rows * dims)
        self._padded = np.frombuffer(pages, np.float32, rows * dims).reshape(rows, dims)
        self.x: Float[np.ndarray, "frames dims"] = self._padded[:frames]
        self.parts: Features = [self.x[a:b] for a, b in pairwise(self.bounds.tolist())]

    @staticmethod
    def of(features: Features, *, seldom: bool = False) -> "Stacked":
        dims = features[0].shape[1] if features else 0
        stacked = Stacked([len(x) for x in features], dims, seldom=seldom)
        for part, x in zip(stacked.parts, features, strict=True):
            part[:] = x
        return stacked

    @cached_property
    def on_device(self) -> Float[Array, "padded dims"]:
        return to_every_device(self._padded)  # type: ignore[return-value]

    def rest(self) -> None:
        """Leave the frames to their file, if they have one, until they are read again."""
        if self._file:
            self._file.madvise(mmap.MADV_DONTNEED)


def _aligned(size: int) -> mmap.mmap:
    """Pages of their own: XLA uses them on a CPU with no copy, and they leave no hole in a heap."""
    if not hasattr(mmap, "MAP_PRIVATE"):
        return mmap.mmap(-1, max(size, 1))
    return mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE)


def _mapped_file(size: int) -> mmap.mmap | None:
    """None if there is no room. It is claimed at once, as a full disk would kill a later write."""
    with suppress(OSError, AttributeError), tempfile.TemporaryFile() as file:
        os.posix_fallocate(file.fileno(), 0, size)
        return mmap.mmap(file.fileno(), size)
    return None


def _memory() -> float:
    with suppress(ValueError, AttributeError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return np.inf
