"""A tiny recognition task, and its answers by enumeration, with no graph or lattice."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnorm.io.language.arpa import NgramModel, Ngrams
from jaxnorm.parallel.shards import Shards
from jaxnorm.recognizer.front.frames import StoredFrames
from jaxnorm.search.graphs import Topology
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.vocabulary import build_vocabulary

LEXICON = {"a": (("x",), ("y", "x")), "b": (("z", "y"),), "c": (("x", "z"),)}
# Log-probability and back-off weight. "a a" is listed below its back-off, which a shortcut through
# the back-off would hide.
NGRAMS = {
    ("<s>",): (-99.0, -0.2),
    ("</s>",): (-1.1, 0.0),
    ("a",): (-0.9, -0.5),
    ("b",): (-1.7, 0.0),
    ("c",): (-2.3, -0.3),
    ("<s>", "b"): (-0.4, -0.7),
    ("a", "a"): (-4.0, 0.0),
    ("a", "b"): (-0.1, -0.4),
    ("b", "</s>"): (-0.6, 0.0),
    ("<s>", "b", "a"): (-0.05, 0.0),
    ("a", "b", "c"): (-0.2, 0.0),
}
STATES = 24


class Given(NamedTuple):
    """A scorer of frames that are log-likelihoods already."""

    def scores(self, x, speaker, states):
        return x if states is None else x[:, states]


def given(matrices, model=None):
    """The `Likelihoods` that these matrices hold, of a model with this name."""
    shards = Shards(list(map(len, matrices)), np.zeros(len(matrices), int), STATES)
    frames, members = StoredFrames(shards, list(matrices)), np.arange(len(matrices))
    name = model and (lambda: model)
    return Likelihoods(shards, frames, members, lambda _: Given(), model_digest=name)


class Toy:
    """Random tying, transitions and lexical weights over `LEXICON` and `NGRAMS`."""

    def __init__(self, *, order=3, cross_word=False, reach=3, seed=0, without=()):
        self.order = order
        self.ngrams = {k: v for k, v in NGRAMS.items() if len(k) <= order and k not in without}
        words = [key[0] for key in self.ngrams if len(key) == 1]
        orders = []
        for size in range(1, order + 1):
            own = {key: value for key, value in self.ngrams.items() if len(key) == size}
            indices = np.array([[words.index(word) for word in key] for key in own], np.int32)
            orders.append(Ngrams(indices, *np.array(list(own.values())).T))
        plain = build_vocabulary("abc", LEXICON, NgramModel(tuple(words), tuple(orders)), 40)
        self.vocabulary = replace(plain, cross_word=cross_word, reach=reach if cross_word else 1)

        self.random = random = np.random.default_rng(seed)
        tying = random.integers(3, STATES, len(self.vocabulary.units.phone))
        tying[:3] = 0, 1, 2
        stay = random.uniform(0.3, 0.8, STATES).astype(np.float32)
        self.topology = Topology(tying.astype(np.int32), stay)
        self.lexical = LexicalWeights(*np.log(random.uniform(0.2, 1, (3, 5))))
        self.lexical.pronunciation[-1] = 0
        self.spellings = [(word, pron) for word, prons in LEXICON.items() for pron in prons]
        rows = zip(*(column.tolist() for column in self.vocabulary.units), strict=True)
        self._units = {row: unit for unit, row in enumerate(rows)}

    def scores(self, frames, spread=8.0):
        return self.random.normal(0, spread, (frames, STATES)).astype(np.float32)

    def log_probability(self, history, word):
        history = history[max(len(history) - self.order + 1, 0) :]
        if (*history, word) in self.ngrams:
            return self.ngrams[*history, word][0]
        return self.ngrams.get(history, (0, 0))[1] + self.log_probability(history[1:], word)

    def sentence_weight(self, words):
        marked = ("<s>", *words, "</s>")
        return sum(self.log_probability(marked[:i], marked[i]) for i in range(1, len(marked)))

    def units(self, spellings, pauses):
        """`pauses` counts the silences before each pronunciation, and after the last."""
        phones, units = self.vocabulary.phones, [0, 1, 2] * pauses[0]
        runs = [[phones.index(name) for name in self.spellings[own][1]] for own in spellings]
        for at, (spelling, run) in enumerate(zip(spellings, runs, strict=True)):
            word, padded = "abc".index(self.spellings[spelling][0]), [0, *run, 0]
            rows = [
                [phone, state, padded[place], padded[place + 2], word, 0]
                for place, phone in enumerate(run)
                for state in range(3)
            ]
            if self.vocabulary.cross_word and at > 0 and not pauses[at]:
                for row in rows[: self.vocabulary.reach]:
                    row[2], row[5] = runs[at - 1][-1], 1
            if self.vocabulary.cross_word and at + 1 < len(runs) and not pauses[at + 1]:
                for row in rows[-self.vocabulary.reach :]:
                    row[3], row[5] = runs[at + 1][0], row[5] + 2
            units += [self._units[tuple(row)] for row in rows] + [0, 1, 2] * pauses[at + 1]
        return units

    def lexical_weight(self, spellings, pauses):
        weight = 0.0
        for spelling, count in zip((-1, *spellings), pauses, strict=True):
            leaving = self.lexical.pause if count else self.lexical.no_pause
            weight += self.lexical.pronunciation[spelling] + leaving[spelling]
            weight += max(count - 1, 0) * math.log(0.5)
        return weight

    def acoustic(self, units, scores):
        """The best way to spread the frames over the units, with their transitions."""
        states = self.topology.tying[units]
        stay, leave = np.log(self.topology.stay[states]), np.log1p(-self.topology.stay[states])
        best = np.append(scores[0, states[0]], np.full(len(units) - 1, -np.inf))
        for frame in scores[1:]:
            best = np.maximum(best + stay, np.append(-np.inf, best[:-1])) + frame[states]
        return best[-1] + leave.sum()

    def ways(self, frames):
        """Every sequence of pronunciations and pauses that fits into that many frames."""
        for count in range(frames // 3 + 1):
            for spellings in itertools.product(range(len(self.spellings)), repeat=count):
                room = frames // 3 - sum(len(self.spellings[own][1]) for own in spellings)
                for pauses in itertools.product(range(room + 1), repeat=count + 1):
                    if sum(pauses) <= room and (count or sum(pauses)):
                        yield spellings, pauses

    def ranked(self, scores, weight, penalty=0.0):
        """Each sentence with the score of its best path, the best first."""
        best = {}
        for spellings, pauses in self.ways(len(scores)):
            words = tuple(self.spellings[own][0] for own in spellings)
            score = self.acoustic(self.units(spellings, pauses), scores) / weight
            score += self.sentence_weight(words) + self.lexical_weight(spellings, pauses)
            best[words] = max(best.get(words, -np.inf), score - penalty * len(words))
        return sorted(best.items(), key=lambda item: -item[1])

    def named(self, words):
        return tuple(self.vocabulary.words[word] for word in words)

    def spoken(self, spellings, pauses, frames_each=2):
        """Log-likelihoods that favour one way through, with noise."""
        states = self.topology.tying[self.units(spellings, pauses)].repeat(frames_each)
        scores = self.scores(len(states))
        scores[np.arange(len(states)), states] += 60
        return scores
