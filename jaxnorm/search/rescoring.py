"""The exact score of given sentences, where a lattice has only kept some of their paths."""

from collections.abc import Sequence

import numpy as np

from jaxnorm.search.alignment import align_transcripts
from jaxnorm.search.decoder import Decoder, Weights
from jaxnorm.search.graphs import transcript_graph
from jaxnorm.search.lattice import Words
from jaxnorm.search.lexical import PAUSE, flat_weights
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.networks import sentence_weight
from jaxnorm.search.paths import Path
from jaxnorm.search.vocabulary import SILENCE_UNITS


def sentence_scores(
    likelihoods: Likelihoods, decoder: Decoder, sentences: Sequence[Words], weights: Weights
) -> list[float]:
    """The score of the best path through each member's sentence, as a search would find it."""
    vocabulary = decoder.vocabulary
    spelled = ([vocabulary.words[word] for word in words] for words in sentences)
    graphs = [transcript_graph(vocabulary, words, decoder.lexical) for words in spelled]
    paths = align_transcripts(likelihoods, decoder.topology, graphs, weight=weights[0])
    return [_score(path, decoder, weights) if path.found else -np.inf for path in paths.fetched()]


def _score(path: Path, decoder: Decoder, weights: Weights) -> float:
    vocabulary, (tying, stay) = decoder.vocabulary, decoder.topology
    lexical, spellings = decoder.lexical or flat_weights(vocabulary), path.spellings
    entered, stays = np.diff(path.units, prepend=-1) != 0, stay[tying[path.units]]
    transitions = np.log(np.where(entered, 1 - stays, stays)).sum(dtype=float)
    # After the start, which the weights list last, and after each word.
    is_silent = np.append(path.units <= max(SILENCE_UNITS), False)
    paused, before = is_silent[np.append(0, path.ends)], np.append(-1, spellings)
    pauses = np.where(paused, lexical.pause[before], lexical.no_pause[before]).sum()
    pauses += PAUSE * (np.sum(entered & (path.units == SILENCE_UNITS[0])) - paused.sum())
    language = sentence_weight(vocabulary.grammar(), vocabulary.spellings.word[spellings])
    language += lexical.pronunciation[spellings].sum() - weights[1] * len(spellings)
    return float((path.log_likelihood + transitions) / weights[0] + pauses + language)
