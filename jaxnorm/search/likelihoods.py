"""How a search gets its log-likelihoods: a block of frames at a time, from any model."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.parallel.batching import pad_stack

BLOCK = 64


class Window(NamedTuple):
    """Some frames of a batch of utterances. Rows past the `members` are padding."""

    members: Int[np.ndarray, " members"]
    rows: int
    start: int
    frames: int

    def cut(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """This window of one array for each utterance, padded with zeros."""
        parts = [arrays[member][self.start : self.start + self.frames] for member in self.members]
        return pad_stack(parts, self.rows, self.frames)

    def mask(self, lengths: Int[np.ndarray, " utterances"]) -> Bool[np.ndarray, "rows frames"]:
        own = np.pad(lengths[self.members], (0, self.rows - len(self.members)))
        return self.start + np.arange(self.frames) < own[:, None]


class Scorer(Protocol):
    def __call__(
        self, window: Window, states: Int[np.ndarray, "rows labels"] | None = None
    ) -> Float[Array, "blocks block labels"]:
        """Log-likelihoods of each row's own states, or of all. Each row is whole blocks.

        A row's states may end in -1s, whose columns can hold anything.
        """


class Names(NamedTuple):
    """Digests of a model and of each utterance's frames: equal ones mean equal log-likelihoods."""

    model: bytes
    frames: Sequence[bytes]


def digest_of(arrays: Iterable[np.ndarray]) -> bytes:
    digest = hashlib.sha1()
    for array in arrays:
        digest.update(repr(np.shape(array)).encode() + np.asarray(array).tobytes())
    return digest.digest()


class Likelihoods(Protocol):
    """The log-likelihoods of some utterances, computed only when a search asks for them."""

    @property
    def lengths(self) -> Int[np.ndarray, " utterances"]: ...

    @property
    def names(self) -> Names | None: ...

    def groups(self) -> Iterator[tuple[Int[np.ndarray, " members"], Scorer]]:
        """Sets of utterances that may share a batch, and what scores them."""


class Subset:
    """The `Likelihoods` of some of the utterances of others, given in rising order."""

    names = None

    def __init__(self, whole: Likelihoods, chosen: Int[np.ndarray, " chosen"]) -> None:
        self.whole, self.chosen, self.lengths = whole, chosen, whole.lengths[chosen]

    def groups(self) -> Iterator[tuple[Int[np.ndarray, " members"], Scorer]]:
        for members, scorer in self.whole.groups() if len(self.chosen) else ():
            yield np.flatnonzero(np.isin(self.chosen, members)), partial(self._score, scorer)

    def _score(self, scorer: Scorer, window: Window, states: np.ndarray | None = None) -> Array:
        return scorer(window._replace(members=self.chosen[window.members]), states)


class GivenLikelihoods:
    """`Likelihoods` that are at hand as one matrix for each utterance."""

    names = None

    def __init__(self, matrices: Sequence[Float[np.ndarray, "frames states"]]) -> None:
        self.matrices = [np.asarray(matrix, np.float32) for matrix in matrices]
        self.lengths = np.array([len(matrix) for matrix in matrices], int)

    def groups(self) -> Iterator[tuple[Int[np.ndarray, " members"], Scorer]]:
        yield np.arange(len(self.matrices)), self._score

    def _score(self, window: Window, states: np.ndarray | None = None) -> Array:
        scores = window.cut(self.matrices)
        if states is not None:
            scores = np.take_along_axis(scores, states[:, None], axis=2)
        return jax.device_put(scores.reshape(-1, BLOCK, scores.shape[2]))
