"""The discriminative criteria of a fit on its training speakers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxnorm.errors import some, warn
from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import uploaded
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.fit import AnyFit, F
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.statistics.silence import relabelled
from jaxnorm.search.alignment import align_transcripts
from jaxnorm.search.competitors import Competitors, find_pairs, weighted
from jaxnorm.search.decoder import is_small
from jaxnorm.search.graphs import WordGraph, decoding_graph, transcript_graph
from jaxnorm.search.labels import FrameLabels
from jaxnorm.search.phrases import cut_at_pauses
from jaxnorm.search.posteriors import SHORTEST, Criterion, Occupancies, discriminate
from jaxnorm.search.vocabulary import Vocabulary


def with_competitors(fit: F, work: Workspace) -> F:
    """The fit with its lattices' word pairs, if it needs them. Later iterations keep them."""
    if fit.competitors or is_small(fit.vocabulary):
        return fit
    return work.shards(fit.front).remembered("pairs", fit, partial(_with_pairs, fit, work))


def _with_pairs(fit: F, work: Workspace) -> F:
    vocabulary, topology, texts = fit.vocabulary, fit.model.topology, _texts(work)
    whole = fit.likelihoods(work, range(len(texts)))
    paths = align_transcripts(whole, topology, work.graphs(vocabulary)).fetched()
    phrases = cut_at_pauses(paths, list(map(len, texts)), SHORTEST)
    words = list(map(vocabulary.indices, phrases.texts(texts)))
    pairs = find_pairs(phrases.likelihoods(whole), topology, vocabulary, words)
    return replace(fit, competitors=Competitors(phrases, pairs))


def _texts(work: Workspace) -> list[Sequence[str]]:
    return [one.words or () for one in work.speech.utterances]


def criterion_posteriors(fit: F, work: Workspace, criterion: Criterion) -> tuple[F, Occupancies]:
    """The fit to go on with, which keeps its competitors, and the posteriors among them."""
    fit = with_competitors(fit, work)
    # The objective after one iteration and the statistics of the next come from the same pass.
    find = partial(_posteriors, fit, work, criterion)
    return fit, work.shards(fit.front).remembered("posteriors", (fit, criterion), find)


class _Graphs(NamedTuple):
    """Those of each phrase or, for a small vocabulary, of each utterance."""

    transcripts: list[WordGraph]
    competitors: WordGraph | list[WordGraph]


def _posteriors(fit: AnyFit, work: Workspace, criterion: Criterion) -> Occupancies:
    key = fit.vocabulary, fit.competitors
    graphs = work.shards(fit.front).remembered("graphs", key, partial(_graphs, *key, work))
    likelihoods = fit.likelihoods(work, range(len(work.speech.keys)))
    phrases = fit.competitors and fit.competitors.phrases
    found = discriminate(
        phrases.likelihoods(likelihoods) if phrases else likelihoods,
        fit.model.topology,
        *graphs,
        scale=criterion.scale,
        boost=criterion.boost,
        phones=fit.state_phones if criterion.mpe else None,
    )
    too_long = phrases.utterance[found.too_long] if phrases else found.too_long
    if keys := dict.fromkeys(work.speech.keys[index] for index in too_long.tolist()):
        warn(f"too long for {criterion.name}, so left out of it: {some(keys)}; add `segments`")
    both = relabelled(fit, work, found.numerator, found.denominator)
    numerator, denominator = (_without_unknown_words(fit, work, labels) for labels in both)
    return found._replace(numerator=numerator, denominator=denominator)


def _without_unknown_words(
    fit: AnyFit, work: Workspace, labels: list[FrameLabels]
) -> list[FrameLabels]:
    """Give no weight to the states of <unk>, or to the frames that are aligned with them.

    Their competitors have the right phones, and must not be pushed away. And as <unk> is seldom a
    competitor itself, nothing would hold its model back: it would come to swallow real words.
    """
    if not fit.vocabulary.unknown_phones:
        return labels
    shards = work.shards(fit.front)
    tables = np.isin(fit.state_phones, fit.vocabulary.unknown_phones), fit.tying
    units = shards.placed_column(fit.units)

    def of_shard(shard: int) -> FrameLabels:
        return compiled(_known_labels)(*uploaded(tables, shard), units[shard], labels[shard])

    return shards.kept(shards.each(of_shard), frame_bytes=8 * labels[0].state.shape[1])


def _known_labels(
    is_unknown: Bool[Array, " states"],
    tying: Int[Array, " units"],
    units: Int[Tensor, " rows"],
    labels: FrameLabels,
) -> FrameLabels:
    in_unknown_word = (units >= 0) & is_unknown[tying[units]]
    left_out = in_unknown_word[:, None] | is_unknown[labels.state]
    return labels._replace(weight=jnp.where(left_out, 0, labels.weight))


def _graphs(vocabulary: Vocabulary, competitors: Competitors | None, work: Workspace) -> _Graphs:
    rivals: WordGraph | list[WordGraph]
    if competitors:
        texts, grammar = competitors.phrases.texts(_texts(work)), vocabulary.grammar(order=1)
        plain = [transcript_graph(vocabulary, text) for text in texts]
        rivals = competitors.pairs.graphs(vocabulary)
    else:
        texts, grammar = _texts(work), vocabulary.grammar()
        plain, rivals = work.graphs(vocabulary), decoding_graph(vocabulary)
    pairs = zip(plain, map(vocabulary.indices, texts), strict=True)
    return _Graphs([weighted(graph, grammar, words) for graph, words in pairs], rivals)


def objective(fit: AnyFit, work: Workspace, criterion: Criterion) -> float:
    """The criterion's value per frame."""
    _, found = criterion_posteriors(fit, work, criterion)
    return float(total(found.objective) / fit.counts.sum())
