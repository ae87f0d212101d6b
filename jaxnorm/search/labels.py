"""Frames labelled with states, hard or soft."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Labels(NamedTuple):
    """`frame` counts through all utterances, end to end. A frame may have several entries."""

    frame: Int[np.ndarray, " entries"]
    state: Int[np.ndarray, " entries"]
    weight: Float[np.ndarray, " entries"]

    @staticmethod
    def of(units: Int[np.ndarray, " frames"], tying: Int[np.ndarray, " units"]) -> "Labels":
        frame = np.arange(len(units), dtype=np.int32)[units >= 0]
        return Labels(frame, tying[units[frame]], np.broadcast_to(np.float32(1), len(frame)))

    @staticmethod
    def join(parts: Sequence["Labels"]) -> "Labels":
        return Labels(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, entries: np.ndarray) -> "Labels":
        return Labels(*(column[entries] for column in self))

    def by(self, owner: Int[np.ndarray, " frames"], owners: int) -> list["Labels"]:
        """The entries of each owner of frames, such as a speaker."""
        own = owner[self.frame]
        by_owner = np.argsort(own, kind="stable")
        ends = np.cumsum(np.bincount(own, minlength=owners))
        return [self.take(part) for part in np.split(by_owner, ends[:-1])]
