"""From the word ends that token passing recorded to a lattice.

A word that starts at a frame may follow any word that ended there. Going back from the end of the
utterance, only the links on a path within the beam of the best one are kept.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.search.grammar import Bigram
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.layout import Layout
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.tokens import Ends
from jaxnorm.search.vocabulary import SILENCE, Vocabulary

# A node is expanded again only for a gain above rounding.
_WORTHWHILE = 0.01


class _Links(NamedTuple):
    """The links into some nodes, each from the recorded end `end`.

    A node is a pronunciation and the end that its best path came from, as one number.
    """

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    end: Int[np.ndarray, " links"]
    score: Float[np.ndarray, " links"]
    slack: Float[np.ndarray, " links"]
    # The score with which each of the nodes was entered.
    entry: Float[np.ndarray, " nodes"]


class Tracer(NamedTuple):
    """For each pronunciation: its word in the bigram, and its first phone.

    The last pronunciation is the start of the utterance at frame 0, and its end at any other.
    """

    word: Int[np.ndarray, " spellings"]
    opens: Int[np.ndarray, " spellings"]
    follows: Bool[np.ndarray, "sets contexts"]
    layout: Layout
    bigram: Bigram
    lexical: LexicalWeights
    weight: float
    stride: int

    @staticmethod
    def of(
        vocabulary: Vocabulary,
        layout: Layout,
        bigram: Bigram,
        lexical: LexicalWeights,
        weight: float,
        stride: int,
    ) -> "Tracer":
        word = np.append(vocabulary.spellings.word, len(vocabulary.words))
        opens = np.append(vocabulary.spellings.opens, SILENCE)
        follows = np.asarray(layout.network.follows) == 0
        return Tracer(word, opens, follows, layout, bigram, lexical, weight, stride)

    def trace(self, ends: Ends, beam: float) -> Lattice:
        # Where the audio stops inside a word, the lattice ends with the last word that is whole.
        ends = Ends(*(np.asarray(part) for part in ends))
        last_step = np.flatnonzero((ends.score > LOG_ZERO / 2).any(axis=1))[-1]
        spellings, per_step = len(self.word), ends.node.shape[1]
        last = (last_step + 1) * per_step * spellings - 1
        nodes, slack = self._within_beam(ends, last, beam)
        links = self._links(ends, nodes, slack, beam)
        source = np.searchsorted(nodes, links.source) + 1
        source[links.source < 0] = 0

        # Node 0 is the start.
        node_spelling = np.append(spellings - 1, nodes % spellings)
        spelling, paused = node_spelling[source], self.layout.paused[ends.node.ravel()[links.end]]
        leaving = np.where(paused, self.lexical.pause[spelling], self.lexical.no_pause[spelling])
        lexical = self.lexical.pronunciation[spelling] + leaving
        acoustic = self.weight * (links.score - np.append(0, links.entry)[source] - lexical)
        return Lattice(
            word=self.word[node_spelling],
            frame=np.append(0, nodes // spellings // per_step * self.stride),
            source=source,
            target=links.target + 1,
            acoustic=acoustic,
            language=lexical,
            slack=links.slack,
        )

    def _within_beam(self, ends: Ends, last: int, beam: float) -> tuple[np.ndarray, np.ndarray]:
        """The nodes in order, and how far the best path through each is below the best of all."""
        slacks = {last: 0.0}
        fresh = dict(slacks)
        while fresh:
            nodes, slack = np.array(list(fresh)), np.array(list(fresh.values()))
            links = self._links(ends, nodes, slack, beam)
            order = np.lexsort((links.slack, links.source))
            sources, best = np.unique(links.source[order], return_index=True)
            fresh = {
                node: node_slack
                for node, node_slack in zip(
                    sources.tolist(), links.slack[order[best]].tolist(), strict=True
                )
                if node >= 0 and node_slack < slacks.get(node, np.inf) - _WORTHWHILE
            }
            slacks |= fresh
        kept = sorted(slacks)
        return np.array(kept), np.array([slacks[node] for node in kept])

    def _links(self, ends: Ends, nodes: np.ndarray, slack: np.ndarray, beam: float) -> _Links:
        spellings, per_step, network = len(self.word), ends.node.shape[1], self.layout.network
        origin, spelling = np.divmod(nodes, spellings)
        step, is_last = origin // per_step, spelling == spellings - 1
        alive = ends.score[step] > LOG_ZERO / 2
        fits = alive & self.follows[network.before[ends.node[step]], self.opens[spelling, None]]
        # Audio that is cut off may leave only words that expect another.
        target, slot = np.nonzero(np.where(fits.any(axis=1, keepdims=True), fits, alive))
        end = step[target] * per_step + slot
        node, score, began = (part.ravel()[end] for part in ends)
        before = self.layout.spelling[node]

        # The search backs off even where a pair is listed, should that be better.
        history, successor = self.word[before], self.word[spelling[target]]
        backed_off = self.bigram.backoffs[history] + self.bigram.unigrams[successor]
        total = score + np.maximum(self.bigram.score(history, successor), backed_off)
        entry, taken = np.full(len(nodes), -np.inf), (end == origin[target]) | is_last[target]
        np.maximum.at(entry, target[taken], total[taken])

        # No other way in was better, once the first phone had been heard after it.
        loss = np.maximum(entry[target] - total, 0)
        score += entry[target] - loss - total
        kept = slack[target] + loss <= beam
        source = np.where(before == spellings - 1, -1, began.astype(int) * spellings + before)
        columns = source, target, end, score, slack[target] + loss
        return _Links._make((*(column[kept] for column in columns), entry))
