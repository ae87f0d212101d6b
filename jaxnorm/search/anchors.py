"""Find the runs of words that a transcript and a recognizer's hypothesis have in common, in order.

Runs grow from shared triples of words. Each run has a cost, and what lies between runs has none, so
a whole paragraph is as easily passed over as a word.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from heapq import nlargest
from itertools import pairwise
from typing import NamedTuple

from jaxnorm.io.tables.groups import grouped

_SEED = 3
_RUN_COST = 2  # in words
# A triple is tried at no more places in the transcript, which keeps the time linear.
_MOST_PLACES, _MOST_RUNS = 64, 8


class Run(NamedTuple):
    """`size` equal words, from the transcript's word `said` and the hypothesis's word `heard`."""

    said: int
    heard: int
    size: int


class _Chain(NamedTuple):
    """Runs that end in `last`. The score is their words less their costs."""

    score: int
    last: Run
    before: "_Chain | None"

    @property
    def end(self) -> int:
        return self.last.said + self.last.size


def common_runs(said: Sequence[int], heard: Sequence[int]) -> list[Run]:
    # The best chain for each length of the transcript's beginning. Ends and scores both rise.
    best = [_Chain(0, Run(0, 0, 0), None)]
    recent = deque([dict[int, _Chain]()] * _SEED, maxlen=_SEED)
    for at, places in enumerate(_seeds(said, heard)):
        _keep(best, recent[0])  # those that end before this triple begins
        chains, triple = {}, heard[at : at + _SEED]
        # A good run goes on even through a triple that is too common to be tried everywhere.
        leading = nlargest(_MOST_RUNS, recent[-1].values(), key=lambda chain: chain.last.size)
        following = (chain.end - _SEED + 1 for chain in leading)
        for place in {*places, *(one for one in following if said[one : one + _SEED] == triple)}:
            before = best[bisect_right(best, place, key=lambda chain: chain.end) - 1]
            chains[place] = _Chain(before.score + _SEED - _RUN_COST, Run(place, at, _SEED), before)
            if (open_ := recent[-1].get(place - 1)) and open_.score + 1 >= chains[place].score:
                longer = open_.last._replace(size=open_.last.size + 1)
                chains[place] = _Chain(open_.score + 1, longer, open_.before)
        recent.append(chains)
    for chains in recent:
        _keep(best, chains)
    runs, chain = [], best[-1]
    while chain.before:
        runs.append(chain.last)
        chain = chain.before
    return list(_extended_back(runs[::-1], said, heard))


def _extended_back(runs: list[Run], said: Sequence[int], heard: Sequence[int]) -> Iterator[Run]:
    """With any first words whose triples were not tried at that place."""
    for before, (i, j, size) in pairwise([Run(0, 0, 0), *runs]):
        room = min(i - before.said, j - before.heard) - before.size
        more = next((n for n in range(room) if said[i - n - 1] != heard[j - n - 1]), room)
        yield Run(i - more, j - more, size + more)


def _seeds(said: Sequence[int], heard: Sequence[int]) -> Iterator[list[int]]:
    """For each triple of the hypothesis, its places in the transcript."""
    starts = range(len(said) - _SEED + 1)
    places_of = grouped(starts, lambda at: tuple(said[at : at + _SEED]))
    for at in range(len(heard) - _SEED + 1):
        places = places_of.get(tuple(heard[at : at + _SEED]), [])
        expected = bisect_left(places, at * len(said) // len(heard))
        first = max(min(expected - _MOST_PLACES // 2, len(places) - _MOST_PLACES), 0)
        yield places[first : first + _MOST_PLACES]


def _keep(best: list[_Chain], chains: dict[int, _Chain]) -> None:
    for chain in chains.values():
        stop = bisect_right(best, chain.end, key=lambda one: one.end)
        if chain.score > best[stop - 1].score:
            start = bisect_left(best, chain.end, key=lambda one: one.end)
            best[start : bisect_right(best, chain.score, key=lambda one: one.score)] = [chain]
