"""Align utterances of any length with their transcripts."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxnorm.search.banded import Guide, search_bands
from jaxnorm.search.exact import search_own_graphs
from jaxnorm.search.graphs import Topology, WordGraph
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Paths
from jaxnorm.search.recordings import search_recording

# Frames, or frames times states, past which only a band of the states is searched: two minutes.
_WHOLE_FRAMES, _WHOLE_CELLS = 12_288, 2**26
# How much a transcript's own weights, for its silences, count against the log-likelihoods.
_WEIGHT = 10.0
# A band would save little in a graph of no more states than this.
_FEW_STATES = 400


def is_long(frames: int, graph: WordGraph) -> bool:
    return frames > _WHOLE_FRAMES or frames * graph.states > _WHOLE_CELLS


def align_transcripts(
    likelihoods: Likelihoods,
    topology: Topology,
    graphs: Sequence[WordGraph],
    guide: Guide | None = None,
    *,
    summing: bool = True,
    weight: float = _WEIGHT,
) -> Paths:
    """Each utterance's best path through the graph of its transcript.

    A large graph is first searched only near the `guide`, an earlier path through the same words.
    Unless `summing`, the paths need no log-likelihood, which halves the memory.
    """
    long = np.array(list(map(is_long, likelihoods.lengths.tolist(), graphs)), bool)
    wide = np.array([one.states > _FEW_STATES for one in graphs], bool) & ~long
    paths, shards = Paths.blank(likelihoods), likelihoods.shards
    search = partial(search_own_graphs, paths, topology, graphs, weight=weight, summing=summing)
    search(np.flatnonzero(~long & ~wide))
    if guide and wide.any():
        search_bands(paths, topology, graphs, np.flatnonzero(wide), weight, guide)
    search(np.flatnonzero(wide & ~paths.found), keep=False)
    for place in np.flatnonzero(long).tolist():
        alone, member = likelihoods.subset([place]), likelihoods.members[place]
        marks, paths.log_likelihood[place] = search_recording(
            alone, topology, graphs[place], weight
        )
        shard, start = shards.shard[member], shards.start[member]
        paths.marks[shard] = jax.tree.map(np.array, paths.marks[shard])
        for rows, values in zip(paths.marks[shard], marks, strict=True):
            rows[start : start + len(values)] = values
        paths.found[place] = marks.unit[0] >= 0
    return paths
