"""Search some utterances with a fit."""

import hashlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search import viterbi
from jaxnorm.search.graphs import WordGraph, decoding_graph


def decode(
    fit: AnyFit, work: Workspace, members: Sequence[int], weights: Float[np.ndarray, "settings 2"]
) -> list[Int[np.ndarray, "settings frames"]]:
    """The members' best paths through the decoding graph, under each pair of weights."""
    features = fit.features(work)
    # Copies of a speaker in a sweep often have the same features, above all in the first pass.
    keys = [
        index if fit.has_own_densities else hashlib.sha1(features[index].tobytes()).digest()
        for index in members
    ]
    distinct = dict(zip(keys, members, strict=True))
    likelihoods = fit.likelihoods(work, list(distinct.values()))
    paths = viterbi.decode(likelihoods, fit.model.topology, decoding_graph(fit.vocabulary), weights)
    found = dict(zip(distinct, paths, strict=True))
    return [found[key] for key in keys]


def force_align(
    fit: AnyFit, work: Workspace, members: Sequence[int], graphs: Sequence[WordGraph]
) -> list[viterbi.Path]:
    """The members' best paths through their own graphs."""
    return viterbi.align(fit.likelihoods(work, members), fit.model.topology, graphs)
