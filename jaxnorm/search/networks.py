"""Which words may follow which: in a transcript, in a language model or in a lattice."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.numerics.runs import join
from jaxnorm.search.grammar import Bigram, Grammar


class Network(NamedTuple):
    """Links lead from nodes into instances of words, and each instance leads to one node.

    Node 0 is the start. A pause may come at any node. Weights are log-probabilities.
    """

    word: Int[np.ndarray, " instances"]
    exit: Int[np.ndarray, " instances"]
    link_node: Int[np.ndarray, " links"]
    link_instance: Int[np.ndarray, " links"]
    link_weight: Float[np.ndarray, " links"]
    final: Float[np.ndarray, " nodes"]


def transcript_network(words: Int[np.ndarray, " words"]) -> Network:
    """The words in order, at no cost."""
    places = np.arange(len(words))
    final = np.append(np.full(len(words), -np.inf), 0)
    return Network(words, places + 1, places, places, np.zeros(len(words)), final)


def sentence_weight(grammar: Grammar, words: Int[np.ndarray, " words"]) -> float:
    state, weight = grammar.start, 0.0
    for word in words.tolist():
        log_probability, after = grammar.step(state, word)
        state, weight = int(after), weight + float(log_probability)
    return weight + float(grammar.end(state))


def grammar_network(grammar: Grammar, words: Int[np.ndarray, " words"]) -> Network:
    """Every sentence of these words, with a link for each state of the model and each word."""
    states = np.roll(np.arange(grammar.states), -grammar.start)
    weights, targets = grammar.step(states[:, None], words)
    nodes = (targets - grammar.start) % grammar.states
    keys = words * grammar.states + nodes
    instances, link_instance = np.unique(keys.ravel(), return_inverse=True)
    word, exits = np.divmod(instances, grammar.states)
    link_node = np.repeat(np.arange(grammar.states), len(words))
    return Network(word, exits, link_node, link_instance, weights.ravel(), grammar.end(states))


def pair_network(bigram: Bigram, pairs: Int[np.ndarray, "pairs 2"]) -> Network:
    """The sentences that are made of these distinct pairs of words, with the bigram's indices.

    Each word has one instance, so this is a part of the bigram's whole network, and holds no
    sentence twice.
    """
    edge = len(bigram.unigrams) - 1
    words = np.setdiff1d(pairs, [edge])
    before, after = pairs.T
    nodes = np.where(before == edge, 0, np.searchsorted(words, before) + 1)
    weights, ending = bigram.score(before, after), after == edge
    final = np.full(len(words) + 1, -np.inf)
    final[nodes[ending]] = weights[ending]
    instances = np.searchsorted(words, after[~ending])
    exits = np.arange(len(words)) + 1
    return Network(words, exits, nodes[~ending], instances, weights[~ending], final)


def history_network(grammar: Grammar, pairs: Int[np.ndarray, "pairs 2"]) -> Network:
    """The sentences of `pair_network`, with an instance of a word for each state that it leads to.

    So they are weighted by the whole model. A node is a word and a state, as one number.
    """
    edge, states = len(grammar.words), grammar.states
    going_on, ending = pairs[pairs[:, 1] != edge], pairs[pairs[:, 1] == edge, 0]
    start = edge * states + grammar.start
    nodes = fresh = np.array([start])
    links = [(fresh[:0], fresh[:0], np.zeros(0))]
    while len(fresh):
        place, pair = join(fresh // states, going_on[:, 0])
        word = going_on[pair, 1].astype(int)
        weights, after = grammar.step(fresh[place] % states, word)
        links.append((fresh[place], word * states + after, weights))
        fresh = np.setdiff1d(links[-1][1], nodes)
        nodes = np.union1d(nodes, fresh)
    source, target, weights = map(np.concatenate, zip(*links, strict=True))
    # The start sorts last, and must be node 0.
    nodes, link_node = np.roll(nodes, 1), (nodes.searchsorted(source) + 1) % len(nodes)
    final = np.where(np.isin(nodes // states, ending), grammar.end(nodes % states), -np.inf)
    instances, exits = nodes[1:].searchsorted(target), np.arange(1, len(nodes))
    return Network(nodes[1:] // states, exits, link_node, instances, weights, final)
