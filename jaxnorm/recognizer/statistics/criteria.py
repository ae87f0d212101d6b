"""The discriminative criteria of a fit on its training speakers."""

from dataclasses import replace
from functools import partial

from jaxnorm.errors import some, warn
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.fit import AnyFit, F
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.statistics.silence import relabelled
from jaxnorm.search.competitors import WordPairs, find_pairs, weighted
from jaxnorm.search.decoder import is_small
from jaxnorm.search.graphs import WordGraph, decoding_graph
from jaxnorm.search.posteriors import Criterion, Occupancies, discriminate
from jaxnorm.search.vocabulary import Vocabulary


def with_competitors(fit: F, work: Workspace) -> F:
    """The fit with its lattices' word pairs, if it needs them. Later iterations keep them."""
    if fit.competitors or is_small(fit.vocabulary):
        return fit
    return work.shards(fit.front).remembered("pairs", fit, partial(_with_pairs, fit, work))


def _with_pairs(fit: F, work: Workspace) -> F:
    words = [fit.vocabulary.indices(one.words or ()) for one in work.speech.utterances]
    likelihoods = fit.likelihoods(work, range(len(words)))
    pairs = find_pairs(likelihoods, fit.model.topology, fit.vocabulary, words)
    return replace(fit, competitors=pairs)


def criterion_posteriors(fit: F, work: Workspace, criterion: Criterion) -> tuple[F, Occupancies]:
    """The fit to go on with, which keeps its competitors, and the posteriors among them."""
    fit = with_competitors(fit, work)
    # The objective after one iteration and the statistics of the next come from the same pass.
    find = partial(_posteriors, fit, work, criterion)
    return fit, work.shards(fit.front).remembered("posteriors", (fit, criterion), find)


def _posteriors(fit: AnyFit, work: Workspace, criterion: Criterion) -> Occupancies:
    key = fit.vocabulary, fit.competitors
    build = partial(_graphs, fit.vocabulary, work, fit.competitors)
    transcripts, competitors = work.shards(fit.front).remembered("graphs", key, build)
    found = discriminate(
        fit.likelihoods(work, range(len(transcripts))),
        fit.model.topology,
        transcripts,
        competitors,
        scale=criterion.scale,
        boost=criterion.boost,
        phones=fit.state_phones if criterion.mpe else None,
    )
    if keys := [work.speech.keys[index] for index in found.too_long.tolist()]:
        warn(f"too long for {criterion.name}, so left out of it: {some(keys)}; add `segments`")
    numerator, denominator = relabelled(fit, work, found.numerator, found.denominator)
    return found._replace(numerator=numerator, denominator=denominator)


def _graphs(
    vocabulary: Vocabulary, work: Workspace, pairs: WordPairs | None
) -> tuple[list[WordGraph], WordGraph | list[WordGraph]]:
    grammar = vocabulary.grammar(order=1 if pairs else None)
    transcripts = [
        weighted(graph, grammar, vocabulary.indices(one.words or ()))
        for graph, one in zip(work.graphs(vocabulary), work.speech.utterances, strict=True)
    ]
    return transcripts, pairs.graphs(vocabulary) if pairs else decoding_graph(vocabulary)


def objective(fit: AnyFit, work: Workspace, criterion: Criterion) -> float:
    """The criterion's value per frame."""
    _, found = criterion_posteriors(fit, work, criterion)
    return float(total(found.objective) / fit.counts.sum())
