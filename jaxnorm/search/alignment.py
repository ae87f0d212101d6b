"""Align utterances of any length with their transcripts."""

from collections.abc import Sequence

import numpy as np

from jaxnorm.search.banded import search_band
from jaxnorm.search.graphs import WordGraph
from jaxnorm.search.likelihoods import Likelihoods, Subset
from jaxnorm.search.paths import Path
from jaxnorm.search.trellis import Topology
from jaxnorm.search.viterbi import search_own_graphs

# Frames times states, past which only a band of the states is searched: about two minutes.
WHOLE_CELLS = 2**26
# How much a transcript's own weights, for its silences, count against the log-likelihoods.
_WEIGHT = 10.0


def align(likelihoods: Likelihoods, topology: Topology, graphs: Sequence[WordGraph]) -> list[Path]:
    """Each utterance's best path through the graph of its transcript."""
    is_long = likelihoods.lengths * np.array([one.states for one in graphs]) > WHOLE_CELLS
    short = np.flatnonzero(~is_long)
    own = [graphs[index] for index in short.tolist()]
    paths = search_own_graphs(Subset(likelihoods, short), topology, own, _WEIGHT)
    for index in np.flatnonzero(is_long).tolist():
        alone = Subset(likelihoods, np.array([index]))
        paths.insert(index, search_band(alone, topology, graphs[index], _WEIGHT))
    return paths
