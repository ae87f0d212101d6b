"""Search some utterances with a fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.search.alignment import align_transcripts
from jaxnorm.search.banded import Guide
from jaxnorm.search.decoder import Decoded, Decoder, Weights
from jaxnorm.search.graphs import WordGraph
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Paths

T = TypeVar("T")


def decoder_of(fit: AnyFit) -> Decoder:
    return Decoder(fit.vocabulary, fit.model.topology, fit.lexical, fit.search)


def sentences(
    fit: AnyFit, work: Workspace, members: Sequence[int], weights: Sequence[Weights]
) -> list[list[str]]:
    """The members' best words under each pair of weights."""
    decoder, words = decoder_of(fit), fit.vocabulary.words
    found = _once_each(fit, work, members, partial(decoder.sentences, weights=np.array(weights)))
    return [[" ".join(words[word] for word in one) for one in each] for each in found]


def decode(fit: AnyFit, work: Workspace, members: Sequence[int], weights: Weights) -> list[Decoded]:
    return _once_each(fit, work, members, partial(decoder_of(fit).paths, weights=weights))


def lattices_of(fit: AnyFit, work: Workspace, decoded: Sequence[Decoded]) -> list[Lattice]:
    """Those of all the utterances. An exact search leaves none, so they are then searched for."""
    if lattices := [one.lattice for one in decoded if one.lattice]:
        return lattices
    likelihoods = fit.likelihoods(work, range(len(decoded)))
    return decoder_of(fit).lattices(likelihoods, lambda lattice: lattice)


def force_align(
    fit: AnyFit,
    work: Workspace,
    members: Sequence[int],
    graphs: Sequence[WordGraph],
    *,
    again: bool = False,
) -> Paths:
    """The members' best paths through their own graphs; if `again`, near the fit's alignment."""
    likelihoods = fit.likelihoods(work, members)
    guide = (
        Guide(likelihoods.shards.placed_column(fit.units), fit.vocabulary.opening)
        if again
        else None
    )
    return align_transcripts(likelihoods, fit.model.topology, graphs, guide)


def _once_each(
    fit: AnyFit, work: Workspace, members: Sequence[int], search: Callable[[Likelihoods], list[T]]
) -> list[T]:
    """Copies of a speaker in a sweep often have the same features, above all in the first pass."""
    likelihoods = fit.likelihoods(work, members)
    if (digests := likelihoods.digests()) is None:
        return search(likelihoods)
    distinct = {digest: place for place, digest in enumerate(digests.frames)}
    found = dict(zip(distinct, search(likelihoods.subset(list(distinct.values()))), strict=True))
    return [found[digest] for digest in digests.frames]
