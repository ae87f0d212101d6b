"""Align utterances of any length with their transcripts."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxnorm.search.banded import search_band
from jaxnorm.search.exact import search_own_graphs
from jaxnorm.search.graphs import Topology, WordGraph
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Paths

# Frames, or frames times states, past which only a band of the states is searched: two minutes.
_WHOLE_FRAMES, _WHOLE_CELLS = 12_288, 2**26
# How much a transcript's own weights, for its silences, count against the log-likelihoods.
_WEIGHT = 10.0


def is_long(frames: int, graph: WordGraph) -> bool:
    return frames > _WHOLE_FRAMES or frames * graph.states > _WHOLE_CELLS


def align_transcripts(
    likelihoods: Likelihoods, topology: Topology, graphs: Sequence[WordGraph]
) -> Paths:
    """Each utterance's best path through the graph of its transcript."""
    long = np.array(list(map(is_long, likelihoods.lengths.tolist(), graphs)), bool)
    short, shards = np.flatnonzero(~long).tolist(), likelihoods.shards
    whole = search_own_graphs(
        likelihoods.subset(short), topology, [graphs[place] for place in short], _WEIGHT
    )
    paths = Paths(likelihoods, whole.marks, np.zeros(len(long), bool), np.zeros(len(long)))
    paths.found[short], paths.log_likelihood[short] = whole.found, whole.log_likelihood
    for place in np.flatnonzero(long).tolist():
        alone, member = likelihoods.subset([place]), likelihoods.members[place]
        marks, paths.log_likelihood[place] = search_band(alone, topology, graphs[place], _WEIGHT)
        shard, start = shards.shard[member], shards.start[member]
        paths.marks[shard] = jax.tree.map(np.array, paths.marks[shard])
        for rows, values in zip(paths.marks[shard], marks, strict=True):
            rows[start : start + len(values)] = values
        paths.found[place] = marks.unit[0] >= 0
    return paths
