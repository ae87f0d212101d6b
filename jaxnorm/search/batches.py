"""Ragged utterances as batches of similar length, which the searches take a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.sizes import batch_size
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import task
from jaxnorm.search.likelihoods import BLOCK, Likelihoods, Scorer, Window

T = TypeVar("T")

# Frames times what is kept for each: the most in one batch, unless one utterance has more.
BATCH_CELLS = 2**27


class Batch(NamedTuple):
    """`advance` is told the frames as they are done."""

    members: Int[np.ndarray, " members"]
    rows: int
    scorer: Scorer
    lengths: Int[np.ndarray, " utterances"]
    advance: Callable[[int], None]

    def windows(self, extra: int = 0) -> list[Window]:
        """Blocks that cover the longest utterance, and `extra` frames more."""
        longest = max(self.lengths[self.members].max() + extra, 1)
        return [Window(self.members, self.rows, start, BLOCK) for start in range(0, longest, BLOCK)]

    def counted(self, windows: Sequence[Window]) -> Iterator[Window]:
        for window in windows:
            yield window
            self.advance(int(window.mask(self.lengths).sum()))


def each_batch(
    run: Callable[[Batch], list[T]],
    likelihoods: Likelihoods,
    widths: Sequence[int],
    rows: int,
    description: str,
) -> list[T]:
    """What `run` finds for each utterance. `widths` are the cells that each needs for a frame."""
    lengths = likelihoods.lengths
    cells = lengths * np.array(widths, int)

    def batches(advance: Callable[[int], None]) -> Iterator[Batch]:
        for members, scorer in likelihoods.groups():
            waiting = members[np.argsort(-lengths[members], kind="stable")]
            while len(waiting):
                size = batch_size(min(rows, BATCH_CELLS // bucket(int(cells[waiting[0]]))))
                yield Batch(waiting[:size], size, scorer, lengths, advance)
                waiting = waiting[size:]

    found: dict[int, T] = {}
    with task(description, int(lengths.sum())) as advance:
        for members, items in threaded(lambda own: (own.members, run(own)), batches(advance)):
            found.update(zip(members.tolist(), items, strict=True))
    return [found[index] for index in range(len(lengths))]
