"""Word lattices, and what can be asked of one without going back to the audio."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.numerics.runs import join, join_sorted
from jaxnorm.search.grammar import Grammar

Words = tuple[int, ...]


class Lattice(NamedTuple):
    """A node is a word that starts at a frame, and a link leads to the word after it.

    Nodes are in order of time, from the start of the utterance to its end, and links in order of
    their targets. A link's scores are those of its source's word, with any pause after it.
    `acoustic` is a log-likelihood, less an amount that all paths share. `language` lacks the
    language model until `rescored`. `slack` is how far the best path through the link was below
    the best of all, in the search.
    """

    word: Int[np.ndarray, " nodes"]
    frame: Int[np.ndarray, " nodes"]
    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    acoustic: Float[np.ndarray, " links"]
    language: Float[np.ndarray, " links"]
    slack: Float[np.ndarray, " links"]

    def pairs(self, most_words: int) -> Int[np.ndarray, "pairs 2"]:
        """The distinct pairs of words along the best paths that have no more words than that."""
        order = np.argsort(self.slack, kind="stable")
        _, first_links = np.unique(self.word[self.target[order]], return_index=True)
        needed = np.sort(self.slack[order[first_links]])
        # The end is no word, and the best path stays whole in any case.
        limit = needed[most_words + 1] if len(needed) > most_words + 1 else np.inf
        kept = self.slack < max(limit, 0.1)
        pairs = np.stack([self.word[self.source[kept]], self.word[self.target[kept]]], axis=1)
        return np.unique(pairs, axis=0)

    def rescored(self, grammar: Grammar) -> "Lattice":
        """The lattice with the model's log-probabilities, and a node for each of its histories."""
        last, states = len(self.word) - 1, grammar.states
        # A new node is an old one and the state after its word, as `node * states + state`.
        fresh, known, parts = np.array([grammar.start]), {grammar.start}, []
        by_source = np.argsort(self.source, kind="stable")
        sources = self.source[by_source]
        while len(fresh):
            place, link = join_sorted(fresh // states, sources)
            link, state = by_source[link], fresh[place] % states
            ending = self.target[link] == last
            score, after = grammar.step(state, np.where(ending, 0, self.word[self.target[link]]))
            if ending.any():
                score[ending], after[ending] = grammar.end(state[ending]), 0
            targets = self.target[link] * states + after
            parts.append((fresh[place], targets, link, score))
            unseen = set(targets.tolist()) - known
            known |= unseen
            fresh = np.array(sorted(unseen), int)

        source, target, link, score = map(np.concatenate, zip(*parts, strict=True))
        nodes, order = np.array(sorted(known | {last * states})), np.argsort(target, kind="stable")
        link = link[order]
        return Lattice(
            word=self.word[nodes // states],
            frame=self.frame[nodes // states],
            source=np.searchsorted(nodes, source[order]),
            target=np.searchsorted(nodes, target[order]),
            acoustic=self.acoustic[link],
            language=self.language[link] + score[order],
            slack=self.slack[link],
        )

    def scores(
        self, weights: Float[np.ndarray, "settings 2"]
    ) -> Float[np.ndarray, "links settings"]:
        """Each link's score, under each pair of language-model weight and word penalty."""
        weight, penalty = np.transpose(weights)
        is_word = self.source[:, None] > 0
        return self.acoustic[:, None] / weight + self.language[:, None] - penalty * is_word

    def best(self, weights: Float[np.ndarray, "settings 2"]) -> list[Words]:
        """The best words under each pair of weights; none if no path gets through."""
        scores = self.scores(weights)
        alpha = self._forward(scores, np.maximum)
        firsts = np.searchsorted(self.target, np.arange(len(self.word) + 1))
        found = []
        for through in (alpha[self.source] + scores).T:
            words, node = [], len(self.word) - 1
            while node and firsts[node] < firsts[node + 1]:
                node = self.source[firsts[node] + through[firsts[node] : firsts[node + 1]].argmax()]
                words.append(int(self.word[node]))
            found.append(tuple(words[-2::-1]))
        return found

    def n_best(self, weights: Sequence[float], count: int) -> list[tuple[Words, float]]:
        """Distinct sentences, best first, each with how far its score is below the best."""
        scores = self.scores(np.array([weights]))
        alpha = self._forward(scores, np.maximum)[:, 0]
        loss = alpha[self.target] - alpha[self.source] - scores[:, 0]
        firsts = np.searchsorted(self.target, np.arange(len(self.word) + 1))
        # From the end back, the loss so far is exactly that of the best completion.
        queue: list[tuple[float, int, Words]] = [(0.0, len(self.word) - 1, ())]
        seen, found = set(), list[tuple[Words, float]]()
        while queue and len(found) < count:
            lost, node, words = heapq.heappop(queue)
            if (node, words) in seen:
                continue
            seen.add((node, words))
            if node == 0:
                found.append((words, lost))
            for link in range(firsts[node], firsts[node + 1]):
                source = int(self.source[link])
                longer = (int(self.word[source]), *words) if source else words
                heapq.heappush(queue, (lost + max(float(loss[link]), 0), source, longer))
        return found

    def posteriors(self, weights: Sequence[float]) -> Float[np.ndarray, " links"]:
        """The probability that the path takes each link."""
        scores = self.scores(np.array([weights]))
        alpha = self._forward(scores, np.logaddexp)
        if not np.isfinite(alpha[-1, 0]):
            return np.zeros(len(self.source))
        mirror, order = self._mirrored()
        beta = mirror._forward(scores[order], np.logaddexp)[::-1]
        return np.exp(alpha[self.source] + scores + beta[self.target] - alpha[-1])[:, 0]

    def confidences(
        self, weights: Sequence[float], words: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> Float[np.ndarray, " words"]:
        """For each word, the mean over its frames of the probability that it is spoken there."""
        place, link = join(words, self.word[self.source])
        first = np.maximum(starts[place], self.frame[self.source[link]])
        stop = np.minimum(ends[place], self.frame[self.target[link]])
        shared = np.maximum(stop - first, 0) * self.posteriors(weights)[link]
        return np.minimum(np.bincount(place, shared, len(words)) / (ends - starts), 1)

    def _mirrored(self) -> tuple["Lattice", Int[np.ndarray, " links"]]:
        """The shape of the lattice backward in time, and the link that each of its links was."""
        last, order = len(self.word) - 1, np.argsort(-self.source, kind="stable")
        # The start comes before a word at frame 0, so backward it must come after.
        frame = -np.append(-1, self.frame[1:])[::-1]
        source, target = last - self.target[order], last - self.source[order]
        return self._replace(frame=frame, source=source, target=target), order

    def _forward(
        self, scores: Float[np.ndarray, "links settings"], add: np.ufunc
    ) -> Float[np.ndarray, "nodes settings"]:
        """The total of the paths to each node. The nodes of one frame are done together."""
        alpha = np.full((len(self.word), scores.shape[1]), -np.inf)
        alpha[0] = 0
        nodes, firsts = np.unique(self.target, return_index=True)
        firsts = np.append(firsts, len(self.target))
        steps = np.unique(self.frame[nodes], return_index=True)[1].tolist()
        for first, stop in zip(steps, [*steps[1:], len(nodes)], strict=False):
            links = slice(firsts[first], firsts[stop])
            through = alpha[self.source[links]] + scores[links]
            alpha[nodes[first:stop]] = add.reduceat(through, firsts[first:stop] - links.start)
        return alpha
