"""Utterances as they sound under a condition."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxnorm.corpus.loading import Corpus
from jaxnorm.corpus.noise import babble_talkers, corrupt
from jaxnorm.corpus.seeding import generator
from jaxnorm.corpus.utterances import Utterance, load_utterances
from jaxnorm.experiments.cache import digest
from jaxnorm.experiments.recipe import CLEAN, Condition, Deal, Recipe
from jaxnorm.io.formats.audio import AudioSource


@dataclass(frozen=True)
class _Corrupted:
    """Under one `Noises`, the condition decides the `sources`."""

    clean: Utterance
    condition: Condition
    seed: int
    sources: Sequence[np.ndarray] = field(compare=False)

    def read(self, rate: int) -> np.ndarray:
        condition = self.condition
        return corrupt(
            self.clean.audio.read(rate),
            rate,
            key=self.clean.key,
            seed=self.seed,
            noise=condition.noise,
            sources=self.sources,
            snr=condition.snr,
            channel=condition.channel,
            level=condition.level,
        )

    def native_rate(self) -> int:
        return self.clean.audio.native_rate()

    def fingerprint(self) -> bytes:
        return digest(self.read(self.native_rate()).tobytes()).encode()


class Noises:
    """The recordings that noise is drawn from. Babble is made of `talkers`' speech.

    By default the talkers are all the training utterances. None of them may be scored.
    """

    def __init__(self, corpus: Corpus, talkers: Sequence[Utterance] | None = None) -> None:
        self.corpus, self.talkers = corpus, corpus.train if talkers is None else talkers
        self._loaded: dict[Hashable, tuple[list[np.ndarray], str]] = {}

    @cached_property
    def _talkers(self) -> list[AudioSource]:
        return [one.audio for one in babble_talkers(self.talkers)]

    def sources(self, condition: Condition) -> tuple[list[np.ndarray], str]:
        """The recordings that a condition mixes in, and their digest."""
        if condition.noise not in ("babble", "recorded"):
            return [], ""
        key = files, (start, end) = condition.noise_files, condition.noise_part
        if key not in self._loaded:
            found = [one.audio for name in files for one in load_utterances(name)]
            waves = [audio.read(self.corpus.sample_rate) for audio in found or self._talkers]
            waves = [wave[int(start * len(wave)) : int(end * len(wave))] for wave in waves]
            self._loaded[key] = waves, digest([wave.tobytes() for wave in waves])
        return self._loaded[key]

    def digest(self, conditions: Sequence[Condition]) -> str:
        return digest([(condition, self.sources(condition)[1]) for condition in conditions])

    def heard(self, utterance: Utterance, condition: Condition, seed: int) -> Utterance:
        if not (condition.noise or condition.channel):
            return utterance
        audio = _Corrupted(utterance, condition, seed, self.sources(condition)[0])
        return replace(utterance, source=audio)

    def mixed(
        self,
        utterances: Sequence[Utterance],
        conditions: Sequence[Condition],
        seed: int,
        deal: Deal,
    ) -> list[Utterance]:
        """Each utterance under one of the conditions, drawn by its key or its speaker.

        Of utterances that name the condition of their recording, it chooses the matching ones.
        """
        if any(one.condition for one in utterances):
            label = conditions[0].label if conditions else CLEAN
            return [one for one in utterances if one.condition == label]
        if not conditions:
            return list(utterances)
        drawn = (
            generator(seed, "condition", _dealt(one, deal)).integers(len(conditions))
            for one in utterances
        )
        return [
            self.heard(u, conditions[int(i)], seed) for u, i in zip(utterances, drawn, strict=True)
        ]


def _dealt(utterance: Utterance, deal: Deal) -> str:
    return utterance.speaker if deal == "speakers" else utterance.key


def shares(recipe: Recipe, utterances: Sequence[Utterance]) -> dict[Condition, list[str]]:
    """The keys of the utterances that each condition is tested on.

    Those are all, unless that makes more than `most_utterances` over all conditions. Then they are
    dealt out like cards, and each condition takes one hand. Utterances that name the condition of
    their recording go to that one.
    """
    conditions, deal = recipe.conditions, recipe.deal
    if any(one.condition for one in utterances):
        return {c: [u.key for u in utterances if u.condition == c.label] for c in conditions}
    # A speaker's utterances come together, so that each hand gets some of them.
    ordered = sorted(utterances, key=lambda one: (one.speaker, one.key))
    cards = {name: at for at, name in enumerate(dict.fromkeys(_dealt(u, deal) for u in ordered))}
    wanted = math.ceil(len(conditions) * len(utterances) / (recipe.most_utterances or math.inf))
    hands = max(min(wanted, len(conditions), len(cards)), 1)
    return {
        condition: [u.key for u in utterances if cards[_dealt(u, deal)] % hands == at % hands]
        for at, condition in enumerate(conditions)
    }
