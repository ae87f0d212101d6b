"""The features of a set of speech as shards: stored by the host, or made on the devices."""

import mmap
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Array, Float

from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.placement import shard_threads
from jaxnorm.parallel.shards import Shards
from jaxnorm.recognizer.front.speech import Features

# Stored frames are read only now and then, so from this size on they go to a file.
_FILE_BYTES = 2**23


class ShardedFrames(Sequence[Float[Tensor, "rows dims"]]):
    """Each shard's features, with zeros in its padding. `parts` has each utterance's."""

    shards: Shards
    dims: int

    def __len__(self) -> int:
        return len(self.shards)

    @cached_property
    def parts(self) -> Features:
        return self.shards.parts(self.shards.each(self.__getitem__))

    def release(self) -> None:
        """Give back any memory that reading the frames has taken."""


class StoredFrames(ShardedFrames):
    """Frames that came from the host. They are uploaded once, when first asked for."""

    def __init__(self, shards: Shards, features: Features) -> None:
        self.shards, self.dims = shards, features[0].shape[1] if features else 0
        shape = len(shards), shards.rows, self.dims
        size = 4 * int(np.prod(shape))
        self._file = _mapped_file(size) if 4 * shards.frames * self.dims > _FILE_BYTES else None
        self._rows = np.frombuffer(self._file or _aligned(size), "f", size // 4).reshape(shape)
        self.parts = shards.parts(self._rows)
        for part, x in zip(self.parts, features, strict=True):
            part[:] = x
        self._uploading = threading.Lock()

    @cached_property
    def _kept(self) -> list[Tensor]:
        return self.shards.kept(self._rows, frame_bytes=4 * self.dims)

    def __getitem__(self, shard: int) -> Float[Tensor, "rows dims"]:  # type: ignore[override]
        with self._uploading:  # or every shard's thread would upload them all
            return self._kept[shard]

    def release(self) -> None:
        if self._file:
            self._file.madvise(mmap.MADV_DONTNEED)


class MadeFrames(ShardedFrames):
    """Frames that `make` computes for a shard. With `keep`, all shards stay if they fit."""

    def __init__(self, shards: Shards, dims: int, make: Callable[[int], Array], keep: bool) -> None:
        self.shards, self.dims = shards, dims
        self._made = lru_cache(None if keep and shards.fit(4 * dims) else shard_threads())(make)
        self._making = [threading.Lock() for _ in range(len(shards))]

    def __getitem__(self, shard: int) -> Float[Tensor, "rows dims"]:  # type: ignore[override]
        with self._making[shard]:
            return self._made(shard)


def _aligned(size: int) -> mmap.mmap:
    """Pages of their own: XLA uses them on a CPU with no copy, and padding takes no memory."""
    if not hasattr(mmap, "MAP_PRIVATE"):
        return mmap.mmap(-1, max(size, 1))
    return mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE)


def _mapped_file(size: int) -> mmap.mmap | None:
    """None if there is no room. It is claimed at once, as a full disk would kill a later write."""
    with suppress(OSError, AttributeError), tempfile.TemporaryFile() as file:
        os.posix_fallocate(file.fileno(), 0, size)
        return mmap.mmap(file.fileno(), size)
    return None
