"""Search some utterances with a fit."""

import hashlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.search.alignment import align
from jaxnorm.search.decoder import Decoded, Decoder, Weights
from jaxnorm.search.graphs import WordGraph
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Path

T = TypeVar("T")


def decoder_of(fit: AnyFit) -> Decoder:
    return Decoder(fit.vocabulary, fit.model.topology, fit.lexical, fit.search)


def sentences(
    fit: AnyFit, work: Workspace, members: Sequence[int], weights: Sequence[Weights]
) -> list[list[str]]:
    """The members' best words under each pair of weights."""
    decoder, words = decoder_of(fit), fit.vocabulary.words
    found = _once_each(fit, work, members, lambda own: decoder.sentences(own, np.array(weights)))
    return [[" ".join(words[word] for word in one) for one in each] for each in found]


def decode(fit: AnyFit, work: Workspace, members: Sequence[int], weights: Weights) -> list[Decoded]:
    return _once_each(fit, work, members, lambda own: decoder_of(fit).paths(own, weights))


def force_align(
    fit: AnyFit, work: Workspace, members: Sequence[int], graphs: Sequence[WordGraph]
) -> list[Path]:
    """The members' best paths through their own graphs."""
    return align(fit.likelihoods(work, members), fit.model.topology, graphs)


def _once_each(
    fit: AnyFit, work: Workspace, members: Sequence[int], search: Callable[[Likelihoods], list[T]]
) -> list[T]:
    """Copies of a speaker in a sweep often have the same features, above all in the first pass."""
    features = fit.features(work)
    keys = [
        index if fit.has_own_densities else hashlib.sha1(features[index].tobytes()).digest()
        for index in members
    ]
    distinct = dict(zip(keys, members, strict=True))
    results = search(fit.likelihoods(work, list(distinct.values())))
    found = dict(zip(distinct, results, strict=True))
    return [found[key] for key in keys]
