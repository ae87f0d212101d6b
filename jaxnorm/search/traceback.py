"""From the word ends that token passing recorded to a lattice.

A word that starts at a frame may follow any word that ended there. Going back from the end of the
utterance, only the links on a path within the beam of the best one are kept.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.search.grammar import Bigram
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.layout import searched_spellings
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.tokens import DEAD, NAT, Ends, Lexicon
from jaxnorm.search.vocabulary import Vocabulary

# A node is expanded again only for a gain above rounding.
_WORTHWHILE = 0.01


class _Links(NamedTuple):
    """The links into some nodes. A node is a word and its start, as `start * words + word`."""

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    paused: np.ndarray
    score: Float[np.ndarray, " links"]
    slack: Float[np.ndarray, " links"]
    # The score with which each of the nodes was entered.
    entry: Float[np.ndarray, " nodes"]


class Tracer(NamedTuple):
    """For each word of the search: its pronunciation, its word in the bigram and its contexts.

    The last word is the start of the utterance at frame 0, and its end at any other.
    """

    spelling: Int[np.ndarray, " words"]
    word: Int[np.ndarray, " words"]
    opens: Int[np.ndarray, " words"]
    variant: Int[np.ndarray, "words contexts"]
    bigram: Bigram
    lexical: LexicalWeights
    weight: float
    stride: int

    @staticmethod
    def of(
        vocabulary: Vocabulary,
        lexicon: Lexicon,
        bigram: Bigram,
        lexical: LexicalWeights,
        weight: float,
        stride: int,
    ) -> "Tracer":
        spelling = searched_spellings(vocabulary)
        word = np.append(vocabulary.spellings.word, len(vocabulary.words))[spelling]
        opens, variant = np.asarray(lexicon.opens), np.asarray(lexicon.tail_variant[lexicon.tail])
        return Tracer(spelling, word, opens, variant, bigram, lexical, weight, stride)

    def trace(self, ends: Ends, beam: float) -> Lattice:
        words = len(self.word)
        nodes, slack = self._within_beam(ends, beam)
        links = self._links(ends, nodes, slack, beam)
        source = np.searchsorted(nodes, links.source) + 1
        source[links.source < 0] = 0

        # Node 0 is the start.
        node_word = np.append(words - 1, nodes % words)
        spelling = self.spelling[node_word[source]]
        leaving = np.where(
            links.paused, self.lexical.pause[spelling], self.lexical.no_pause[spelling]
        )
        lexical = self.lexical.pronunciation[spelling] + leaving
        acoustic = self.weight * (links.score - np.append(0, links.entry)[source] - lexical)
        return Lattice(
            word=self.word[node_word],
            frame=np.append(0, nodes // words),
            source=source,
            target=links.target + 1,
            acoustic=acoustic,
            language=lexical,
            slack=links.slack,
        )

    def _within_beam(self, ends: Ends, beam: float) -> tuple[np.ndarray, np.ndarray]:
        """The nodes in order, and how far the best path through each is below the best of all."""
        last_frame = (len(ends.word) - 1) * self.stride
        last = (last_frame + 1) * len(self.word) - 1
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
        words, bigram = len(self.word), self.bigram
        begun, word = np.divmod(nodes[:, None], words)
        frame = begun // self.stride
        before = ends.word[frame[:, 0]]
        place = frame, np.arange(before.shape[1]), self.variant[before, self.opens[word]]
        score = np.asarray(ends.score[place])
        alive, is_first = score > DEAD // 2, before == words - 1
        # A word that has lasted a whole SPAN seems to have begun just now; time must go back.
        start = np.minimum(ends.start[place], begun - self.stride)

        # The search backs off even where a pair is listed, should that be better.
        history, successor = self.word[before], self.word[word]
        backed_off = bigram.backoffs[history] + bigram.unigrams[successor]
        total = score / NAT + np.maximum(bigram.score(history, successor), backed_off)
        entry = total.max(axis=1)
        link_slack = (slack + entry)[:, None] - total

        target, end = kept = np.nonzero(alive & (link_slack <= beam))
        source = np.where(is_first, -1, start * words + before)[kept]
        paused = np.asarray(ends.paused[frame[target, 0], end])
        return _Links(source, target, paused, score[kept] / NAT, link_slack[kept], entry)
