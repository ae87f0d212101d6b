"""Enter each test speaker once for every point of a sweep, so that one batch covers them all."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import msgspec

from jaxnorm.corpus.utterances import Utterance, by_speaker
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.recipe import Condition
from jaxnorm.experiments.sweep import Point

# What is in memory at once.
_CHUNK_UTTERANCES, _CHUNK_SPEAKERS = 1024, 64


class Copy(NamedTuple):
    """One speaker at one point.

    The recognizer gets `utterances`, in which only those that it may learn from have words.
    `scored` gives, by their place there, the others with their true words.
    """

    point: int
    utterances: list[Utterance]
    scored: dict[int, Utterance]


@dataclass(frozen=True)
class Copier:
    """With `supervised` parts, each part of a speaker is scored in a copy of its own.

    That copy shows the transcripts of the other parts, if all their words are `known`.
    """

    points: Sequence[Point]
    noises: Noises
    seed: int
    supervised: int
    known: Container[str]

    def chunks(self, utterances: Iterable[Utterance]) -> Iterator[list[Copy]]:
        chunk: list[Copy] = []
        for speaker, spoken in by_speaker(utterances).items():
            for copy in self._copies(speaker, spoken):
                chunk.append(copy)
                size = sum(len(one.utterances) for one in chunk)
                if len(chunk) == _CHUNK_SPEAKERS or size >= _CHUNK_UTTERANCES:
                    yield chunk
                    chunk = []
        if chunk:
            yield chunk

    def is_spelled(self, utterance: Utterance) -> bool:
        return all(word in self.known for word in utterance.words or ())

    def count(self, utterances: Sequence[Utterance]) -> int:
        """How many utterances are scored, over all points."""
        return sum(len(self._share(index, utterances)) for index in range(len(self.points)))

    @cached_property
    def _keys(self) -> list[set[str] | None]:
        return [None if point.keys is None else set(point.keys) for point in self.points]

    def _share(self, point: int, utterances: Sequence[Utterance]) -> list[Utterance]:
        keys = self._keys[point]
        return [one for one in utterances if keys is None or one.key in keys]

    def _copies(self, speaker: str, spoken: list[Utterance]) -> Iterator[Copy]:
        # Points that sound alike share their audio, and so its features.
        sounds: dict[tuple[Condition, int], list[Utterance]] = {}
        for index, point in enumerate(self.points):
            tested, sound = self._share(index, spoken), self._sound(point)
            if sound not in sounds:
                sounds[sound] = [self.noises.heard(one, *sound) for one in tested]
            parts = min(max(self.supervised, 1), len(tested))
            for part in range(parts):
                name = self._name(speaker, point, f"part {part + 1}" if parts > 1 else "")
                scored = {place: tested[place] for place in range(part, len(tested), parts)}
                given = []
                for place, one in enumerate(sounds[sound]):
                    shown = place not in scored and self.is_spelled(one)
                    given.append(replace(one, speaker=name, words=one.words if shown else None))
                yield Copy(index, given, scored)

    def _sound(self, point: Point) -> tuple[Condition, int]:
        snr = point.values.get("snr", point.condition.snr)
        seed = point.values.get("seed", self.seed)
        return msgspec.structs.replace(point.condition, snr=snr), seed

    def _name(self, speaker: str, point: Point, part: str) -> str:
        """What warnings call the copy."""
        condition = point.condition.label if len(self.points) > 1 else ""
        settings = [f"{key} {value}" for key, value in point.values.items()]
        labels = ", ".join(filter(None, (condition, *settings, part)))
        return f"{speaker} [{labels}]" if labels else speaker
