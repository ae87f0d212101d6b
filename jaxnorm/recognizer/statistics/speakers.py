"""Statistics for each speaker, a few speakers at a time, and the estimates that they give."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxnorm.parallel.batching import bucket, row_of, rows_from
from jaxnorm.parallel.compiling import Kernel, compiled
from jaxnorm.parallel.placement import added, beside, side_by_side
from jaxnorm.parallel.processes import sum_processes
from jaxnorm.parallel.shards import Shards
from jaxnorm.progress import tracked
from jaxnorm.recognizer.front.speech import Speech

T = TypeVar("T")


class SpeakerGroups:
    """The speakers in groups of `size`, for statistics of that many `entries` a speaker.

    A group's statistics are stacked by speaker and stay on a device. The last is padded.
    """

    def __init__(self, shards: Shards, entries: int = 0) -> None:
        self.shards, self.size = shards, shards.group_size(entries)
        firsts = range(0, shards.speakers, self.size)
        self.groups = [range(first, min(first + self.size, shards.speakers)) for first in firsts]

    def sums(self, of_shard: Callable[[range, int], T]) -> Iterator[T]:
        """For each group, the sum of `of_shard(speakers, shard)` over the shards that hold it."""

        def of_group(speakers: range) -> T:
            return added(of_shard(speakers, shard) for shard in self.shards.of_speakers(speakers))

        sums = side_by_side(of_group, self.groups)
        return tracked(sums, "summing each speaker's frames", len(self.groups))

    def each(
        self,
        kernel: Kernel[T],
        shared: object,
        statistics: Iterable[object],
        *by_speaker: object,
        **static: Hashable,
    ) -> Iterator[T]:
        """Each group's `kernel(shared, statistics, *by_speaker, **static)`, vmapped over speakers.

        `by_speaker` are pytrees with a row for every speaker of every group.
        """

        def of_group(group: tuple[range, object]) -> T:
            speakers, sums = group
            rows = rows_from(by_speaker, speakers.start, self.size)
            return compiled(_vmapped, kernel=kernel, **static)(beside(sums, shared), sums, *rows)

        return side_by_side(of_group, zip(self.groups, statistics, strict=True))

    def fetched(self, results: Iterable[T]) -> T:
        """Each group's results as one stack on the host."""
        parts = list(map(jax.device_get, results))
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: self.shards.speakers], *parts)

    def kept(self, statistics: Iterable[T]) -> list[T]:
        """All groups' statistics at once: on the devices if they fit, and else on the host."""

        def keep(sums: T) -> T:
            size = len(self.groups) * sum(leaf.nbytes for leaf in jax.tree.leaves(sums))
            fits = self.shards.fit(size // max(self.shards.frames, 1))
            return sums if fits else jax.device_get(sums)

        return list(map(keep, statistics))

    def running(self, statistics: Iterable[T], speech: Speech) -> Iterator[T]:
        """In the scope "past", each utterance's statistics plus its person's earlier ones."""
        if speech.scope != "past":
            yield from statistics
            return
        totals, people = None, bucket(int(speech.person.max()) + 1, least=self.size)
        for speakers, sums in zip(self.groups, statistics, strict=True):
            persons = rows_from(speech.person, speakers.start, self.size)
            totals = compiled(_nothing, people=people)(sums) if totals is None else totals
            totals, sums = compiled(_running)(beside(sums, totals), sums, persons)
            yield sums


def summed_speakers(statistics: Iterable[T]) -> T:
    """The sum over the speakers of every group and process."""
    return sum_processes(compiled(_sum_rows)(added(statistics)))


def _sum_rows(stack: T) -> T:
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), stack)


def _vmapped(shared: object, *rows: object, kernel: Kernel[T], **static: Hashable) -> T:
    return jax.vmap(lambda *row: kernel(shared, *row, **static))(*rows)


def _nothing(sums: T, *, people: int) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros((people, *leaf.shape[1:]), leaf.dtype), sums)


def _running(totals: T, sums: T, persons: Int[Array, " speakers"]) -> tuple[T, T]:
    def add(totals: T, item: tuple[T, Array]) -> tuple[T, T]:
        one, person = item
        totals = jax.tree.map(lambda total, leaf: total.at[person].add(leaf), totals, one)
        return totals, row_of(totals, person)

    return lax.scan(add, totals, (sums, persons))
